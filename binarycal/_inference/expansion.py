"""The minimum θ̂ of a loss, and the simulator to first order there."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from binarycal._inference.curves import Curve
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import AtNodes, NodeCovariance, Scalar, Slopes, Theta
from binarycal._inference.loss import Loss
from binarycal._inference.minimise import Minima, search
from binarycal._inference.newton import on_boundary
from binarycal._inference.simulators import Simulator
from binarycal._inference.sizes import start_count
from binarycal._latent.implicit import moving_with
from binarycal._latent.linalg import pseudo_inverse


class Objective(eqx.Module):
    """θ ↦ the loss of the simulator's curve."""

    loss: Loss
    curve: Curve

    @classmethod
    def of(cls, loss: Loss, simulator: Simulator) -> "Objective":
        return cls(loss, simulator.at(loss.nodes, loss.weights))

    def __call__(self, theta: Theta) -> Scalar:
        return self.loss.of(self.curve(theta))


class Lowest(NamedTuple):
    minima: Minima
    best: Theta  # the first of them, with first derivatives


def find_lowest(loss: Loss, simulator: Simulator, domain: Domain) -> Lowest:
    """θ̂ moves by dθ̂ = −H⁻¹ dg, for the loss's gradient g and Hessian H, but not off a bound."""
    objective = Objective.of(loss, simulator)
    minima, hessian = search(objective, domain, start_count(domain.dim), loss.nodes.dtype)
    best = minima.theta[0]
    free = ~on_boundary(best) & ~domain.is_whole
    inverse = pseudo_inverse(hessian * jnp.outer(free, free))
    gradient = jnp.where(free, jax.grad(objective)(best), 0.0)
    return Lowest(minima, moving_with(best, -inverse @ gradient))


class Expansion(eqx.Module):
    """p(nodes, θ) ≈ mean + slope (θ − theta), with the covariance `error`."""

    theta: Theta
    mean: AtNodes
    slope: Slopes
    error: NodeCovariance
    is_exact: bool = eqx.field(static=True)


def expand(
    loss: Loss, simulator: Simulator, domain: Domain, at: Float[ArrayLike, " parameters"]
) -> Expansion:
    theta = jnp.asarray(at)
    curve = simulator.at(loss.nodes, loss.weights)
    mean, slope = linearised(curve, domain, theta)
    return Expansion(theta, mean, slope, curve.covariance(theta), curve.is_exact)


def linearised(curve: Curve, domain: Domain, theta: Theta) -> tuple[AtNodes, Slopes]:
    """p and ∂p/∂θ, by autodiff. A whole number has only a slope between its neighbours."""
    slope, mean = jax.jacfwd(lambda t: (curve(t),) * 2, has_aux=True)(theta)
    if domain.is_whole.any():
        steps = jnp.asarray(np.diag(domain.steps), theta.dtype)
        near = domain.snapped(jnp.vstack([theta + steps, theta - steps]).clip(0, 1))
        near = jnp.where(jax.vmap(domain.allows)(near)[:, None], near, theta)
        (up, down), (above, below) = jnp.split(near, 2), jnp.split(jax.vmap(curve)(near), 2)
        between = (above - below).T / jnp.maximum(jnp.diagonal(up - down), 1e-9)
        slope = jnp.where(domain.is_whole, between, slope)
    return mean, jnp.where(jnp.isfinite(slope), slope, 0.0)
