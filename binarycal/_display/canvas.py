"""What all plots share: their panels, the user's names and scales, and what they say of a fit.

Matplotlib is loaded only when something is drawn.
"""

import functools
import math
import textwrap
from collections.abc import Container, Iterable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from binarycal._display.summary import estimate_words
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.record import Record
from binarycal._limits import MAX_LEVELS
from binarycal._problem.variables import Box, Variable
from binarycal._tables.table import suggestion
from binarycal._text import listed, printable, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

Panels: TypeAlias = Any  # one Axes, or an array of them
Side = Literal["x", "y"]

# The colours stay apart under the common kinds of colour blindness.
PALETTE = BLUE, ORANGE, GREEN, PURPLE, GOLD = "#2467a8", "#d55e00", "#00906a", "#a4569b", "#c79a00"
GREY = "#737b85"

WIDTH, HEIGHT = 6.6, 4.0  # of a plot with one panel, in inches
LETTERS_AN_INCH = 14.5  # in a caption
LEGEND_ROOM = 0.5  # in inches; a taller legend makes the figure taller
ROUND = 1, 2, 5, 10  # the steps between ticks, and between the colours of a map

FAILED = "The fit failed, so do not rely on this plot."


class Detached(NamedTuple):
    """As `ax`, this asks for a new figure that pyplot never hears of."""

    said: Container[str]  # facts that the page around it states, and its caption leaves out


class Canvas:
    """`count` panels in rows of `columns`: the user's axes, or those of a new figure.

    With `spare`, the user may give more axes than there are panels. Those are hidden.
    """

    def __init__(
        self,
        ax: Panels,
        count: int = 1,
        columns: int | None = None,
        panel: tuple[float, float] = (3.0, 2.7),
        height: float = HEIGHT,
        spare: bool = False,
    ) -> None:
        from matplotlib.axes import Axes
        from matplotlib.figure import Figure

        self._figure: Figure | None = None
        self._said = ax.said if isinstance(ax, Detached) else ()
        if ax is not None and not isinstance(ax, Detached):
            self._result, self.axes = ax, list(np.ravel(np.asarray(ax, dtype=object)))
            fits = len(self.axes) == count or (spare and len(self.axes) > count)
            if not fits or not all(isinstance(each, Axes) for each in self.axes):
                wanted = "one" if count == 1 else f"an array of {count}"
                raise InputError(
                    f"For this plot, ax takes {wanted} matplotlib Axes. Leave it out to get a new "
                    "figure."
                )
            while len(self.axes) > count:
                self.axes.pop().set_visible(False)
            return
        columns = columns or (2 if count == 4 else min(count, 3))
        rows = math.ceil(count / columns)
        size = max(WIDTH, columns * panel[0]), height if count == 1 else rows * panel[1] + 0.7
        new_figure = import_module("matplotlib.pyplot").figure if ax is None else Figure
        self._figure = new_figure(figsize=size)
        self._figure.set_layout_engine("constrained", w_pad=0.08, h_pad=0.06)
        self.axes = [self._figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        for axes in self.axes:
            axes.spines[["top", "right"]].set_visible(False)
            axes.spines[["left", "bottom"]].set_color(GREY)
            axes.tick_params(which="both", color=GREY, labelsize="small")
        self._result = self.axes[0] if count == 1 else np.array(self.axes, dtype=object)

    def share_y(self, label: str) -> None:
        """One vertical range for all panels, so that they can be compared, and one label."""
        limits = np.array([axes.get_ylim() for axes in self.axes])
        for axes in self.axes:
            axes.set_ylim(limits.min(), limits.max())
        set_label(self.axes[0], "y", label)

    def finish(
        self, facts: Iterable[str], guide: Iterable[str] = (), bands: bool = False
    ) -> Panels:
        """Add the legend, with an entry for any `bands`, and the caption. Give the plot's result.

        The `guide` to reading it would crowd the user's own figure, so only a new one gets it.
        """
        caption = [*(f for f in facts if f not in self._said), *(guide if self._figure else ())]
        entries = {
            label: handle
            for axes in self.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        if bands:
            from matplotlib.patches import Patch

            entries[f"{LEVEL:.0%} band"] = Patch(color=GREY, alpha=0.25, linewidth=0)
        if entries:
            self._add_legend([*entries.values()], [folded(label, 64) for label in entries])
        if words := " ".join(map(printable, caption)):
            self._write(words)
        return self._result

    def _add_legend(self, handles: list[Any], labels: list[str]) -> None:
        """Above the panels, so that it covers nothing, in as many columns as fit."""
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if not self._figure:
            first = self.axes[0]
            room = (
                sum(a.bbox.width for a in self.axes if a.bbox.y1 == first.bbox.y1)
                / first.figure.dpi
            )
            columns = max(int(LETTERS_AN_INCH * room / (8 + max(map(len, labels)))), 1)
            style |= {"bbox_to_anchor": (0, 1), "borderaxespad": 0.2 + 2 * bool(first.get_title())}
            for text in first.legend(
                handles, labels, loc="lower left", ncols=columns, **style
            ).get_texts():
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


def ink() -> Any:
    """The colour of text, so that marks show on the user's background, dark or light."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


def colours(count: int, alone: str) -> Sequence[Any]:
    """One for each of several curves."""
    import matplotlib

    if count > len(PALETTE):
        return [*matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count))]
    return PALETTE[:count] if count > 1 else [alone]


# The user's names and scales on axes. A name is text, never mathematics or TeX.


def index_of(box: Box, name: object, role: str) -> int:
    if not isinstance(name, str) or name not in box.names:
        raise InputError(
            f"There is no {role} {quoted(name)}; there is {listed(box.names)}."
            + suggestion(str(name), box.names)
        )
    return box.names.index(name)


def chosen_parameters(box: Box, names: str | Sequence[str] | None) -> list[int]:
    if names is None:
        return list(range(len(box)))
    wanted = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)
    if not wanted:
        raise InputError("parameters is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(index_of(box, name, "parameter") for name in wanted))


def folded(words: str, width: int = 36) -> str:
    """`words` on three lines at most, so that a long name leaves room for the plot."""
    return textwrap.fill(printable(words), width, max_lines=3, placeholder="…")


def shortened(name: str) -> str:
    """For a title, where what follows the name must not be cut off."""
    name = printable(name)
    return name if len(name) <= 24 else name[:23] + "…"


def literal(text: "Text") -> None:
    """Show `text` letter for letter, in other installed fonts where its own lacks a letter."""
    from matplotlib.font_manager import findfont, get_font

    text.set_parse_math(False)
    text.set_usetex(False)
    font = get_font(findfont(text.get_fontproperties()))
    missing = {c for c in text.get_text() if not c.isascii() and not font.get_char_index(ord(c))}
    if others := {family for letter in missing if (family := _family_with(letter))}:
        text.set_fontfamily([*text.get_fontfamily(), *sorted(others)])


@functools.cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    for entry in fontManager.ttflist:
        with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be read
            has_it = get_font(entry.fname).get_char_index(ord(letter))
            if has_it and "Last Resort" not in entry.name:  # that has a placeholder for every one
                return entry.name
    return None


def set_title(ax: "Axes", words: str) -> None:
    literal(ax.set_title(folded(words), fontsize="medium"))


def set_label(ax: "Axes", side: Side, words: str, width: int = 36) -> None:
    literal(getattr(ax, f"set_{side}label")(folded(words, width)))


def set_axis(
    ax: "Axes", side: Side, variable: Variable, ticks: int = 6, limits: bool = True
) -> None:
    """The variable's name and scale, with about `ticks` ticks that suit its range."""
    from matplotlib import ticker

    set_label(ax, side, variable.name, 6 * ticks)
    axis, set_limits = getattr(ax, f"{side}axis"), getattr(ax, f"set_{side}lim")
    if not variable.is_ordered:
        positions = variable.path(MAX_LEVELS * 4)
        for tick in axis.set_ticks(positions, [shortened(variable.text(p)) for p in positions]):
            literal(tick.label1)
        set_limits(-0.5, variable.high + 0.5)
        return
    ratio = variable.high / variable.low if variable.log else 1
    if variable.log:
        getattr(ax, f"set_{side}scale")("log")
        axis.set_minor_formatter(ticker.NullFormatter())
    if ratio < 8:  # on a log scale too, since such a range may hold no power of ten
        axis.set_major_locator(ticker.MaxNLocator(ticks, steps=ROUND, integer=bool(variable.step)))
        formatter = ticker.ScalarFormatter(useOffset=False)
        formatter.set_powerlimits((-3, 5))
        axis.set_major_formatter(formatter)
        axis.set_minor_locator(ticker.NullLocator())
    else:
        steps = (1, 2, 5) if ratio < 6 * ticks else (1, 3) if ratio < 40 * ticks else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=ticks + 1))
        axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-"))
    if variable.zero is not None:
        usual = axis.get_major_locator().tick_values(variable.low, variable.high)
        values = np.append(0, usual[(usual >= variable.low) & (usual <= variable.high)])
        axis.set_ticks(drawn_at(variable, values), [f"{value:g}" for value in values])
        axis.set_minor_locator(ticker.NullLocator())
    if limits:
        margin = 0.5 * bool(variable.step)
        set_limits(variable.low - margin, variable.high + margin)


def drawn_at(variable: Variable, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A zero on a log axis stands a little before the range."""
    return values if variable.zero is None else np.where(values == 0, variable.at(-0.15), values)


# What a plot must say about its fit, and an estimate drawn only where it can be trusted.


def has_estimate(record: Record) -> bool:
    return all(figures.estimate is not None for figures in record.parameters.values())


def has_failed(record: Record) -> bool:
    return not (has_estimate(record) and record.diagnostics.converged)


def notes(record: Record) -> list[str]:
    """For every plot of the fit."""
    lines = [str(record.note).rstrip(".") + "."] if record.note else []
    return lines + [FAILED] * has_failed(record)


def doubts(record: Record) -> list[str]:
    """For a plot that depends on the estimate."""
    lines = notes(record)
    if has_failed(record):
        return lines
    if loose := [n for n in record.parameters if estimate_words(record, n) == "not determined"]:
        lines.append(f"Not determined by the data: {listed(loose)}.")
    if len(record.modes) > 1:
        lines.append(f"The estimate is a point of the heaviest of {len(record.modes)} modes.")
    if record.warns("at_boundary"):
        lines.append("The best fit may be at the edge of a range.")
    return lines


def is_firm(record: Record, name: str) -> bool:
    return record.parameters[name].determined and not has_failed(record)


def mark_estimate(ax: "Axes", record: Record, name: str) -> None:
    """The summary's words as a title and, if it is firm, the estimate with its interval."""
    set_title(ax, f"{shortened(name)}: {estimate_words(record, name)}")
    figures, modes = record.parameters[name], record.modes
    if figures.estimate is None or not is_firm(record, name):
        ax.title.set(color=GREY, style="italic")
        return
    spans: list[Any] = [(figures.lower, figures.upper)]
    label = f"{record.level:.0%} interval"
    if len(modes) > 1:  # one interval would cover the valley between them
        spans, label = [(m.lower[name], m.upper[name]) for m in modes], f"{label} of a mode"
    ax.axvline(figures.estimate, color=ORANGE, linewidth=1.2, label="estimate")
    for span in spans:
        ax.axvspan(*span, color=ORANGE, alpha=0.13, linewidth=0, zorder=0, label=label)
