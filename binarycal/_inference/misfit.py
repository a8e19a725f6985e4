"""Is the gap between the data and the best simulator more than noise, and where?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.dependence import as_normal, widening
from binarycal._inference.discrepancy import BROAD, window
from binarycal._inference.emulator import AtNodes, Nodes
from binarycal._inference.targets import Targets
from binarycal._latent.linalg import Square, identity, whitener

LOCAL = 0.015  # a window's width on the unit cube: about one setting of a typical design
LEAST_EVENTS = 25  # in a window: with fewer, the far tail of z is not normal
STEP = 0.1  # about the longest, on the cube, over which the curve is taken to be straight
MOST_PRECISION = 100  # of a trial: where p is near 0 or 1, its variance is too rough to lean on
LOCAL_SHARE = 0.7  # one setting names the place if its z is this share of a broad window's


class Misfit(NamedTuple):
    place: Float[Array, " controls"]  # where the data disagree most clearly
    gap: Float[Array, ""]  # η − p there
    p_value: Float[Array, ""]


class _Windows(NamedTuple):
    """The gap, averaged around each node."""

    gap: AtNodes
    z: AtNodes
    correlation: Square
    window: Square


def _around_nodes(
    nodes: Nodes, width: float, weights: AtNodes, gap: AtNodes, noise: Square
) -> _Windows:
    """`noise` is the covariance of weights * gap."""
    near = window(nodes, width)
    covariance, total = near @ noise @ near, near @ (weights * gap)
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    z = jnp.where(weights > 0, total / sd, 0.0)
    average = total / jnp.maximum(near @ weights, 1e-30)
    return _Windows(average, z, covariance / sd / sd[:, None], near)


def _mean_square(windows: _Windows, weights: AtNodes) -> tuple[Array, Array]:
    """The mean of z², and the freedom of the χ² with its mean and variance (Satterthwaite)."""
    return weights @ windows.z**2, 1 / (weights @ windows.correlation**2 @ weights)


def misfit(
    targets: Targets, mean: AtNodes, slope: Float[Array, "nodes parameters"], error: Square
) -> Misfit:
    """Two tests, for a broad gap and a local one, given the simulator's `mean` and its `error`.

    Both weigh the nodes by their trials. So θ first takes a step, along `slope`, to where it
    suits those weights best.
    """
    weights, gap = targets.trials / targets.trials.sum(), targets.values - mean
    own = targets.covariance(targets.information * targets.per_trial)
    covariance = own / widening(targets.freedom) + error  # `as_normal` allows for the freedom
    noise = weights[:, None] * covariance * weights
    precision = (weights > 0) / (jnp.diagonal(covariance) + 1e-12)
    precision = jnp.minimum(precision, MOST_PRECISION * targets.trials)
    score = slope.T * precision
    root = whitener(
        (information := score @ slope)
        + identity(information) * (STEP**-2 + 1e-5 * jnp.trace(information))
    )
    gap -= slope @ (root @ (score @ gap) @ root)
    broad, local = (
        _around_nodes(targets.nodes, width, weights, gap, noise) for width in (BROAD, LOCAL)
    )
    broad, local = (w._replace(z=as_normal(w.z, targets.freedom)) for w in (broad, local))
    statistic, freedom = _mean_square(broad, weights)
    by_mean = jax.scipy.special.gammaincc(freedom / 2, freedom * statistic / 2)
    # The largest z, by Bonferroni's bound, among places with enough events for it to be normal.
    tested = (local.window @ targets.information > LEAST_EVENTS) & (weights > 0)
    local_z, broad_z = jnp.where(tested, jnp.abs(local.z), 0.0), jnp.abs(broad.z)
    by_largest = jnp.maximum(tested.sum(), 1) * jax.scipy.special.erfc(local_z.max() / 2**0.5)
    # A clear misfit rounds both p-values to zero, so the place goes by z.
    is_local = local_z.max() > LOCAL_SHARE * broad_z.max()
    worst = jnp.where(is_local, local_z, broad_z).argmax()
    p_value = jnp.clip(2 * jnp.minimum(by_mean, by_largest), 0.0, 1.0)
    return Misfit(targets.nodes[worst], jnp.where(is_local, local.gap, broad.gap)[worst], p_value)
