"""Trials that are not independent: the noise between clusters, and how well it is known."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.emulator import AtNodes
from binarycal._latent import linalg

GROUPS = 512  # more clusters are merged into this many, which is as valid and loses little
MOST_LEVERAGE = 0.9
POWER_STEPS = 6
# Student's 97.5% point over the normal one, at these degrees of freedom.
_FREEDOM = np.array([np.inf, 30, 15, 10, 7, 5, 4, 3, 2.5, 2, 1.5, 1])
_WIDENING = (
    np.array([1.96, 2.042, 2.131, 2.228, 2.365, 2.571, 2.776, 3.182, 3.575, 4.303, 6.017, 12.71])
    / 1.96
)


class Clusters(NamedTuple):
    """What each cluster adds to each row of the data. An entry with no trials is padding."""

    row: Int[Array, " entries"]
    group: Int[Array, " entries"]
    outcomes: Float[Array, " entries"]
    trials: Float[Array, " entries"]


def widening(freedom: Float[Array, ""]) -> Float[Array, ""]:
    """The factor on a variance that makes a normal 95% interval as wide as Student's."""
    logs = jnp.interp(1 / freedom, 1 / _FREEDOM, np.log(_WIDENING))
    return jnp.exp(2 * logs).astype(freedom.dtype)


def as_normal(t: Array, freedom: Float[Array, ""]) -> Array:
    """The normal deviate with about the tail of Student's `t` (Wallace 1959)."""
    freedom = jnp.minimum(freedom, 1e7)
    return jnp.sign(t) * jnp.sqrt((freedom - 0.5) * jnp.log1p(t**2 / freedom))


def between_clusters(
    clusters: Clusters,
    cell: Int[Array, " rows"],
    counted: Bool[Array, " rows"],
    fitted: Float[Array, " rows"],
    variance: Float[Array, " rows"],
    latent_covariance: linalg.Square,
    weights: AtNodes,
) -> tuple[linalg.Square, Float[Array, ""]]:
    """The covariance of the nodes' summed residuals, and its degrees of freedom.

    A surface follows each cluster by that cluster's leverage, and so hides as much of its noise
    (Bell and McCaffrey 2002). `weights` are those that the sums will be given.
    """
    row, trials = clusters.row, clusters.trials

    def by_group(values: Array) -> Float[Array, "groups nodes"]:
        empty = jnp.zeros((GROUPS, len(weights)), weights.dtype)
        return empty.at[clusters.group, cell[row]].add(jnp.where(counted[row], values, 0.0))

    residuals, information = (
        by_group(clusters.outcomes - trials * fitted[row]),
        by_group(trials * variance[row]),
    )
    leverage = jnp.sum(information @ latent_covariance * information, axis=1) / (
        information.sum(axis=1) + 1e-30
    )
    kept = 1 - jnp.clip(leverage, 0, MOST_LEVERAGE)
    share = information @ weights**2
    share /= share.sum()
    freedom = jnp.maximum(share @ kept / (share @ share), 1.0)
    residuals /= jnp.sqrt(kept)[:, None]
    # Beyond the main way in which clusters differ, their effects are products of others, or rest on
    # some of them. Those are skewed or less well known, and get half the degrees of freedom.
    scaled = residuals * weights
    main = scaled[:, jnp.sum(scaled**2, axis=0).argmax()]
    for _ in range(POWER_STEPS):
        main = scaled @ (main / (jnp.linalg.norm(main) + 1e-30) @ scaled)
    first = main / (jnp.linalg.norm(main) + 1e-30) @ residuals
    first, further = jnp.outer(first, first), widening(freedom / 2) / widening(freedom)
    return first + further * (residuals.T @ residuals - first), freedom
