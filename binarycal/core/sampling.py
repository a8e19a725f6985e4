"""Draws from prior × term, by methods that need no derivative and find separate modes.

One parameter is integrated on a grid that gathers at the mass (`quadrature`). More use BlackJAX's
adaptive tempered sequential Monte Carlo (`tempered_smc`): particles start as the prior's draws,
and pass through prior × termᵗ as t rises to 1 (Del Moral, Doucet and Jasra 2006). A start near the
minima would save stages, but leaves too little mass at the far end of a funnel or a ridge. So it is
taken only if the prior's draws have missed the peak, as they miss a needle in a wide range.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from binarycal._choices import NARROW
from binarycal.core import linalg
from binarycal.core.arrays import Flag, Matrix, Scalar, Theta, Thetas, mapped, select
from binarycal.core.priors import Prior, uniform
from binarycal.core.transforms import repeat, varying, while_loop

OnGrid = Float[Array, " grid"]

CHAINS = 4  # independent populations, so that R-hat can tell when they disagree
BLOCK = 256  # values of θ, in each chain, at which a density is computed at a time

GRID, ROUNDS = 256, 4  # each round narrows the cells about a hundredfold
RESOLVED = 0.02  # no further round is made once no cell holds more of the mass
FLATTENING = 4  # the grid follows this root of the density, so it resolves the tails too
EDGE_SHARE = 0.05  # of the grid, spent on finding where a prior's support ends
PRIOR_POINTS = 64  # that the grid holds, so that it sees a narrow prior

KEPT = 2  # draws from each particle: one after each of the last stages
MAX_STAGES = 50
LONGEST_FALL = 32  # the logarithm of the shortest step in t
KEPT_SHARE = 0.5  # of the effective particles at each stage: the usual choice
# Most moves are fresh draws, unless fewer than FRESH_ENOUGH of those are taken.
FRESH_SHARES, FRESH_ENOUGH = (0.1, 0.85), 0.2
RANGE_PRECISION = 12  # that of the uniform distribution on the cube
LOST, AROUND = 3.0, 8.0  # in log mass, by which a chain has missed a peak; SDs of the new start
HINTS = 4  # the minima between which particles hop
HOP_SHARE = 0.15  # of the steps go between minima, and as many take a whole difference of particles
APART = 0.01  # minima closer than this are one
STEP = 1.7  # 2.38 / √2, the best scale for a normal target, before 1 / √dim
SHORTEST = 0.1  # steps vary down to this share of that, for curved ridges
WIDENING = 1.1  # of the fitted normal, so that it covers the tails
JITTER = 0.01  # of the particles' SD, so that copies of one particle can part


class Samples(NamedTuple):
    draws: Float[Array, "chains draws parameters"]
    log_density: Float[Array, "chains draws"]
    acceptance: Scalar  # NaN for quadrature
    stages: Int[Array, ""]
    finished: Flag
    undefined_at: Theta  # a possible θ at which the density was NaN; NaN if none was met


class Particles(NamedTuple):
    """Values of θ that carry both factors of their density, so that each is computed once."""

    theta: Float[Array, "*points parameters"]
    log_start: Float[Array, "*points"]  # −∞ wherever the density is zero
    log_rest: Float[Array, "*points"]  # always finite


Visit = Callable[[Thetas], tuple[Particles, Theta, PyTree]]
Look = Callable[[Thetas], PyTree]


def sample(
    key: PRNGKeyArray,
    log_term: Callable[[Theta], PyTree],
    prior: Prior,
    minima: Thetas,
    draws: int,
    width: int = 1,
    information: Matrix | None = None,
) -> tuple[Samples, Look]:
    """At least `draws` of them, given the term's `minima`, of which the first must be possible.

    The term is a sum over `width` nodes. It may give a tuple, with its value first. With the draws
    comes the cheapest way to that tuple at other points. The term is 0 at the first minimum, and
    its `information` there tells whether a chain has missed that peak.
    """
    visit, dtype = visitor(log_term, prior, minima[0], width), minima.dtype
    start_keys, keys = jax.random.split(key, (2, CHAINS))
    if prior.domain.dim == 1:
        spread = prior.draw(start_keys[0], PRIOR_POINTS, dtype)
        return quadrature(keys[0], visit, jnp.vstack([minima, spread])[:, 0], draws)
    size = max(-(-draws // (CHAINS * KEPT)), 64)
    size = size if size <= BLOCK else -(-size // BLOCK) * BLOCK
    start = jax.vmap(lambda key: prior.draw(key, size, dtype))(start_keys)
    if information is None:
        return tempered_smc(keys, visit, start, minima[:HINTS]), mapped(log_term, width)

    best, dim, ranges = minima[0], prior.domain.dim, RANGE_PRECISION * linalg.identity(information)
    volume = (dim * np.log(2 * np.pi) - linalg.log_determinant(information + ranges)) / 2
    peak = prior.log_start(best) + prior.log_rest(best) + volume
    root = linalg.whitener(precision := information / AROUND**2 + ranges)
    near = best + _probit(uniform(start_keys[0], start.shape, dtype)) @ root

    def attempt(state: tuple[Array, Samples]) -> tuple[Array, Samples]:
        def visit_again(theta: Thetas) -> tuple[Particles, Theta, PyTree]:
            """The second time, the same density is split into the normal and the rest."""
            (_, first, rest), undefined, terms = visit(theta)
            normal = -jnp.sum((theta - best) @ precision * (theta - best), axis=1) / 2
            inside = jnp.isfinite(first) & (abs(theta - 0.5) <= 0.5).all(axis=1)
            moved = jnp.where(inside, normal, -jnp.inf), jnp.where(inside, first + rest - normal, 0)
            return Particles(theta, *select(again, moved, (first, rest))), undefined, terms

        again = state[0] > 0
        return state[0] + 1, tempered_smc(
            keys, visit_again, select(again, near, start), minima[:HINTS]
        )

    def is_lost(state: tuple[Array, Samples]) -> Flag:
        """The peak alone holds more than a chain's best density would over the whole cube."""
        return (state[0] < 2) & (state[1].log_density.max(axis=1).min() < peak - LOST)

    blank, zero = jnp.zeros((CHAINS, KEPT * size, dim), dtype), jnp.zeros((), dtype)
    none = Samples(blank, blank[..., 0] - jnp.inf, zero, jnp.array(0), jnp.array(False), best)
    end = while_loop(lambda s: (s[0] == 0) | is_lost(s), attempt, (jnp.array(0), none))
    return end[1], mapped(log_term, width)


def visitor(
    log_term: Callable[[Theta], PyTree], prior: Prior, possible: Theta, width: int
) -> Visit:
    """From values of θ to their `Particles`, one at which the density is NaN, and the terms.

    The simulator may mean nothing where the prior is zero, so it is asked at `possible` instead.
    """

    def logs(theta: Theta) -> tuple[Scalar, Scalar, PyTree]:
        start = prior.log_start(theta)
        theta = jnp.where(jnp.isfinite(start), theta, possible)
        value, *_ = jax.tree.leaves(term := log_term(theta))
        return start, (value + prior.log_rest(theta)).astype(theta.dtype), term

    @jax.jit
    def visit(theta: Thetas) -> tuple[Particles, Theta, PyTree]:
        in_blocks = len(theta) > BLOCK and len(theta) % BLOCK == 0 and width <= NARROW
        each = partial(jax.lax.map, logs, batch_size=BLOCK) if in_blocks else mapped(logs, width)
        start, rest, terms = each(theta)
        undefined, finite = jnp.isnan(rest) & jnp.isfinite(start), jnp.isfinite(rest)
        particles = Particles(theta, jnp.where(finite, start, -jnp.inf), jnp.where(finite, rest, 0))
        return particles, jnp.where(undefined.any(), theta[undefined.argmax()], jnp.nan), terms

    return visit


def _first_found(earlier: Theta, later: Theta) -> Theta:
    return jnp.where(jnp.isnan(earlier), later, earlier)


class _Grid(NamedTuple):
    points: OnGrid
    log_density: OnGrid
    undefined_at: Theta
    rounds: Int[Array, ""]
    terms: PyTree


def quadrature(
    key: PRNGKeyArray, visit: Visit, known: Float[Array, " known"], draws: int
) -> tuple[Samples, Look]:
    """Evenly spaced quantiles, in random order. The grid always holds the `known` points."""
    fixed = jnp.concatenate([jnp.linspace(0, 1, GRID + 1, dtype=known.dtype), known])

    def refine(grid: _Grid) -> _Grid:
        gathered = _quantiles(grid.points, grid.log_density / FLATTENING, GRID, EDGE_SHARE)
        points = jnp.sort(jnp.concatenate([fixed, gathered]))
        found, undefined, terms = visit(points[:, None])
        undefined = _first_found(grid.undefined_at, undefined)
        return _Grid(points, found.log_start + found.log_rest, undefined, grid.rounds + 1, terms)

    def is_coarse(grid: _Grid) -> Flag:
        cells = _masses(grid.points, grid.log_density)
        resolved = jnp.isfinite(grid.log_density).all() & (cells.max() < RESOLVED * cells.sum())
        return (grid.rounds == 0) | ((grid.rounds < ROUNDS) & ~resolved)

    even = jnp.linspace(0, 1, len(fixed) + GRID, dtype=known.dtype)
    terms = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, varying(even[:, None]))[2])
    first = _Grid(even, jnp.zeros_like(even), even[:1] * jnp.nan, jnp.array(0), terms)
    grid = while_loop(is_coarse, refine, first)
    theta = _quantiles(grid.points, grid.log_density, -(-draws // CHAINS) * CHAINS)
    theta = theta[jnp.argsort(uniform(key, theta.shape, theta.dtype))].reshape(CHAINS, -1)

    def on_grid(others: Thetas) -> PyTree:
        nearest = abs(others - grid.points).argmin(axis=1)
        return jax.tree.map(lambda part: part[nearest], grid.terms)

    samples = Samples(
        draws=theta[..., None],
        log_density=jnp.interp(theta, grid.points, grid.log_density),
        acceptance=jnp.asarray(np.nan, theta.dtype),
        stages=jnp.array(0),
        finished=jnp.isfinite(grid.log_density.max()),
        undefined_at=grid.undefined_at,
    )
    return samples, on_grid


def _masses(points: OnGrid, log_density: OnGrid) -> Float[Array, " cells"]:
    height = jnp.exp(log_density - log_density.max())
    return jnp.diff(points) * (height[1:] + height[:-1])


def _quantiles(
    points: OnGrid, log_density: OnGrid, count: int, edge: float = 0.0
) -> Float[Array, " count"]:
    """A cell that straddles the edge of a prior's support gets the share `edge`."""
    cells, inside = _masses(points, log_density), jnp.isfinite(log_density)
    cells = jnp.where(inside[1:] == inside[:-1], cells, edge * cells.sum())
    mass = jnp.pad(jnp.cumsum(cells), (1, 0))
    levels = (jnp.arange(count, dtype=points.dtype) + 0.5) / count
    return jnp.where(mass[-1] > 0, jnp.interp(levels, mass / mass[-1], points), levels)


class _Moves(NamedTuple):
    """What the moves of one stage met."""

    acceptance: Scalar
    undefined_at: Theta


class _Stage(NamedTuple):
    key: PRNGKeyArray
    state: Any  # BlackJAX's TemperedSMCState, whose particles are `Particles`
    before: Particles  # the ancestor of each, before its last moves
    moves: _Moves
    number: Int[Array, ""]
    remaining: Int[Array, ""]  # stages still to run at t = 1


def tempered_smc(
    keys: PRNGKeyArray,
    visit: Visit,
    start: Float[Array, "chains particles parameters"],
    minima: Thetas,
) -> Samples:
    """Each chain has a key and a population of its own. Particles may hop between the `minima`."""
    ends = jax.vmap(lambda key, start: _population(key, visit, start, minima))(keys, start)
    kept = jax.tree.map(lambda *pair: jnp.stack(pair, axis=2), ends.state.particles, ends.before)
    log_density = (kept.log_start + kept.log_rest).reshape(CHAINS, -1)
    undefined = ends.moves.undefined_at
    return Samples(
        draws=kept.theta.reshape(CHAINS, -1, start.shape[2]),
        log_density=log_density,
        acceptance=ends.moves.acceptance.min(),
        stages=ends.number.max() - 1,
        finished=(ends.remaining == 0).all() & jnp.isfinite(log_density).all(),
        undefined_at=undefined[jnp.argmin(jnp.isnan(undefined[:, 0]))],
    )


def _population(key: PRNGKeyArray, visit: Visit, start: Thetas, minima: Thetas) -> _Stage:
    import blackjax  # late: a stored program runs without it
    from blackjax.smc.resampling import systematic
    from blackjax.smc.tempered import TemperedSMCState

    count, zero = len(start), jnp.zeros((), start.dtype)
    even = jnp.full(count, 1 / count, start.dtype)

    def solve(gap: Callable[[Scalar], Scalar], _: float, most: Scalar) -> Scalar:
        """Bisection of the step's logarithm. BlackJAX's fails in `shard_map`, and in float32."""

        def halve(number: Array, log: Scalar) -> Scalar:
            longer = log + LONGEST_FALL * 0.5 ** (number + 1).astype(log.dtype)
            return jnp.where(gap(most * jnp.exp(longer)) >= 0, longer, log)

        return most * jnp.where(gap(most) >= 0, 1, jnp.exp(repeat(10, halve, zero - LONGEST_FALL)))

    def advance(stage: _Stage) -> _Stage:
        key, resampling_key, moving_key = jax.random.split(stage.key, 3)
        # BlackJAX chooses the next t from the particles without their weights, so those must
        # already be even. That also drops a start with no density, on which its solver would fail.
        weights = stage.state.weights * jnp.isfinite(stage.state.particles.log_start)
        parents = systematic(resampling_key, weights / (weights.sum() + 1e-30), count)
        before = jax.tree.map(lambda part: part[parents], stage.state.particles)
        power = stage.state.tempering_param
        smc = blackjax.adaptive_tempered_smc(
            logprior_fn=lambda particle: particle.log_start,
            loglikelihood_fn=lambda particle: particle.log_rest,
            mcmc_step_fn=blackjax.rmh.build_kernel(),
            mcmc_init_fn=blackjax.rmh.init,
            mcmc_parameters={},
            resampling_fn=lambda _key, _weights, count: jnp.arange(count),
            target_ess=KEPT_SHARE,
            root_solver=lambda *given: solve(*given) * (stage.number > 0),
            update_strategy=_until_mixed(moving_key, visit, minima, power > 0, stage.number == 0),
        )
        state, info = smc.step(moving_key, TemperedSMCState(before, even, power))
        moves = info.update_info
        undefined = _first_found(stage.moves.undefined_at, moves.undefined_at)
        return _Stage(
            key=key,
            state=state,
            before=before,
            moves=moves._replace(undefined_at=undefined),
            number=stage.number + 1,
            remaining=stage.remaining - (power >= 1 - jnp.finfo(power.dtype).eps),
        )

    particles = Particles(start, 0 * even, 0 * even)
    state, moves = TemperedSMCState(particles, even, zero), _Moves(zero, start[0] * jnp.nan)
    first = _Stage(key, state, particles, moves, jnp.array(0), jnp.array(KEPT))
    return while_loop(lambda s: (s.remaining > 0) & (s.number < MAX_STAGES), advance, first)


class _Mixing(NamedTuple):
    key: PRNGKeyArray
    states: Any  # BlackJAX's RWState of each particle
    number: Int[Array, ""]
    progress: Scalar  # from 0 to 1
    accepted: Scalar
    fresh_share: Scalar
    undefined_at: Theta


def _until_mixed(
    key: PRNGKeyArray, visit: Visit, minima: Thetas, needed: Flag, is_first: Flag
) -> Callable[..., tuple]:
    """BlackJAX's `update_strategy`: Metropolis moves until the particles forget their parents.

    That takes one accepted fresh draw a particle, or 2 + 2 dim steps, or a mixture of the two.
    The first stage only visits the particles where they are, so the density is compiled once.
    """

    def strategy(
        init: Callable, log_density: Callable, kernel: Callable, n_particles: int, **_: int
    ) -> tuple[Callable, int]:
        def update(_keys: PRNGKeyArray, start: Particles, _: dict) -> tuple[Particles, _Moves]:
            proposal = _Proposal.fitted_to(start.theta, minima)
            shares, dim = jnp.asarray(FRESH_SHARES, start.theta.dtype), start.theta.shape[1]

            def judge(key: PRNGKeyArray, state: Any, proposed: Particles, fresh: Array) -> tuple:
                def log_proposal(_: Any, to: Any) -> Scalar:
                    return jnp.where(fresh, proposal.log_fresh_density(to.position.theta), 0.0)

                return kernel(key, state, log_density, lambda *_: proposed, log_proposal)

            def move(old: _Mixing) -> _Mixing:
                keys = jax.random.split(old.key, 2 + n_particles)
                theta, fresh = proposal.draw(keys[1], old.states.position.theta, old.fresh_share)
                proposed, undefined, _ = visit(jnp.where(is_first, start.theta, theta))
                states, info = jax.vmap(judge)(keys[2:], old.states, proposed, fresh)
                states = states._replace(position=select(is_first, proposed, states.position))
                renewed = (info.is_accepted & fresh).mean(dtype=theta.dtype)
                enough = renewed > FRESH_ENOUGH * old.fresh_share
                return _Mixing(
                    key=keys[0],
                    states=states,
                    number=old.number + 1,
                    progress=old.progress
                    + is_first
                    + renewed
                    + (1 - old.fresh_share) / (2 + 2 * dim),
                    accepted=old.accepted + info.is_accepted.mean(dtype=theta.dtype),
                    fresh_share=jnp.where(enough, shares[1], shares[0]),
                    undefined_at=_first_found(old.undefined_at, undefined),
                )

            states, zero = jax.vmap(lambda each: init(each, log_density))(start), 0 * shares[0]
            first = _Mixing(
                key, states, jnp.array(0), zero, zero, shares[1], start.theta[0] * jnp.nan
            )
            end = while_loop(lambda state: (needed | is_first) & (state.progress < 1), move, first)
            acceptance = end.accepted / jnp.maximum(end.number, 1).astype(zero.dtype)
            return end.states.position, _Moves(acceptance, end.undefined_at)

        return update, n_particles

    return strategy


class _Proposal(NamedTuple):
    """The Metropolis–Hastings proposal, tuned to a population. It has three kinds of move.

    - A fresh draw from a normal fit to the particles' probits soon mixes a simple shape. The
      uniform distribution is one of these normals.
    - A step along the difference of two particles follows a ridge (ter Braak 2006). It wraps
      around the cube, so it is symmetric and wastes nothing on a flat parameter.
    - A hop from one known minimum to another reaches a narrow mode that no particle has found.
    """

    population: Thetas
    minima: Thetas
    mean: Theta
    sd: Theta
    axes: Matrix

    @classmethod
    def fitted_to(cls, population: Thetas, minima: Thetas) -> "_Proposal":
        z = _probit(population)
        centred = z - (mean := z.mean(axis=0))
        variances, axes = linalg.eigh(centred.T @ centred / len(z))
        return cls(population, minima, mean, WIDENING * jnp.sqrt(abs(variances) + 1e-24), axes)

    @jax.jit
    def draw(
        self, key: PRNGKeyArray, theta: Thetas, fresh_share: Scalar
    ) -> tuple[Thetas, Bool[Array, " points"]]:
        """A proposal for each particle, and whether it is a fresh draw."""
        count, dim = theta.shape
        random = uniform(key, (count, 4 + dim), theta.dtype)
        one, other = (random[:, :2] * count).astype(jnp.int32).T
        kind, fresh, levels = random[:, 2:3], random[:, 3] < fresh_share, random[:, 4:]
        size = jnp.where(kind > 1 - HOP_SHARE, 1.0, STEP / dim**0.5 * SHORTEST**kind)
        gap = self.population[one] - self.population[other]
        step = size * (gap + JITTER * self.population.std(axis=0) * (2 * levels - 1))
        hop = self.minima[one % len(self.minima)] - self.minima[other % len(self.minima)]
        hops = (kind < HOP_SHARE) & (abs(hop).max(axis=1, keepdims=True) > APART)
        drawn = ndtr(self.mean + (_probit(levels) @ self.axes * self.sd) @ self.axes.T)
        return jnp.where(fresh[:, None], drawn, (theta + jnp.where(hops, hop, step)) % 1), fresh

    @jax.jit
    def log_fresh_density(self, theta: Theta) -> Scalar:
        """On the cube, up to a constant."""
        z = _probit(theta)
        return 0.5 * jnp.sum(z**2 - ((z - self.mean) @ self.axes / self.sd) ** 2)


@jax.jit
def _probit(theta: Float[Array, "..."]) -> Float[Array, "..."]:
    margin = jnp.finfo(theta.dtype).eps
    return ndtri(jnp.clip(theta, margin, 1 - margin))
