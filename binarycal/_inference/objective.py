"""The L2 objective, ‖η − p(·, θ)‖², and the sandwich covariance of its minimiser."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.backend import Backend, OfBatch, Thetas
from binarycal._inference.curves import Curve, curve_at
from binarycal._inference.emulator import AtNodes, Nodes, Simulator, Theta
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.points import Measure
from binarycal._inference.sizes import node_count
from binarycal._latent import linalg
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.precision import precise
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
    _curve: Curve

    @precise()
    def __init__(
        self, target: AtNodes, simulator: Simulator | Curve, nodes: Nodes, weights: AtNodes
    ):
        self.target, self.weights, self._curve = target, weights, curve_at(simulator, nodes)

    @precise()
    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.weights @ (self.target - self._curve(theta)) ** 2


def objective_nodes(
    physical: Data, eta: Surface, measure: Measure
) -> tuple[AtNodes, Nodes, AtNodes]:
    nodes, weights = integration_nodes(physical, measure, 2 * node_count(physical))
    return eta(nodes), nodes, weights


class Distance(NamedTuple):
    """The L2 objective, with the means to evaluate it on a backend."""

    objective: L2Objective
    values: OfBatch  # the simulator at the nodes

    def squared(self, theta: Thetas) -> Float[Array, " batch"]:
        return (self.objective.target - self.values(theta)) ** 2 @ self.objective.weights


def fitted_distance(
    backend: Backend,
    physical: Data,
    eta: Surface,
    simulator: Any,
    measure: Measure,
) -> Distance:
    target, nodes, weights = backend.call(objective_nodes, physical, eta, measure)
    curve, values = backend.bind(simulator, nodes, weights)
    return Distance(L2Objective(target, curve, nodes, weights), values)


class Sandwich(NamedTuple):
    """The paper's V and W, and 4 V⁻¹ W V⁻¹ / n, which is NaN where either is singular."""

    hessian: Matrix
    score_variance: Matrix
    covariance: Matrix
    singular: Bool[Array, ""]


@precise()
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
    return sandwich_from(
        hessian, slope, objective.weights * likelihood.variance(objective.target), trials
    )


def sandwich_from(
    hessian: Matrix, slope: Float[Array, "nodes parameters"], noise: AtNodes, trials: ArrayLike
) -> Sandwich:
    score_variance = slope.T @ (noise[:, None] * slope)
    singular = _is_singular(hessian) | _is_singular(score_variance)
    root = linalg.whitener(jnp.where(singular, linalg.identity(hessian), (hessian + hessian.T) / 2))
    inverse = root.T @ root
    covariance = 4 * inverse @ score_variance @ inverse / trials
    return Sandwich(hessian, score_variance, jnp.where(singular, jnp.nan, covariance), singular)


def _is_singular(matrix: Matrix) -> Bool[Array, ""]:
    values = linalg.eigh(matrix)[0]
    return ~(values[0] > jnp.maximum(1e3 * jnp.finfo(matrix.dtype).eps, 1e-9) * values[-1] + 1e-18)
