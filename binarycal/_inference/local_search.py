"""Local minima within a `Domain`: Newton's method, and the moves that it cannot make."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Scalar, Theta, Thetas
from binarycal._inference.newton import Ends, Objective, descend, where_each
from binarycal._latent import linalg

Pinned = Bool[ArrayLike, " parameters"]

MOST_HOPS = 30
GENERATIONS, ELITE = 80, 0.25  # of the evolution that slides along a constraint
LEARNING = 0.3  # how far its covariance follows the best steps in a generation


def within(domain: Domain, objective: Objective, possible: Theta) -> Objective:
    """Infinite outside the domain, and where it is NaN. Outside, it is asked at `possible`."""

    @jax.jit
    def restricted(theta: Theta) -> Scalar:
        allowed = domain.allows(theta)
        value = objective(domain.snapped(jnp.where(allowed, theta, possible)))
        return jnp.where(allowed & ~jnp.isnan(value), value, jnp.inf)

    return restricted


def local_minima(
    objective: Objective,
    domain: Domain,
    starts: Thetas,
    values: Float[Array, " points"],
    pinned: Pinned = False,
) -> Ends:
    """One from each start, for an objective that is already `within` the domain."""
    ends = descend(objective, starts, values, jnp.asarray(pinned | domain.is_whole))
    if domain.is_whole.any():
        ends = _hop(objective, domain, ends, pinned)
    if domain.constraint is not None:
        slid = _slide(objective, ends, jnp.asarray(pinned | domain.is_whole))
        ends = where_each(ends.converged & ~_gains(slid.value, ends.value), ends, slid)
    return ends


def _hop(objective: Objective, domain: Domain, ends: Ends, pinned: Pinned) -> Ends:
    """Step each whole number either way and descend in the rest, with a stride that adapts."""
    moves = jnp.asarray(np.diag(domain.steps)[domain.is_whole], ends.theta.dtype)
    moves = jnp.where(pinned, 0.0, jnp.vstack([moves, -moves]))
    held, each = jnp.asarray(pinned | domain.is_whole), np.arange(len(ends.value))

    def hop(state: tuple[Ends, Array, Array, Array]) -> tuple[Ends, Array, Array, Array]:
        ends, stride, number, _ = state
        starts = (ends.theta[:, None] + stride[:, None, None] * moves).reshape(-1, domain.dim)
        starts = domain.snapped(starts.clip(0, 1))
        found = descend(objective, starts, jax.vmap(objective)(starts), held)
        best = each * len(moves) + found.value.reshape(len(each), -1).argmin(axis=1)
        gains = _gains(found.value[best], ends.value)
        ends = where_each(gains, jax.tree.map(lambda part: part[best], found), ends)
        going = gains.any() | (stride > 1).any()
        return ends, jnp.where(gains, 2 * stride, jnp.maximum(stride // 2, 1)), number + 1, going

    first = ends, jnp.ones_like(ends.value), jnp.array(0), jnp.array(True)
    return jax.lax.while_loop(lambda s: s[3] & (s[2] < MOST_HOPS), hop, first)[0]


def _slide(objective: Objective, ends: Ends, held: Bool[Array, " parameters"]) -> Ends:
    """Newton's method stops at a constraint. Random steps that learn its shape go on.

    This is an elitist evolution strategy, with the rank-μ update of Hansen, Müller and
    Koumoutsakos (2003) for the covariance of its steps.
    """
    dim, dtype = ends.theta.shape[1], ends.theta.dtype
    brood = 12 + 4 * dim
    noise = np.random.default_rng(0).normal(size=(GENERATIONS, brood, dim))

    def generation(state: tuple[Theta, Scalar, Array], noise: Thetas) -> tuple[tuple, None]:
        theta, value, covariance = state
        sizes, axes = linalg.eigh(covariance)
        steps = noise * jnp.sqrt(abs(sizes)) @ axes.T
        tried = jnp.where(held, theta, theta + steps).clip(0, 1)
        values = jax.vmap(objective)(tried)
        order = jnp.argsort(values)
        elite, gains = steps[order[: int(ELITE * brood)]], values[order[0]] < value
        covariance += LEARNING * (elite.T @ elite / len(elite) - covariance)
        theta, value = jnp.where(gains, tried[order[0]], theta), jnp.minimum(value, values.min())
        return (theta, value, covariance * jnp.where(gains, 1.2, 0.7)), None

    def from_one(theta: Theta, value: Scalar) -> tuple[Theta, Scalar]:
        first = theta, value, 0.05**2 * jnp.eye(dim, dtype=dtype)
        return jax.lax.scan(generation, first, jnp.asarray(noise, dtype))[0][:2]

    theta, value = jax.vmap(from_one)(ends.theta, ends.value)
    return Ends(theta, value, ends.hessian, jnp.isfinite(value))


def _gains(new: Float[Array, " starts"], old: Float[Array, " starts"]) -> Bool[Array, " starts"]:
    return new < old - 1e-9 * abs(old)
