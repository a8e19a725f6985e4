"""A fit's runs and predictions, as frames under the user's names."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._fitting import predictions
from binarycal._fitting.fitted import Fitted
from binarycal._problem.experiment import read_points
from binarycal._problem.inputs import Inputs, labelled
from binarycal._problem.options import Settings
from binarycal._problem.variables import Fixed
from binarycal._tables.rows import Rows, setting_numbers
from binarycal._tables.table import Source
from binarycal._text import quoted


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
