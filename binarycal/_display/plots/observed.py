"""The physical data as points, pooled where single rows would be too many or too noisy to read."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from binarycal._display.plots.canvas import ink
from binarycal._display.plots.labels import drawn_at
from binarycal._display.plots.surfaces import View
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._problem.box import Box
from binarycal._tables.rows import Rows, collapse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ON_A_LINE = 40
MOST_ON_A_MAP = 500
CELLS_A_SIDE = 16


def on_map(fitted: Fitted, view: View) -> tuple[Rows, bool]:
    """The rows over the two controls shown, and whether neighbours were pooled."""
    rows = _projected(fitted.experiment.physical, view.shown)
    if len(rows.trials) <= MOST_ON_A_MAP:
        return rows, False
    cells = np.clip(view.box.to_unit(rows.inputs) * CELLS_A_SIDE, 0, CELLS_A_SIDE - 1).astype(int)
    return _pooled(rows, view.box, cells @ [CELLS_A_SIDE, 1]), True


def draw_on_line(
    ax: "Axes",
    fitted: Fitted,
    view: View,
    keep: Bool[np.ndarray, " rows"],
    colour: Any = None,
    shift: float = 0.0,
) -> None:
    """Observed shares or rates along the first control shown, with their intervals."""
    physical = fitted.experiment.physical
    if not physical.trials[keep].size:
        return
    rows, label = _projected(physical, view.shown[:1], keep), "observed"
    binomial = not fitted.settings.outcome_family.has_exposure
    evidence = (rows.trials if binomial else rows.outcomes).sum()
    count = len(rows.trials)
    groups = int(np.clip(evidence**0.5 / 1.5, 4, 30))
    along = view.box.variables[0]
    if along.is_ordered and (count > MOST_ON_A_LINE or (count > groups and evidence < 5 * count)):
        middles = (np.cumsum(rows.trials) - rows.trials / 2) / rows.trials.sum()
        rows = _pooled(
            rows,
            Box(view.box.variables[:1]),
            np.where(along.log & (rows.inputs[:, 0] == 0), -1, (middles * groups).astype(int)),
        )
        label = "observed, pooled"
    value = rows.outcomes / rows.trials
    ends = _score_interval(value, rows.trials / fitted.divisors[0], binomial)
    bars = {"yerr": np.abs(ends - value), "elinewidth": 0.7, "markersize": 3.5, "alpha": 0.8}
    x = drawn_at(along, rows.inputs[:, 0]) + (0 if along.is_ordered else shift)
    style = {"color": ink(), "label": label} if colour is None else {"color": colour}
    ax.errorbar(x, value, fmt="o", **style, **bars)


def _projected(
    rows: Rows, columns: list[int], keep: Bool[np.ndarray, " rows"] | slice = slice(None)
) -> Rows:
    return collapse(rows.inputs[keep][:, columns], rows.outcomes[keep], rows.trials[keep])


def _pooled(rows: Rows, box: Box, group: Int[np.ndarray, " rows"]) -> Rows:
    """Each group as one row, at its centre of trials on the modelled scale."""
    group = np.unique(group, return_inverse=True)[1]
    trials = np.bincount(group, rows.trials)
    centres = [np.bincount(group, rows.trials * x) / trials for x in box.to_unit(rows.inputs).T]
    return Rows(
        box.from_unit(np.transpose(centres), clip=False), np.bincount(group, rows.outcomes), trials
    )


def _score_interval(
    value: Float[np.ndarray, " rows"], trials: Float[np.ndarray, " rows"], binomial: bool
) -> Float[np.ndarray, "2 rows"]:
    """Wilson's interval, or its like for a rate. Neither collapses where no trial succeeded."""
    pull = NormalDist().inv_cdf((1 + LEVEL) / 2) ** 2 / trials
    half = np.sqrt(pull * value * (1 - binomial * value) + pull**2 / 4)
    return (value + pull / 2 + np.array([-half, half])) / (1 + binomial * pull)
