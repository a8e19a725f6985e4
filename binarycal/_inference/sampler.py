"""Draws from a density on the unit cube: tempered SMC, or quadrature for one parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from binarycal._inference.emulator import Theta
from binarycal._inference.nodes import sobol_points

LogDensity = Callable[[Theta], Float[Array, ""]]
Particles = Float[Array, "particles parameters"]

CHAINS = 4  # independent populations, so that R-hat can tell when they disagree
KEPT = 2  # draws kept from each particle
MAX_STAGES = 50

GRID, ROUNDS = 256, 4  # of quadrature: each round narrows the cells about a hundredfold
FLATTENING = 4  # the grid follows this root of the density, so it resolves the tails too
EDGE_SHARE = 0.05  # of the grid, spent on finding where a prior's support ends

KEPT_SHARE = 0.5  # of the effective particles at each stage: the usual choice
RUNG, RUNGS = 0.7, 64  # rises in the power are tried down to 1e-10 of what is left
HINTS = 4  # the minima between which particles hop
HOP_SHARE = 0.15  # of the moves go between minima, and as many take a whole difference of particles
APART = 0.01  # minima closer than this are one
STEP = 1.7  # 2.38 / √2, the best scale for a normal target (ter Braak 2006), before 1 / √dim
SHORTEST = 0.1  # steps vary down to this share of that, for curved ridges
JITTER = 0.01  # of the particles' SD, so that copies of one particle can part


class Samples(NamedTuple):
    draws: Float[Array, "chains draws parameters"]
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, ""]  # NaN for quadrature
    stages: Int[Array, ""]
    finished: Bool[Array, ""]


def _finite(log_density: LogDensity) -> LogDensity:
    def guarded(theta: Theta) -> Array:
        value = log_density(theta)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return jax.jit(guarded)


def quadrature(key: PRNGKeyArray, log_density: LogDensity, hints: Particles, draws: int) -> Samples:
    """Invert the distribution function, on a grid that gathers where the mass is."""
    density, dtype = jax.vmap(_finite(log_density)), hints.dtype
    fixed = jnp.concatenate([jnp.linspace(0, 1, GRID + 1, dtype=dtype), hints[:, 0]])

    def quantiles(grid: Array, values: Array, count: int, edge: float = 0.0) -> Array:
        """A cell that straddles the edge of a prior's support gets the share `edge`."""
        height, inside = jnp.exp(values - values.max()), jnp.isfinite(values)
        cells = jnp.diff(grid) * (height[1:] + height[:-1])
        cells = jnp.where(inside[1:] == inside[:-1], cells, edge * cells.sum())
        mass = jnp.append(0.0, jnp.cumsum(cells))
        return jnp.interp((jnp.arange(count, dtype=dtype) + 0.5) / count, mass / mass[-1], grid)

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gathered = quantiles(state[0], state[1] / FLATTENING, GRID, EDGE_SHARE)
        grid = jnp.sort(jnp.concatenate([fixed, gathered]))
        return grid, density(grid[:, None])

    even = jnp.linspace(0, 1, len(fixed) + GRID, dtype=dtype)
    grid, values = jax.lax.fori_loop(0, ROUNDS, refine, (even, jnp.zeros_like(even)))
    theta = jax.random.permutation(key, quantiles(grid, values, -(-draws // CHAINS) * CHAINS))
    theta = theta.reshape(CHAINS, -1)
    finished = jnp.isfinite(values.max())
    never = jnp.array(jnp.nan, dtype)
    return Samples(theta[..., None], jnp.interp(theta, grid, values), never, jnp.array(0), finished)


def tempered_smc(
    key: PRNGKeyArray, log_density: LogDensity, hints: Particles, draws: int
) -> Samples:
    """Sequential Monte Carlo from the uniform distribution, which finds separate modes.

    `hints` are minima of the loss, best first.
    """
    count = max(-(-draws // (CHAINS * KEPT)), 64)
    points = jnp.asarray(sobol_points(count, hints.shape[1]), hints.dtype)
    run = jax.vmap(lambda part: _population(part, _finite(log_density), points, hints[:HINTS]))
    theta, values, acceptance, stages, finished = run(jax.random.split(key, CHAINS))
    return Samples(theta, values, acceptance.min(), stages.max(), finished.all())


class _Stage(NamedTuple):
    key: PRNGKeyArray
    power: Float[Array, ""]
    theta: Float[Array, "particles kept parameters"]  # the latest positions, newest first
    values: Float[Array, "particles kept"]
    acceptance: Float[Array, ""]
    number: Int[Array, ""]
    remaining: Int[Array, ""]  # stages still to run at full power


def _population(
    key: PRNGKeyArray, log_density: LogDensity, points: Particles, hints: Particles
) -> tuple:
    from blackjax.smc import resampling

    def advance(stage: _Stage) -> _Stage:
        key, resample_key, move_key = jax.random.split(stage.key, 3)
        theta, values = stage.theta[:, 0], stage.values[:, 0]
        rise = _next_rise(values, 1 - stage.power)
        power = jnp.where(rise >= 1 - stage.power, 1.0, stage.power + rise)
        weights = jax.nn.softmax(_tempered(values, rise))
        parents = resampling.systematic(resample_key, weights, len(theta))
        theta, values, acceptance = _move(
            move_key, log_density, power, theta[parents], values[parents], hints
        )
        theta = jnp.concatenate([theta[:, None], stage.theta[parents, :-1]], axis=1)
        values = jnp.concatenate([values[:, None], stage.values[parents, :-1]], axis=1)
        return _Stage(
            key, power, theta, values, acceptance, stage.number + 1, stage.remaining - (power == 1)
        )

    key, shift_key = jax.random.split(key)
    theta = (points + jax.random.uniform(shift_key, points.shape[1:], points.dtype)) % 1
    theta, values = (jnp.stack([a] * KEPT, axis=1) for a in (theta, jax.vmap(log_density)(theta)))
    zero = jnp.zeros((), points.dtype)
    first = _Stage(key, zero, theta, values, zero, jnp.array(0), jnp.array(KEPT))
    end = jax.lax.while_loop(lambda s: (s.remaining > 0) & (s.number < MAX_STAGES), advance, first)
    finished = (end.remaining == 0) & jnp.isfinite(end.values).all()
    draws = end.theta.reshape(-1, points.shape[1])
    return draws, end.values.ravel(), end.acceptance, end.number, finished


def _tempered(values: Array, power: Array) -> Array:
    return jnp.where(jnp.isfinite(values), power * (values - values.max()), -jnp.inf)


def _next_rise(values: Float[Array, " particles"], room: Array) -> Array:
    """The largest rise in the power, on a fine ladder, that keeps half the effective particles."""
    from blackjax.smc.ess import ess

    rises = room * RUNG ** jnp.arange(RUNGS, dtype=values.dtype)
    kept = jax.vmap(lambda rise: ess(_tempered(values, rise)))(rises)
    return rises[jnp.minimum(jnp.sum(kept < KEPT_SHARE * jnp.isfinite(values).sum()), RUNGS - 1)]


def _move(
    key: PRNGKeyArray,
    log_density: LogDensity,
    power: Array,
    theta: Particles,
    values: Array,
    hints: Particles,
) -> tuple[Particles, Array, Array]:
    """Metropolis steps along differences of particles, which follow ridges and hop between modes.

    A few go from one known minimum to another, to reach a narrow mode that no particle has found.
    Steps wrap around the cube: that is symmetric, and wastes none on a flat parameter.
    """
    from blackjax.mcmc import random_walk

    (count, dim), kernel = theta.shape, random_walk.build_rmh()
    moves = 2 + 2 * dim
    pair_key, size_key, noise_key, accept_key = jax.random.split(key, 4)
    picks = jax.random.randint(pair_key, (2, moves, count), 0, count, jnp.int32)
    pairs = theta[picks]
    size = jax.random.uniform(size_key, (moves, count, 1), jnp.float32).astype(theta.dtype)
    ends = hints[picks % len(hints)]
    hop = (size < HOP_SHARE) & (jnp.abs(ends[0] - ends[1]).max(axis=-1, keepdims=True) > APART)
    size = jnp.where(size > 1 - HOP_SHARE, 1.0, STEP / dim**0.5 * SHORTEST**size)
    noise = jax.random.normal(noise_key, pairs.shape[1:], jnp.float32).astype(theta.dtype)
    steps = size * (pairs[0] - pairs[1]) + JITTER * size * theta.std(axis=0) * noise
    steps = jnp.where(hop, ends[0] - ends[1], steps)

    @jax.vmap
    def move(state: random_walk.RWState, drawn: tuple[PRNGKeyArray, Theta]) -> tuple[Any, Array]:
        key, step = drawn
        state, info = kernel(
            key, state, lambda t: power * log_density(t), lambda _, t: (t + step) % 1
        )
        return state, info.is_accepted

    start = random_walk.RWState(theta, power * values)
    keys = jax.random.split(accept_key, (moves, count))
    end, accepted = jax.lax.scan(move, start, (keys, steps))
    return end.position, end.logdensity / power, accepted.astype(theta.dtype).mean()
