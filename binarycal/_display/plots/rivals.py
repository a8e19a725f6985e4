"""Rival simulators over the observations that they share."""

import itertools

from binarycal._answers.rivals import Rival, carried
from binarycal._display.plots import observed
from binarycal._display.plots.canvas import BLUE, Canvas, Panels, colours
from binarycal._display.plots.captions import notes
from binarycal._display.plots.labels import set_label, set_title, shortened
from binarycal._display.plots.surfaces import View, quantity
from binarycal._fitting.intervals import LEVEL
from binarycal._fitting.predictions import calibrated_band

STYLES = "-", "--", "-.", ":"  # so that a curve which lies on another still shows


def rival_curves(
    rivals: list[Rival], along: str | None = None, by: str | None = None, *, ax: Panels = None
) -> Panels:
    first = rivals[0].fitted
    view, count = View.of(first, along, by), len(rivals)
    groups = view.groups()
    canvas = Canvas(ax, len(groups))
    for axes, group in zip(canvas.axes, groups, strict=True):
        looks = zip(rivals, colours(count, BLUE), itertools.cycle(STYLES), strict=False)
        for index, ((name, fitted, _), colour, style) in enumerate(looks):
            x = carried(view.line(group), first.experiment.inputs, fitted.experiment.inputs)
            band, shift = calibrated_band(fitted, x, LEVEL), 0.6 * (index + 1) / (count + 1) - 0.3
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            label = f"simulator {shortened(str(name))}"
            view.draw_band(axes, band, colour, shift, label=label, linestyle=style)
        if not view.held():  # or the points would average over controls that the curves hold still
            observed.draw_on_line(axes, first, view, group.rows)
        if group.label:
            set_title(axes, group.label)
    canvas.share_heights()
    set_label(canvas.axes[0], "y", quantity(first))
    facts = dict.fromkeys(line for rival in rivals for line in notes(rival.record))
    guide = [f"Each simulator is calibrated. Bands are {LEVEL:.0%} intervals."]
    return canvas.finish([*facts, *view.held(), *view.cut_short()], guide)
