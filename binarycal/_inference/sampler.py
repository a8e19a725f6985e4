"""Draws from a density on the unit cube: tempered SMC, or quadrature for one parameter."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.backend import Backend, OfBatch
from binarycal._inference.points import sobol_points

Particles = Float[Array, "particles parameters"]

CHAINS = 4  # independent populations, so that R-hat can tell when they disagree
KEPT = 2  # draws kept from each particle
MAX_STAGES = 50

GRID, ROUNDS = 256, 4  # of quadrature: each round narrows the cells about a hundredfold
RESOLVED = 0.02  # no further round is made once no cell holds more of the mass
FLATTENING = 4  # the grid follows this root of the density, so it resolves the tails too
EDGE_SHARE = 0.05  # of the grid, spent on finding where a prior's support ends

KEPT_SHARE = 0.5  # of the effective particles at each stage: the usual choice
RUNG, RUNGS = 0.7, 64  # rises in the power are tried down to 1e-10 of what is left
HINTS = 4  # the minima between which particles hop
HOP_SHARE = 0.15  # of the moves go between minima, and as many take a whole difference of particles
APART = 0.01  # minima closer than this are one
STEP = 1.7  # 2.38 / √2, the best scale for a normal target (ter Braak 2006), before 1 / √dim
SHORTEST = 0.1  # steps vary down to this share of that, for curved ridges
# Most moves are fresh draws from a normal fit to the particles' probits, unless few of those are
# taken. A stage ends when about this many have been taken for each particle, on average.
FRESH_SHARES, FRESH_ENOUGH, REFRESHED = (0.1, 0.85), 0.2, 1.0
FRESH_WIDENING = 1.1
JITTER = 0.01  # of the particles' SD, so that copies of one particle can part


class Samples(NamedTuple):
    draws: Float[Array, "chains draws parameters"]
    log_density: Float[Array, "chains draws"]
    acceptance: Float[Array, ""]  # NaN for quadrature
    stages: Int[Array, ""]
    finished: Bool[Array, ""]


class Start(NamedTuple):
    """A prior that can be drawn from. The samplers begin with its draws."""

    log_density: OfBatch
    draws: Particles


def particle_count(draws: int) -> int:
    return CHAINS * max(-(-draws // (CHAINS * KEPT)), 64)


def sample(
    backend: Backend, key: Any, log_term: OfBatch, prior: Start | None, hints: Particles, draws: int
) -> Samples:
    """Draws from prior × term. None is the uniform prior; `hints` are minima of the loss."""
    xp, dim = backend.xp, hints.shape[1]
    if prior is None:
        key, shift = backend.uniform(key, (CHAINS, 1, dim), hints.dtype)
        points = xp.asarray(sobol_points(particle_count(draws) // CHAINS, dim), hints.dtype)
        prior = Start(lambda theta: 0 * theta[:, 0], ((points + shift) % 1).reshape(-1, dim))

    def both(theta: Particles) -> Float[Array, "particles 2"]:
        before = prior.log_density(theta)
        # The simulator may mean nothing where the prior is zero, so it is not asked there.
        term = log_term(xp.where(xp.isfinite(before)[:, None], theta, prior.draws[0]))
        logs = xp.stack([before, term], axis=-1)
        return xp.where(xp.isfinite(logs).all(axis=-1, keepdims=True), logs, -xp.inf)

    if dim > 1:
        return tempered_smc(backend, key, both, prior.draws, hints)
    spread = xp.sort(prior.draws[:, 0])[:: len(prior.draws) // 64]
    known = xp.concatenate([hints[:, 0], spread])
    return quadrature(backend, key, lambda theta: both(theta).sum(axis=1), known, draws)


def quadrature(
    backend: Backend, key: Any, log_density: OfBatch, known: Float[Array, " points"], draws: int
) -> Samples:
    """Invert the distribution function, on a grid that gathers where the mass is."""
    xp, dtype = backend.xp, known.dtype
    fixed = xp.concatenate([xp.linspace(0, 1, GRID + 1, dtype=dtype), known])

    def quantiles(grid: Array, values: Array, count: int, edge: float = 0.0) -> Array:
        """A cell that straddles the edge of a prior's support gets the share `edge`."""
        height, inside = xp.exp(values - values.max()), xp.isfinite(values)
        cells = xp.diff(grid) * (height[1:] + height[:-1])
        cells = xp.where(inside[1:] == inside[:-1], cells, edge * cells.sum())
        mass = xp.concatenate([xp.zeros(1, dtype), xp.cumsum(cells)])
        levels = (xp.arange(count, dtype=dtype) + 0.5) / count
        return xp.where(mass[-1] > 0, xp.interp(levels, mass / mass[-1], grid), levels)

    def refine(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        gathered = quantiles(state[1], state[2] / FLATTENING, GRID, EDGE_SHARE)
        grid = xp.sort(xp.concatenate([fixed, gathered]))
        return state[0] + 1, grid, log_density(grid[:, None])

    def is_coarse(state: tuple[int, Array, Array]) -> Any:
        number, grid, values = state
        height = xp.exp(values - values.max())
        cells = xp.diff(grid) * (height[1:] + height[:-1])
        resolved = xp.isfinite(values).all() & (cells.max() < RESOLVED * cells.sum())
        return (number == 0) | ((number < ROUNDS) & ~resolved)

    even = xp.linspace(0, 1, len(fixed) + GRID, dtype=dtype)
    _, grid, values = backend.loop(is_coarse, refine, (0, even, xp.zeros_like(even)))
    theta = quantiles(grid, values, -(-draws // CHAINS) * CHAINS)
    theta = theta[xp.argsort(backend.uniform(key, theta.shape, dtype)[1])].reshape(CHAINS, -1)
    heights, finished = xp.interp(theta, grid, values), xp.isfinite(values.max())
    return Samples(theta[..., None], heights, xp.asarray(xp.nan, dtype), xp.asarray(0), finished)


class _Population(NamedTuple):
    theta: Float[Array, "chains particles parameters"]
    logs: Float[Array, "chains particles 2"]  # of the prior, and of the term


class _Stage(NamedTuple):
    key: Any
    power: Float[Array, " chains"]
    now: _Population
    before: _Population  # the same particles, a stage earlier
    acceptance: Float[Array, " chains"]
    number: Any
    remaining: Int[Array, " chains"]  # stages still to run at full power


def tempered_smc(
    backend: Backend, key: Any, logs_of: OfBatch, start: Particles, hints: Particles
) -> Samples:
    """Sequential Monte Carlo from the prior's draws, which finds separate modes."""
    xp, dim, dtype = backend.xp, start.shape[1], start.dtype
    count, chain = len(start) // CHAINS, np.arange(CHAINS)[:, None]

    def visit(theta: Array) -> _Population:
        return _Population(theta, logs_of(theta.reshape(-1, dim)).reshape(CHAINS, count, 2))

    def advance(stage: _Stage) -> _Stage:
        term, room = stage.now.logs[..., 1], 1 - stage.power
        rise = _next_rise(xp, term, room)
        power = xp.where(rise >= room, 1.0, stage.power + rise)
        # Systematic resampling, with the chains laid end to end.
        key, shift = backend.uniform(stage.key, (CHAINS, 1), dtype)
        mass = xp.cumsum(_weights(xp, term, rise[:, None]), axis=1)
        ends = (xp.nan_to_num(mass / mass[:, -1:]) + chain).ravel()
        parents = xp.searchsorted(ends, (xp.arange(count) + shift) / count + chain, side="right")
        parents = xp.clip(parents - count * chain, 0, count - 1)
        before = _Population(*(part[chain, parents] for part in stage.now))
        key, now, acceptance = _move(backend, key, visit, power, before, hints[:HINTS])
        remaining = stage.remaining - (power == 1)
        return _Stage(key, power, now, before, acceptance, stage.number + 1, remaining)

    first, zero = visit(start.reshape(CHAINS, count, dim)), xp.zeros(CHAINS, dtype)
    stage = _Stage(key, zero, first, first, zero, 0, xp.full(CHAINS, KEPT, int))
    end = backend.loop(lambda s: (s.remaining > 0).any() & (s.number < MAX_STAGES), advance, stage)
    theta, logs = (xp.stack(pair, axis=2) for pair in zip(end.now, end.before, strict=True))
    values = logs.sum(axis=-1).reshape(CHAINS, -1)
    finished = (end.remaining <= 0).all() & xp.isfinite(values).all()
    draws = theta.reshape(CHAINS, -1, dim)
    return Samples(draws, values, end.acceptance.min(), xp.asarray(end.number), finished)


def _weights(xp: ModuleType, term: Array, power: Array) -> Array:
    below = term - term.max(axis=-1, keepdims=True)
    return xp.where(xp.isfinite(term), xp.exp(power * below), 0.0)


def _next_rise(xp: ModuleType, term: Float[Array, "chains particles"], room: Array) -> Array:
    """The largest rise in the power, on a fine ladder, that keeps half the effective particles."""
    rungs = RUNG ** xp.arange(RUNGS, dtype=term.dtype)
    weights = _weights(xp, term[:, None], (room[:, None] * rungs)[..., None])
    kept = weights.sum(axis=-1) ** 2 / (weights**2).sum(axis=-1)
    too_high = (kept < KEPT_SHARE * xp.isfinite(term).sum(axis=1, keepdims=True)).sum(axis=1)
    return room * rungs[xp.minimum(too_high, RUNGS - 1)]


class _Normal(NamedTuple):
    """A normal fit to each chain's probits. The uniform distribution is one of these."""

    mean: Float[Array, "chains 1 parameters"]
    sd: Float[Array, "chains 1 parameters"]
    axes: Float[Array, "chains parameters parameters"]

    @classmethod
    def of(cls, backend: Backend, theta: Array) -> "_Normal":
        z = _probit(backend, theta)
        centred = z - (mean := z.mean(axis=1, keepdims=True))
        values, axes = backend.eigh(centred.swapaxes(1, 2) @ centred / z.shape[1])
        return cls(mean, FRESH_WIDENING * backend.xp.sqrt(abs(values) + 1e-24)[:, None], axes)

    def draw(self, backend: Backend, levels: Array) -> Array:
        z = self.mean + (_probit(backend, levels) * self.sd) @ self.axes.swapaxes(1, 2)
        return backend.special.ndtr(z)

    def log_density(self, backend: Backend, theta: Array) -> Array:
        z = _probit(backend, theta)
        return 0.5 * (z**2 - ((z - self.mean) @ self.axes / self.sd) ** 2).sum(axis=-1)


def _probit(backend: Backend, theta: Array) -> Array:
    margin = backend.xp.finfo(theta.dtype).eps
    return backend.special.ndtri(backend.xp.clip(theta, margin, 1 - margin))


class _Moving(NamedTuple):
    key: Any
    now: _Population
    moves: Any
    progress: Any  # of the slowest chain, from 0 to 1
    accepted: Float[Array, " chains"]
    fresh_share: Any


def _move(
    backend: Backend,
    key: Any,
    visit: Callable[[Array], _Population],
    power: Float[Array, " chains"],
    start: _Population,
    hints: Particles,
) -> tuple[Any, _Population, Float[Array, " chains"]]:
    """Metropolis moves of three kinds, until the particles have forgotten their parents.

    Fresh draws soon mix a simple shape. Steps along differences of particles follow ridges, and
    wrap around the cube, which wastes none on a flat parameter. Hops from one known minimum to
    another reach a narrow mode that no particle has found.
    """
    xp, (_, count, dim), dtype = backend.xp, start.theta.shape, start.theta.dtype
    chain, normal = np.arange(CHAINS)[:, None], _Normal.of(backend, start.theta)
    spread = start.theta.std(axis=1, keepdims=True)

    def height(population: _Population, fresh: Array) -> Array:
        proposal = xp.where(fresh, normal.log_density(backend, population.theta), 0.0)
        return population.logs[..., 0] + power[:, None] * population.logs[..., 1] - proposal

    def move(old: _Moving) -> _Moving:
        key, random = backend.uniform(old.key, (CHAINS, count, 5 + dim), dtype)
        one, other = ((random[..., i] * count).astype(int) for i in (0, 1))
        kind, chance, levels = random[..., 2:3], random[..., 3], random[..., 5:]
        hop = hints[one % len(hints)] - hints[other % len(hints)]
        size = xp.where(kind > 1 - HOP_SHARE, 1.0, STEP / dim**0.5 * SHORTEST**kind)
        gap = start.theta[chain, one] - start.theta[chain, other]
        step = size * (gap + JITTER * spread * (2 * levels - 1))
        hops = (kind < HOP_SHARE) & (abs(hop).max(axis=-1, keepdims=True) > APART)
        stepped, fresh = (
            (old.now.theta + xp.where(hops, hop, step)) % 1,
            random[..., 4] < old.fresh_share,
        )
        proposed = visit(xp.where(fresh[..., None], normal.draw(backend, levels), stepped))
        taken = xp.log(chance) < height(proposed, fresh) - height(old.now, fresh)
        parts = (xp.where(taken[..., None], *pair) for pair in zip(proposed, old.now, strict=True))
        renewed = (taken & fresh).astype(dtype).mean(axis=1).min()
        return _Moving(
            key,
            _Population(*parts),
            old.moves + 1,
            old.progress + renewed / REFRESHED + (1 - old.fresh_share) / (2 + 2 * dim),
            old.accepted + taken.astype(dtype).mean(axis=1),
            shares[(renewed > FRESH_ENOUGH * old.fresh_share).astype(int)],
        )

    shares = xp.asarray(FRESH_SHARES, dtype)
    first = _Moving(key, start, 0, 0 * shares[0], 0 * power, shares[1])
    end = backend.loop(lambda state: state.progress < 1, move, first)
    return end.key, end.now, end.accepted / end.moves
