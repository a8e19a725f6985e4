"""The column of a category: which levels it has, and which of them each row is."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_LEVELS
from binarycal._tables.cells import DASHES, GAPS_OR_LABELS, is_gap
from binarycal._tables.labels import distinct_cells, label_of
from binarycal._tables.numerals import parse
from binarycal._tables.table import Table, origin_of
from binarycal._text import listed, quoted

Level = str | int | float


def text_levels(tables: Sequence[Table], name: str) -> list[str] | None:
    """The sorted labels, if the column has words and nothing like a number."""
    if any(table.columns[name].dtype != object for table in tables):
        return None
    labels = {label_of(cell) for table in tables for cell in distinct_cells(table, name)[1]}
    # Beside "+" a dash is a level, and so is the "none" of none, low and high.
    words = sorted(x for x in labels if not is_gap(x) and (x not in DASHES or "+" in labels))
    if any(re.match(r"[\W_]*(\d|inf(inity)?$)", word) for word in words) or all(
        word.casefold() in ("true", "false", *GAPS_OR_LABELS) for word in words
    ):
        return None
    subject = f"{origin_of(tables)} has the labels {listed(words)} in the control {quoted(name)}"
    if len({word.casefold() for word in words}) < len(words):
        raise InputError(
            f"{subject}, and some differ only in case. Spell each one way, or list "
            "them all in binarycal.Levels (--control NAME=A,B)."
        )
    if not 2 <= len(words) <= MAX_LEVELS:
        raise InputError(
            f"{subject}. A category needs from 2 to {MAX_LEVELS} levels: leave it "
            "out, or group them."
        )
    return words


def level_positions(table: Table, name: str, levels: Sequence[Level]) -> Float[np.ndarray, " rows"]:
    """With NaN at the gaps. An exact spelling wins; otherwise case is immaterial, and 1 is 1.0."""
    codes, cells = distinct_cells(table, name)
    labels = [label_of(cell) for cell in cells]
    spelt, present, positions = [label_of(level) for level in levels], set(labels), []
    senses = [_senses(label_of(x), None if isinstance(x, str) else ".") for x in levels]
    for code, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        own = _senses(label, table.decimal)
        if not any(own & sense for sense in senses):  # the other columns settled that mark
            own = _senses(label, None)
        alike = [
            i
            for i, sense in enumerate(senses)
            if own & sense and not (spelt[i] in present and _is_other(cell, label, levels[i]))
        ]
        if not label:
            positions.append(math.nan)
        elif isinstance(cell, str | int | float | np.number) and _item(cell) in levels:
            positions.append(levels.index(_item(cell)))
        # A cell that is stored as the number 1.1 may have been typed as 1.10.
        elif label in spelt and not isinstance(cell, float | np.floating):
            positions.append(spelt.index(label))
        elif len(alike) == 1:
            positions.append(alike[0])
        elif not alike and (is_gap(label) or label.casefold() in GAPS_OR_LABELS):
            positions.append(math.nan)
        else:
            problem = (
                f"could be any of the levels {listed(levels[i] for i in alike)}. Store the "
                "column as text, spelt as they are."
                if alike
                else f"is none of the levels {listed(levels)}. Use one of those, or "
                "calibrate with tables that both have this level."
            )
            table.forbid(name, codes == code, problem)
    return np.array(positions, float)[codes]


def _item(cell: Level | np.number) -> Level:
    return cell.item() if isinstance(cell, np.generic) else cell  # type: ignore[return-value]


def _senses(label: str, decimal: str | None) -> set[Level]:
    """What a label could stand for. Whole numbers stay exact, however long they are."""
    if re.fullmatch(r"[+-]?[0-9]{1,400}", label):
        return {int(label)}
    numbers = {parse(label, mark) for mark in decimal or ".,"}
    word = label.casefold()
    return {x for x in numbers if x is not None} or {{"true": 1, "false": 0}.get(word, word)}


def _is_other(cell: object, label: str, level: Level) -> bool:
    """Beside a level's own spelling, 1.10 is not the level "1.1", nor NA the level "Na"."""
    if not (isinstance(cell, str) and isinstance(level, str)):
        return False
    if label.removesuffix(".0") == level.removesuffix(".0"):
        return False
    return is_gap(label) or any(parse(label, mark) is not None for mark in ".,")
