"""The result of a calibration."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._answers.crossing import read_crossings
from binarycal._answers.derived import Derived
from binarycal._api.answers import answered, questions_of, sections_of
from binarycal._api.frames import prediction_table, runs_table
from binarycal._api.plans import physical_plan
from binarycal._campaign.proposals import propose
from binarycal._campaign.rival_minima import compare
from binarycal._display import summary
from binarycal._display.report import summary_html, write_report
from binarycal._errors import InputError
from binarycal._fitting import predictions
from binarycal._fitting.exports import LogTerm, emulator_function
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.sensitivity import sobol_table
from binarycal._inference.emulator import Formula
from binarycal._limits import check_level, check_seed
from binarycal._problem.experiment import read_points
from binarycal._problem.inputs import labelled
from binarycal._storage import results
from binarycal._storage.writing import check_writable
from binarycal._studies.check import check
from binarycal._studies.study import Study
from binarycal._tables.files import PathLike
from binarycal._tables.sources import paths_in
from binarycal._tables.table import Source
from binarycal._verdicts.record import Record, to_json
from binarycal._verdicts.result import Result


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
        self._layout, self._parameters = fitted.experiment.inputs, fitted.experiment.parameters
        self._inputs = paths_in(inputs)
        self._loaded_from = paths_in([loaded_from])  # `save` may replace this file; `report` not

    def to_dict(self) -> dict[str, Any]:
        """All the figures, as strict JSON: None stands where one does not exist."""
        return to_json(self._record)

    def __repr__(self) -> str:
        return summary.as_text(self._record)

    def _repr_html_(self) -> str:
        return summary_html(self._record)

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
        rows = self._fitted.experiment.simulated
        return None if rows is None else runs_table(rows, self._layout, self._fitted.settings)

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

    def predict(self, points: Source, level: float = LEVEL) -> pd.DataFrame:
        """A frame of both surfaces at the controls in the table `points`, with bands at `level`.

        The columns are `physical` and `simulator`, each also with `_lower` and `_upper`. The
        simulator is the calibrated one, unless `points` has columns for the parameters. With
        several outcomes, each point has a row for each, which the column `outcome` names.
        """
        return prediction_table(self._fitted, points, check_level(level))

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
        index = pd.Index([question.label])
        return answered(self._fitted, self._record, [question], index, check_level(level))

    def crossing(
        self,
        control: str,
        probability: float | Sequence[float],
        *,
        at: Mapping[str, Any] | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Where the calibrated simulator reaches a probability, with the emulator's error.

        Args:
            control: the one to follow, over its range.
            probability: one or several; for counts, rates.
            at: a value for each other control. With several outcomes, "outcome" names one.
            level: that of the intervals.

        Returns:
            A frame like that of `derive`, with a row for each probability. A figure that lies
            beyond the range is NaN. Of several crossings it gives the first. Both are warned of.

        Examples:
            >>> feet = bc.example("putting").crossing("distance", [0.8, 0.5])
            >>> feet.estimate.round().tolist()
            [3.0, 6.0]
        """
        questions = read_crossings(self._fitted, control, probability, at)
        name = self._fitted.settings.outcome_family.quantity
        index = pd.Index([question.level for question in questions], name=name)
        return answered(self._fitted, self._record, questions, index, check_level(level))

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
        questions = questions_of(self._fitted, answers)
        return check(self._fitted, self._record, questions, replicates, seed, progress)

    def distance(self, points: Source) -> Float[np.ndarray, " points"]:
        """The L2 distance, √∫ (η − p)² dμ, at each row of the table `points` of parameters."""
        unit = self._parameters.to_unit(read_points(points, self._parameters))
        return predictions.distances(self._fitted, unit)

    def sensitivity(self, *, seed: int = 0) -> pd.DataFrame:
        """A frame of each input's first-order and total Sobol index, with 95% intervals.

        They are the shares of the variance of p that it explains alone, and with its interactions.
        The `seed` randomises the points.
        """
        return sobol_table(self._fitted, check_seed(seed))

    def emulator(self, key: PRNGKeyArray | None = None) -> Formula:
        """The emulator as a JAX function p(x, theta); with a key, one of its posterior draws."""
        return emulator_function(self._fitted, key)

    def log_term(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        """The data's term in the log posterior at `theta`, as a JAX function: for `numpyro.factor`.

        It holds no prior, and is −∞ outside the ranges.
        """
        return self._log_term(theta)

    def to_arviz(self) -> Any:
        """The draws, by chain, as ArviZ's inference data.

        ArviZ keeps the names `chain` and `draw` for itself, so such a parameter gains a last `_`.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ: install binarycal's `arviz` extra.") from None
        draws = np.moveaxis(self._parameters.from_unit(self._fitted.with_posterior().draws), -1, 0)
        old = arviz.__version__.startswith("0.")
        # ArviZ 1 keeps variables in a tree, whose paths a slash would split.
        names = [name if old else name.replace("/", "∕") for name in self._parameters.names]
        for index, name in enumerate(names):
            while name in ("chain", "draw") or name in names[:index] + names[index + 1 :]:
                names[index] = name = f"{name}_"
        groups: Any = {
            "posterior": dict(zip(names, draws, strict=True)),
            "sample_stats": {"lp": self._fitted.log_density},
        }
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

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
        return labelled(self._layout.named, propose(self._fitted, n, seed))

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
        return physical_plan(self._fitted, self._record, trials, parameters, settings, progress)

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
        return compare(self._fitted, self._record, simulator, runs, exposure, seed, executor)

    def save(self, path: PathLike) -> None:
        """Write all that `load` needs to `path`. An older file stays whole until this one is."""
        results.save(check_writable(path, self._inputs), self._fitted, self._record)

    def report(self, path: PathLike, *, answers: Sequence[pd.DataFrame | Study] = ()) -> None:
        """Write one self-contained HTML page to `path`: estimates, warnings, plots and settings.

        It also shows any `answers`: results of `derive`, `crossing`, `check` and `compare`.
        """
        path = check_writable(path, [*self._inputs, *self._loaded_from])
        write_report(self, path, sections_of(self._fitted, answers))

    @functools.cached_property
    def _log_term(self) -> LogTerm:
        return LogTerm(self._fitted.with_posterior())


def load(
    path: PathLike,
    *,
    simulator: Formula | None = None,
    constraint: Callable[..., Any] | None = None,
) -> Calibration:
    """Open a saved result.

    Args:
        path: a file from `Calibration.save`.
        simulator: the function of a fit that was made from one, which it needs to predict or
            plot.
        constraint: likewise the fit's constraint, if that was a function.

    Returns:
        The `Calibration`.

    Examples:
        >>> fit = bc.example("putting")
        >>> fit.save("putting.bcal")
        >>> bc.load("putting.bcal").estimate == fit.estimate
        True
    """
    return Calibration(*results.load(path, simulator, constraint), loaded_from=path)
