"""`calibrate`: from tables to a result."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from binarycal._errors import CalibrationWarning, InputError
from binarycal._inference.emulator import Simulator
from binarycal._inference.nodes import MEASURES
from binarycal._inference.paper import Tuning
from binarycal._inference.posterior import DRAWS
from binarycal._inference.sizes import Rank
from binarycal._tables.experiment import Experiment, read_experiment
from binarycal._tables.limits import (
    MAX_DRAWS,
    MAX_EXACT_ROWS,
    MAX_RANK,
    check_count,
    check_seed,
    check_size,
)
from binarycal._tables.names import check_choice, option, quoted
from binarycal._tables.ranges import RangeSpec
from binarycal._tables.table import Source
from binarycal._workflows.fitted import Settings
from binarycal._workflows.fitting import fit_experiment
from binarycal._workflows.result import Calibration
from binarycal._workflows.runtime import check_dtype
from binarycal._workflows.units import check_function

METHODS = ("bayes", "likelihood", "paper")


def calibrate(
    physical: Source,
    simulated: Source | Simulator,
    *,
    outcome: str,
    controls: RangeSpec,
    parameters: RangeSpec,
    trials: str | None = None,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    tuning: Tuning | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    rank: Rank = "auto",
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
        physical: the real observations: a path, a DataFrame or a dict of arrays.
        simulated: the simulator's runs in the same forms, or a JAX function p(x, theta) of two
            1-D arrays, in the order named and in the user's units.
        outcome: the column of outcomes, or of successes where rows are grouped.
        controls: names, or a dict from name to `(low, high)` or `(low, high, "log")`.
        parameters: the same. A range that is left out comes from the data.
        trials: the column of trials, or of exposure for counts. A table without it has one a row.
        method: "bayes", "likelihood" (if the simulator can be trusted) or "paper".
        measure: how the distance weighs the controls: "uniform" or "observed".
        family: "binomial", or "poisson" for counts.
        priors: from a parameter's name to a NumPyro distribution, which is cut off at its range.
        tuning: grids or fixed hyperparameters, for the paper's method.
        seed: the same seed gives the same result.
        draws: how many posterior draws, at least.
        rank: "auto", "exact", or the number of centres of the low-rank solver.
        dtype: "float64" or "float32", whatever JAX's own setting is.
        progress: whether slow stages say so, on standard error.
        success: the outcome that counts as a success, for labels other than 0/1 or yes/no.
        drop_missing: leave out rows with a gap in a column that is used.
        sheet: a workbook's sheet, or a pair for (physical, simulated).
        decimal: "." or ",", where a file leaves it open.
        encoding: that of text files, where a file leaves it open.

    Raises:
        InputError: the input cannot be used. Doubts about a result are `CalibrationWarning`s.
    """
    settings = check_settings(method, measure, family, outcome, trials, seed, draws, rank, dtype)
    if simulated is None:
        raise InputError("simulated is None. Give a table of runs, or a function p(x, theta).")
    function = simulated if callable(simulated) else None
    experiment = read_experiment(
        physical,
        None if function else simulated,
        outcome=outcome,
        trials=trials,
        controls=controls,
        parameters=parameters,
        family=family,
        success=success,
        drop_missing=drop_missing,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    check_method_options(experiment, method, priors, tuning)
    check_tables(experiment, settings)
    if function:
        check_function(function, experiment.controls, experiment.parameters, family)
    fitted, record = fit_experiment(experiment, settings, function, priors, tuning, progress)
    return announced(Calibration(fitted, record, inputs=(physical, simulated)))


def announced(fit: Calibration) -> Calibration:
    for warning in fit.warnings:
        warnings.warn(f"{warning['message']} [{warning['code']}]", CalibrationWarning, stacklevel=3)
    return fit


def check_settings(
    method: str,
    measure: str,
    family: str,
    outcome: str,
    trials: str | None,
    seed: int,
    draws: int = DRAWS,
    rank: Rank = "auto",
    dtype: Any = "float64",
) -> Settings:
    check_choice("method", method, METHODS)
    check_choice("measure", measure, MEASURES)
    if isinstance(rank, str):
        check_choice("rank", rank, ("auto", "exact"))
    else:
        rank = check_count("rank", rank, 2, MAX_RANK)
    seed = check_seed(seed)
    draws = check_count("draws", draws, 100, MAX_DRAWS)
    return Settings(method, measure, family, outcome, trials, seed, draws, rank, check_dtype(dtype))


def check_method_options(
    experiment: Experiment, method: str, priors: object, tuning: Tuning | None
) -> None:
    if method == "paper" and priors:
        raise InputError("The paper's method takes no priors. Leave them out, or use 'bayes'.")
    if tuning is None:
        return
    if method != "paper" or not isinstance(tuning, Tuning):
        raise InputError("tuning takes a binarycal.Tuning, and only with method='paper'.")
    check_count("folds", tuning.folds, 2, 100)
    controls, inputs = len(experiment.controls), len(experiment.controls + experiment.parameters)
    widths = {"physical_lengthscale": controls, "penalty": None, "emulator_lengthscale": inputs}
    for name, width in widths.items():
        grid = np.asarray(1.0 if getattr(tuning, name) is None else getattr(tuning, name), float)
        if not (grid.size and np.isfinite(grid).all() and (grid > 0).all()):
            raise InputError(f"The {name} in tuning must be a positive number, or a list of them.")
        if grid.shape[1:] not in ((), (width,)):
            each = f", or {width} (one an input)" if width else ""
            raise InputError(f"Each {name} in tuning's grid must be one number{each}.")


def check_tables(experiment: Experiment, settings: Settings) -> None:
    """Refuse tables that no method can learn from, or that the exact solver cannot hold."""
    for name, rows in (("physical", experiment.physical), ("simulated", experiment.simulated)):
        if rows is None:
            continue
        if settings.rank == "exact":
            cure = f"Leave out {option('rank')}."
            check_size(
                f"The {name} table",
                len(rows.trials),
                MAX_EXACT_ROWS,
                "rows for the exact solver",
                cure,
            )
        none = not rows.outcomes.any()
        if none or (settings.family == "binomial" and (rows.outcomes == rows.trials).all()):
            raise InputError(
                f"{'No' if none else 'Every'} trial in the {name} table is a success, so there is "
                f"no surface to fit. Check the column {quoted(settings.outcome)}, or add settings "
                "at which the outcome differs."
            )
