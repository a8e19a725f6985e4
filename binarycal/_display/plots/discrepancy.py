"""What the calibrated simulator leaves unexplained."""

import numpy as np

from binarycal._display.plots.canvas import GREY, PURPLE, Canvas, Panels, colours
from binarycal._display.plots.captions import doubts, has_estimate
from binarycal._display.plots.labels import set_label
from binarycal._display.plots.surfaces import Points, View, quantity
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.predictions import Band, at_estimate, physical_band
from binarycal._verdicts.result import Result, parts


def discrepancy(
    fit: Result, along: str | None = None, by: str | None = None, *, ax: Panels = None
) -> Panels:
    """The physical surface less the simulator at the estimate: a curve, or else a map.

    Args:
        fit: the result of `calibrate` or `load`.
        along: the control on the horizontal axis. The default is the first.
        by: the one on a map's vertical axis. Any others are held at the middle of their ranges.
        ax: one Axes.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.discrepancy(bc.example("putting"))
    """
    fitted, record = parts(fit)
    view = View.of(fitted, along, by)
    if not has_estimate(record):
        raise InputError("The fit failed, so there is no estimate at which to take a discrepancy.")
    groups = view.groups()
    gaps = [_gap(fitted, x) for x in ([view.plane()] if view.is_map else map(view.line, groups))]
    canvas = Canvas(ax)
    axes, label = canvas.axes[0], f"gap in {quantity(fitted)}"
    words = "Physical less simulator, at the estimate."
    if not view.is_map:
        for index, (group, colour) in enumerate(
            zip(groups, colours(len(groups), PURPLE), strict=True)
        ):
            view.draw_band(
                axes,
                gaps[index],
                colour,
                0.6 * ((index + 0.5) / len(groups) - 0.5),
                label=group.label,
            )
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        set_label(axes, "y", label)
        words += f" The band is a pointwise {LEVEL:.0%} interval."
    else:
        from matplotlib.ticker import MaxNLocator

        (gap,) = gaps
        reach = np.nanmax(np.abs(gap[0]), initial=1e-12)
        levels = MaxNLocator(16, steps=[1, 2, 5, 10], symmetric=True).tick_values(-reach, reach)
        view.frame_map(axes, axes.contourf(*view.mesh(gap[0]), levels, cmap="RdBu"), label)
        clearance = np.maximum(gap[1], -gap[2])
        if (clearance > 0).any():
            axes.contourf(*view.mesh(clearance), [0, np.inf], colors="none", hatches=["/"])
            axes.contour(*view.mesh(clearance), [0], colors="black", linewidths=0.6)
            words += f" In hatched areas, the pointwise {LEVEL:.0%} interval leaves out zero."
        else:
            words += f" The pointwise {LEVEL:.0%} interval includes zero everywhere."
    return canvas.finish(doubts(record) + view.held() + view.cut_short(), [words])


def _gap(fitted: Fitted, x: Points) -> Band:
    """The surfaces come from separate data, so the arms of their bands add in quadrature."""
    physical = physical_band(fitted, x, LEVEL)
    simulator = at_estimate(fitted, x, LEVEL)
    down, up = np.hypot(physical[[1, 2]] - physical[0], simulator[[2, 1]] - simulator[0])
    gap = physical[0] - simulator[0]
    return np.array([gap, gap - down, gap + up])
