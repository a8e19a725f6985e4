"""What the samplers take and give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.emulator import Scalar, Theta, Thetas
from binarycal._inference.prior import Prior

CHAINS = 4  # independent populations, so that R-hat can tell when they disagree
BLOCK = 256  # values of θ, in each chain, at which a density is computed at a time


class Samples(NamedTuple):
    draws: Float[Array, "chains draws parameters"]
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, ""]  # NaN for quadrature
    stages: Int[Array, ""]
    finished: Bool[Array, ""]
    undefined_at: Theta  # a possible θ at which the density was NaN; NaN if none was met


class Particles(NamedTuple):
    """Values of θ that carry both factors of their density, so that each is computed once."""

    theta: Float[Array, "*points parameters"]
    log_start: Float[Array, "*points"]  # −∞ wherever the density is zero
    log_rest: Float[Array, "*points"]  # always finite


Visit = Callable[[Thetas], tuple[Particles, Theta]]


def visitor(log_term: Callable[[Theta], Scalar], prior: Prior, possible: Theta) -> Visit:
    """From values of θ to their `Particles`, and to one at which the density is NaN, if any is.

    The simulator may mean nothing where the prior is zero, so it is asked at `possible` instead.
    """

    def logs(theta: Theta) -> tuple[Scalar, Scalar]:
        start = prior.log_start(theta)
        theta = jnp.where(jnp.isfinite(start), theta, possible)
        return start, (log_term(theta) + prior.log_rest(theta)).astype(theta.dtype)

    @jax.jit
    def visit(theta: Thetas) -> tuple[Particles, Theta]:
        in_blocks = len(theta) > BLOCK and len(theta) % BLOCK == 0
        start, rest = (
            jax.lax.map(logs, theta, batch_size=BLOCK) if in_blocks else jax.vmap(logs)(theta)
        )
        undefined, finite = jnp.isnan(rest) & jnp.isfinite(start), jnp.isfinite(rest)
        particles = Particles(theta, jnp.where(finite, start, -jnp.inf), jnp.where(finite, rest, 0))
        return particles, jnp.where(undefined.any(), theta[undefined.argmax()], jnp.nan)

    return visit


def first_found(earlier: Theta, later: Theta) -> Theta:
    return jnp.where(jnp.isnan(earlier), later, earlier)
