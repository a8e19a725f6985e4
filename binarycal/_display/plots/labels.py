"""The user's names and scales on axes. A name is text, never mathematics or TeX."""

import functools
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_LEVELS
from binarycal._problem.box import Box
from binarycal._problem.variables import Variable
from binarycal._tables.names import suggestion
from binarycal._text import listed, printable, quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

Side = Literal["x", "y"]


def position(box: Box, name: object, role: str) -> int:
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
    return list(dict.fromkeys(position(box, name, "parameter") for name in wanted))


def fitting(words: str, width: int = 36) -> str:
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


def set_title(ax: "Axes", words: str) -> None:
    literal(ax.set_title(fitting(words), fontsize="medium"))


def set_label(ax: "Axes", side: Side, words: str, width: int = 36) -> None:
    literal(getattr(ax, f"set_{side}label")(fitting(words, width)))


def set_axis(
    ax: "Axes", side: Side, variable: Variable, ticks: int = 6, limits: bool = True
) -> None:
    """The variable's name and scale, with about `ticks` ticks that suit its range."""
    from matplotlib import ticker

    set_label(ax, side, variable.name, 6 * ticks)
    if not variable.is_ordered:
        positions = variable.path(MAX_LEVELS * 4)
        for label in getattr(ax, f"{side}axis").set_ticks(
            positions, [shortened(variable.text(p)) for p in positions]
        ):
            literal(label.label1)
        getattr(ax, f"set_{side}lim")(-0.5, variable.high + 0.5)
        return
    axis, ratio = getattr(ax, f"{side}axis"), variable.high / variable.low if variable.log else 1
    if variable.log:
        getattr(ax, f"set_{side}scale")("log")
        axis.set_minor_formatter(ticker.NullFormatter())
    if ratio < 8:  # on a log scale too, since such a range may hold no power of ten
        axis.set_major_locator(
            ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=bool(variable.step))
        )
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
        usual = usual[(usual >= variable.low) & (usual <= variable.high)]
        axis.set_ticks(
            drawn_at(variable, np.append(0, usual)), [f"{value:g}" for value in (0, *usual)]
        )
        axis.set_minor_locator(ticker.NullLocator())
    if limits:
        margin = 0.5 * bool(variable.step)
        getattr(ax, f"set_{side}lim")(variable.low - margin, variable.high + margin)


def drawn_at(
    variable: Variable, values: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """A zero on a log axis stands a little before the range."""
    return values if variable.zero is None else np.where(values == 0, variable.at(-0.15), values)


@functools.cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    for entry in fontManager.ttflist:
        with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be read
            # The Last Resort font has a placeholder for every letter.
            if "Last Resort" not in entry.name and get_font(entry.fname).get_char_index(
                ord(letter)
            ):
                return entry.name
    return None
