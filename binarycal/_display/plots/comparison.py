"""The physical surface against the calibrated simulator."""

from collections.abc import Mapping

from binarycal._answers.rivals import read_rivals
from binarycal._display.plots import observed
from binarycal._display.plots.canvas import BLUE, GREY, ORANGE, Canvas, Panels
from binarycal._display.plots.captions import doubts, has_estimate, has_failed
from binarycal._display.plots.labels import set_label, set_title
from binarycal._display.plots.rivals import rival_curves
from binarycal._display.plots.surfaces import View, quantity
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.predictions import calibrated_band, physical_band
from binarycal._verdicts.result import Result, parts


def comparison(
    fit: Result | Mapping[str, Result],
    along: str | None = None,
    by: str | None = None,
    *,
    ax: Panels = None,
) -> Panels:
    """The physical surface and the calibrated simulator, with bands, along one control.

    Args:
        fit: the result of `calibrate` or `load`. With several by name, as for `compare`, the
            plot shows each simulator over the observations.
        along: the control on the horizontal axis. The default is the first.
        by: the control that differs between panels. Others are held at their middles.
        ax: one Axes for a fit with one control. Otherwise an array of them, one a slice: three,
            or two if `by` was observed at only two values. Categories have one for each level.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.comparison(bc.example("putting"))
        >>> ax.figure.savefig("comparison.png")
    """
    if isinstance(fit, Mapping):
        return rival_curves(read_rivals(fit), along, by, ax=ax)
    fitted, record = parts(fit)
    view = View.of(fitted, along, by)
    groups = view.groups()
    lines = [view.line(group) for group in groups]
    simulated = [calibrated_band(fitted, x, LEVEL) for x in lines if has_estimate(record)]
    colour, label = ORANGE, "calibrated simulator"
    if has_failed(record):
        colour, label = GREY, "simulator (fit failed)"

    canvas = Canvas(ax, len(groups))
    for index, (axes, line, group) in enumerate(zip(canvas.axes, lines, groups, strict=True)):
        view.draw_band(axes, physical_band(fitted, line, LEVEL), BLUE, -0.15, label="physical")
        if simulated:
            view.draw_band(axes, simulated[index], colour, 0.15, label=label, linestyle="--")
        if not view.held():  # or the points would average over controls that the curves hold still
            observed.draw_on_line(axes, fitted, view, group.rows)
        if group.label:
            set_title(axes, group.label)
    canvas.share_heights()
    set_label(canvas.axes[0], "y", quantity(fitted))
    guide = [f"Bands are {LEVEL:.0%} intervals."]
    exact = all(
        (view.observed[g.rows][:, [*g.values]] == [*g.values.values()]).all() for g in groups
    )
    if not (exact or view.held()):
        guide.append("Each observation is shown in the panel nearest to it.")
    return canvas.finish(doubts(record) + view.held() + view.cut_short(), guide)
