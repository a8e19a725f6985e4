"""The posterior of several parameters, by BlackJAX's adaptive tempered sequential Monte Carlo.

Particles start as the prior's draws, and pass through the densities prior × termᵗ as t rises to 1
(Del Moral, Doucet and Jasra 2006). That finds separate modes, and needs no derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from binarycal._inference.emulator import Scalar, Theta, Thetas
from binarycal._inference.proposal import Proposal
from binarycal._inference.samples import BLOCK, CHAINS, Particles, Samples, Visit, first_found

KEPT = 2  # draws from each particle: one after each of the last stages
MAX_STAGES = 50
KEPT_SHARE = 0.5  # of the effective particles at each stage: the usual choice
# Most moves are fresh draws, unless fewer than FRESH_ENOUGH of those are taken.
FRESH_SHARES, FRESH_ENOUGH = (0.1, 0.85), 0.2


def population_size(draws: int) -> int:
    size = max(-(-draws // (CHAINS * KEPT)), 64)
    return size if size <= BLOCK else -(-size // BLOCK) * BLOCK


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
    minima: Float[Array, "minima parameters"],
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
        stages=ends.number.max(),
        finished=(ends.remaining == 0).all() & jnp.isfinite(log_density).all(),
        undefined_at=undefined[jnp.argmin(jnp.isnan(undefined[:, 0]))],
    )


def _population(key: PRNGKeyArray, visit: Visit, start: Thetas, minima: Thetas) -> _Stage:
    import blackjax  # late: a stored program runs without it
    from blackjax.smc.resampling import systematic
    from blackjax.smc.solver import dichotomy
    from blackjax.smc.tempered import TemperedSMCState

    count, zero = len(start), jnp.zeros((), start.dtype)
    even = jnp.full(count, 1 / count, start.dtype)

    def solve(gap: Callable, low: float, high: Scalar) -> Scalar:
        """BlackJAX's bisection, which works only in the default precision."""
        ends = jnp.asarray(low, float), high.astype(float)
        found = dichotomy(lambda step: gap(step.astype(zero.dtype)).astype(float), *ends)
        return jnp.asarray(found, zero.dtype)

    def advance(stage: _Stage) -> _Stage:
        key, resampling_key, moving_key = jax.random.split(stage.key, 3)
        # BlackJAX chooses the next t from the particles without their weights, so those must
        # already be even. That also drops a start with no density, on which its solver would fail.
        parents = systematic(resampling_key, stage.state.weights, count)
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
            root_solver=solve,
            update_strategy=_until_mixed(moving_key, visit, minima, needed=power > 0),
        )
        state, info = smc.step(moving_key, TemperedSMCState(before, even, power))
        moves = info.update_info
        undefined = first_found(stage.moves.undefined_at, moves.undefined_at)
        return _Stage(
            key=key,
            state=state,
            before=before,
            moves=moves._replace(undefined_at=undefined),
            number=stage.number + 1,
            remaining=stage.remaining - (power >= 1 - jnp.finfo(power.dtype).eps),
        )

    particles, undefined = visit(start)
    possible = jnp.isfinite(particles.log_start).astype(start.dtype)
    state = TemperedSMCState(particles, possible / jnp.maximum(possible.sum(), 1), zero)
    first = _Stage(key, state, particles, _Moves(zero, undefined), jnp.array(0), jnp.array(KEPT))
    return jax.lax.while_loop(lambda s: (s.remaining > 0) & (s.number < MAX_STAGES), advance, first)


class _Mixing(NamedTuple):
    key: PRNGKeyArray
    states: Any  # BlackJAX's RWState of each particle
    number: Int[Array, ""]
    progress: Scalar  # from 0 to 1
    accepted: Scalar
    fresh_share: Scalar
    undefined_at: Theta


def _until_mixed(
    key: PRNGKeyArray, visit: Visit, minima: Thetas, needed: Array
) -> Callable[..., tuple]:
    """BlackJAX's `update_strategy`: Metropolis moves until the particles forget their parents.

    That takes one accepted fresh draw a particle, or 2 + 2 dim steps, or a mixture of the two.
    """

    def strategy(
        init: Callable, log_density: Callable, kernel: Callable, n_particles: int, **_: int
    ) -> tuple[Callable, int]:
        def update(_keys: PRNGKeyArray, start: Particles, _: dict) -> tuple[Particles, _Moves]:
            proposal = Proposal.fitted_to(start.theta, minima)
            shares, dim = jnp.asarray(FRESH_SHARES, start.theta.dtype), start.theta.shape[1]

            def judge(key: PRNGKeyArray, state: Any, proposed: Particles, fresh: Array) -> tuple:
                def log_proposal(_: Any, to: Any) -> Scalar:
                    return jnp.where(fresh, proposal.log_fresh_density(to.position.theta), 0.0)

                return kernel(key, state, log_density, lambda *_: proposed, log_proposal)

            def move(old: _Mixing) -> _Mixing:
                keys = jax.random.split(old.key, 2 + n_particles)
                theta, fresh = proposal.draw(keys[1], old.states.position.theta, old.fresh_share)
                proposed, undefined = visit(theta)
                states, info = jax.vmap(judge)(keys[2:], old.states, proposed, fresh)
                renewed = (info.is_accepted & fresh).mean(dtype=theta.dtype)
                return _Mixing(
                    key=keys[0],
                    states=states,
                    number=old.number + 1,
                    progress=old.progress + renewed + (1 - old.fresh_share) / (2 + 2 * dim),
                    accepted=old.accepted + info.is_accepted.mean(dtype=theta.dtype),
                    fresh_share=jnp.where(
                        renewed > FRESH_ENOUGH * old.fresh_share, shares[1], shares[0]
                    ),
                    undefined_at=first_found(old.undefined_at, undefined),
                )

            states, zero = jax.vmap(lambda each: init(each, log_density))(start), 0 * shares[0]
            first = _Mixing(
                key, states, jnp.array(0), zero, zero, shares[1], start.theta[0] * jnp.nan
            )
            end = jax.lax.while_loop(lambda state: needed & (state.progress < 1), move, first)
            acceptance = end.accepted / jnp.maximum(end.number, 1).astype(zero.dtype)
            return end.states.position, _Moves(acceptance, end.undefined_at)

        return update, n_particles

    return strategy
