"""Where each truth fell among the draws of its refit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from binarycal._display.plots.canvas import BLUE, GREY, Canvas, Panels
from binarycal._display.plots.labels import chosen_parameters, set_label, set_title
from binarycal._problem.box import Box
from binarycal._problem.variables import Variable

A_BIN, MOST_BINS = 10, 20  # the replicates to expect in one
BAND = 0.99  # of the counts of sound intervals


def rank_histograms(
    table: pd.DataFrame, names: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """A panel for each quantity in the table of a check."""
    from scipy.stats import binom

    groups = list(table.groupby("parameter", sort=False))
    checked = Box(tuple(Variable(name, 0, 1) for name, _ in groups))
    groups = [groups[index] for index in chosen_parameters(checked, names)]
    canvas = Canvas(ax, len(groups))
    for axes, (name, rows) in zip(canvas.axes, groups, strict=True):
        ranks = rows["rank"].dropna()
        bins = int(np.clip(len(ranks) // A_BIN, 4, MOST_BINS))
        counts, edges = np.histogram(ranks, bins, (0, 1))
        band = binom.interval(BAND, len(ranks), 1 / bins)
        label = f"{BAND:.0%} range for sound intervals"
        axes.axhspan(*band, color=GREY, alpha=0.2, linewidth=0, label=label)
        axes.axhline(len(ranks) / bins, color=GREY, linewidth=0.9)
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.3, linewidth=0)
        axes.stairs(counts, edges, color=BLUE, linewidth=1.3, label="replicates")
        axes.set_xlim(0, 1)
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        set_title(axes, str(name))
        set_label(axes, "x", "share of draws below the truth")
    canvas.share_heights()
    set_label(canvas.axes[0], "y", "replicates")
    lacking = table.replicate[table["rank"].isna()].nunique()
    guide = (
        "Flat is right. High ends mean that intervals are too narrow, a hump that they are too "
        "wide, and a slope that estimates are biased."
    )
    return canvas.finish([f"Left out, with no interval: {lacking:,}."] * (lacking > 0), [guide])
