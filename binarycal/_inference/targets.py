"""The physical data as a noisy, debiased value of η at each node.

A smoothed η̂ is biased, and the bias would pass straight to θ̂. So each node also gets the
residuals of the rows nearest to it, weighted to stand for the measure. What remains is the
product of two errors, that of η̂ and that of the weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Nodes
from binarycal._inference.nodes import integration_nodes, nearest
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


def debiased_targets(physical: Data, eta: Surface, measure: str, count: int) -> Targets:
    nodes, weights = integration_nodes(physical, measure, count)
    own_rows = measure == "observed" and len(physical) <= count
    cell = jnp.arange(len(physical)) if own_rows else nearest(physical.inputs, nodes)
    variance, fitted, smoothed = eta.likelihood.variance, eta(physical.inputs), eta(nodes)
    # Rows beyond the box lie outside the uniform measure; they inform η̂ and no more.
    inside = (jnp.abs(physical.inputs - 0.5) <= 0.501).all(axis=1) | (measure == "observed")

    def total(values: Array) -> AtNodes:
        return jnp.zeros_like(weights).at[cell].add(jnp.where(inside, values, 0.0))

    trials = total(physical.trials)
    divisor = jnp.where(trials > 0, trials, 1.0)
    residual = total(physical.outcomes - physical.trials * fitted) / divisor
    information = total(physical.trials * variance(fitted))
    noise, slope = information / divisor**2, variance(smoothed)
    if measure == "observed":
        values, covariance = smoothed + residual, jnp.diag(weights**2 * noise)
    else:
        balance = _balancing_weights(nodes, weights, trials * (weights @ slope))
        values = smoothed + balance / weights * residual
        unsure = slope[:, None] * eta.latent_covariance(nodes, nodes) * slope
        shortfall = jnp.outer(weights, weights) - jnp.outer(balance, balance)
        covariance = jnp.diag(balance**2 * noise) + unsure * shortfall
    return Targets(
        nodes,
        weights,
        values,
        smoothed,
        covariance,
        trials,
        information,
        smoothed + residual,
        jnp.diag(noise),
    )


def _balancing_weights(nodes: Nodes, weights: AtNodes, information: AtNodes) -> AtNodes:
    """Weights on the nodes that have data, which best reproduce the measure for their noise.

    This is kernel quadrature. With many trials and one control it tends to the trapezoid rule.
    """
    gram = 1 + Matern(0.5 * nodes.shape[1] ** 0.5, nu=0.5)(nodes, nodes)
    root = jnp.sqrt(4 * jnp.minimum(information, 1e3) + 1e-12)
    whitener = linalg.whitener(root[:, None] * gram * root + linalg.identity(gram))
    return root * (whitener @ (root * (gram @ weights)) @ whitener)
