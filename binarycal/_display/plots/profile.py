"""The L2 distance along each parameter, minimised over the others."""

from collections.abc import Sequence

import numpy as np

from binarycal._display.plots.canvas import BLUE, Canvas, Panels, ink
from binarycal._display.plots.captions import doubts, is_firm, mark_estimate
from binarycal._display.plots.labels import chosen_parameters, set_axis, set_label
from binarycal._fitting.profiles import least_distances
from binarycal._verdicts.result import Result, parts

MOST_MINIMA = 8
POINTS_ALONE, POINTS_AMONG_OTHERS = 256, 48  # among others, each point is a search


def profile(
    fit: Result, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """The L2 distance along each parameter, minimised over the others, with its local minima.

    Args:
        fit: the result of `calibrate` or `load`.
        parameters: the names to show. The default is all.
        ax: one Axes for each parameter shown.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> figure, ax = plt.subplots()
        >>> bc.plot.profile(bc.example("putting"), ax=ax) is ax
        True
    """
    fitted, record = parts(fit)
    box = fitted.experiment.parameters
    chosen = chosen_parameters(box, parameters)
    found = [m for m in record.minima if m.l2_distance is not None]
    minima = np.reshape([list(m.parameters.values()) for m in found], (-1, len(box)))
    minima, depths = minima[:MOST_MINIMA], np.array([m.l2_distance for m in found[:MOST_MINIMA]])

    fitted.simulator, fitted.domain()
    canvas = Canvas(ax, len(chosen))
    for axes, index in zip(canvas.axes, chosen, strict=True):
        variable = box.variables[index]
        # The minima are among the points, or the curve would cut the corner of a sharp one.
        count = (POINTS_ALONE if len(box) == 1 else POINTS_AMONG_OTHERS) - len(minima)
        grid = np.concatenate(
            [box.to_unit(minima)[:, index], variable.position(variable.path(count))]
        )
        least = least_distances(fitted, index, grid)
        least[: len(minima)] = np.minimum(least[: len(minima)], depths)
        x, order = variable.from_unit([grid]), np.argsort(grid)
        axes.plot(x[order], least[order], color=BLUE, linewidth=1.8)
        firm = int(is_firm(record, variable.name))
        for part, fill, label in (
            (slice(firm), ink(), "least distance"),
            (slice(firm, None), "none", "local minimum"),
        ):
            if depths[part].size:
                (marks,) = axes.plot(minima[part, index], depths[part], "o", label=label)
                marks.set(
                    color=ink(), markersize=5.5, markerfacecolor=fill, clip_on=False, zorder=3
                )
        mark_estimate(axes, record, variable.name)
        set_axis(axes, "x", variable)
        set_label(axes, "y", "L2 distance")
        axes.set_ylim(bottom=0)
    guide = []
    if len(box) > 1:
        guide.append("At each value, the other parameters are chosen to minimise the distance.")
    if len(found) > MOST_MINIMA:
        guide.append(f"The best {MOST_MINIMA} of {len(found)} minima are marked.")
    return canvas.finish(doubts(record), guide)
