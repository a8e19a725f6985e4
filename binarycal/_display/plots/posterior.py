"""The posterior: each parameter alone, and each pair."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from binarycal._display.plots.canvas import BLUE, GREY, ORANGE, Canvas, Panels
from binarycal._display.plots.captions import doubts, is_firm, mark_estimate
from binarycal._display.plots.labels import chosen_parameters, set_axis, set_label
from binarycal._problem.box import Box
from binarycal._problem.variables import Variable
from binarycal._verdicts.record import Record
from binarycal._verdicts.result import Result, parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 2000

_BESIDE: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "usetex": False}


def posterior(
    fit: Result, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """The posterior's histograms on the diagonal, and below it the draws of each pair.

    Args:
        fit: the result of `calibrate` or `load`.
        parameters: the names to show. The default is all.
        ax: a square array, with a row and a column for each parameter shown.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.posterior(bc.example("putting"), parameters="sigma")
    """
    fitted, record = parts(fit)
    box, unit = fitted.experiment.parameters, fitted.with_posterior().flat_draws
    chosen = chosen_parameters(box, parameters)
    count = len(chosen)
    draws = box.from_unit(unit).T[chosen]
    points = box.from_unit(fitted.spread_draws(min(len(unit), MOST_POINTS))).T[chosen]
    windows = _windows(box, unit, record)

    canvas = Canvas(ax, count**2, count, panel=(2.1, 1.9) if count > 2 else (3.3, 2.6))
    ticks = 6 if count < 3 else 4
    for (row, column), axes in zip(np.ndindex(count, count), canvas.axes, strict=True):
        across, up = windows[chosen[column]], windows[chosen[row]]
        if column > row:
            axes.set_visible(False)
            continue
        set_axis(axes, "x", across, ticks)
        if column == row:
            _histogram(axes, draws[row], across, record)
        else:
            dots = axes.scatter(points[column], points[row], s=5, color=BLUE, linewidths=0)
            dots.set(alpha=0.22, rasterized=True)
            set_axis(axes, "y", up, ticks)
            _mark_modes(axes, record, across.name, up.name)
        if row < count - 1:
            axes.tick_params(labelbottom=False)
            axes.xaxis.offsetText.set_visible(False)
            axes.set_xlabel("")
        if column > 0:
            axes.tick_params(labelleft=False)
            axes.yaxis.offsetText.set_visible(False)
            axes.set_ylabel("")
    set_label(canvas.axes[0], "y", "density")
    panels = canvas.finish(doubts(record))
    return panels if count == 1 else np.reshape(panels, (count, count))


def _windows(box: Box, unit: Float[np.ndarray, "draws dim"], record: Record) -> list[Variable]:
    """Close in on the draws, but show a parameter that is not determined across its range."""
    ends = np.quantile(unit, [0.001, 0.999], axis=0)
    margin = 0.15 * np.ptp(ends, axis=0) + 1e-9
    low, high = box.from_unit(ends + np.array([-margin, margin]))
    return [
        replace(variable, low=low[i], high=high[i]) if is_firm(record, variable.name) else variable
        for i, variable in enumerate(box.variables)
    ]


def _histogram(
    ax: "Axes", draws: Float[np.ndarray, " draws"], window: Variable, record: Record
) -> None:
    """Bins are equal on the modelled scale, so that a flat prior looks flat."""
    modes = record.modes
    bins = int(np.clip(len(draws) ** 0.5 * 0.7, 12, 50)) * min(max(len(modes), 1), 2)
    edges = window.at(np.linspace(0, 1, bins + 1))
    if window.step:  # each bin holds whole values
        stride = math.ceil(1 / window.step / bins)
        edges = np.arange(window.low - 0.5, window.high + stride, stride)
    heights = np.histogram(window.position(draws), window.position(edges), density=True)[0]
    colour = BLUE if is_firm(record, window.name) else GREY
    ax.stairs(heights, edges, fill=True, color=colour, alpha=0.6, linewidth=0)
    mark_estimate(ax, record, window.name)
    ax.set(yticks=[], ylim=(0, 1.25 * heights.max()))
    if len(modes) > 1 and is_firm(record, window.name):
        for rank, mode in enumerate(modes):  # staggered, since modes may agree in this parameter
            place = mode.parameters[window.name], 0.99 - 0.08 * rank
            ax.annotate(f"{mode.mass:.0%}", place, (3, -8), ax.get_xaxis_transform(), **_BESIDE)


def _mark_modes(ax: "Axes", record: Record, across: str, up: str) -> None:
    modes = record.modes
    if not (is_firm(record, across) and is_firm(record, up)):
        return
    for mode in modes:
        place = mode.parameters[across], mode.parameters[up]
        ax.plot(*place, "D", color=ORANGE, markeredgecolor="white", markersize=6.5)
        if len(modes) > 1:
            ax.annotate(f"{mode.mass:.0%}", place, (6, 6), **_BESIDE)
