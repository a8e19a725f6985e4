"""The L2 objective, ‖η − p(·, θ)‖², and the sandwich covariance of its minimiser."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.curves import Curve
from binarycal._inference.emulator import AtNodes, Formula, Matrix, Nodes, Theta
from binarycal._inference.simulators import Simulator, as_simulator
from binarycal._latent import linalg
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.precision import precise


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
        self, target: AtNodes, simulator: Formula | Simulator, nodes: Nodes, weights: AtNodes
    ):
        self.target, self.weights = target, weights
        self._curve = as_simulator(simulator).at(nodes, weights)

    @precise()
    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.weights @ (self.target - self._curve(theta)) ** 2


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

    V = E[∂²(η − p)²/∂θ∂θᵀ] and W = E[η(1 − η) ∂p/∂θ ∂p/∂θᵀ], both by autodiff. This is
    the covariance of Sung et al. (arXiv:1806.01453).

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
    root = linalg.whitener(jnp.where(singular, linalg.identity(hessian), (hessian + hessian.T) / 2))
    inverse = root.T @ root
    covariance = 4 * inverse @ score_variance @ inverse / trials
    return Sandwich(hessian, score_variance, jnp.where(singular, jnp.nan, covariance), singular)


def _is_singular(matrix: Matrix) -> Bool[Array, ""]:
    values = linalg.eigh(matrix)[0]
    return ~(values[0] > jnp.maximum(1e3 * jnp.finfo(matrix.dtype).eps, 1e-9) * values[-1] + 1e-18)
