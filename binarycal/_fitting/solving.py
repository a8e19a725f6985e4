"""The engine, run on each kind of simulator, and again for as long as an approximation fails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from binarycal._choices import NARROW
from binarycal._errors import InputError
from binarycal._fitting.model import Direct, Emulation, Notice, admitted, in_stages, observations
from binarycal._fitting.refinement import (
    MOST_SHIFT,
    MOVES,
    SAMPLED_ROWS,
    Shifts,
    blurs,
    draw_count,
    lacks_rank,
    moves,
    reaches_bounds,
    shifts,
)
from binarycal._fitting.tabulation import LITTLE_WORK, Tabulation, least_calls, sampling_work
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Options
from binarycal._problem.priors import StatedPrior
from binarycal._runtime.compiling import seed_key
from binarycal._text import option, quoted
from binarycal.core import engine
from binarycal.core.data import Data
from binarycal.core.emulators import Emulated, Simulator
from binarycal.core.engine import Fit, Method
from binarycal.core.priors import Prior
from binarycal.core.surfaces import Observations, Runs

MOST_CLUSTERED = 36_864  # nodes, each of which holds a residual for every group of clusters
MOST_PAPER = 32_768  # nodes of the paper's distance
CHEAPER = "Narrow the ranges, or write a cheap JAX function."


class Solved(NamedTuple):
    fit: Fit
    method: Method
    doubts: list[Notice]


@dataclass
class Solver:
    experiment: Experiment
    options: Options
    unit: float
    stated: StatedPrior
    prior: Prior
    _physical: Observations = field(init=False)

    def __post_init__(self) -> None:
        self._physical = observations(self.experiment, self.unit)

    @property
    def data(self) -> Data:
        return self._physical.data

    def direct(self, exact: Direct, method: Method) -> Solved:
        def attempt(method: Method) -> tuple[Fit, Shifts]:
            cheap = sampling_work(exact, method, self.data) < LITTLE_WORK
            found = self._run(exact.on_cube(self.options.dtype), method, cheap)
            # Compiled code cannot raise. So where it met a NaN, the function is called, and does.
            nodes, weights, theta = found.solution.suspect
            if np.isfinite(theta).all():
                exact.table(np.asarray(nodes, float)[weights > 0], np.asarray(theta, float)[None])
            return found, shifts(found, method, exact, exact, self.options.dtype)

        # Pooling moves a jump by a part of a node, which a few draws can fail to show.
        if exact.has_jumps and (finer := method.finer(*self.data.inputs.shape)):
            method = method if self._obstacle(finer) else finer
        return self._refined(attempt, self._resolving(exact, method), self._obstacle)

    def emulated(self, simulated: Runs | Emulated, method: Method) -> Solved:
        first = self._run(simulated, method)
        if method.brief:
            return Solved(first, method, [])
        may_grow = method.rank == "auto" and not self.options.deterministic
        if may_grow and first.runs and lacks_rank(first):
            first = self._run(simulated, replace(method, rank=2 * len(first.runs.gp.centres)))
        assert isinstance(first.simulator, Emulated)
        emulation = Emulation(self.experiment, self.unit, first.simulator.surface)

        def attempt(finer: Method) -> tuple[Fit, Shifts]:
            found = first
            if finer is not method:
                found = self._run(first.simulator, finer)._replace(runs=first.runs)
            return found, shifts(found, finer, emulation, emulation, self.options.dtype)

        def obstacle(finer: Method) -> str | None:
            if finer.loss_size(*self.data.inputs.shape) > NARROW:
                return "Give the simulator as a function, which can be compared at every row."
            return self._obstacle(finer)

        return self._refined(attempt, method, obstacle, NARROW)

    def tabulated(self, exact: Direct, method: Method) -> Solved:
        function, most = exact.function, self.options.max_calls

        def too_many(calls: int) -> str | None:
            if function.is_frozen or (calls := function.calls + calls) <= most:
                return None
            return (
                f"That takes at least {calls:,} calls of the function, and the limit is {most:,}. "
                f"Raise {option('max_calls')}, or write the function in JAX."
            )

        def obstacle(finer: Method) -> str | None:
            return too_many(least_calls(finer, self.data)) or self._obstacle(finer)

        def attempt(method: Method) -> tuple[Fit, Shifts]:
            given = method, self.data, self.stated, self._run, self.options.seed
            table = Tabulation(exact, *given)
            found, moved = checked(table, method)
            thetas, each = table.size
            if moved.table > MOST_SHIFT >= moved.nodes and not too_many(thetas * each):
                table.extend(thetas)
                found, moved = checked(table, method)
            return found, moved

        def checked(table: Tabulation, method: Method) -> tuple[Fit, Shifts]:
            found = self._run(Emulated(table.grid), method)
            used = Emulation(self.experiment, self.unit, table.grid)
            every_row = not too_many(checking)
            return found, shifts(found, method, used, exact, self.options.dtype, every_row)

        if refusal := too_many(least_calls(method, self.data)):
            raise InputError(f"The function must be tabulated. {refusal}")
        checking = len(self.experiment.physical.trials) * (draw_count(self.prior.domain.dim) + 1)
        solved = self._refined(attempt, self._resolving(exact, method, obstacle), obstacle)
        if solved.method.finer(*self.data.inputs.shape) and (refusal := too_many(checking)):
            unchecked = f"Rows were pooled, and the effect of that was not checked. {refusal}"
            solved.doubts.append(Notice("approximation", unchecked))
        if reaches_bounds(self.experiment, solved.fit):
            cut = "The answer reaches the edge of the part of the ranges that was tabulated"
            solved.doubts.append(Notice("approximation", f"{cut}, and may go on. {CHEAPER}"))
        return solved

    def _run(self, simulated: Runs | Simulator, method: Method, cheap: bool = False) -> Fit:
        given = seed_key(self.options.seed), self._physical, simulated, method, self.prior
        return in_stages(partial(engine.fit, *given), self.options.dtype, cheap)

    def _obstacle(self, finer: Method) -> str | None:
        """What the user can do, if so many nodes are out of reach."""
        shape = self.data.inputs.shape
        if finer.distance_size(*shape) > MOST_PAPER:
            return f"Use {option('method', quoted('bayes'))}."
        if self._physical.clusters is not None and finer.loss_size(*shape) > MOST_CLUSTERED:
            return f"With clusters, keep to {MOST_CLUSTERED:,} settings: round the controls."
        return None

    def _resolving(
        self, exact: Direct, method: Method, obstacle: Callable[[Method], str | None] | None = None
    ) -> Method:
        """With as many nodes as the function's detail seems to need."""
        box, sampled = self.experiment.parameters, SAMPLED_ROWS[exact.function.is_frozen]
        while method.has_posterior and (finer := method.finer(*self.data.inputs.shape)):
            theta = admitted(self.experiment, moves(self.stated.draw(MOVES), box.steps))
            if (obstacle or self._obstacle)(finer) or not blurs(
                self.data, method, exact.table, theta, sampled
            ):
                break
            method = finer
        return method

    def _refined(
        self,
        attempt: Callable[[Method], tuple[Fit, Shifts]],
        method: Method,
        obstacle: Callable[[Method], str | None],
        most: int | None = None,
    ) -> Solved:
        while True:
            (found, moved), cure = attempt(method), None
            if moved.nodes > MOST_SHIFT:
                finer = method.finer(len(self.data), self.data.inputs.shape[1], most)
                assert finer is not None
                if not (cure := obstacle(finer)):
                    method = finer
                    continue
            return Solved(found, method, [*_doubts(moved, cure)])


def _doubts(moved: Shifts, cure: str | None) -> Iterator[Notice]:
    effect = "moves an estimate by about {:.2g} of its SD, so the interval may be wrong.".format
    if cure:
        cause = "The simulator has more detail than the settings at which it met the data. That"
        yield Notice("approximation", f"{cause} {effect(moved.nodes)} {cure}")
    if moved.table > MOST_SHIFT:
        yield Notice("approximation", f"Interpolating the function {effect(moved.table)} {CHEAPER}")
    if moved.rounding > MOST_SHIFT:
        cure = f"Use {option('dtype', quoted('float64'))}."
        yield Notice("low_precision", f"Rounding in float32 {effect(moved.rounding)} {cure}")
