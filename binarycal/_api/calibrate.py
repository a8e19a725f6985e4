"""`calibrate`: from tables to a result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from binarycal._api.calibration import Calibration
from binarycal._api.reuse import calibrate_again, earlier_result
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.pipeline import fit_experiment
from binarycal._inference.choices import DRAWS, Rank
from binarycal._inference.emulator import Formula
from binarycal._inference.tuning import Tuning
from binarycal._problem.experiment import read_experiment
from binarycal._problem.options import Options
from binarycal._problem.ranges import RangeSpec
from binarycal._tables.table import Source
from binarycal._verdicts.assessment import assess


def calibrate(
    physical: Source,
    simulated: Source | Formula,
    *,
    outcome: str | Sequence[str],
    controls: RangeSpec,
    parameters: RangeSpec,
    trials: str | Sequence[str] | None = None,
    failures: str | Sequence[str] | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    constraint: Callable[..., Any] | str | None = None,
    deterministic: bool = False,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    tuning: Tuning | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    rank: Rank = "auto",
    emulator: str = "auto",
    dtype: Any = "float64",
    progress: bool = True,
    success: object = None,
    drop_missing: bool = False,
    sheet: str | int | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Calibration:
    """Find the parameters that bring a simulator's probabilities nearest to the real ones.

    Args:
        physical: the real observations: a path, a DataFrame or a dict of arrays; a list of
            those; or a pattern such as "tanks/*.csv".
        simulated: a table of the simulator's runs, in any of those forms. Or a function
            p(x, theta) that gives the probability; `x` and `theta` are 1-D arrays, in the order
            named and in your units. Or an earlier result, or its saved file, whose emulator is
            used again if the ranges are the same, and whose runs are if they are not.
        outcome: the column of outcomes, or of successes where rows are grouped. With a list, all
            share the parameters, and a function gives a probability for each.
        controls: the inputs that are known in each real trial, if any. Give their names, or a
            dict from name to `(low, high)`, `(low, high, "log")`, `(low, high, "integer")` or
            `Levels`. A range that is left out comes from the data, and a column of words is a
            category.
        parameters: the inputs to be estimated, in the same forms but without categories. A single
            number holds one fixed.
        trials: the column of trials, or of exposure for counts. A table without it has one a row.
        failures: the column of failures, in place of `trials`.
        frequency: the column that counts identical rows of one trial, in place of `trials`.
        cluster: the column of the litter, subject or batch, within which physical rows may
            depend on each other. The estimate is then that of the population's average curve.
        constraint: true where the parameters are possible: a JAX function of theta, or a text
            such as "fast + slow <= 1".
        deterministic: whether the runs hold exact probabilities, in the outcome's column.
        method: "bayes", "likelihood" (if the simulator can be trusted) or "paper".
        measure: how the distance weighs the controls: "uniform" or "observed".
        family: "binomial", or "poisson" for counts.
        priors: from a parameter's name to a NumPyro distribution, which is cut off at its range.
        tuning: grids or fixed hyperparameters, for the paper's method.
        seed: the same seed gives the same result.
        draws: how many posterior draws, at least.
        rank: "auto", "exact", or the number of centres of the low-rank solver.
        emulator: "gp" is a stationary GP, and "network" one whose kernel a network learns. "auto"
            takes the network for over 6,912 distinct runs.
        dtype: "float64" or "float32": the precision of the whole fit, whatever JAX's own
            setting is. Predictions and plans are always in float64.
        progress: whether slow stages say so, on standard error.
        success: the outcome that counts as a success, for labels other than 0/1 or yes/no.
        drop_missing: leave out rows with a gap in a column that is used.
        sheet: a workbook's sheet, or a pair for (physical, simulated).
        decimal: "." or ",", where a file leaves it open.
        encoding: that of text files, where a file leaves it open.

    Returns:
        A `Calibration`: estimates of θ* = argmin ∫ (η(x) − p(x, θ))² dμ(x), where η is the real
        probability and μ the measure, with their intervals, warnings and predictions.

    Raises:
        InputError: the input cannot be used. Doubts about a result are `CalibrationWarning`s.

    Examples:
        Real putts (Berry 1996), against simulated ones whose aim is off by `sigma` degrees:

        >>> import numpy as np
        >>> putts = {
        ...     "feet": [2, 5, 8, 11, 14, 17, 20],
        ...     "tries": [1443, 353, 240, 237, 174, 195, 152],
        ...     "holed": [1346, 208, 111, 75, 54, 31, 24],
        ... }
        >>> runs = bc.design({"feet": (2, 20), "sigma": (0.5, 4)}, 500, replicates=100)
        >>> aim = np.random.default_rng(0).normal(0, np.radians(runs.sigma))
        >>> runs["holed"] = abs(aim) < np.arcsin(0.107 / runs.feet)
        >>> fit = bc.calibrate(
        ...     putts, runs, outcome="holed", trials="tries",
        ...     controls=["feet"], parameters={"sigma": (0.5, 4)},
        ... )
        >>> 1.2 < fit.estimate["sigma"] < 1.6
        True
    """
    options = Options.among(locals())
    if simulated is None:
        raise InputError("simulated is None. Give a table of runs, or a function p(x, theta).")
    if earlier := earlier_result(simulated):
        found = calibrate_again(physical, *earlier, options)
        return announced(Calibration(*found, (physical, simulated)))
    function = simulated if callable(simulated) else None
    experiment = read_experiment(physical, None if function else simulated, options)
    fitted, diagnosis = fit_experiment(experiment, options, function)
    return announced(Calibration(fitted, assess(fitted, diagnosis), (physical, simulated)))


def announced(fit: Calibration) -> Calibration:
    for warning in fit.warnings:
        warnings.warn(f"{warning['message']} [{warning['code']}]", CalibrationWarning, stacklevel=3)
    return fit
