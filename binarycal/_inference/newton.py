"""Projected Newton searches on the unit cube, from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.emulator import Matrix, Scalar, Theta
from binarycal._latent import linalg

Objective = Callable[[Theta], Scalar]
Searches = TypeVar("Searches")  # arrays with a row for each start

MAX_STEPS = 120
TRIALS, SHORTER = 3, 0.3  # lengths tried in a step; if all lose, the next step tries shorter ones
MAX_MOVE = 0.1  # short steps keep each start in its own basin
AT_BOUND = 1e-7
SETTLED = 1e-7  # a step this short ends a search, or one as short as the precision allows


class Ends(NamedTuple):
    """Where each search ended."""

    theta: Float[Array, "starts parameters"]
    value: Float[Array, " starts"]
    hessian: Float[Array, "starts parameters parameters"]  # at the start of its last step
    converged: Bool[Array, " starts"]


class _State(NamedTuple):
    theta: Theta
    value: Scalar
    hessian: Matrix
    length: Scalar  # the share of the Newton step that is tried first
    settled: Bool[Array, ""]
    blind: Bool[Array, ""]  # the gradient is NaN, so a stop proves nothing


def on_boundary(theta: Float[ArrayLike, "..."]) -> Bool[Array, "..."]:
    return (theta <= 0) | (theta >= 1)  # type: ignore[operator, return-value]


def descend(
    objective: Objective,
    starts: Float[Array, "starts parameters"],
    values: Float[Array, " starts"],
    pinned: Bool[Array, " parameters"],
) -> Ends:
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
        return where_each(old.settled, old, jax.vmap(step)(old)), steps + 1

    no, flat = jnp.zeros(len(starts), bool), jnp.zeros((len(starts), dim, dim), dtype)
    first = _State(starts, values, flat, jnp.ones_like(values), no, no), jnp.array(0)
    end, _ = jax.lax.while_loop(lambda c: ~c[0].settled.all() & (c[1] < MAX_STEPS), step_all, first)
    converged = end.settled & ~end.blind & jnp.isfinite(end.value)
    return Ends(end.theta, end.value, end.hessian, converged)


def where_each(chosen: Bool[Array, " starts"], new: Searches, old: Searches) -> Searches:
    return jax.tree.map(lambda a, b: jnp.where(chosen, a.T, b.T).T, new, old)


@jax.jit
def _direction(gradient: Theta, hessian: Matrix, held: Bool[Array, " parameters"]) -> Theta:
    curvature, axes = linalg.eigh(jnp.where(held[:, None] | held, 0.0, hessian))
    slope = jnp.where(held, 0.0, gradient) @ axes
    floor = abs(slope) / MAX_MOVE + 100 * jnp.finfo(slope.dtype).eps * abs(curvature).max()
    return jnp.where(held, 0.0, -axes @ (slope / jnp.maximum(abs(curvature), floor + 1e-30)))
