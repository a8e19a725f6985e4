"""Gillespie's direct method for the kinetic proofreading model.

Paths are simulated in single precision whatever JAX's default is. The clock restarts at each
contact, so rounding does not build up from one to the next.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from binarycal._examples.kinetics import Kinetics

# Runs in flight, few enough to stay in cache, and the events that each takes between refills.
LANES = 4096
STRIDE = 32


class State(NamedTuple):
    """Where a run stands, or each lane's run. Every run starts from zeros."""

    time: Float[Any, "*lanes"]
    # Twice the number of bonds, plus one if upregulated. XLA repeats the choice of a reaction
    # for every field that depends on it, so one field is faster than two.
    cluster: Int[Any, "*lanes"]
    contacts: Int[Any, "*lanes"]


def run_one(
    key: PRNGKeyArray, kinetics: Kinetics, contacts: int, limit: int
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the last contact ended bound, and whether the event limit came first."""
    kinetics = jax.tree.map(lambda value: value.astype(jnp.float32), kinetics)
    event = partial(_event, contacts=contacts)

    def advance(carry: tuple[State, Int[Array, ""]]) -> tuple[State, Int[Array, ""]]:
        state, budget = carry
        bits = jax.random.bits(jax.random.fold_in(key, limit - budget), (2, STRIDE), jnp.uint32)
        return _advance(event, state, budget, bits, kinetics, contacts), budget - STRIDE

    state, _ = jax.lax.while_loop(
        lambda carry: (carry[0].contacts < contacts) & (carry[1] > 0),
        advance,
        (State(jnp.float32(0), jnp.int32(0), jnp.int32(0)), jnp.int32(limit)),
    )
    return _result(state, contacts)


def run_many(
    runs: int, load: Callable[[slice], Kinetics], contacts: int, limit: int, seed: int
) -> tuple[Bool[np.ndarray, " runs"], Bool[np.ndarray, " runs"]]:
    """`run_one` for many runs, whose kinetics `load` gives a few at a time.

    Runs differ many times over in length, and a vmapped loop would wait for the longest. Here a
    lane takes the next run when it has finished its own, so one compiled shape serves any
    number of runs, in bounded memory.
    """
    # On a CPU, JAX's own random bits would cost more than all the rest.
    generator = np.random.SFC64(seed)
    adhesion, hit_limit = np.zeros((2, runs), bool)
    state = State(np.zeros(LANES, np.float32), *np.zeros((2, LANES), np.int32))
    kinetics = np.ones((len(Kinetics._fields), LANES), np.float32)
    # A lane is busy while its run has events left to spend.
    budget, owner = np.zeros(LANES, np.int32), np.zeros(LANES, int)
    started = 0
    while started < runs or budget.any():
        free = np.flatnonzero(budget == 0)[: runs - started]
        if free.size:
            kinetics[:, free] = load(slice(started, started + free.size))
            budget[free], owner[free] = limit, np.arange(started, started + free.size)
            for field in state:
                field[free] = 0
            started += free.size
        bits = generator.random_raw(STRIDE * LANES).view(np.uint32).reshape(2, STRIDE, LANES)
        state = State(*map(np.array, _advance_lanes(state, budget, bits, kinetics, contacts)))
        bound, unfinished = _result(state, contacts)
        left = np.maximum(budget - STRIDE, 0) * unfinished
        done = np.flatnonzero((budget > 0) & (left == 0))
        adhesion[owner[done]], hit_limit[owner[done]] = bound[done], unfinished[done]
        budget = left
    return adhesion, hit_limit


def _result(state: State, contacts: int) -> tuple[Bool[Any, "*lanes"], Bool[Any, "*lanes"]]:
    finished = state.contacts == contacts
    return finished & (state.cluster > 1), ~finished


@partial(jax.jit, static_argnames="contacts")
def _advance_lanes(
    state: State,
    budget: Int[Array, " lanes"],
    bits: UInt32[Array, "2 stride lanes"],
    kinetics: Float[Array, "fields lanes"],
    contacts: int,
) -> State:
    # Mapping each event, and not the loop around it, keeps the lanes adjacent in memory.
    event = jax.vmap(partial(_event, contacts=contacts))
    return _advance(event, state, budget, bits, Kinetics(*kinetics), contacts)


def _advance(
    event: Callable[..., State],
    state: State,
    budget: Int[Array, "*lanes"],
    bits: UInt32[Array, "2 stride *lanes"],
    kinetics: Kinetics,
    contacts: int,
) -> State:
    """Take the next `STRIDE` events, or stop at the end of the run or of its budget."""
    exponentials = -jnp.log(_uniform(bits[0]))

    def step(index: Int[Array, ""], state: State) -> State:
        new = event(state, exponentials[index], _uniform(bits[1, index]), kinetics)
        running = (state.contacts < contacts) & (index < budget)
        return jax.tree.map(partial(jnp.where, running), new, state)

    return jax.lax.fori_loop(0, STRIDE, step, state)


def _uniform(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Uniform numbers strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _event(
    state: State,
    exponential: Float[Array, ""],
    uniform: Float[Array, ""],
    k: Kinetics,
    contacts: int,
) -> State:
    """One reaction, or the end of a contact together with the wait that follows it."""
    cluster = state.cluster
    bonds, up = (cluster >> 1).astype(jnp.float32), (cluster & 1) == 1
    bind = jnp.where(up, k.bind_up, k.bind)
    bind_or_unbind = bind + bonds * jnp.where(up, k.unbind_up, k.unbind)
    total = bind_or_unbind + jnp.where(up, k.revert, bonds * k.activate)
    time = state.time + exponential / total
    pick = uniform * total
    reacted = jnp.where(
        pick < bind, cluster + 2, jnp.where(pick < bind_or_unbind, cluster - 2, cluster ^ 1)
    )
    # Retraction breaks every bond, and reversion is then the only reaction, so one draw settles
    # the whole wait. The last contact keeps its bonds, which are the outcome.
    waited = (up & (uniform < k.memory)).astype(jnp.int32)
    retracted = jnp.where(state.contacts == contacts - 1, cluster, waited)
    ends = time > k.contact_time
    return State(
        jnp.where(ends, 0, time), jnp.where(ends, retracted, reacted), state.contacts + ends
    )
