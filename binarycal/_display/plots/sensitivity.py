"""Sobol indices, with their intervals."""

import numpy as np

from binarycal._display.plots.canvas import BLUE, GREY, ORANGE, Canvas, Panels
from binarycal._display.plots.captions import notes
from binarycal._display.plots.labels import fitting, literal, set_label
from binarycal._display.plots.surfaces import quantity
from binarycal._fitting.sensitivity import sobol_table
from binarycal._verdicts.result import Result, parts


def sensitivity(fit: Result, *, ax: Panels = None) -> Panels:
    """First-order and total Sobol indices of the simulator, as in `fit.sensitivity()`.

    Args:
        fit: the result of `calibrate` or `load`.
        ax: one Axes.

    Returns:
        The axes that were drawn on.
    """
    fitted, record = parts(fit)
    table = sobol_table(fitted, 0)
    canvas = Canvas(ax, height=1.7 + 0.42 * len(table))
    axes, rows = canvas.axes[0], np.arange(len(table))
    for kind, label, shift, colour, marker in (
        ("first", "first order: alone", -0.14, BLUE, "o"),
        ("total", "total: with its interactions", 0.14, ORANGE, "s"),
    ):
        axes.hlines(rows + shift, table[f"{kind}_lower"], table[f"{kind}_upper"], color=colour)
        axes.plot(table[kind], rows + shift, marker, color=colour, markersize=5, label=label)
    axes.set_yticks(rows, [fitting(name, 24) for name in table.index])
    axes.tick_params(axis="y", length=0, labelsize="medium")
    for name in axes.get_yticklabels():
        literal(name)
    controls = int((table["role"] == "control").sum())
    axes.axhspan(-0.5, controls - 0.5, color=GREY, alpha=0.1, linewidth=0)
    for role, row in (("controls", 0), ("parameters", controls))[not controls :]:
        beside = axes.get_yaxis_transform()
        axes.text(1.01, row, role, va="center", fontsize="small", color=GREY, transform=beside)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_ylim(len(table) - 0.5, -0.5)
    set_label(axes, "x", f"share of the variance in {quantity(fitted)}", 60)
    words = "Lines are 95% intervals. Every input varies uniformly over its range, on its scale."
    return canvas.finish(notes(record), [words])
