"""Multi-start projected Newton on the unit cube, differentiable through the arg-min."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.backend import TRACED, Backend, OfBatch
from binarycal._inference.emulator import Theta
from binarycal._inference.points import sobol_points
from binarycal._latent.implicit import frozen, implicit_root
from binarycal._latent.linalg import pseudo_inverse
from binarycal._latent.precision import precise

Objective = Callable[[Theta], Float[Array, ""]]
Points = Float[Any, "starts parameters"]

MAX_STEPS = 120
TRIALS = 3  # lengths tried in a step; if all lose, the next step tries shorter ones
MAX_MOVE = 0.1  # short steps keep each start in its own basin
SAME_POINT = 2e-3
ROUNDING = (
    1e-7  # of a simulator that computes in float32, which moves a loss by this times its root
)
AT_BOUND = 1e-7
SETTLED = 1e-7  # a step this short ends a search, or one as short as the precision allows


class Minima(NamedTuple):
    """One row a start: the distinct minima first, best first, then the repeats."""

    theta: Points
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
    ends = search(TRACED, batched(objective), dim, starts, dtype)
    theta = jax.vmap(lambda end: differentiable(objective, end))(ends.theta)
    return ends._replace(theta=theta, value=jax.vmap(objective)(theta))


def batched(objective: Objective) -> OfBatch:
    """For a search, which needs no derivatives of what the objective holds."""
    function = frozen(objective)
    return jax.vmap(jax.jit(lambda theta: function(theta)))


def guarded(xp: ModuleType, objective: OfBatch) -> OfBatch:
    """Infinite where it is NaN, so that such a point is never the lowest."""
    return lambda theta: xp.where(xp.isnan(values := objective(theta)), xp.inf, values)


def search(backend: Backend, objective: OfBatch, dim: int, starts: int, dtype: DTypeLike) -> Minima:
    """`minimise` without derivatives of the result."""
    xp, objective = backend.xp, guarded(backend.xp, objective)
    begin = _starting_points(backend, objective, dim, starts, dtype)
    theta, value, converged = backend.refined(objective, descend(backend, objective, begin))
    order = xp.argsort(value)
    theta, value, converged = theta[order], value[order], converged[order]
    distinct = _distinct(backend, objective, theta, value)
    order = xp.argsort(~distinct, stable=True)
    return Minima(theta[order], value[order], distinct[order], converged[order])


def on_boundary(theta: Float[Array, "..."]) -> Bool[Array, "..."]:
    return (theta <= 0) | (theta >= 1)


def differentiable(objective: Objective, minimum: Theta) -> Theta:
    """`minimum`, moving so that the gradient stays zero. Coordinates at a bound stay there."""
    free = ~on_boundary(minimum)

    def residual(theta: Theta) -> Theta:
        return jnp.where(free, jax.grad(objective)(theta), theta - minimum)

    jacobian, left = frozen(jax.jacfwd(lambda t: (residual(t),) * 2, has_aux=True)(minimum))
    inverse = pseudo_inverse(jnp.nan_to_num(jacobian))
    # Comparing values finds only half the digits; one step on the gradient gives the rest.
    step = inverse @ left
    root = jnp.where(jnp.abs(step).max() < 1e-5, jnp.clip(minimum - step, 0, 1), minimum)
    return implicit_root(residual, jnp.where(free, root, minimum), lambda right: inverse @ right)


def _starting_points(
    backend: Backend, objective: OfBatch, dim: int, starts: int, dtype: DTypeLike
) -> Points:
    """Screen many points; prefer those lower than all their neighbours, then the lowest."""
    points, neighbours = _screen(max(8 * starts, 64 * min(dim, 8)), dim)
    xp = backend.xp
    screened = backend.admitted(xp.asarray(points, dtype))
    value = objective(screened)
    beaten = (value[neighbours] < value[:, None]).sum(axis=1)
    return screened[xp.lexsort((value, beaten, xp.isinf(value)))[:starts]]


@functools.cache
def _screen(
    count: int, dim: int
) -> tuple[Float[np.ndarray, "count dim"], Int[np.ndarray, "count near"]]:
    points = sobol_points(count, dim)
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    return points, np.argsort(distance, axis=1, kind="stable")[:, 1 : 2 * dim + 1]


class _Descent(NamedTuple):
    theta: Points
    value: Float[Array, " starts"]
    reach: Float[Array, " starts"]  # of the last step
    shrink: Float[Array, " starts"]
    settled: Bool[Array, " starts"]
    blind: Bool[Array, " starts"]  # the gradient is NaN, so a stop proves nothing
    steps: Any


def descend(
    backend: Backend, objective: OfBatch, start: Points, pinned: Any = False
) -> tuple[Points, Array, Array]:
    """Each start's end, its value and whether it converged. `pinned` coordinates do not move."""
    xp, (count, dim) = backend.xp, start.shape
    eps, each = float(xp.finfo(start.dtype).eps), np.arange(count)
    lengths = xp.asarray(0.3 ** np.arange(TRIALS), start.dtype)

    def step(old: _Descent) -> _Descent:
        theta, value = old.theta, old.value
        gradient, hessian = backend.only(
            ~old.settled, functools.partial(backend.derivatives, objective), theta, old.reach
        )
        blind = (xp.isnan(gradient) & ~on_boundary(theta)).any(axis=1)
        gradient, hessian = (xp.where(xp.isfinite(a), a, 0.0) for a in (gradient, hessian))
        outward = xp.where(gradient > 0, theta, 1 - theta) <= AT_BOUND
        held = (outward & (gradient != 0)) | pinned | (backend.steps > 0)
        curvature, axes = backend.eigh(xp.where(held[:, None] | held[..., None], 0.0, hessian))
        slope = (xp.where(held, 0.0, gradient)[..., None] * axes).sum(axis=1)
        floor = abs(slope) / MAX_MOVE + 100 * eps * abs(curvature).max(axis=1, keepdims=True)
        along = slope / xp.maximum(abs(curvature), floor + 1e-30)
        direction = xp.where(held, 0.0, -(axes * along[:, None]).sum(axis=2))
        moves = (old.shrink[:, None] * lengths)[..., None] * direction[:, None]
        trials = xp.clip(
            xp.where(outward & (gradient != 0), xp.round(theta), theta)[:, None] + moves, 0, 1
        )
        values = backend.only(xp.repeat(~old.settled, TRIALS), objective, trials.reshape(-1, dim))
        values = values.reshape(count, TRIALS)
        # The longest step that does not lose: near the minimum, gains are below rounding.
        acceptable = values <= (value + 8 * eps * abs(value))[:, None]
        best, moved = xp.argmax(acceptable, axis=1), acceptable.any(axis=1) & ~old.settled
        trial, lower = trials[each, best], values[each, best]
        reach = abs(trial - theta).max(axis=1)
        settled = reach < max(0.3 * eps**0.5, SETTLED)
        settled |= xp.where(moved, lower >= value, old.shrink < 1e-3)
        return _Descent(
            xp.where(moved[:, None], trial, theta),
            xp.where(moved, lower, value),
            reach,
            xp.where(moved, 1.0, old.shrink * 0.3**TRIALS),
            old.settled | settled,
            xp.where(old.settled, old.blind, blind),
            old.steps + 1,
        )

    ones, no = xp.ones(count, start.dtype), xp.zeros(count, bool)
    first = _Descent(start, objective(start), ones, ones, no, no, 0)
    end = backend.loop(lambda s: ~s.settled.all() & (s.steps < MAX_STEPS), step, first)
    return end.theta, end.value, end.settled & ~end.blind & xp.isfinite(end.value)


def _distinct(
    backend: Backend, objective: OfBatch, theta: Points, value: Array
) -> Bool[Array, " starts"]:
    """An end repeats a better one if it is at the same point, or no ridge lies between them."""
    xp = backend.xp
    better, worse = np.triu_indices(len(theta), 1)
    # Just off the worse end, a true local minimum has already begun to rise.
    shares = xp.asarray([0.02, 0.38], theta.dtype)[:, None, None]
    gap = theta[better] - theta[worse]
    apart = abs(gap).max(axis=1) >= SAME_POINT
    points = (theta[worse] + shares * gap).reshape(-1, theta.shape[1])
    between = backend.only(xp.tile(apart, 2), objective, points)
    slack = (
        1e3 * xp.finfo(theta.dtype).eps * abs(value[worse])
        + ROUNDING * abs(value[worse]) ** 0.5
        + 1e-14
    )
    level = between.reshape(2, -1).max(axis=0) <= value[worse] + slack
    same = ~apart | level
    return ~(same & (worse == np.arange(len(theta))[:, None])).any(axis=1) & xp.isfinite(value)
