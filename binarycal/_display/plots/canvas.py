"""The panels of one plot, with its legend and its caption."""

import math
import textwrap
from collections.abc import Container, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from binarycal._display.plots.labels import fitting, literal
from binarycal._errors import InputError
from binarycal._text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = Any  # one Axes, or an array of them

# The colours stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE = "#2467a8", "#d55e00", "#00906a", "#a4569b"
GOLD, GREY = "#c79a00", "#737b85"

WIDTH, HEIGHT = 6.6, 4.0  # of a plot with one panel, in inches
LETTERS_AN_INCH = 14.5  # in a caption
LEGEND_ROOM = 0.5  # in inches; a taller legend makes the figure taller


class Detached(NamedTuple):
    """As `ax`, this asks for a new figure that pyplot never hears of."""

    said: Container[str]  # facts that the page around it states, and its caption leaves out


def ink() -> Any:
    """The colour of text, so that marks show on the user's background, dark or light."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


def colours(count: int, alone: str) -> list[Any]:
    """One for each of several curves."""
    import matplotlib

    few = [BLUE, ORANGE, GREEN, PURPLE, GOLD]
    return (
        [alone]
        if count == 1
        else few[:count]
        if count <= len(few)
        else [*matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count))]
    )


class Canvas:
    """`count` panels in rows of `columns`: the user's axes, or those of a new figure."""

    def __init__(
        self,
        ax: Panels,
        count: int = 1,
        columns: int | None = None,
        panel: tuple[float, float] = (3.0, 2.7),
        height: float = HEIGHT,
    ) -> None:
        self._figure: Figure | None = None
        self._said = ax.said if isinstance(ax, Detached) else ()
        if ax is not None and not isinstance(ax, Detached):
            self._result, self.axes = ax, _given(ax, count)
            return
        columns = columns or (2 if count == 4 else min(count, 3))
        rows = math.ceil(count / columns)
        size = max(WIDTH, columns * panel[0]), height if count == 1 else rows * panel[1] + 0.7
        self._figure = _new_figure(size, detached=ax is not None)
        self.axes = [self._figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        for axes in self.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.spines[["left", "bottom"]].set_color(GREY)
            axes.tick_params(which="both", color=GREY, labelsize="small")
        self._result = self.axes[0] if count == 1 else np.array(self.axes, dtype=object)

    def share_heights(self) -> None:
        """One vertical range for all panels, so that they can be compared."""
        limits = np.array([axes.get_ylim() for axes in self.axes])
        for axes in self.axes:
            axes.set_ylim(limits.min(), limits.max())

    def finish(self, facts: Iterable[str], guide: Iterable[str] = ()) -> Panels:
        """Add the legend and the caption, and give what the plot returns.

        The `guide` to reading it would crowd the user's own figure, so only a new one gets it.
        """
        caption = [*(f for f in facts if f not in self._said), *(guide if self._figure else ())]
        entries = {
            label: handle
            for axes in self.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if entries:
            self._add_legend([*entries.values()], [fitting(label, 64) for label in entries])
        if words := " ".join(map(printable, caption)):
            self._write(words)
        return self._result

    def _add_legend(self, handles: list[Any], labels: list[str]) -> None:
        """Above a new figure, in as many columns as fit its width."""
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if not self._figure:
            for text in self.axes[0].legend(handles, labels, **style).get_texts():
                literal(text)
            return
        for columns in (4, 3, 2, 1):
            key = self._figure.legend(
                handles, labels, loc="outside upper center", ncols=columns, **style
            )
            for text in key.get_texts():
                literal(text)
            width, height = np.array(key.get_window_extent().size) / self._figure.dpi
            if columns == 1 or width < 0.97 * self._figure.get_figwidth():
                break
            key.remove()
        self._figure.set_figheight(self._figure.get_figheight() + max(height - LEGEND_ROOM, 0))

    def _write(self, words: str) -> None:
        style: dict[str, Any] = {"fontsize": 8.5, "ha": "left", "alpha": 0.8, "linespacing": 1.4}
        if self._figure:
            words = textwrap.fill(words, int(LETTERS_AN_INCH * self._figure.get_figwidth()))
            self._figure.set_figheight(self._figure.get_figheight() + 0.17 * words.count("\n"))
            literal(self._figure.supxlabel(words, x=0.012, **style))
            return
        # The figure is the user's and may hold other plots, so the words hang from our own axes.
        shown = [axes for axes in self.axes if axes.get_visible()]
        corner = min(shown, key=lambda axes: (round(axes.bbox.y0), axes.bbox.x0))
        inches = corner.bbox.width / corner.figure.dpi
        words = textwrap.fill(words, max(24, int(LETTERS_AN_INCH * inches)))
        below = corner, corner.xaxis.label
        literal(corner.annotate(words, (0, 0), (0, -6), below, "offset points", va="top", **style))


def _given(ax: Panels, count: int) -> list["Axes"]:
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        wanted = "one matplotlib Axes" if count == 1 else f"an array of {count} matplotlib Axes"
        raise InputError(f"For this plot, ax takes {wanted}. Leave it out to get a new figure.")
    return axes


def _new_figure(size: tuple[float, float], detached: bool) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06)
    if detached:
        return Figure(figsize=size, layout=layout)
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout=layout)
