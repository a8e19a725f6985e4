"""The physical data, with the surface fitted to them."""

from typing import TYPE_CHECKING

import numpy as np

from binarycal._display.plots import observed
from binarycal._display.plots.canvas import BLUE, GREY, Canvas, Panels, colours
from binarycal._display.plots.captions import notes
from binarycal._display.plots.labels import drawn_at, set_label
from binarycal._display.plots.surfaces import View, quantity
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.predictions import physical_band
from binarycal._tables.rows import Rows
from binarycal._verdicts.result import Result, parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_IN_A_RUG = 1000


def data(
    fit: Result, along: str | None = None, by: str | None = None, *, ax: Panels = None
) -> Panels:
    """The physical data with their fitted surface: curves, or a map of two controls.

    Args:
        fit: the result of `calibrate` or `load`.
        along: the control on the horizontal axis. The default is the first.
        by: the one on a map's vertical axis. Any others are held at the middle of their ranges.
        ax: one Axes.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.data(bc.example("putting"), along="distance")
    """
    fitted, record = parts(fit)
    view, canvas = View.of(fitted, along, by), Canvas(ax)
    draw = _map if view.is_map else _curve
    return canvas.finish(
        notes(record) + view.held() + view.cut_short(), draw(canvas.axes[0], fitted, view)
    )


def _curve(ax: "Axes", fitted: Fitted, view: View) -> list[str]:
    groups = view.groups()
    for index, (group, colour) in enumerate(zip(groups, colours(len(groups), BLUE), strict=True)):
        band, shift = (
            physical_band(fitted, view.line(group), LEVEL),
            0.6 * ((index + 0.5) / len(groups) - 0.5),
        )
        view.draw_band(ax, band, colour, shift, label=group.label or "fitted")
        observed.draw_on_line(ax, fitted, view, group.rows, colour if group.label else None, shift)
    rows = fitted.experiment.physical
    if _is_binary(fitted, rows) and len(rows.trials) <= MOST_IN_A_RUG and len(groups) == 1:
        x = drawn_at(view.box.variables[0], rows.inputs[:, view.shown[0]])
        ax.plot(x, rows.outcomes, "|", color=GREY, alpha=0.6, label="single outcomes")
    set_label(ax, "y", quantity(fitted))
    return [f"The band and the bars are {LEVEL:.0%} intervals."]


def _map(ax: "Axes", fitted: Fitted, view: View) -> list[str]:
    from matplotlib.ticker import MaxNLocator

    surface = physical_band(fitted, view.plane(), LEVEL)[0]
    rows, pooled = observed.on_map(fitted, view)
    value = rows.outcomes / rows.trials
    # One scale for both, so that a point which matches the surface blends into it.
    reach = np.concatenate([surface, np.quantile(value, [0.02, 0.98])])
    levels = np.asarray(MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(reach.min(), reach.max()))
    filled = ax.contourf(*view.mesh(surface), levels=levels, cmap="YlGnBu")
    ax.contour(filled, colors="white", linewidths=0.4, alpha=0.6)
    area = np.clip(6000 / len(value), 18, 60) * np.clip(rows.trials / rows.trials.mean(), 0.3, 3)
    x, y = rows.inputs.T
    points = ax.scatter(x, y, s=area, c=value, cmap=filled.cmap)
    points.set(norm=filled.norm, edgecolor="#22272e", linewidth=0.5, zorder=3, clip_on=False)
    view.frame_map(ax, filled, quantity(fitted))
    words = "Points are observations, coloured as the fitted surface is"
    if _is_binary(fitted, rows):
        words = "Dark points are successes and light ones failures, over the fitted surface"
    words += "; neighbours are pooled." if pooled else "."
    if view.held():
        words += " They are shown whatever their other controls."
    return [words]


def _is_binary(fitted: Fitted, rows: Rows) -> bool:
    return not fitted.settings.outcome_family.has_exposure and bool((rows.trials == 1).all())
