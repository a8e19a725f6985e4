"""`Calibration`, the result of a fit, and the frames in which it answers."""

import functools
import html
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from binarycal._answers.questions import (
    FAR_BEYOND,
    Caveat,
    Derived,
    Question,
    extrapolation,
    read_crossings,
    require_estimate,
)
from binarycal._campaign.planning import plan_trials
from binarycal._campaign.proposals import compare_minima, propose, to_steer_by
from binarycal._display.report import NO_MATHS, section_html, write_report
from binarycal._display.summary import (
    Section,
    answers_section,
    fit_section,
    joined,
    section_text,
    two_digits,
    with_heading,
)
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting import functions, predictions
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted, Notice
from binarycal._fitting.record import Record, Result, to_json
from binarycal._limits import MAX_COUNT, check_count, check_level, check_seed
from binarycal._problem.experiment import read_points
from binarycal._problem.variables import Box, Fixed, Variable, labelled
from binarycal._runtime import work
from binarycal._storage import results
from binarycal._storage.files import check_writable
from binarycal._studies.check import check_intervals
from binarycal._studies.study import Study
from binarycal._tables.columns import setting_numbers
from binarycal._tables.sources import paths_in
from binarycal._tables.table import PathLike, Source
from binarycal._text import check_choice, listed, printable, quoted
from binarycal.core.emulators import Formula

Points = Float[np.ndarray, "points inputs"]  # in the user's units

FIGURES = ["estimate", "sd", "lower", "upper"]
PREDICTED = 1024  # points between two steps of the progress that is shown
MOST_LISTED = 2048  # possible settings, for a plan
_MOVES_TARGET = (
    "Under the observed measure, new trials change the measure. Unless the simulator is right, "
    "they also move the target θ*. The uniform measure keeps it fixed."
)


class Calibration(Result):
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

    def __init__(
        self,
        fitted: Fitted,
        record: Record,
        inputs: Iterable[object] = (),
        loaded_from: PathLike | None = None,
    ) -> None:
        super().__init__(fitted, record)
        self._inputs, self._parameters = fitted.experiment.inputs, fitted.experiment.parameters
        self._sources = paths_in(inputs)  # which no output may replace
        self._loaded_from = paths_in([loaded_from])  # `save` may replace this file; `report` not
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

    def __repr__(self) -> str:
        return with_heading(self._summary_)

    def _repr_html_(self) -> str:
        return section_html(self._summary_, headed=True)

    @property
    def _summary_(self) -> Section:
        return fit_section(self._record)

    @property
    def estimate(self) -> dict[str, float | None]:
        """Each parameter's estimate. Read `warnings` before quoting it."""
        return {name: figures.estimate for name, figures in self._record.parameters.items()}

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each with a `code`, which is stable, and a `message` in plain words."""
        return [warning.shown() for warning in self._record.warnings]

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
                name = self._trials_name(None if settings.frequency else amount)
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
            >>> ten_feet = fit.predict({"distance": [10]}, curve="reality", trials=100).iloc[0]
            >>> ten_feet[["count_lower", "count", "count_upper"]].round(-1).tolist()
            [10.0, 30.0, 50.0]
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
        sections = _sections(self._fitted, answers)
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
        total, names = check_count("trials", trials, 1, MAX_COUNT), self._parameters.names
        box, wanted = self._inputs.among(self._inputs.x_columns), _wanted(parameters, names)
        places = None if settings is None or not len(box) else _possible(settings, box)
        with work.progress("Planning the trials", progress):
            fitted = to_steer_by(self._fitted)
            plan = plan_trials(fitted, total, wanted, places, self._record.settings.priors)
        table = _Explained(labelled(box, plan.settings))
        table[self._trials_name(fitted.settings.trials)] = plan.trials
        now = fitted.figures(LEVEL).sd
        sds = {
            "now": now,
            "proposed": np.minimum(plan.sd, now),
            "even": np.minimum(plan.even_sd, now),
        }
        hopeless = [name for name, no in zip(names, plan.hopeless, strict=True) if no]
        notes = [*_plan_notes(fitted, self._record, hopeless, plan.runs_first)]
        by_name = pd.DataFrame(sds, names).to_dict("index")
        table.attrs = {"sd": by_name, "undeterminable": hopeless, "notes": notes}
        if _MOVES_TARGET in notes:
            warnings.warn(_MOVES_TARGET, CalibrationWarning, stacklevel=2)
        return table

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
        results.save(check_writable(path, self._sources), self._fitted, self._record)

    def report(self, path: PathLike, *, answers: Sequence[pd.DataFrame | Study] = ()) -> None:
        """Write one self-contained HTML page to `path`: estimates, warnings, plots and settings.

        It also shows any `answers`: results of `derive`, `crossing`, `check` and `compare`.
        """
        path = check_writable(path, [*self._sources, *self._loaded_from])
        write_report(self, path, sections_of(self._fitted, answers))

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

    def _trials_name(self, given: str | Sequence[str] | None) -> str:
        """The user's name for the column of trials, or else one that is free."""
        name, taken = "trials", (*self._inputs.named.names, *self._fitted.settings.outcomes)
        while name in taken:
            name += "_"
        return given if isinstance(given, str) else name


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


def as_inference_data(
    draws: list[tuple[str, Any]], figures: dict[str, Any], groups: Sequence[Any] = ()
) -> Any:
    """Each array is by chain and draw, and then perhaps by the `groups`."""
    try:
        import arviz
    except ImportError:
        raise InputError("This needs ArviZ: install binarycal's `arviz` extra.") from None
    old, taken = arviz.__version__.startswith("0."), ["chain", "draw", *["group"] * bool(groups)]
    # ArviZ 1 keeps variables in a tree, whose paths a slash would split.
    names = [name if old else name.replace("/", "∕") for name, _ in draws]
    for index, name in enumerate(names):
        while name in taken + names[:index] + names[index + 1 :]:
            names[index] = name = f"{name}_"
    posterior = {name: values for name, (_, values) in zip(names, draws, strict=True)}
    parts: Any = {"posterior": posterior, "sample_stats": figures}
    axes: Any = {
        "dims": {name: ["group"] for name, values in posterior.items() if values.ndim > 2},
        "coords": {"group": [*groups]} if groups else None,
    }
    return arviz.from_dict(**parts, **axes) if old else arviz.from_dict(parts, **axes)


def warn_of(caveats: Iterable[Caveat | Notice], depth: int) -> None:
    """`depth` is the `stacklevel` that the caller would give."""
    for each in caveats:
        warnings.warn(f"{each.message} [{each.code}]", CalibrationWarning, stacklevel=depth + 1)


# Answers as frames, which remember what was asked so that a report or a check can take them.


class _Answer(pd.DataFrame):
    """Anything computed from it is a plain frame."""

    _section_: Section | None = None


def as_answer(table: pd.DataFrame, section: Section, depth: int) -> pd.DataFrame:
    """Its warnings are raised too, with `depth` as in `warn_of`."""
    answer = _Answer(table)
    answer._section_ = section
    answer.attrs = {"warnings": [{"code": c.code, "message": c.message} for c in section.caveats]}
    warn_of(section.caveats, depth + 1)
    return answer


def sections_of(fitted: Fitted, answers: Any) -> list[Section]:
    """To be shown."""
    return joined(_sections(fitted, answers))


def _sections(fitted: Fitted, answers: Any) -> list[Section]:
    sections = []
    for answer in answers if isinstance(answers, list | tuple) else [answers]:
        if (section := getattr(answer, "_section_", None)) is None:
            raise InputError(
                "answers takes a list of results of derive, crossing, check or compare, just as "
                f"they were returned. This {type(answer).__name__} is none of those."
            )
        # By value, since a fit is the same after saving and loading.
        alike = (f for f in section.fits if f.experiment.inputs == fitted.experiment.inputs)
        if not any(np.array_equal(each.estimate, fitted.estimate) for each in alike):
            raise InputError("One of the answers is about another fit. Ask this fit for it.")
        sections.append(section)
    return sections


# `propose_physical`: the user's request, and the plan as a table that explains itself.


class _Explained(pd.DataFrame):
    """It prints with what to expect. Anything computed from it is a plain frame."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{explanation(self)}"

    def _repr_html_(self) -> str:
        words = html.escape(explanation(self))
        return f"{super()._repr_html_() or ''}<pre {NO_MATHS}>{words}</pre>"


def explanation(table: pd.DataFrame) -> str:
    rows = [["parameter", "sd now", "after these trials", "after an even design"]]
    for name, sds in table.attrs.get("sd", {}).items():
        now, *after = map(two_digits, sds.values())
        hopeless = name in table.attrs["undeterminable"]
        rows.append([name, now, *(["not determined"] * 2 if hopeless else after)])
    return section_text(Section("Plan", rows, table.attrs.get("notes", [])))


def _wanted(given: str | Sequence[str] | None, names: list[str]) -> Bool[np.ndarray, " names"]:
    chosen = names if given is None else [given] if isinstance(given, str) else list(given)
    if not chosen or any(name not in names for name in chosen):
        raise InputError(
            f"The parameters that matter must be among {listed(names)}, not {quoted(given)}."
        )
    return np.array([name in chosen for name in names])


def _possible(settings: Source, box: Box) -> Points:
    places = np.unique(read_points(settings, box), axis=0)
    if not 0 < len(places) <= MOST_LISTED:
        raise InputError(f"Give from 1 to {MOST_LISTED:,} possible settings, not {len(places):,}.")
    for variable, values in zip(box.variables, places.T, strict=True):
        if (beyond := np.abs(variable.position(values) - 0.5) > 0.501).any():
            raise InputError(
                f"The setting {printable(variable.name)} = {values[beyond][0]:g} lies outside the "
                "fit's range. Leave it out, or calibrate with a wider range."
            )
    return places


def _plan_notes(
    fitted: Fitted, record: Record, hopeless: list[str], runs_first: bool
) -> Iterator[str]:
    settings, emulated = fitted.settings, fitted.experiment.simulated is not None
    if hopeless:
        cure = "More simulator runs may help." if emulated else "Fix a parameter from elsewhere."
        yield f"No setting can determine {listed(hopeless)}, with any number of trials. {cure}"
    if runs_first and emulated:
        yield (
            "Simulator runs are the better buy: removing the emulator's error would narrow the "
            "answer more than these trials do."
        )
    if settings.measure == "observed" and not fitted.method.trusts_simulator:
        yield _MOVES_TARGET
    if len(record.modes) > 1:
        yield "The plan serves every mode. The SDs to expect hold once one mode is left."
    if settings.cluster is not None:
        yield (
            "The SDs are rough, and assume that the trials come from new values of "
            f"{quoted(settings.cluster)}, with as many in each as so far."
        )
    elif record.data.physical.dispersion > 1:
        yield "The SDs allow for overdispersion, if the trials come in rows as large as so far."
