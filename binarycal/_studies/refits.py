"""A fit's own experiment, simulated at a known truth and calibrated again."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._answers.question import Means, plausible, require_estimate
from binarycal._errors import InputError
from binarycal._fitting import padding
from binarycal._fitting.estimates import estimates_from
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.model import method_of
from binarycal._fitting.predictions import physical_band
from binarycal._inference import engine
from binarycal._inference.emulator import FittedSurface
from binarycal._inference.methods import Method
from binarycal._inference.prior import Prior
from binarycal._inference.simulators import Simulator
from binarycal._inference.sizes import padded_size
from binarycal._inference.surfaces import Observations, Runs
from binarycal._problem.experiment import Experiment
from binarycal._runtime.compiling import compiled, key_from
from binarycal._studies.chunks import each_lane, over_devices
from binarycal._studies.resampling import Resampler, within_clusters
from binarycal._verdicts.record import Record


class Trial(NamedTuple):
    """One replicate, before it is fitted."""

    theta: Float[np.ndarray, " parameters"]  # the truth, on the unit cube
    means: Means  # the true simulator
    experiment: Experiment
    key: np.ndarray  # for the fit


class Refitter:
    """With the fit's own design, options, priors and constraint."""

    def __init__(self, fitted: Fitted, record: Record) -> None:
        _require_whole(fitted, record)
        experiment, settings = fitted.experiment, fitted.settings
        self._fitted, self._truths = fitted, plausible(fitted)
        self._method = method_of(experiment, settings, fitted.tuning)
        self._prior = Prior(fitted.domain(settings.dtype), fitted.marginals)
        rows, runs, size = experiment.physical, experiment.simulated, record.data.simulated
        self._simulator = None if runs else fitted.simulator.on_cube(settings.dtype)
        correlation = 0.0
        if rows.clusters is not None:
            smooth = physical_band(fitted, rows.inputs, 0.5)[0]
            correlation = within_clusters(rows.clusters, smooth, settings.family)
        dispersion = record.data.physical.dispersion
        self._physical = Resampler(rows, settings.family, dispersion, correlation)
        self._runs = None
        if runs and size:
            exact = settings.deterministic
            self._runs = Resampler(runs, settings.family, size.dispersion, exact=exact)

    def trial(self, seed: int, index: int) -> Trial:
        """It depends on the seed and the index alone."""
        rng, experiment = np.random.default_rng([seed, index]), self._fitted.experiment
        theta = self._truths[rng.integers(len(self._truths))]
        means = functools.partial(_true_means, self._fitted, key_from(seed, 2 * index))
        x, runs = experiment.physical.inputs, experiment.simulated
        points = np.hstack([x, np.tile(experiment.parameters.from_unit(theta), (len(x), 1))])
        values = means(np.vstack([points, runs.inputs]) if runs else points)
        experiment = replace(
            experiment,
            physical=self._physical(rng, values[: len(x)]),
            simulated=self._runs(rng, values[len(x) :]) if self._runs else None,
        )
        return Trial(theta, means, experiment, key_from(seed, 2 * index + 1))

    def refit(self, trials: list[Trial]) -> list[Fitted | None]:
        """All in one program. None stands for a fit that failed."""
        unit, settings = self._fitted.unit, self._fitted.settings
        lanes = [
            (
                each.key,
                padding.observations(each.experiment, unit),
                self._runs and padding.runs(each.experiment, unit, settings.deterministic),
            )
            for each in trials
        ]
        keys, physical, runs = jax.tree.map(lambda *parts: np.stack(parts), *lanes)
        batch = _fit(
            keys, physical, runs, self._simulator, self._method, self._prior, dtype=settings.dtype
        )
        return [*map(self._as_fitted, trials, each_lane(batch, len(trials)))]

    def _as_fitted(self, trial: Trial, found: engine.Fit) -> Fitted | None:
        fitted, experiment = self._fitted, trial.experiment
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


def _require_whole(fitted: Fitted, record: Record) -> None:
    require_estimate(fitted)
    if not len(plausible(fitted)):
        raise InputError(
            "This fit has no interval, so there is none to check. Calibrate with method 'bayes'."
        )
    again = "Calibrate again, and check that result"
    if record.settings.priors and fitted.marginals is None:
        raise InputError(f"A saved file holds only a description of its priors. {again} in Python.")
    pairs = (
        (fitted.experiment.physical, record.data.physical),
        (fitted.experiment.simulated, record.data.simulated),
    )
    for rows, size in pairs:
        if rows and size and size.dispersion > 1 and rows.scatter is None and not rows.clusters:
            raise InputError(
                "This fit's rows are overdispersed, and its file is from a release that did not "
                f"keep how their replicates scatter. {again}."
            )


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
        found = engine.fit(key, physical, simulated, method, prior)
        # What is not returned is not computed, and these minima are a search of their own.
        solution = found.solution._replace(minima=None)  # type: ignore[arg-type]
        return found._replace(simulator=None, solution=solution)  # type: ignore[arg-type]

    return over_devices(one, keys, physical, runs)
