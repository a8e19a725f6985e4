"""Where θ may lie, and its prior: the cube, less what whole numbers and a constraint rule out."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._points import sobol_points
from binarycal.core.arrays import Flag, Scalar, Theta, Thetas
from binarycal.core.transforms import while_loop

MOST_REDRAWS = 4096  # of each point: millions in all, after which a constraint is as good as empty
NOTHING = -1e30  # the log of no density, in a form that can be interpolated in either precision


class Domain(eqx.Module):
    """A whole number has an equal cell of the cube for each value, and stands in its middle.

    Attributes:
        steps: for each parameter, the width of such a cell, or 0 if it is continuous.
        constraint: true where θ is possible.
        bounds: the least and the greatest θ, if only a part of the cube is to be looked at.
    """

    steps: tuple[float, ...] = eqx.field(static=True)
    constraint: Callable[[Theta], Flag] | None = None
    bounds: Float[Array, "2 parameters"] | None = None

    @classmethod
    def cube(cls, dim: int) -> "Domain":
        return cls((0.0,) * dim)

    @property
    def dim(self) -> int:
        return len(self.steps)

    @property
    def is_whole(self) -> Bool[np.ndarray, " parameters"]:
        return np.array(self.steps) > 0

    def snapped(self, theta: Float[Array, "*points parameters"]) -> Array:
        """With each whole number at the middle of its cell."""
        if not self.is_whole.any():
            return theta
        step = jnp.asarray([step or 1.0 for step in self.steps], theta.dtype)
        cell = jnp.clip(jnp.floor(theta / step), 0, jnp.round(1 / step) - 1)
        return jnp.where(self.is_whole, (cell + 0.5) * step, theta)

    def allows(self, theta: Theta) -> Flag:
        allowed = jnp.array(True)
        if self.bounds is not None:
            allowed = ((self.bounds[0] <= theta) & (theta <= self.bounds[1])).all()
        if self.constraint is not None:
            allowed &= jnp.all(self.constraint(self.snapped(theta)))
        return allowed

    def placed(self, shares: Thetas) -> Thetas:
        """Points of the cube, moved within the bounds."""
        return _between(self.bounds, shares)

    def redrawn(
        self, key: PRNGKeyArray, points: Thetas, place: Callable[[Thetas], Thetas]
    ) -> Thetas:
        """Rejection sampling: each impossible point is drawn again, as `place` of uniform ones."""
        if self.constraint is None:
            return points
        allowed = jax.vmap(self.allows)

        def redraw(state: tuple[Array, Thetas, Array]) -> tuple[Array, Thetas, Array]:
            number, points, kept = state
            fresh = place(uniform(jax.random.fold_in(key, number), points.shape, points.dtype))
            return number + 1, jnp.where(kept[:, None], points, fresh), kept | allowed(fresh)

        start = jnp.array(0), points, allowed(points)
        return while_loop(lambda s: ~s[2].all() & (s[0] < MOST_REDRAWS), redraw, start)[1]


def _between(ends: Float[Array, "2 parameters"] | None, shares: Thetas) -> Thetas:
    return shares if ends is None else ends[0] + (ends[1] - ends[0]) * shares


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."]:
    """Uniform numbers that are the same in either precision."""
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)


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
        return self.domain.redrawn(key, self.quantiles(levels), self.quantiles)

    def quantiles(self, levels: Thetas) -> Thetas:
        if self.marginals is None:
            return self.domain.placed(levels)
        knots, _, cumulative = self.marginals
        each, ends = jax.vmap(jnp.interp, (1, 0, 0), 1), self.domain.bounds
        levels = _between(None if ends is None else each(ends, knots, cumulative), levels)
        return each(levels, cumulative, knots)

    def levels(self, theta: Thetas) -> Thetas:
        """The inverse of `quantiles`, on the whole cube."""
        if self.marginals is None:
            return theta
        return jax.vmap(jnp.interp, (1, 0, 0), 1)(
            theta, self.marginals.knots, self.marginals.cumulative
        )
