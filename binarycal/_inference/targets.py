"""The physical data as a noisy, debiased value of η at each node.

A smoothed η̂ is biased, and the bias would pass straight to θ̂. So each node also gets the
residuals of the rows nearest to it, weighted to stand for the measure. What remains is the
product of two errors, that of η̂ and that of the weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from binarycal._inference.dependence import Clusters, between_clusters, widening
from binarycal._inference.emulator import AtNodes, Nodes
from binarycal._inference.nodes import integration_nodes, nearest
from binarycal._inference.points import Measure
from binarycal._latent import linalg
from binarycal._latent.data import Data
from binarycal._latent.kernels import Matern
from binarycal._latent.surface import Surface


class Targets(NamedTuple):
    nodes: Nodes
    weights: AtNodes
    values: AtNodes
    smoothed: AtNodes  # η̂ alone
    noise: Float[Array, "nodes nodes"]  # the covariance of weights * values
    trials: AtNodes
    information: AtNodes  # trials times their variance: about the count of the rarer outcome
    observed: AtNodes  # what the rows at each node say, whatever the measure
    observed_noise: Float[Array, "nodes nodes"]
    moved: AtNodes  # the part of its variance that is from carrying rows to their node
    freedom: Float[Array, ""]  # of the estimate of the noise


def debiased_targets(
    physical: Data,
    eta: Surface,
    measure: Measure,
    count: int,
    freedom: Float[ArrayLike, ""] = jnp.inf,
    clusters: Clusters | None = None,
) -> Targets:
    """values = η̂ + (balance / weights) (ȳ − η̂) at `count` nodes, with their covariance.

    This is the one-step, or doubly robust, estimator of an integral of η (Robins, Rotnitzky and
    Zhao 1994). `freedom` is that of the dispersion by which the rows were divided.
    """
    nodes, weights = integration_nodes(physical, measure, count)
    as_observed = isinstance(measure, str) and measure == "observed"
    own_rows = as_observed and len(physical) <= count
    cell = jnp.arange(len(physical)) if own_rows else nearest(physical.inputs, nodes)
    variance, fitted, smoothed = eta.likelihood.variance, eta(physical.inputs), eta(nodes)
    # Rows beyond the box lie outside the uniform measure; they inform η̂ and no more.
    inside = (jnp.abs(physical.inputs - 0.5) <= 0.501).all(axis=1) | as_observed

    def total(values: Array) -> AtNodes:
        return jnp.zeros_like(weights).at[cell].add(jnp.where(inside, values, 0.0))

    trials = total(physical.trials)
    divisor = jnp.where(trials > 0, trials, 1.0)
    residual = total(physical.outcomes - physical.trials * fitted) / divisor
    information, slope = total(physical.trials * variance(fitted)), variance(smoothed)
    latent = eta.latent_covariance(nodes, nodes)
    balance, moved = weights, jnp.zeros_like(weights)
    if not as_observed:
        balance = balancing_weights(nodes, weights, trials * (weights @ slope))
        centres = (
            jax.vmap(total, 1, 1)(physical.trials[:, None] * physical.inputs) / divisor[:, None]
        )
        shared = jnp.diagonal(eta.latent_covariance(nodes, centres))
        at_rows = eta.latent_covariance(centres, centres)
        moved = jnp.diagonal(latent) + jnp.diagonal(at_rows) - 2 * shared
        moved = jnp.where(trials > 0, slope**2 * moved.clip(0), 0.0)
    sums, freedom = jnp.diag(information), jnp.asarray(freedom, weights.dtype)
    if clusters is not None:
        robust, freedom = between_clusters(
            clusters,
            cell=cell,
            counted=inside,
            fitted=fitted,
            variance=variance(fitted),
            latent_covariance=latent,
            weights=balance / divisor,
        )
        sums = robust + sums / freedom  # few clusters leave some directions with no noise at all
    noise = sums / divisor / divisor[:, None]
    covariance = balance[:, None] * noise * balance
    if not as_observed:
        # η̂'s error enters at the nodes, and the residuals cancel it where the rows are. With many
        # trials at few settings, it is far smaller there than even at the nearest node.
        entering, leaving = weights * slope, balance * information / divisor
        covariance += entering[:, None] * latent * entering - leaving[:, None] * at_rows * leaving
    values = smoothed + balance / jnp.where(weights > 0, weights, 1.0) * residual
    return Targets(
        nodes=nodes,
        weights=weights,
        values=values,
        smoothed=smoothed,
        noise=widening(freedom) * covariance,
        trials=trials,
        information=information,
        observed=smoothed + residual,
        observed_noise=noise + jnp.diag(moved),
        moved=moved,
        freedom=freedom,
    )


def balancing_weights(nodes: Nodes, weights: AtNodes, information: AtNodes) -> AtNodes:
    """Weights on the nodes that have data, which best reproduce the measure for their noise.

    This is kernel quadrature. With many trials and one control it tends to the trapezoid rule.
    """
    gram = 1 + Matern(0.5 * nodes.shape[1] ** 0.5, nu=0.5)(nodes, nodes)
    root = jnp.sqrt(4 * jnp.minimum(information, 1e3) + 1e-12)
    whitener = linalg.whitener(root[:, None] * gram * root + linalg.identity(gram))
    return root * (whitener @ (root * (gram @ weights)) @ whitener)
