"""The prior of θ on the unit cube: a density, and a way to draw from it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._inference.domain import Domain, uniform
from binarycal._inference.emulator import Scalar, Theta, Thetas
from binarycal._inference.points import sobol_points

NOTHING = -1e30  # the log of no density, in a form that can be interpolated in either precision


class Marginals(NamedTuple):
    """Independent distributions, each with a log density that is linear between its knots."""

    knots: Float[Array, "parameters knots"]
    heights: Float[Array, "parameters knots"]
    cumulative: Float[Array, "parameters knots"]  # the distribution function


class Prior(eqx.Module):
    """The product of the `marginals` (uniform if None) and of exp(`log_factor`), on the domain.

    The samplers start from the marginals, and bring in the factor together with the data.
    """

    domain: Domain
    marginals: Marginals | None = None
    log_factor: Callable[[Theta], Scalar] | None = None

    def log_start(self, theta: Theta) -> Scalar:
        """The log density of what `draw` gives, up to a constant."""
        total = jnp.zeros_like(theta[0])
        if self.marginals is not None:
            total = jax.vmap(jnp.interp)(theta, self.marginals.knots, self.marginals.heights).sum()
        return jnp.where(self.domain.allows(theta) & (total > 1e-10 * NOTHING), total, -jnp.inf)

    def log_rest(self, theta: Theta) -> Scalar:
        return jnp.zeros_like(theta[0]) if self.log_factor is None else self.log_factor(theta)

    def draw(self, key: PRNGKeyArray, count: int, dtype: jnp.dtype) -> Thetas:
        """The quantiles of randomly shifted Sobol points (Cranley and Patterson 1976)."""
        points = jnp.asarray(sobol_points(count, self.domain.dim), dtype)
        levels = (points + uniform(key, points.shape[1:], dtype)) % 1
        return self.domain.redrawn(key, self._quantiles(levels), self._quantiles)

    def _quantiles(self, levels: Thetas) -> Thetas:
        if self.marginals is None:
            return levels
        return jax.vmap(jnp.interp, (1, 0, 0), 1)(
            levels, self.marginals.cumulative, self.marginals.knots
        )
