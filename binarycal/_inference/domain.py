"""The possible values of θ: the unit cube, less what whole numbers and a constraint rule out."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._inference.emulator import Theta, Thetas

MOST_REDRAWS = 4096  # of each point: millions in all, after which a constraint is as good as empty


class Domain(eqx.Module):
    """A whole number has an equal cell of the cube for each value, and stands in its middle.

    Attributes:
        steps: for each parameter, the width of such a cell, or 0 if it is continuous.
        constraint: true where θ is possible.
    """

    steps: tuple[float, ...] = eqx.field(static=True)
    constraint: Callable[[Theta], Bool[Array, ""]] | None = None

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

    def allows(self, theta: Theta) -> Bool[Array, ""]:
        if self.constraint is None:
            return jnp.array(True)
        return jnp.all(self.constraint(self.snapped(theta)))

    def redrawn(
        self, key: PRNGKeyArray, points: Thetas, place: Callable[[Thetas], Thetas] = lambda u: u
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
        return jax.lax.while_loop(lambda s: ~s[2].all() & (s[0] < MOST_REDRAWS), redraw, start)[1]


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."]:
    """Uniform numbers that are the same in either precision."""
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)
