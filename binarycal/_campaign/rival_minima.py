"""Settle rival minima with fresh runs of the simulator itself, leaving the emulator out."""

import warnings
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._campaign.runner import Runner, check_exposure, run_all, runnable
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.simulators import table_settings
from binarycal._inference.methods import Criterion
from binarycal._inference.targets import Targets
from binarycal._limits import MAX_RUNS, check_count, check_seed
from binarycal._text import printable
from binarycal._verdicts.record import Record

LEAST_REPEATS = 4  # at each node: the square of p needs two, and its variance more
Outcomes = Float[np.ndarray, "rivals nodes repeats"]


def compare(
    fitted: Fitted,
    record: Record,
    simulator: Runner,
    runs: int,
    exposure: float | None,
    seed: int,
    executor: Any,
) -> pd.DataFrame:
    runner = runnable(simulator, fitted.experiment.inputs)
    exposure = check_exposure(exposure, fitted.settings)
    runs, seed = check_count("runs", runs, 1, MAX_RUNS), check_seed(seed)
    found = record.modes if len(record.modes) > 1 else record.minima[:4]
    rivals = pd.DataFrame([rival.parameters for rival in found])
    experiment, observed = fitted.experiment, fitted.settings.measure == "observed"
    targets: Any = fitted.losses(Criterion(fitted.method.measure)).targets
    used = targets.weights > 0
    x = table_settings(experiment, observed).at(experiment.controls, targets.nodes)[used]
    if runs < LEAST_REPEATS * len(x):
        raise InputError(f"runs must be at least {LEAST_REPEATS * len(x)} to cover the controls.")

    outcomes = np.full((len(rivals), len(x), runs // len(x)), np.nan)
    theta = rivals.to_numpy()
    inputs, places = experiment.inputs, list(np.ndindex(outcomes.shape))
    points = {i: np.hstack(inputs.arguments(x[j], theta[k])) for i, (k, j, _) in enumerate(places)}
    which = x[:, -1].astype(int) * (inputs.outcomes > 1)
    errors = []
    for ended in run_all(
        runner, points, len(inputs.x_columns), fitted.settings, (seed, 2), executor
    ):
        ((number, outcome),) = ended.items()
        if outcome.value is not None:
            outcomes.flat[number] = outcome.value[which[places[number][1]]]
        else:
            errors.append(printable(outcome.error))
    if errors:
        message = f"{len(errors):,} of {outcomes.size:,} runs failed; the first {errors[0]}."
        if np.isfinite(outcomes).sum(axis=2).min() < 3:
            raise InputError(f"{message} Too few are left to compare: mend the simulator.")
        warnings.warn(f"{message} They were left out.", CalibrationWarning, stacklevel=3)

    square, error = _squared_distances(outcomes / (exposure * fitted.unit), targets, used)
    best = square.argmin()
    excess, error = fitted.unit**2 * (square - square[best]), fitted.unit**2 * error[best]
    table = pd.DataFrame(
        {
            "l2_distance": fitted.unit * np.sqrt(square.clip(0)),
            "excess": excess,
            "excess_sd": error,
            "ruled_out": excess > NormalDist().inv_cdf((1 + LEVEL) / 2) * error,
        }
    )
    return pd.concat([rivals, table], axis=1).iloc[np.argsort(square)].reset_index(drop=True)


def _squared_distances(
    outcomes: Outcomes, targets: Targets, used: np.ndarray
) -> tuple[Float[np.ndarray, " rivals"], Float[np.ndarray, "rivals rivals"]]:
    """Each rival's squared distance, free of the bias from noise, and the SD of each difference."""
    weights, values, smoothed = (
        a[used] for a in (targets.weights, targets.values, targets.smoothed)
    )
    repeats = np.isfinite(outcomes).sum(axis=2)
    mean, noise = np.nanmean(outcomes, axis=2), np.nanvar(outcomes, axis=2, ddof=1) / repeats
    square = ((mean - values) ** 2 - noise - (values - smoothed) ** 2) @ weights
    from_runs = 4 * ((mean - values) ** 2 * noise) @ weights**2
    gaps = mean[:, None] - mean
    from_data = 4 * np.sum(gaps @ targets.noise[np.ix_(used, used)] * gaps, axis=-1)
    variance = from_runs[:, None] + from_runs + from_data
    return square, np.sqrt(variance * (1 - np.eye(len(square))))
