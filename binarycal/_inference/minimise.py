"""Multi-start projected Newton on the unit cube, differentiable through the arg-min."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from binarycal._inference.emulator import Theta
from binarycal._inference.nodes import sobol_points
from binarycal._latent.implicit import frozen, implicit_root
from binarycal._latent.linalg import eigh

Objective = Callable[[Theta], Float[Array, ""]]
Points = Float[Array, "starts parameters"]

MAX_STEPS = 120
TRIALS = 3  # lengths tried in a step; if all lose, the next step tries shorter ones
MAX_MOVE = 0.1  # short steps keep each start in its own basin
SAME_POINT = 2e-3


class Minima(NamedTuple):
    """One row a start: the distinct minima first, best first, then the repeats."""

    theta: Points
    value: Float[Array, " starts"]
    distinct: Bool[Array, " starts"]
    converged: Bool[Array, " starts"]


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
    ends = search(objective, dim, starts, dtype)
    theta = jax.vmap(lambda end: differentiable(objective, end))(ends.theta)
    return ends._replace(theta=theta, value=jax.vmap(objective)(theta))


def search(objective: Objective, dim: int, starts: int, dtype: DTypeLike) -> Minima:
    """`minimise` without derivatives."""
    function = frozen(objective)

    @jax.jit
    def fixed(theta: Theta) -> Array:
        value = function(theta)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    begin = _starting_points(fixed, dim, starts, dtype)
    theta, value, converged = jax.vmap(lambda start: _descend(fixed, start))(begin)
    order = jnp.argsort(value)
    ends = Minima(theta[order], value[order], converged, converged[order])
    ends = ends._replace(distinct=_distinct(fixed, ends.theta, ends.value))
    order = jnp.argsort(~ends.distinct, stable=True)
    return frozen(jax.tree.map(lambda column: column[order], ends))


def on_boundary(theta: Float[Array, "..."]) -> Bool[Array, "..."]:
    return (theta <= 0) | (theta >= 1)


def differentiable(objective: Objective, minimum: Theta) -> Theta:
    """`minimum`, moving so that the gradient stays zero. Coordinates at a bound stay there."""
    free = ~on_boundary(minimum)

    def residual(theta: Theta) -> Theta:
        return jnp.where(free, jax.grad(objective)(theta), theta - minimum)

    jacobian, left = frozen(jax.jacfwd(lambda t: (residual(t),) * 2, has_aux=True)(minimum))
    inverse = jnp.linalg.pinv(jnp.nan_to_num(jacobian))
    # Comparing values finds only half the digits; one step on the gradient gives the rest.
    step = inverse @ left
    root = jnp.where(jnp.abs(step).max() < 1e-5, jnp.clip(minimum - step, 0, 1), minimum)
    return implicit_root(residual, jnp.where(free, root, minimum), lambda right: inverse @ right)


def _starting_points(objective: Objective, dim: int, starts: int, dtype: DTypeLike) -> Points:
    """Screen many points; prefer those lower than all their neighbours, then the lowest."""
    points = sobol_points(max(8 * starts, 64 * min(dim, 8)), dim)
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    neighbours = np.argsort(distance, axis=1, kind="stable")[:, 1 : 2 * dim + 1]
    screened = jnp.asarray(points, dtype)
    value = jax.vmap(objective)(screened)
    beaten = (value[neighbours] < value[:, None]).sum(axis=1)
    return screened[jnp.lexsort((value, beaten))[:starts]]


def _descend(objective: Objective, start: Theta) -> tuple[Theta, Array, Array]:
    eps = jnp.finfo(start.dtype).eps
    lengths = jnp.asarray(0.3 ** np.arange(TRIALS), start.dtype)

    def step(state: tuple) -> tuple:
        theta, value, _, count, _, shrink = state
        hessian, gradient = jax.jacfwd(lambda t: (jax.grad(objective)(t),) * 2, has_aux=True)(theta)
        blind = (jnp.isnan(gradient) & ~on_boundary(theta)).any()  # a stop here proves nothing
        hessian, gradient = jnp.nan_to_num(hessian), jnp.nan_to_num(gradient)
        held = ((theta <= 1e-4) & (gradient > 0)) | ((theta >= 1 - 1e-4) & (gradient < 0))
        curvature, axes = eigh(jnp.where(held | held[:, None], 0.0, hessian))
        slope = jnp.where(held, 0.0, gradient) @ axes
        floor = jnp.abs(slope) / MAX_MOVE + 100 * eps * jnp.abs(curvature).max() + 1e-30
        direction = -axes @ (slope / jnp.maximum(jnp.abs(curvature), floor))
        trials = jnp.clip(theta + shrink * lengths[:, None] * direction, 0.0, 1.0)
        trials = jnp.where(held, jnp.round(theta), trials)
        values = jax.vmap(objective)(trials)
        # The longest step that does not lose: near the minimum, gains are below rounding.
        acceptable = values <= value + 8 * eps * jnp.abs(value)
        best, moved = jnp.argmax(acceptable), acceptable.any()
        settled = jnp.abs(trials[best] - theta).max() < max(0.3 * eps**0.5, 1e-5)
        settled |= jnp.where(moved, values[best] >= value, shrink < 1e-3)
        kept = jnp.where(moved, trials[best], theta), jnp.where(moved, values[best], value)
        return *kept, settled, count + 1, blind, jnp.where(moved, 1.0, shrink * 0.3**TRIALS)

    first = start, objective(start), jnp.array(False), 0, jnp.array(False), lengths[0]
    end = jax.lax.while_loop(lambda s: ~s[2] & (s[3] < MAX_STEPS), step, first)
    theta, value, settled, _, blind, _ = end
    return theta, value, settled & ~blind & jnp.isfinite(value)


def _distinct(objective: Objective, theta: Points, value: Array) -> Bool[Array, " starts"]:
    """An end repeats a better one if it is at the same point, or no ridge lies between them."""
    better, worse = np.triu_indices(len(theta), 1)
    # Just off the worse end, a true local minimum has already begun to rise.
    shares = jnp.asarray([0.02, 0.38], theta.dtype)[:, None, None]
    gap = theta[better] - theta[worse]
    between = jax.vmap(jax.vmap(objective))(theta[worse] + shares * gap).max(axis=0)
    slack = 1e3 * jnp.finfo(theta.dtype).eps * jnp.abs(value[worse]) + 1e-14
    same = (jnp.abs(gap).max(axis=1) < SAME_POINT) | (between <= value[worse] + slack)
    return (jnp.zeros(len(theta), int).at[worse].add(same) == 0) & jnp.isfinite(value)
