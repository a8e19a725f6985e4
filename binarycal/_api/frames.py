"""A fit's runs and predictions, as frames under the user's names."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting import predictions
from binarycal._fitting.fitted import Fitted
from binarycal._problem.experiment import read_points
from binarycal._problem.inputs import Inputs, labelled
from binarycal._problem.options import Settings
from binarycal._problem.variables import Fixed, Variable
from binarycal._tables.rows import Rows, setting_numbers
from binarycal._tables.table import Source
from binarycal._text import quoted

FAR = 0.5  # of the span of the data, on the input's own scale


def prediction_table(fitted: Fitted, points: Source, level: float) -> pd.DataFrame:
    inputs, controls = fitted.experiment.inputs, len(fitted.experiment.controls)
    x_box, theta_box = inputs.among(inputs.x_columns), inputs.among(inputs.theta_columns)
    named = read_points(points, x_box, theta_box)
    calibrated = named.shape[1] == len(x_box)
    if calibrated:
        named = np.hstack([named, theta_box.place(np.zeros((len(named), len(theta_box))))])
    x, theta = np.hsplit(inputs.points(named).reshape(-1, len(inputs.box)), [controls])
    for variable, values in zip(inputs.controls.variables, x.T, strict=True):
        if isinstance(variable, Fixed) and not np.allclose(values, variable.value):
            raise InputError(
                f"This fit holds {quoted(variable.name)} at {variable.value:g}. Leave its "
                "column out."
            )
    _warn_if_far(fitted, x, None if calibrated else theta)
    if calibrated:
        simulator = predictions.calibrated_band(fitted, x, level)
    else:
        simulator = predictions.simulator_band(fitted, x, theta, level)
    bands = np.vstack([predictions.physical_band(fitted, x, level), simulator])
    names = [f"{s}{end}" for s in ("physical", "simulator") for end in ("", "_lower", "_upper")]
    index = points.index if isinstance(points, pd.DataFrame) else pd.RangeIndex(len(named))
    table = pd.DataFrame(
        bands.T,
        index=index.repeat(inputs.outcomes) if inputs.outcomes > 1 else index,
        columns=names,
    )
    if inputs.outcomes > 1:
        table.insert(0, "outcome", fitted.settings.outcomes * len(named))
    return table


def _warn_if_far(
    fitted: Fitted,
    x: Float[np.ndarray, "points controls"],
    theta: Float[np.ndarray, "points parameters"] | None,
) -> None:
    experiment = fitted.experiment
    pairs = zip(experiment.controls.variables, x.T, experiment.physical.inputs.T, strict=True)
    if far := next(filter(None, (_far_value(*each) for each in pairs)), None):
        emulated = fitted.emulator is not None
        guesses = "physical curve and the emulator" if emulated else "physical curve"
        warnings.warn(
            f"{far} in the observations. There the {guesses} can only guess, and the bands may "
            "not hold. [outside_range]",
            CalibrationWarning,
            stacklevel=4,
        )
    if theta is not None and fitted.emulator is not None:
        box, runs = experiment.parameters, experiment.simulated
        seen = box.place(np.outer([0, 1], np.ones(len(box)))) if runs is None else runs.inputs
        pairs = zip(box.variables, theta.T, seen.T[-len(box) :], strict=True)
        if far := next(filter(None, (_far_value(*each) for each in pairs)), None):
            warnings.warn(
                f"{far} in the simulator's runs. There the emulator can only guess, and its band "
                "may not hold. [outside_simulated]",
                CalibrationWarning,
                stacklevel=4,
            )


def _far_value(
    variable: Variable, asked: Float[np.ndarray, " points"], seen: Float[np.ndarray, " rows"]
) -> str | None:
    """Words for the value that lies furthest beyond those `seen`, if that is far."""
    if not (variable.varies and variable.is_ordered):
        return None
    known, wanted = variable.position(seen), variable.position(asked)
    beyond = np.maximum(known.min() - wanted, wanted - known.max())
    if not beyond.max() > FAR * (np.ptp(known) or 1):
        return None
    return (
        f"{quoted(variable.name)} = {variable.text(asked[beyond.argmax()])} is far beyond the "
        f"range of {variable.text(seen.min())} to {variable.text(seen.max())}"
    )


def runs_table(rows: Rows, inputs: Inputs, settings: Settings) -> pd.DataFrame:
    """A row for each distinct setting."""
    which = rows.inputs[:, len(inputs.controls) - 1].astype(int) * (inputs.outcomes > 1)
    named = rows.inputs[:, inputs.x_columns + inputs.theta_columns]
    setting = setting_numbers(named)
    table = labelled(inputs.named, named[np.unique(setting, return_index=True)[1]])
    counts = np.full((2, inputs.outcomes, len(table)), np.nan)
    counts[:, which, setting] = rows.outcomes, rows.trials
    for outcome, amount, y, n in zip(settings.outcomes, settings.amounts, *counts, strict=True):
        if settings.deterministic:
            table[outcome] = y / n
            continue
        amount = trials_name(None if settings.frequency else amount, inputs, settings)
        table[outcome] = y
        table[amount] = table.get(amount, pd.Series(np.nan, table.index)).fillna(
            pd.Series(n - y if settings.failures else n)
        )
    return table


def trials_name(given: str | Sequence[str] | None, inputs: Inputs, settings: Settings) -> str:
    """The user's name for the column of trials, or else one that is free."""
    if isinstance(given, str):
        return given
    name = "trials"
    while name in (*inputs.named.names, *settings.outcomes):
        name += "_"
    return name
