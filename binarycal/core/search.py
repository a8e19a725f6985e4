"""The search for all the minima of a function of θ, within a `Domain`.

Many points are screened, and projected Newton steps (Bertsekas 1982) start from the best. Whole
numbers hop, and random steps slide along a constraint or cross a function's jumps. The steps are
never differentiated: a minimum moves as the implicit function theorem says, dθ̂ = −H⁻¹ dg, for
gradient g and Hessian H.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from binarycal._points import sobol_points
from binarycal.core import linalg
from binarycal.core.arrays import (
    AtPoints,
    Flag,
    Matrix,
    Nodes,
    Scalar,
    Theta,
    Thetas,
    mapped,
    select,
)
from binarycal.core.emulators import Simulator
from binarycal.core.priors import Domain
from binarycal.core.transforms import (
    frozen,
    implicit_root,
    moving_with,
    precise,
    scan,
    varying,
    while_loop,
)

Objective = Callable[[Theta], Scalar]
Pinned = Bool[ArrayLike, " parameters"]

MAX_STEPS = 120
TRIALS, SHORTER = 3, 0.3  # lengths tried in a step; if all lose, the next step tries shorter ones
MAX_MOVE = 0.1  # short steps keep each start in its own basin
AT_BOUND = 1e-7
SETTLED = 1e-7  # a step this short ends a search, or one as short as the precision allows
MOST_HOPS = 30
GENERATIONS, ELITE = 80, 0.25  # of the evolution that slides along a constraint
LEARNING = 0.3  # how far its covariance follows the best steps in a generation
SAME_POINT = 2e-3
ROUNDING = 1e-7  # of a simulator that computes in float32; it moves a loss by this times its root
PROFILE_STARTS = 3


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
    closed, held = jax.closure_convert(lambda t: objective(t), varying(jnp.zeros(dim, dtype)))
    held = frozen(held)
    minima, _ = search(lambda t: closed(varying(t), *held), Domain.cube(dim), starts, dtype)
    theta = jax.vmap(lambda end: differentiable(objective, end))(minima.theta)
    return minima._replace(theta=theta, value=jax.vmap(objective)(theta))


class Loss(Protocol):
    """What the data ask of any simulator: `l2.Distance`, or `bayes.QuasiDeviance`."""

    @property
    def nodes(self) -> Nodes: ...

    def objective(self, simulator: Simulator) -> Objective: ...


class _Terrain(NamedTuple):
    """What is known of an objective before it is searched."""

    width: int = 1  # the nodes that it sums over
    is_smooth: bool = True

    @classmethod
    def of(cls, loss: Loss, simulator: Simulator) -> "_Terrain":
        return cls(len(loss.nodes), simulator.is_smooth)


_PLAIN = _Terrain()


def find_minima(
    loss: Loss, simulator: Simulator, domain: Domain, differentiable: bool = False
) -> tuple[Minima, Theta]:
    """The engine's search. The best minimum comes again, with first derivatives if need be."""
    objective, starts = loss.objective(simulator), 12 if domain.dim == 1 else 24
    minima, hessian = search(
        objective, domain, starts, loss.nodes.dtype, _Terrain.of(loss, simulator)
    )
    best = minima.theta[0]
    if not differentiable:
        return minima, best
    free = ~on_boundary(best) & ~domain.is_whole
    inverse = linalg.pseudo_inverse(hessian * jnp.outer(free, free))
    gradient = jnp.where(free, jax.grad(objective)(best), 0.0)
    return minima, moving_with(best, -inverse @ gradient)


def profile(
    grid: Float[Array, " grid"],
    loss: Loss,
    simulator: Simulator,
    domain: Domain,
    screened: Thetas,
    pinned: Pinned,
) -> tuple[Float[Array, " grid"], Thetas]:
    """The least loss with the `pinned` parameter at each value, and where it is.

    `screened[0]` must be possible.
    """
    objective = within(domain, loss.objective(simulator), possible=screened[0])
    points = jnp.where(pinned, grid[:, None, None], screened)
    terrain = _Terrain.of(loss, simulator)
    values = jax.vmap(mapped(objective, terrain.width))(points)
    values, lowest = jax.lax.top_k(-values, PROFILE_STARTS)
    starts = jnp.take_along_axis(points, lowest[..., None], axis=1).reshape(-1, domain.dim)
    ends = _local_minima(objective, domain, starts, -values.ravel(), terrain, pinned)
    best = PROFILE_STARTS * np.arange(len(grid)) + ends.value.reshape(len(grid), -1).argmin(axis=1)
    return ends.value[best], ends.theta[best]


def search(
    objective: Objective, domain: Domain, starts: int, dtype: DTypeLike, terrain: _Terrain = _PLAIN
) -> tuple[Minima, Matrix]:
    """The minima, and the Hessian at the best. Neither has derivatives.

    Many points are screened. Searches start from those that are lower than most of their
    neighbours, as in multi-level single linkage (Rinnooy Kan and Timmer 1987).
    """
    points, neighbours = _screen(max(8 * starts, 64 * min(domain.dim, 8)), domain.dim)
    placed = domain.placed(jnp.asarray(points, dtype))
    screened = domain.snapped(domain.redrawn(jax.random.key(0), placed, domain.placed))
    possible = screened[jnp.argmax(jax.vmap(domain.allows)(screened))]
    objective = within(domain, frozen(objective), possible)
    at_each = mapped(objective, terrain.width)
    values = at_each(screened)
    beaten = (values[neighbours] < values[:, None]).sum(axis=1)
    chosen = jnp.lexsort((values, beaten, jnp.isinf(values)))[:starts]
    ends = frozen(_local_minima(objective, domain, screened[chosen], values[chosen], terrain))
    order = jnp.argsort(ends.value)
    distinct = _distinct(at_each, ends.theta[order], ends.value[order])
    first = jnp.argsort(~distinct, stable=True)
    order = order[first]
    minima = Minima(ends.theta[order], ends.value[order], distinct[first], ends.converged[order])
    return minima, ends.hessian[order[0]]


def on_boundary(theta: Float[ArrayLike, "..."]) -> Bool[Array, "..."]:
    return (theta <= 0) | (theta >= 1)  # type: ignore[operator, return-value]


def within(domain: Domain, objective: Objective, possible: Theta) -> Objective:
    """Infinite outside the domain, and where it is NaN. Outside, it is asked at `possible`."""

    @jax.jit
    def restricted(theta: Theta) -> Scalar:
        allowed = domain.allows(theta)
        value = objective(domain.snapped(jnp.where(allowed, theta, possible)))
        return jnp.where(allowed & ~jnp.isnan(value), value, jnp.inf)

    return restricted


def differentiable(objective: Objective, minimum: Theta) -> Theta:
    """`minimum`, moving so that the gradient stays zero: the implicit function theorem.

    Coordinates at a bound stay there.
    """
    free = ~on_boundary(minimum)

    def residual(theta: Theta) -> Theta:
        return jnp.where(free, jax.grad(objective)(theta), theta - minimum)

    jacobian, left = frozen(jax.jacfwd(lambda t: (residual(t),) * 2, has_aux=True)(minimum))
    inverse = linalg.pseudo_inverse(jnp.nan_to_num(jacobian))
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
    at_each: Callable[[Thetas], AtPoints], theta: Thetas, value: AtPoints
) -> Bool[Array, " points"]:
    """An end repeats a better one if it is at the same point, or no ridge lies between them."""
    better, worse = np.triu_indices(len(theta), 1)
    # Just off the worse end, a true local minimum has already begun to rise.
    shares = jnp.asarray([0.02, 0.38], theta.dtype)[:, None, None]
    gap, height = theta[better] - theta[worse], value[worse]
    between = at_each((theta[worse] + shares * gap).reshape(-1, theta.shape[1]))
    slack = 1e3 * jnp.finfo(theta.dtype).eps * abs(height) + ROUNDING * abs(height) ** 0.5 + 1e-14
    level = between.reshape(2, -1).max(axis=0) <= height + slack
    same = level | (abs(gap).max(axis=1) < SAME_POINT)
    return ~(same & (worse == np.arange(len(theta))[:, None])).any(axis=1) & jnp.isfinite(value)


class _Ends(NamedTuple):
    """Where each search ended."""

    theta: Float[Array, "starts parameters"]
    value: Float[Array, " starts"]
    hessian: Float[Array, "starts parameters parameters"]  # at the start of its last step
    converged: Bool[Array, " starts"]


def _local_minima(
    objective: Objective,
    domain: Domain,
    starts: Thetas,
    values: AtPoints,
    terrain: _Terrain,
    pinned: Pinned = False,
) -> _Ends:
    """One from each start, for an objective that is already `within` the domain."""
    held = jnp.asarray(pinned | domain.is_whole)
    ends = _newton(objective, starts, values, held)
    if domain.is_whole.any():
        ends = _hop(objective, domain, ends, pinned)
    if domain.constraint is not None or not terrain.is_smooth:
        slid = _slide(mapped(objective, terrain.width), ends, held)
        ends = select(ends.converged & ~_gains(slid.value, ends.value), ends, slid)
    return ends


class _State(NamedTuple):
    theta: Theta
    value: Scalar
    hessian: Matrix
    length: Scalar  # the share of the Newton step that is tried first
    settled: Flag
    blind: Flag  # the gradient is NaN, so a stop proves nothing


def _newton(
    objective: Objective, starts: Thetas, values: AtPoints, pinned: Bool[Array, " parameters"]
) -> _Ends:
    """A local minimum from each start, whose `values` are known. `pinned` coordinates stay.

    A step is −|H|⁻¹g in the coordinates that no bound holds (Bertsekas 1982), where |H| has the
    absolute eigenvalues of the Hessian, so that it leaves a saddle. Both come from autodiff.
    """
    dtype, dim = starts.dtype, starts.shape[1]
    eps, lengths = float(jnp.finfo(dtype).eps), jnp.asarray(SHORTER ** np.arange(TRIALS), dtype)

    def step(old: _State) -> _State:
        theta, value = old.theta, old.value
        both = jax.jacfwd(lambda t: (jax.grad(objective)(t),) * 2, has_aux=True)
        hessian, gradient = both(theta)
        blind = (jnp.isnan(gradient) & ~on_boundary(theta)).any()
        gradient, hessian = (jnp.where(jnp.isfinite(a), a, 0.0) for a in (gradient, hessian))
        outward = (jnp.where(gradient > 0, theta, 1 - theta) <= AT_BOUND) & (gradient != 0)
        direction = _direction(gradient, hessian, held=outward | pinned)
        origin = jnp.where(outward & ~pinned, jnp.round(theta), theta)
        trials = jnp.clip(origin + (old.length * lengths)[:, None] * direction, 0, 1)
        tried = jax.vmap(objective)(trials)
        # The longest step that does not lose: near the minimum, gains are below rounding.
        acceptable = tried <= value + 8 * eps * abs(value)
        best, moved = jnp.argmax(acceptable), acceptable.any()
        settled = abs(trials[best] - theta).max() < max(0.3 * eps**0.5, SETTLED)
        return _State(
            theta=jnp.where(moved, trials[best], theta),
            value=jnp.where(moved, tried[best], value),
            hessian=hessian,
            length=jnp.where(moved, 1.0, old.length * SHORTER**TRIALS),
            settled=settled | jnp.where(moved, tried[best] >= value, old.length < 1e-3),
            blind=blind,
        )

    def step_all(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        old, steps = carry
        return select(old.settled, old, jax.vmap(step)(old)), steps + 1

    no, flat = jnp.zeros(len(starts), bool), jnp.zeros((len(starts), dim, dim), dtype)
    first = _State(starts, values, flat, jnp.ones_like(values), no, no), jnp.array(0)
    end, _ = while_loop(lambda c: ~c[0].settled.all() & (c[1] < MAX_STEPS), step_all, first)
    converged = end.settled & ~end.blind & jnp.isfinite(end.value)
    return _Ends(end.theta, end.value, end.hessian, converged)


@jax.jit
def _direction(gradient: Theta, hessian: Matrix, held: Bool[Array, " parameters"]) -> Theta:
    curvature, axes = linalg.eigh(jnp.where(held[:, None] | held, 0.0, hessian))
    slope = jnp.where(held, 0.0, gradient) @ axes
    floor = abs(slope) / MAX_MOVE + 100 * jnp.finfo(slope.dtype).eps * abs(curvature).max()
    return jnp.where(held, 0.0, -axes @ (slope / jnp.maximum(abs(curvature), floor + 1e-30)))


def _hop(objective: Objective, domain: Domain, ends: _Ends, pinned: Pinned) -> _Ends:
    """Step each whole number either way and descend in the rest, with a stride that adapts."""
    moves = jnp.asarray(np.diag(domain.steps)[domain.is_whole], ends.theta.dtype)
    moves = jnp.where(pinned, 0.0, jnp.vstack([moves, -moves]))
    held, each = jnp.asarray(pinned | domain.is_whole), np.arange(len(ends.value))

    def hop(state: tuple[_Ends, Array, Array, Array]) -> tuple[_Ends, Array, Array, Array]:
        ends, stride, number, _ = state
        starts = (ends.theta[:, None] + stride[:, None, None] * moves).reshape(-1, domain.dim)
        starts = domain.snapped(starts.clip(0, 1))
        found = _newton(objective, starts, jax.vmap(objective)(starts), held)
        best = each * len(moves) + found.value.reshape(len(each), -1).argmin(axis=1)
        gains = _gains(found.value[best], ends.value)
        ends = select(gains, jax.tree.map(lambda part: part[best], found), ends)
        going = gains.any() | (stride > 1).any()
        return ends, jnp.where(gains, 2 * stride, jnp.maximum(stride // 2, 1)), number + 1, going

    first = ends, jnp.ones_like(ends.value), jnp.array(0), jnp.array(True)
    return while_loop(lambda s: s[3] & (s[2] < MOST_HOPS), hop, first)[0]


def _slide(
    at_each: Callable[[Thetas], AtPoints], ends: _Ends, held: Bool[Array, " parameters"]
) -> _Ends:
    """Newton's method stops at a constraint, or at a jump. Random steps that learn its shape go on.

    This is an elitist evolution strategy, with the rank-μ update of Hansen, Müller and
    Koumoutsakos (2003) for the covariance of its steps.
    """
    dim, dtype = ends.theta.shape[1], ends.theta.dtype
    brood = 12 + 4 * dim
    noise = np.random.default_rng(0).normal(size=(GENERATIONS, brood, dim))

    def generation(state: tuple[Theta, Scalar, Array], noise: Thetas) -> tuple[tuple, None]:
        theta, value, covariance = state
        sizes, axes = linalg.eigh(covariance)
        steps = noise @ axes * jnp.sqrt(abs(sizes)) @ axes.T
        tried = jnp.where(held, theta, theta + steps).clip(0, 1)
        values = at_each(tried)
        order = jnp.argsort(values)
        elite, gains = steps[order[: int(ELITE * brood)]], values[order[0]] < value
        covariance += LEARNING * (elite.T @ elite / len(elite) - covariance)
        theta, value = jnp.where(gains, tried[order[0]], theta), jnp.minimum(value, values.min())
        return (theta, value, covariance * jnp.where(gains, 1.2, 0.7)), None

    def from_one(theta: Theta, value: Scalar) -> tuple[Theta, Scalar]:
        first = theta, value, 0.05**2 * jnp.eye(dim, dtype=dtype)
        return scan(generation, first, jnp.asarray(noise, dtype))[0][:2]

    theta, value = jax.vmap(from_one)(ends.theta, ends.value)
    return _Ends(theta, value, ends.hessian, jnp.isfinite(value))


def _gains(new: Float[Array, " starts"], old: Float[Array, " starts"]) -> Bool[Array, " starts"]:
    return new < old - 1e-9 * abs(old)
