"""Does the user's function jump between the values at which a control was observed?"""

import numpy as np

from binarycal._problem.function import Direct, Points, Values

GAPS = 6  # between neighbouring observed values, that are searched in each control
THETAS = 3
HALVINGS = 24
# A jump is a step of this size that those halvings do not shrink. A solver's steps are smaller, or
# are a smaller share of the change across the whole gap.
LEAST_JUMP, LEAST_SHARE = 1e-3, 0.25


def jumping_controls(exact: Direct, theta: Points) -> list[str]:
    """Those in which it jumps at one place for several θ. A threshold that θ moves is no fault."""
    controls = enumerate(exact.function.inputs.controls.variables)
    return [
        v.name for i, v in controls if v.varies and not v.step and _jumps(exact, i, theta[:THETAS])
    ]


def _jumps(exact: Direct, column: int, theta: Points) -> bool:
    values, rows = np.unique(exact.settings[:, column], return_index=True)
    if exact.function.inputs.controls.variables[column].log:  # nothing lies between 0 and the rest
        values, rows = values[values > 0], rows[values > 0]
    if len(values) < 2:
        return False
    gaps = np.unique(np.linspace(0, len(values) - 2, GAPS).round().astype(int))
    x, ends = exact.settings[rows[gaps]], np.array([values[gaps], values[gaps + 1]])

    def at(places: Values) -> Points:
        x[:, column] = places
        return exact.table(x, theta)

    heights = np.array([at(ends[0]), at(ends[1])])
    whole = np.abs(heights[1] - heights[0])
    for halving in range(HALVINGS):
        if halving == HALVINGS // 2:  # by here, only a jump has not shrunk
            halfway = np.abs(heights[1] - heights[0])
            if halfway.max() < LEAST_JUMP:
                return False
        middle = ends.mean(axis=0)
        height = at(middle)
        left, right = np.abs(heights - height).sum(axis=1)
        replaced = np.array([left < right, left >= right])
        ends, heights = (
            np.where(replaced, middle, ends),
            np.where(replaced[:, None], height, heights),
        )
    left = np.abs(heights[1] - heights[0])
    return bool(
        (
            ((left > LEAST_JUMP) & (left > halfway / 2) & (left > LEAST_SHARE * whole)).sum(axis=0)
            > 1
        ).any()
    )
