"""`Calibration.check`: how the intervals fare on the user's own design and simulator.

This is simulation-based calibration (Talts et al., arXiv:1804.06788), with truths from the
posterior in the place of the prior.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._answers.questions import Means, Question, require_estimate
from binarycal._display.summary import Section
from binarycal._errors import InputError
from binarycal._fitting import model
from binarycal._fitting.estimates import LEVEL, estimates_from
from binarycal._fitting.model import Fitted
from binarycal._fitting.predictions import physical_band
from binarycal._fitting.record import Record
from binarycal._fitting.resampling import RESAMPLERS
from binarycal._limits import MAX_REPLICATES, check_count, check_seed
from binarycal._problem.experiment import Experiment
from binarycal._runtime.compiling import compiled, key_from, thread_count
from binarycal._runtime.work import progress
from binarycal._studies.batches import batch_width, each_lane, in_batches, over_devices
from binarycal._studies.study import FIGURES, LEGEND, Study, figure_cells, tidy
from binarycal._text import listed, quoted
from binarycal.core import engine
from binarycal.core.data import padded_size
from binarycal.core.emulators import FittedSurface, Simulator
from binarycal.core.engine import Method
from binarycal.core.priors import Prior
from binarycal.core.surfaces import Observations, Runs

AtRows = Float[np.ndarray, " rows"]

COLUMNS = ["truth", "estimate", "sd", "lower", "upper", "rank", "failed"]
MOST_LANES = 32  # in one batch, on all devices
# Truths come from the posterior and not the prior, so even Bayes' rule need not cover just 95%.
TOLERATED = 0.92
FALSE_ALARMS = 0.01  # for sound intervals, over all the quantities of one check
DOUBT = 0.05  # for one quantity: a shortfall this unlikely is not flagged, but is no pass either
ENOUGH = 100  # replicates: with fewer, a coverage of 85% might well pass


def check_intervals(
    fitted: Fitted, record: Record, questions: Sequence[Question], count: int, seed: int, show: bool
) -> "Check":
    """Of the parameters and of the `questions`, over `count` replicates."""
    count, seed = check_count("replicates", count, 1, MAX_REPLICATES), check_seed(seed)
    experiment = fitted.experiment
    names = [*experiment.parameters.names, *(question.label for question in questions)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(
            f"{listed(twice)} would be checked twice. Every parameter is checked anyway: give "
            "each other answer once, under a name of its own."
        )
    _require_checkable(fitted, record)
    refitter, runs = _Refitter(fitted, record, questions, seed), experiment.simulated
    sizes = len(experiment.physical.trials), len(runs.trials) if runs else 0
    width = batch_width(max(sizes), not record.has_posterior, MOST_LANES)
    with progress("Simulating and calibrating again", show, count) as advance:
        figures = in_batches(refitter.figures, range(count), width, thread_count(), advance)
    table = tidy(figures, COLUMNS, sizes, record.method, range(count), names)
    table = table.assign(asymptotic_sd=np.nan).astype({"failed": bool})
    # A true curve may never cross, and there is then nothing to cover.
    exists = np.isfinite(table.truth)
    unseen = _blind_spots(fitted, record, table.parameter[~exists].value_counts(), count)
    return Check(fitted, table[exists].reset_index(drop=True), unseen)


def _require_checkable(fitted: Fitted, record: Record) -> None:
    require_estimate(fitted)
    if not len(fitted.plausible()):
        raise InputError(
            "This fit has no interval, so there is none to check. Calibrate with method 'bayes'."
        )
    again = "Calibrate again, and check that result"
    if record.settings.priors and fitted.marginals is None:
        raise InputError(f"A saved file holds only a description of its priors. {again} in Python.")
    tables = fitted.experiment.physical, fitted.experiment.simulated
    for rows, size in zip(tables, (record.data.physical, record.data.simulated), strict=True):
        if rows and size and size.dispersion > 1 and rows.scatter is None and not rows.clusters:
            raise InputError(
                "This fit's rows are overdispersed, and its file is from a release that did not "
                f"keep how their replicates scatter. {again}."
            )


# What a check found, in one sentence, and what it could not see.


class Check(Study):
    """A study whose table also has each truth's `rank`, and which prints with its verdict."""

    def __init__(self, fitted: Fitted, table: pd.DataFrame, unseen: list[str]) -> None:
        super().__init__(fitted.experiment.parameters, table)
        self._fitted, self._unseen = fitted, unseen

    def summary(self) -> pd.DataFrame:
        """That of any study, with `flagged` where coverage is too low to be chance."""
        table = super().summary()
        table["flagged"] = _too_few(table.coverage, table, TOLERATED)
        table.attrs = {"verdict": verdict(table), "notes": self._unseen}
        return table

    def _shown(self) -> Section:
        return self._section_

    @property
    def _section_(self) -> Section:
        summary = self.summary()
        cells = ([row["parameter"], *figure_cells(row)] for row in summary.to_dict("records"))
        rows = [["quantity", *FIGURES], *cells]
        remarks = [summary.attrs["verdict"], *self._unseen]
        return Section("Check of the intervals", rows, remarks, (), self._plot_, [self._fitted])


def verdict(summary: pd.DataFrame) -> str:
    count, nominal = summary.replicates.max(), f"The {LEVEL:.0%} intervals"
    trials = f"{count:,} simulated experiment{'s' * int(count > 1)} like this one"

    def held(rows: pd.DataFrame, only: str = "") -> str:
        ends = dict.fromkeys(f"{share:.0%}" for share in rows.coverage.agg(["min", "max"]))
        return f"they held the truth in {only}{' to '.join(ends)} of {trials}."

    if len(low := summary[_too_few(summary.coverage, summary, TOLERATED)]):
        return f"Do not trust {nominal.lower()} of {listed(low.parameter)}: {held(low, 'only ')}"
    if len(low := summary[_chance_of_at_most(summary.coverage, summary, LEVEL) < DOUBT]):
        return f"{nominal} of {listed(low.parameter)} may be a little too narrow: {held(low)}"
    if count < ENOUGH:
        return (
            f"{nominal} show no fault, but {ENOUGH} replicates are needed to tell: {held(summary)}"
        )
    if len(high := summary.parameter[_too_few(1 - summary.coverage, summary, 1 - LEVEL)]):
        return f"{nominal} pass, though wider than they need be for {listed(high)}: {held(summary)}"
    return f"{nominal} pass: {held(summary)}"


def _too_few(share: pd.Series, summary: pd.DataFrame, expected: float) -> Bool[np.ndarray, " rows"]:
    """An exact binomial test for each quantity, with Bonferroni's correction."""
    return _chance_of_at_most(share, summary, expected) < FALSE_ALARMS / len(summary)


def _chance_of_at_most(share: pd.Series, summary: pd.DataFrame, expected: float) -> AtRows:
    from scipy.special import bdtr

    count = summary.replicates.to_numpy()
    return bdtr(np.round(share.to_numpy() * count), count, expected)


def _blind_spots(fitted: Fitted, record: Record, absent: pd.Series, replicates: int) -> list[str]:
    """`absent` counts, for each quantity, the replicates in which it had no true value."""
    experiment = fitted.experiment
    source = "function" if fitted.emulator is None else "emulator"
    emulator = "an emulator that is wrong everywhere, " * (fitted.emulator is not None)
    notes = [
        f"The truths were drawn from this fit, and the data from its {source}. So the check cannot "
        f"see a simulator that differs from reality, {emulator}or dependence that the fit missed. "
        + LEGEND
    ]
    if record.warns("simulator_misfit"):
        notes.append("The real data do show a misfit, which the simulated ones lack.")
    if experiment.physical.clusters is not None:
        shared = "rows of a cluster" if fitted.settings.cluster else "counts of one individual"
        notes.append(f"The {shared} shared one normal effect, of the size that the data show.")
    if experiment.simulated and experiment.inputs.outcomes > 1:
        notes.append("The outcomes of one run were simulated as independent.")
    if not record.has_posterior and record.saved:
        notes.append("A saved file does not hold a Tuning, so the refits used the default one.")
    notes += [
        f"{quoted(name)} had no true value in {count:,} of {replicates:,} replicates, which its "
        "figures leave out."
        for name, count in absent.items()
    ]
    return notes


# The fit's own experiment, simulated at a known truth and calibrated again.


class _Trial(NamedTuple):
    """One replicate, before it is fitted."""

    theta: Float[np.ndarray, " parameters"]  # the truth, on the unit cube
    means: Means  # the true simulator
    experiment: Experiment


class _Refitter:
    """With the fit's own design, options, priors and constraint."""

    def __init__(
        self, fitted: Fitted, record: Record, questions: Sequence[Question], seed: int
    ) -> None:
        experiment, settings = fitted.experiment, fitted.settings
        self._fitted, self._record, self._questions, self._seed = fitted, record, questions, seed
        self._truths = fitted.plausible()
        self._method = fitted.method
        self._prior = Prior(fitted.domain(settings.dtype), fitted.marginals)
        rows, runs, size = experiment.physical, experiment.simulated, record.data.simulated
        self._simulator = None if runs else fitted.simulator.on_cube(settings.dtype)
        resampler = RESAMPLERS[settings.family]
        self._physical = resampler(rows, record.data.physical.dispersion, linked=experiment.linked)
        if rows.clusters is not None:
            self._physical = self._physical.correlated(physical_band(fitted, rows.inputs, 0.5)[0])
        self._runs = None
        if runs and size:
            self._runs = resampler(runs, size.dispersion, exact=settings.deterministic)

    def figures(self, lanes: range) -> Iterator[Float[np.ndarray, "quantities columns"]]:
        """Of these replicates, which one program fits. Each depends on the seed and index alone."""
        unit, settings = self._fitted.unit, self._fitted.settings
        trials = [*map(self._trial, lanes)]
        given = [
            (
                key_from(self._seed, 2 * index + 1),
                model.observations(trial.experiment, unit),
                self._runs and model.runs(trial.experiment, unit, settings.deterministic),
            )
            for index, trial in zip(lanes, trials, strict=True)
        ]
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *given)
        batch = _fit(*stacked, self._simulator, self._method, self._prior, dtype=settings.dtype)
        return map(self._measured, trials, each_lane(batch))

    def _trial(self, index: int) -> _Trial:
        rng, experiment = np.random.default_rng([self._seed, index]), self._fitted.experiment
        theta = self._truths[rng.integers(len(self._truths))]
        means = functools.partial(_true_means, self._fitted, key_from(self._seed, 2 * index))
        x, runs = experiment.physical.inputs, experiment.simulated
        points = np.hstack([x, np.tile(experiment.parameters.from_unit(theta), (len(x), 1))])
        values = means(np.vstack([points, runs.inputs]) if runs else points)
        physical = self._physical(rng, values[: len(x)])
        simulated = self._runs(rng, values[len(x) :]) if self._runs else None
        return _Trial(theta, means, replace(experiment, physical=physical, simulated=simulated))

    def _measured(
        self, trial: _Trial, found: engine.Fit
    ) -> Float[np.ndarray, "quantities columns"]:
        """`COLUMNS` for each parameter, and then for each question."""
        fitted, count, refit = self._fitted, len(trial.theta), self._refit(trial.experiment, found)
        table = np.full((count + len(self._questions), len(COLUMNS)), np.nan)
        table[:count, 0] = fitted.experiment.parameters.from_unit(trial.theta)
        table[count:, 0] = [q.truth(fitted, trial.theta, trial.means) for q in self._questions]
        table[:, -1] = refit is None
        if refit is None:
            return table
        table[:count, 1:5] = np.transpose(refit.figures(LEVEL))
        # On the cube, where a whole number lies anywhere in its cell, and so has no ties.
        table[:count, 5] = [*map(_rank, refit.plausible().T, trial.theta)]
        for row, question in zip(table[count:], self._questions, strict=True):
            (estimate, sd, *ends), draws, _ = question.answer(refit, self._record, LEVEL)
            # An open interval reaches the end of the range.
            estimate, lower, upper = np.clip([estimate, *ends], *question.limits)
            row[1:6] = estimate, sd, lower, upper, _rank(draws, row[0])
        return table

    def _refit(self, experiment: Experiment, found: engine.Fit) -> Fitted | None:
        """None stands for a fit that failed."""
        fitted = self._fitted
        if not found.solution.converged:
            return None
        estimates, _ = estimates_from(found.solution, experiment.parameters, experiment.constraint)
        if not np.isfinite(estimates.estimate).all():
            return None
        return replace(
            fitted,
            experiment=experiment,
            divisors=(float(found.physical.divisor), fitted.divisors[1]),
            freedom=float(found.physical.dispersion.freedom),
            eta=found.physical.gp,
            emulator=found.runs.surface if found.runs else fitted.emulator,
            best=np.asarray(found.solution.best, float),
            **estimates._asdict(),
        )


def _rank(draws: Float[np.ndarray, " draws"], truth: float) -> float:
    """The share of the draws below the truth, with half of those that equal it."""
    return float(np.mean((draws < truth) + (draws == truth) / 2)) if len(draws) else np.nan


def _true_means(
    fitted: Fitted, key: np.ndarray, points: Float[np.ndarray, "points inputs"]
) -> Float[np.ndarray, " points"]:
    """The function itself, or else one draw of the emulator, which is as rough as the truth."""
    experiment, count = fitted.experiment, len(points)
    if fitted.emulator is None:
        assert fitted.function is not None
        values = fitted.function(*np.hsplit(points, [len(experiment.controls)]))
    else:
        unit = experiment.inputs.box.to_unit(points)
        unit = np.pad(unit, [(0, padded_size(count) - count), (0, 0)], mode="edge")
        values = fitted.unit * _drawn(fitted.emulator, key, unit)[:count]
    return values.clip(0, fitted.settings.outcome_family.ceiling)


@compiled
def _drawn(
    surface: FittedSurface, key: PRNGKeyArray, points: Float[Array, "points inputs"]
) -> Float[Array, " points"]:
    return surface.sample(key)(points)


@compiled
def _fit(
    keys: Array,
    physical: Observations,
    runs: Runs | None,
    simulator: Simulator | None,
    method: Method,
    prior: Prior,
) -> engine.Fit:
    def one(key: PRNGKeyArray, physical: Observations, runs: Runs | None) -> engine.Fit:
        simulated = simulator if runs is None else runs
        assert simulated is not None
        found = engine.fit(key, physical, simulated, method, prior, engine.Run())
        return found._replace(simulator=None)  # type: ignore[arg-type]

    return over_devices(one, keys, physical, runs)
