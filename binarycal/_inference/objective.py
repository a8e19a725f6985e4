"""The L2 objective, ‖η − p(·, θ)‖², and the sandwich covariance of its minimiser."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.emulator import (
    AtNodes,
    Curve,
    FactoredCurve,
    Nodes,
    Simulator,
    Theta,
    curve_at,
)
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.sizes import node_count
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.surface import Surface

Matrix = Float[Array, "parameters parameters"]


class L2Objective(eqx.Module):
    """The squared distance as a function of θ: Σ weights (target − p(nodes, θ))².

    Args:
        target: η at the nodes.
        simulator: a function p(x, theta), or an `Emulator`.
        nodes: points in the controls, as from `integration_nodes`.
        weights: one for each node.
    """

    target: AtNodes
    weights: AtNodes
    _curve: Curve | FactoredCurve

    def __init__(self, target: AtNodes, simulator: Simulator, nodes: Nodes, weights: AtNodes):
        self.target, self.weights, self._curve = target, weights, curve_at(simulator, nodes)

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.weights @ (self.target - self._curve(theta)) ** 2


def fitted_objective(
    physical: Data, eta: Surface, simulator: Simulator, measure: str
) -> L2Objective:
    nodes, weights = integration_nodes(physical, measure, 2 * node_count(physical))
    return L2Objective(eta(nodes), simulator, nodes, weights)


class Sandwich(NamedTuple):
    """The paper's V and W, and 4 V⁻¹ W V⁻¹ / n, which is NaN where either is singular."""

    hessian: Matrix
    score_variance: Matrix
    covariance: Matrix
    singular: Bool[Array, ""]


def sandwich(
    objective: L2Objective, theta: Theta, trials: ArrayLike, likelihood: Likelihood = BINOMIAL
) -> Sandwich:
    """The asymptotic covariance of θ̂, 4 V⁻¹ W V⁻¹ / n, with p taken as known.

    V = E[∂²(η − p)²/∂θ∂θᵀ] and W = E[η(1 − η) ∂p/∂θ ∂p/∂θᵀ].

    Args:
        objective: the `L2Objective`.
        theta: its minimiser.
        trials: n, the number of physical trials.
        likelihood: with `Poisson()`, η stands for η(1 − η).

    Returns:
        `hessian` (V), `score_variance` (W), `covariance`, and `singular`, where that is NaN.
    """
    hessian = jax.hessian(objective)(theta)
    slope = jax.jacfwd(objective._curve)(theta)  # noqa: SLF001
    noise = objective.weights * likelihood.variance(objective.target)
    score_variance = slope.T @ (noise[:, None] * slope)
    singular = _is_singular(hessian) | _is_singular(score_variance)
    inverse = jnp.linalg.inv(jnp.where(singular, jnp.eye(len(theta), dtype=theta.dtype), hessian))
    covariance = 4 * inverse @ score_variance @ inverse / trials
    return Sandwich(hessian, score_variance, jnp.where(singular, jnp.nan, covariance), singular)


def _is_singular(matrix: Matrix) -> Bool[Array, ""]:
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(matrix))
    return ~(values[0] > jnp.maximum(1e3 * jnp.finfo(matrix.dtype).eps, 1e-9) * values[-1] + 1e-18)
