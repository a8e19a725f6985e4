"""One calibration, from arrays to a posterior. `calibrate`, the loop, studies and the core call it.

    tables ─► surfaces ─► losses ─► θ̂ ─► term ─► draws

Each arrow is a stage: a pure function of arrays. By default the stages are simply called, so that
`jit` and `vmap` make one program of the whole. `calibrate` compiles them one by one instead, so
that a new simulator recompiles only those that hold it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from binarycal._inference.dispersion import Dispersion, around_simulator
from binarycal._inference.domain import Domain
from binarycal._inference.expansion import Lowest, expand, find_lowest
from binarycal._inference.loss import QuasiDeviance
from binarycal._inference.methods import Losses, Method, make_losses
from binarycal._inference.prior import Prior
from binarycal._inference.simulators import Emulated, Simulator
from binarycal._inference.solutions import (
    PosteriorSolution,
    Solution,
    sample_posterior,
    with_sandwich,
)
from binarycal._inference.surfaces import (
    FittedTable,
    Observations,
    Runs,
    fit_emulator,
    fit_physical,
)
from binarycal._inference.term import Term, make_term

Run = Callable[..., list[Any]]  # from stages that do not depend on each other, to their results
State = TypeVar("State")
Result = TypeVar("Result")


def in_turn(*stages: partial) -> list[Any]:
    return [stage() for stage in stages]


class Fit(NamedTuple):
    physical: FittedTable
    runs: FittedTable | None
    simulator: Simulator
    solution: Solution


class _Compared(NamedTuple):
    """The physical data beside the simulator at its best."""

    physical: FittedTable
    losses: Losses
    lowest: Lowest | None
    term: Term | None


def fit(
    key: PRNGKeyArray,
    physical: Observations,
    simulated: Runs | Simulator,
    method: Method,
    prior: Prior,
    run: Run = in_turn,
) -> Fit:
    """Calibrate. Everything is on the unit cube, and in the dtype of the physical data."""
    domain, pearson = prior.domain, physical.pearson
    fit_eta = partial(fit_physical, key, physical, method.physical_model())
    no_scatter = Dispersion.none(physical.data.inputs.dtype)
    if isinstance(simulated, Runs):
        model = method.emulator_model(simulated, controls=physical.data.inputs.shape[1])
        runs, smooth = run(
            partial(fit_emulator, key, simulated, model), partial(fit_eta, no_scatter)
        )
        simulator: Simulator = Emulated(runs.surface)
    else:
        runs, simulator, (smooth,) = None, simulated, run(partial(fit_eta, no_scatter))

    def compare(smooth: FittedTable) -> _Compared:
        (losses,) = run(
            partial(
                make_losses,
                criterion=method.criterion(),
                table=physical,
                eta=smooth.gp,
                divisor=smooth.divisor,
                freedom=smooth.dispersion.freedom,
            )
        )
        if not method.has_posterior and pearson is None:
            return _Compared(smooth, losses, None, None)

        def refine(loss: QuasiDeviance) -> tuple[QuasiDeviance, tuple[Lowest, Term]]:
            (lowest,) = run(partial(find_lowest, loss, simulator, domain))
            term = term_at(lowest.best, losses, simulator, domain, method, run)
            return term.loss, (lowest, term)

        # The loss depends on the residuals and the emulator's error at θ̂, so θ̂ is found twice.
        return _Compared(smooth, losses, *_twice(refine, losses.pilot))

    found = compare(smooth)
    if pearson is not None and found.term is not None:
        (scatter,) = run(partial(around_simulator, found.term, pearson))
        found = _only_if(scatter.is_clear, lambda: compare(*run(partial(fit_eta, scatter))), found)

    distance, converged = (
        found.losses.distance,
        found.physical.surface.converged & simulator.converged,
    )
    find_nearest = partial(find_lowest, distance, simulator, domain)
    if not method.has_posterior:
        (nearest,) = run(find_nearest)
        spread = partial(with_sandwich, distance, nearest.minima, simulator, domain)
        (solution,) = run(partial(spread, trials=found.losses.trials, converged=converged))
        return Fit(found.physical, runs, simulator, solution)
    assert found.term is not None and found.lowest is not None
    draw = partial(sample_posterior, key, found.term, simulator, prior, found.lowest.minima.theta)
    (samples, summary), nearest = run(partial(draw, draws=method.draws), find_nearest)
    solution = PosteriorSolution(
        best=found.lowest.best,
        distance=distance,
        minima=nearest.minima,
        converged=converged,
        term=found.term,
        samples=samples,
        summary=summary,
    )
    return Fit(found.physical, runs, simulator, solution)


def term_at(
    best: Float[ArrayLike, " parameters"],
    losses: Losses,
    simulator: Simulator,
    domain: Domain,
    method: Method,
    run: Run,
) -> Term:
    """The data's term in the posterior, given the minimum of its loss."""
    (expansion,) = run(partial(expand, losses.pilot, simulator, domain, best))
    allow_misfit = method.criterion().allows_misfit
    return run(partial(make_term, losses.targets, expansion, method.likelihood, allow_misfit))[0]


def _twice(step: Callable[[State], tuple[State, Result]], start: State) -> Result:
    """`lax.scan`, so that the step is compiled once; but in turn if its stages run one by one."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(start)):
        return step(step(start)[0])[1]
    _, results = jax.lax.scan(lambda state, _: step(state), start, length=2)
    return jax.tree.map(lambda each: each[-1], results)


def _only_if(needed: Bool[Array, ""], compute: Callable[[], State], otherwise: State) -> State:
    """`lax.cond`, which compiles nothing if the answer is already known."""
    if isinstance(needed, jax.core.Tracer):
        return jax.lax.cond(needed, compute, lambda: otherwise)
    return compute() if needed else otherwise
