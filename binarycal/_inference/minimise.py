"""The distinct minima of a function on the unit cube, differentiable through the arg-min."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Matrix, Theta, Thetas
from binarycal._inference.local_search import local_minima, within
from binarycal._inference.newton import Objective, on_boundary
from binarycal._inference.points import sobol_points
from binarycal._latent.implicit import frozen, implicit_root
from binarycal._latent.linalg import pseudo_inverse
from binarycal._latent.precision import precise

SAME_POINT = 2e-3
ROUNDING = 1e-7  # of a simulator that computes in float32; it moves a loss by this times its root


class Minima(NamedTuple):
    """One row a start: the distinct minima first, best first, then the repeats."""

    theta: Float[Array, "starts parameters"]
    value: Float[Array, " starts"]
    distinct: Bool[Array, " starts"]
    converged: Bool[Array, " starts"]


@precise()
def minimise(
    objective: Objective, dim: int, *, starts: int = 32, dtype: DTypeLike = float
) -> Minima:
    """The local minima of a function on [0, 1]^dim, with implicit derivatives.

    Args:
        objective: a JAX function from a 1-D array to a number.
        dim: the length of that array.
        starts: how many projected Newton searches to make.
        dtype: the precision of the search.

    Returns:
        `theta`, `value`, `distinct` and `converged`, with a row for each start. The distinct
        minima come first, the best first.
    """
    # The search itself must not be differentiated, so what the objective closes over is frozen.
    closed, held = jax.closure_convert(lambda theta: objective(theta), jnp.zeros(dim, dtype))
    held = frozen(held)
    minima, _ = search(lambda theta: closed(theta, *held), Domain.cube(dim), starts, dtype)
    theta = jax.vmap(lambda end: differentiable(objective, end))(minima.theta)
    return minima._replace(theta=theta, value=jax.vmap(objective)(theta))


def search(
    objective: Objective, domain: Domain, starts: int, dtype: DTypeLike
) -> tuple[Minima, Matrix]:
    """The minima, and the Hessian at the best. Neither has derivatives.

    Many points are screened. Searches start from those that are lower than most of their
    neighbours, as in multi-level single linkage (Rinnooy Kan and Timmer 1987).
    """
    points, neighbours = _screen(max(8 * starts, 64 * min(domain.dim, 8)), domain.dim)
    screened = domain.snapped(domain.redrawn(jax.random.key(0), jnp.asarray(points, dtype)))
    possible = screened[jnp.argmax(jax.vmap(domain.allows)(screened))]
    objective = within(domain, frozen(objective), possible)
    values = jax.vmap(objective)(screened)
    beaten = (values[neighbours] < values[:, None]).sum(axis=1)
    chosen = jnp.lexsort((values, beaten, jnp.isinf(values)))[:starts]
    ends = frozen(local_minima(objective, domain, screened[chosen], values[chosen]))
    order = jnp.argsort(ends.value)
    distinct = _distinct(objective, ends.theta[order], ends.value[order])
    first = jnp.argsort(~distinct, stable=True)
    order = order[first]
    minima = Minima(ends.theta[order], ends.value[order], distinct[first], ends.converged[order])
    return minima, ends.hessian[order[0]]


def differentiable(objective: Objective, minimum: Theta) -> Theta:
    """`minimum`, moving so that the gradient stays zero: the implicit function theorem.

    Coordinates at a bound stay there.
    """
    free = ~on_boundary(minimum)

    def residual(theta: Theta) -> Theta:
        return jnp.where(free, jax.grad(objective)(theta), theta - minimum)

    jacobian, left = frozen(jax.jacfwd(lambda t: (residual(t),) * 2, has_aux=True)(minimum))
    inverse = pseudo_inverse(jnp.nan_to_num(jacobian))
    # Comparing values finds only half the digits; one step on the gradient gives the rest.
    step = inverse @ left
    root = jnp.where(jnp.abs(step).max() < 1e-5, jnp.clip(minimum - step, 0, 1), minimum)
    return implicit_root(residual, jnp.where(free, root, minimum), lambda right: inverse @ right)


@functools.cache
def _screen(
    count: int, dim: int
) -> tuple[Float[np.ndarray, "count dim"], Int[np.ndarray, "count near"]]:
    points = sobol_points(count, dim)
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    return points, np.argsort(distance, axis=1, kind="stable")[:, 1 : 2 * dim + 1].astype(np.int32)


def _distinct(
    objective: Objective, theta: Thetas, value: Float[Array, " points"]
) -> Bool[Array, " points"]:
    """An end repeats a better one if it is at the same point, or no ridge lies between them."""
    better, worse = np.triu_indices(len(theta), 1)
    # Just off the worse end, a true local minimum has already begun to rise.
    shares = jnp.asarray([0.02, 0.38], theta.dtype)[:, None, None]
    gap, height = theta[better] - theta[worse], value[worse]
    between = jax.vmap(objective)((theta[worse] + shares * gap).reshape(-1, theta.shape[1]))
    slack = 1e3 * jnp.finfo(theta.dtype).eps * abs(height) + ROUNDING * abs(height) ** 0.5 + 1e-14
    level = between.reshape(2, -1).max(axis=0) <= height + slack
    same = level | (abs(gap).max(axis=1) < SAME_POINT)
    return ~(same & (worse == np.arange(len(theta))[:, None])).any(axis=1) & jnp.isfinite(value)
