"""Does the user's function jump between the values at which a control was observed?"""

import numpy as np
from jaxtyping import Float

from binarycal._problem.function import Function, Points

GAPS = 6  # between neighbouring observed values, that are searched in each control
THETAS = 3
PARTS, ROUNDS = 8, 8  # each round keeps the part of a gap across which the function changes most
# A jump is a step of this size that those rounds do not shrink. A solver's steps are smaller, or
# are a smaller share of the change across the whole gap.
LEAST_JUMP, LEAST_SHARE = 1e-3, 0.25


def jumping_controls(function: Function, settings: Points, theta: Points, unit: float) -> list[str]:
    """Those in which it jumps at one place for several θ. A threshold that θ moves is no fault."""
    variables, theta = function.inputs.controls.variables, theta[:THETAS]
    gaps = [
        (column, *ends)
        for column, variable in enumerate(variables)
        if variable.varies and not variable.step
        for ends in _gaps(settings, column, variable.log)
    ]
    if not gaps:
        return []
    columns, low, high = map(np.array, zip(*gaps, strict=True))
    each, shares, changes = np.arange(len(gaps)), np.linspace(0, 1, PARTS + 1)[:, None], []
    for number in range(ROUNDS):
        x = low[:, None] + shares * (high - low)[:, None]
        x[:, -1] = high
        pairs = (
            np.repeat(x.reshape(-1, x.shape[2]), len(theta), 0),
            np.tile(theta, (x[..., 0].size, 1)),
        )
        heights = function(*pairs).reshape(len(gaps), PARTS + 1, len(theta)) / unit
        steps = np.abs(np.diff(heights, axis=1))
        steepest = steps.sum(axis=2).argmax(axis=1)
        low, high = x[each, steepest], x[each, steepest + 1]
        changes += [np.abs(heights[:, -1] - heights[:, 0])] * (number == 0) + [
            steps[each, steepest]
        ]
        if changes[-1].max() < LEAST_JUMP:
            return []
    whole, halfway, left = changes[0], changes[ROUNDS // 2], changes[-1]
    jumps = (left > LEAST_JUMP) & (left > halfway / 2) & (left > LEAST_SHARE * whole)
    return [variables[column].name for column in np.unique(columns[jumps.sum(axis=1) > 1])]


def _gaps(settings: Points, column: int, log: bool) -> list[Float[np.ndarray, "2 controls"]]:
    """Pairs of points that differ only in `column`, by a step between observed values."""
    values, rows = np.unique(settings[:, column], return_index=True)
    if log:  # nothing lies between 0 and the rest
        values, rows = values[values > 0], rows[values > 0]
    chosen = np.unique(
        np.linspace(0, len(values) - 2, GAPS * (len(values) > 1)).round().astype(int)
    )
    own = np.arange(settings.shape[1]) == column
    return [np.where(own, values[i : i + 2, None], settings[rows[i]]) for i in chosen]
