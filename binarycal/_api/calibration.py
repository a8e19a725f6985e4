"""`Calibration`, the result of a fit."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._answers.questions import (
    FAR_BEYOND,
    Derived,
    Question,
    extrapolation,
    read_crossings,
    require_estimate,
)
from binarycal._api.answers import as_answer, each_section, sections_of, warn_of
from binarycal._api.plans import planned, trials_name
from binarycal._api.shown import Shown, as_inference_data
from binarycal._campaign.proposals import compare_minima, propose
from binarycal._display.report import write_report
from binarycal._display.summary import Section, answers_section, fit_section
from binarycal._errors import InputError
from binarycal._fitting import functions, predictions
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted
from binarycal._fitting.record import Record, Result, to_json
from binarycal._limits import MAX_COUNT, check_level, check_seed
from binarycal._problem.experiment import read_points
from binarycal._problem.variables import Box, Fixed, Variable, labelled
from binarycal._runtime import work
from binarycal._storage import results
from binarycal._studies.check import check_intervals
from binarycal._studies.study import Study
from binarycal._tables.columns import setting_numbers
from binarycal._tables.table import PathLike, Source
from binarycal._text import check_choice, quoted
from binarycal.core.emulators import Formula

Points = Float[np.ndarray, "points inputs"]  # in the user's units

FIGURES = ["estimate", "sd", "lower", "upper"]
PREDICTED = 1024  # points between two steps of the progress that is shown


class Calibration(Result, Shown):
    """What `calibrate` and `load` return. Every number is in the user's units.

    They alone make one: its arguments `fitted`, `record`, `inputs` and `loaded_from` are internal.

    Examples:
        >>> fit = bc.example("putting")
        >>> round(fit.estimate["sigma"], 1)
        1.4
        >>> lower, upper = fit.interval(0.9).loc["sigma"]
        >>> fit.predict({"distance": [5, 10]}).simulator.round(1).tolist()
        [0.6, 0.3]
        >>> codes = [warning["code"] for warning in fit.warnings]
    """

    _record: Record

    def __init__(
        self,
        fitted: Fitted,
        record: Record,
        inputs: Iterable[object] = (),
        loaded_from: PathLike | None = None,
    ) -> None:
        super().__init__(fitted, record)
        self._inputs, self._parameters = fitted.experiment.inputs, fitted.experiment.parameters
        Shown.__init__(self, inputs, loaded_from)
        # A bound method is no pytree, so these take the places of two.
        for name, make in (
            ("log_term", functions.log_term_of),
            ("objective", functions.objective_of),
        ):
            setattr(self, name, stand_in := functions.Deferred(functools.partial(make, fitted)))
            stand_in.__doc__ = getattr(Calibration, name).__doc__

    def to_dict(self) -> dict[str, Any]:
        """All the figures, as strict JSON: None stands where one does not exist."""
        return to_json(self._record)

    @property
    def _summary_(self) -> Section:
        return fit_section(self._record)

    @property
    def estimate(self) -> dict[str, float | None]:
        """Each parameter's estimate. Read `warnings` before quoting it."""
        return {name: figures.estimate for name, figures in self._record.parameters.items()}

    @property
    def draws(self) -> pd.DataFrame:
        """Posterior draws, one a row."""
        draws = self._parameters.from_unit(self._fitted.with_posterior().flat_draws)
        return labelled(self._parameters, draws)

    @property
    def runs(self) -> pd.DataFrame | None:
        """The simulator's runs, one row a distinct setting. None for a function."""
        inputs, settings = self._inputs, self._fitted.settings
        if (rows := self._fitted.experiment.simulated) is None:
            return None
        which = rows.inputs[:, len(inputs.controls) - 1].astype(int) * (inputs.outcomes > 1)
        setting = setting_numbers(named := rows.inputs[:, inputs.x_columns + inputs.theta_columns])
        table = labelled(inputs.named, named[np.unique(setting, return_index=True)[1]])
        counts = np.full((2, inputs.outcomes, len(table)), np.nan)
        counts[:, which, setting] = rows.outcomes, rows.trials
        for outcome, amount, y, n in zip(settings.outcomes, settings.amounts, *counts, strict=True):
            table[outcome] = y / n if settings.deterministic else y
            if not settings.deterministic:  # outcomes may share a column, and each may have gaps
                name = trials_name(self._fitted, None if settings.frequency else amount)
                own = pd.Series(n - y if settings.failures else n)
                table[name] = table.get(name, own).fillna(own)
        return table

    def interval(self, level: float = LEVEL) -> pd.DataFrame:
        """A frame of each parameter's `lower` and `upper` end at this `level`.

        The tails are equal, but an interval reaches the end of a range where the posterior piles
        up against it. An end that does not exist is NaN.
        """
        _, _, lower, upper = self._fitted.figures(check_level(level))
        if level == self._record.level:  # a saved fit keeps the interval that it was saved with
            stored = [(each.lower, each.upper) for each in self._record.parameters.values()]
            lower, upper = np.array(stored, float).T
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._parameters.names)

    def correlation(self) -> pd.DataFrame:
        """A frame of the correlations between the parameters, on their modelled scales."""
        covariance, names = self._fitted.covariance, self._parameters.names
        sd = np.sqrt(np.diag(covariance))
        with np.errstate(invalid="ignore"):  # a whole number may be certain
            return pd.DataFrame(covariance / np.outer(sd, sd), index=names, columns=names)

    def predict(
        self,
        points: Source,
        level: float = LEVEL,
        *,
        curve: str = "simulator",
        trials: float | str | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The probability, or the rate, at new controls.

        Args:
            points: a table of the controls. Columns for the parameters, if it has them, take the
                place of the calibrated values.
            level: that of the bands.
            curve: "reality" is the calibrated simulator plus a discrepancy that is fitted to the
                data: quote it for what will happen. "simulator" gives the simulator alone, and
                beside it the data alone.
            trials: a number of new trials (for counts, an exposure), or its column in `points`.
            progress: whether work that takes over a second shows a bar, on standard error.

        Returns:
            A frame with `physical` and `simulator`, or else with the controls and `reality`. With
            `trials` it also has the `count` to expect. Each comes with `_lower` and `_upper`. With
            several outcomes, each point has a row for each, which the column `outcome` names.

        Examples:
            >>> fit = bc.example("putting")
            >>> ten_feet = fit.predict({"distance": [10]}, curve="reality", trials=200).iloc[0]
            >>> ten_feet[["count_lower", "count", "count_upper"]].round(-1).tolist()
            [40.0, 60.0, 90.0]
        """
        fitted, inputs, level = self._fitted, self._inputs, check_level(level)
        x_box = inputs.among(inputs.x_columns)
        more = Box((Variable(trials, 0, MAX_COUNT),) if isinstance(trials, str) else ())
        columns, x, theta = self._read(points, curve, more)
        sizes = _new_trials(columns[:, -1] if len(more) else trials, len(columns), fitted)

        def bands(rows: slice) -> Iterator[tuple[str, predictions.Band]]:
            part = x[rows]
            if curve == "reality":
                yield "reality", self._outlook(part, theta, level).band(curve, part, level)
            elif theta is None:
                yield "simulator", predictions.calibrated_band(fitted, part, level)
            else:
                yield "simulator", predictions.simulator_band(fitted, part, theta[rows], level)
            if sizes is not None:
                outlook = self._outlook(part, theta, level)
                yield "count", outlook.counts(curve, part, sizes[rows], level)

        parts = []
        with work.progress("Predicting", progress, len(x)) as advance:
            for start in range(0, len(x), PREDICTED):
                found = dict(bands(rows := slice(start, start + PREDICTED)))
                if curve != "reality":
                    found = {"physical": predictions.physical_band(fitted, x[rows], level)} | found
                parts.append(np.vstack([*found.values()]))
                advance(len(x[rows]))
        names = [f"{name}{end}" for name in found for end in ("", "_lower", "_upper")]
        table = pd.DataFrame(np.hstack(parts).T, columns=names)
        if inputs.outcomes > 1:
            table.insert(0, "outcome", fitted.settings.outcomes * len(columns))
        if curve == "reality" and len(x_box):
            given = labelled(x_box, x[:, inputs.x_columns])
            # A control keeps its name, unless that is one of ours.
            given.columns = [name + "_" * (name in table) for name in given.columns]
            table = pd.concat([given, table], axis=1)
        index = points.index if isinstance(points, pd.DataFrame) else pd.RangeIndex(len(columns))
        return table.set_axis(index.repeat(inputs.outcomes) if inputs.outcomes > 1 else index)

    def curves(self, points: Source, *, curve: str = "simulator") -> Float[np.ndarray, "draws n"]:
        """Plausible curves, from which any contrast between points gets its interval.

        Args:
            points: a table of the controls.
            curve: "simulator" or "reality", as in `predict`.

        Returns:
            An array with a row for each draw, and a column for each row that `predict` would give.
            A row is the same curve in every call.

        Examples:
            >>> near, far = bc.example("putting").curves({"distance": [5, 10]}, curve="reality").T
            >>> round(float((near - far).mean()), 1)
            0.3
        """
        _, x, theta = self._read(points, curve, Box(()))
        return self._outlook(x, theta, LEVEL).curves(curve, x)

    def derive(self, quantity: str | Callable[..., Any], *, level: float = LEVEL) -> pd.DataFrame:
        """Any function of the parameters, with an interval from their joint draws.

        Args:
            quantity: a formula of the parameters' names, numbers, + - * / **, log, log10, exp and
                sqrt, which may begin with `name =`. Or any function from theta, as a simulator
                gets it, to one number.
            level: that of the interval.

        Returns:
            A frame of one row: `estimate`, `sd`, `lower` and `upper`. One that does not exist is
            NaN. Its warnings are raised, and kept in `attrs["warnings"]`.

        Examples:
            >>> fit = bc.example("putting")
            >>> fit.derive("variance = sigma ** 2").estimate.round().to_dict()
            {'variance': 2.0}
            >>> in_radians = fit.derive(lambda theta: theta[0] / 57.3)
        """
        question = Derived(quantity)
        return self._answered([question], pd.Index([question.label]), check_level(level))

    def crossing(
        self,
        control: str,
        probability: float | Sequence[float],
        *,
        at: Mapping[str, Any] | None = None,
        level: float = LEVEL,
        curve: str = "simulator",
    ) -> pd.DataFrame:
        """Where the calibrated simulator, or reality, reaches a probability.

        Args:
            control: the one to follow, over its range.
            probability: one or several; for counts, rates.
            at: a value for each other control. With several outcomes, "outcome" names one.
            level: that of the intervals.
            curve: "simulator" or "reality", as in `predict`.

        Returns:
            A frame like that of `derive`, with a row for each probability. A figure that lies
            beyond the range is NaN. Of several crossings it gives the first. Both are warned of,
            and so is an answer beyond the data.

        Examples:
            >>> feet = bc.example("putting").crossing("distance", [0.8, 0.5])
            >>> feet.estimate.round().tolist()
            [3.0, 6.0]
        """
        check_choice("curve", curve, predictions.CURVES)
        questions = read_crossings(self._fitted, control, probability, at, curve)
        name = self._fitted.settings.outcome_family.quantity
        index = pd.Index([question.height for question in questions], name=name)
        return self._answered(questions, index, check_level(level))

    def check(
        self,
        replicates: int = 200,
        *,
        answers: Sequence[pd.DataFrame] = (),
        seed: int = 0,
        progress: bool = True,
    ) -> Study:
        """Measure how often the 95% intervals hold the truth, on this very design and simulator.

        Each replicate draws a truth from the posterior, simulates both tables at their own
        settings, and calibrates with the same options. It cannot see a simulator that differs
        from reality, or an emulator that is wrong everywhere.

        Args:
            replicates: how many.
            answers: results of `derive` or `crossing`, to be checked beside the parameters.
            seed: the same seed gives the same replicates.
            progress: whether to show it, on standard error.

        Returns:
            A `Study`, which prints with a verdict. Its `summary()` also has the column `flagged`,
            and its `table` each truth's `rank` among the draws, which `plot.sampling` shows.

        Examples:
            >>> fit = bc.example("example1")
            >>> study = fit.check(5, answers=[fit.derive("twice = 2 * theta")])  # too few to tell
            >>> study.summary().parameter.tolist()
            ['theta', 'twice']
        """
        sections = each_section(self._fitted, answers)
        if not all(section.questions for section in sections):
            raise InputError(
                "A check takes only answers from derive and crossing. Leave others out."
            )
        questions = [question for section in sections for question in section.questions]
        return check_intervals(self._fitted, self._record, questions, replicates, seed, progress)

    def distance(self, points: Source) -> Float[np.ndarray, " points"]:
        """The L2 distance, √∫ (η − p)² dμ, at each row of the table `points` of parameters."""
        if any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(points)):
            raise InputError(
                "distance takes a table of numbers. Under JAX, use fit.objective(theta)."
            )
        unit = self._parameters.to_unit(read_points(points, self._parameters))
        return predictions.distances(self._fitted, unit)

    def sensitivity(self, *, seed: int = 0) -> pd.DataFrame:
        """A frame of each input's first-order and total Sobol index, with 95% intervals.

        They are the shares of the variance of p that it explains alone, and with its interactions.
        The `seed` randomises the points.
        """
        return predictions.sobol_table(self._fitted, check_seed(seed))

    def emulator(self, key: PRNGKeyArray | None = None) -> Formula:
        """The emulator as a JAX function p(x, theta); with a key, one of its posterior draws."""
        return functions.emulator_function(self._fitted, key)

    def log_term(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        """The data's term in the log posterior at `theta`, as a JAX function: for `numpyro.factor`.

        It holds no prior, and is −∞ outside the ranges. `fit.log_term` is also a pytree, so a
        jitted function that takes it as an argument serves all fits of one shape.
        """
        return vars(self)["log_term"](theta)

    def objective(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        """The squared L2 distance at `theta`, as a JAX function and a pytree, like `log_term`.

        It is infinite outside the ranges, and where a constraint fails.

        Examples:
            >>> import jax
            >>> slope = jax.jit(jax.grad(bc.example("putting").objective))
            >>> bool(slope(1.0) < 0 < slope(2.0))
            True
        """
        return vars(self)["objective"](theta)

    def to_arviz(self) -> Any:
        """The draws, by chain, as ArviZ's inference data.

        ArviZ keeps the names `chain` and `draw` for itself, so such a parameter gains a last `_`.
        """
        draws = np.moveaxis(self._parameters.from_unit(self._fitted.with_posterior().draws), -1, 0)
        named = [*zip(self._parameters.names, draws, strict=True)]
        return as_inference_data(named, {"lp": self._fitted.log_density})

    def propose(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """The simulator settings that would most reduce the uncertainty about θ.

        Args:
            n: how many runs.
            seed: the same seed gives the same settings.

        Returns:
            A frame of controls and parameters, with a row for each run.

        Examples:
            >>> bc.example("putting").propose(100).shape
            (100, 2)
        """
        return labelled(self._inputs.named, propose(self._fitted, n, seed))

    def propose_physical(
        self,
        trials: int,
        *,
        parameters: str | Sequence[str] | None = None,
        settings: Source | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The physical trials that would most narrow θ*, on average over the posterior.

        Args:
            trials: how many in all; for counts, the exposure.
            parameters: the names of those that matter. The default is all.
            settings: a table of the controls' possible values. The default is a grid of them.
            progress: whether work that takes over a second shows a bar, on standard error.

        Returns:
            A short frame of controls, and the trials to make at each. It prints with the SDs to
            expect. Its `attrs` hold them under `sd`, with `undeterminable` and `notes`.

        Examples:
            >>> plan = bc.example("putting").propose_physical(5000)
            >>> plan.columns.tolist(), int(plan.tries.sum())
            (['distance', 'tries'], 5000)
        """
        return planned(self._fitted, self._record, trials, parameters, settings, progress)

    def compare_minima(
        self,
        simulator: Callable[..., Any],
        *,
        runs: int = 2048,
        exposure: float | None = None,
        seed: int = 0,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Run the simulator itself at each rival answer, and compare their distances.

        The rivals are the posterior's modes if there are several, or else the four best minima.

        Args:
            simulator: a function of (x, theta, rng), as in `calibrate_sequentially`.
            runs: about how many to make at each rival.
            exposure: for counts, that of one run.
            seed: the same seed gives the same runs.
            executor: a `concurrent.futures` executor or a Dask client, to make them.

        Returns:
            A frame of the rivals, best first, with `l2_distance`, the `excess` of its square over
            the best one's, `excess_sd` and `ruled_out`.
        """
        return compare_minima(self._fitted, self._record, simulator, runs, exposure, seed, executor)

    def save(self, path: PathLike) -> None:
        """Write all that `load` needs to `path`. An older file stays whole until this one is."""
        results.save(self._to_save(path), self._fitted, self._record)

    def report(self, path: PathLike, *, answers: Sequence[pd.DataFrame | Study] = ()) -> None:
        """Write one self-contained HTML page to `path`: estimates, warnings, plots and settings.

        It also shows any `answers`: results of `derive`, `crossing`, `check` and `compare`.
        """
        write_report(self, self._to_report(path), sections_of(self._fitted, answers))

    def _read(self, points: Source, curve: str, more: Box) -> tuple[Points, Points, Points | None]:
        """The table's controls and `more` columns; then x and any θ, a row for each outcome."""
        inputs = self._inputs
        check_choice("curve", curve, predictions.CURVES)
        x_box, theta_box = inputs.among(inputs.x_columns), inputs.among(inputs.theta_columns)
        columns, theta = np.hsplit(
            read_points(points, x_box + more, theta_box), [len(x_box + more)]
        )
        if calibrated := not theta.shape[1]:
            theta = theta_box.place(np.zeros((len(theta), len(theta_box))))
        whole = inputs.points(np.hstack([columns[:, : len(x_box)], theta]))
        x, theta = np.hsplit(whole.reshape(-1, len(inputs.box)), [len(inputs.controls)])
        for variable, values in zip(inputs.controls.variables, x.T, strict=True):
            if isinstance(variable, Fixed) and not np.allclose(values, variable.value):
                held = f"{quoted(variable.name)} at {variable.value:g}"
                raise InputError(f"This fit holds {held}. Leave its column out.")
        given = None if calibrated else theta
        warn_of(extrapolation(self._fitted, x, curve, FAR_BEYOND, given), depth=3)
        return columns, x, given

    def _outlook(self, x: Points, theta: Points | None, level: float) -> predictions.Outlook:
        require_estimate(self._fitted)
        if theta is not None:
            raise InputError(
                "Reality, counts and curves are for the calibrated simulator. Leave the "
                "parameters' columns out of the points."
            )
        predictions.at_estimate(self._fitted, x, level)  # a function that fails there says so
        return predictions.Outlook.of(self._fitted, level)

    def _answered(
        self, questions: Sequence[Question], index: pd.Index, level: float
    ) -> pd.DataFrame:
        require_estimate(self._fitted)
        found = [question.answer(self._fitted, self._record, level) for question in questions]
        table = pd.DataFrame([each.figures for each in found], index, FIGURES)
        table = table.where(np.isfinite(table))
        section = answers_section(questions, table, [[*each.caveats] for each in found], level)
        return as_answer(table, section._replace(fits=[self._fitted]), depth=3)


def _new_trials(given: Any, count: int, fitted: Fitted) -> Float[np.ndarray, " rows"] | None:
    """For each of `count` points, and each outcome."""
    if given is None:
        return None
    whole = not fitted.settings.outcome_family.has_exposure
    try:
        sizes = np.broadcast_to(np.asarray(given, float), count)
    except (TypeError, ValueError):
        sizes = np.array([np.nan])
    if not np.all((sizes > 0) & (sizes <= MAX_COUNT)) or (whole and (sizes % 1).any()):
        raise InputError(
            f"trials must be a {'whole ' * whole}number above 0, or the name of a column of them."
        )
    return sizes.repeat(fitted.experiment.inputs.outcomes)
