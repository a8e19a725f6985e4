"""The physical surface against the calibrated simulator."""

import numpy as np
from jaxtyping import Float

from binarycal._display.plots import observed
from binarycal._display.plots.canvas import BLUE, GREY, ORANGE, Canvas, Panels
from binarycal._display.plots.captions import doubts, has_estimate, has_failed
from binarycal._display.plots.labels import set_label, set_title, shortened
from binarycal._display.plots.surfaces import View, quantity
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.predictions import calibrated_band, physical_band
from binarycal._verdicts.result import Result, parts

SLICES = 3


def comparison(
    fit: Result, along: str | None = None, by: str | None = None, *, ax: Panels = None
) -> Panels:
    """The physical surface and the calibrated simulator, with bands, along one control.

    Args:
        fit: the result of `calibrate` or `load`.
        along: the control on the horizontal axis. The default is the first.
        by: the control that differs between panels. Others are held at their middles.
        ax: one Axes for a fit with one control. Otherwise an array of them, one a slice: three,
            or two if `by` was observed at only two values.

    Returns:
        The axes that were drawn on.
    """
    fitted, record = parts(fit)
    view = View.of(fitted, along, by)
    sliced = len(view.shown) == 2
    second = view.controls.to_unit(fitted.experiment.physical.inputs)[:, view.shown[-1]]
    slices = _slices(second) if sliced else np.array([0.5])
    nearest = np.abs(second[:, None] - slices).argmin(axis=1)
    lines = [view.line(at) for at in slices]
    simulated = [calibrated_band(fitted, x, LEVEL) for x in lines if has_estimate(record)]
    colour, label = ORANGE, "calibrated simulator"
    if has_failed(record):
        colour, label = GREY, "simulator (fit failed)"

    canvas = Canvas(ax, len(slices))
    for index, (axes, line) in enumerate(zip(canvas.axes, lines, strict=True)):
        view.draw_band(axes, physical_band(fitted, line, LEVEL), BLUE, label="physical")
        if simulated:
            view.draw_band(axes, simulated[index], colour, label=label, linestyle="--")
        if not view.held():  # or the points would average over controls that the curves hold still
            observed.draw_on_line(axes, fitted, view, nearest == index)
        if sliced:
            value = line[0, view.shown[1]]
            set_title(axes, f"{shortened(view.box.names[1])} = {value:.4g}")
    canvas.share_heights()
    set_label(canvas.axes[0], "y", quantity(fitted))
    guide = [f"Bands are {LEVEL:.0%} intervals."]
    if sliced and not view.held() and not np.isin(second, slices).all():
        guide.append("Each observation is shown in the panel nearest to it.")
    return canvas.finish(doubts(record) + view.held(), guide)


def _slices(observed: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " slices"]:
    """Observed values if they are few, or else the middles of equal parts of the range."""
    values = np.unique(observed[(observed >= 0) & (observed <= 1)])
    if 2 <= len(values) <= 3 * SLICES:
        return values[np.unique(np.linspace(0, len(values) - 1, SLICES).astype(int))]
    return (np.arange(SLICES) + 0.5) / SLICES
