"""Columns of labels: the levels of a category, and the names of clusters."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from binarycal._errors import InputError
from binarycal._limits import MAX_LEVELS
from binarycal._tables.cells import GAPS, GAPS_OR_LABELS, meaning
from binarycal._tables.csv_output import unguarded
from binarycal._tables.table import Table
from binarycal._text import listed, quoted

Column = Float[np.ndarray, " rows"]  # with NaN at its gaps


def distinct_labels(table: Table, name: str) -> tuple[Int[np.ndarray, " rows"], list[float | str]]:
    """Each row's index among the distinct cells, which are trimmed text, numbers, or NaN."""
    try:
        codes, cells = pd.factorize(table.columns[name], use_na_sentinel=False)
    except TypeError:
        raise table.fault(name, 0, "the column holds lists. Give one value a cell.") from None
    labels: list[float | str] = []
    for cell in cells:
        is_text = isinstance(cell, str) and cell.strip() not in GAPS
        value = (
            unguarded(cell).strip()
            if is_text
            else math.nan
            if pd.isna(cell)
            else meaning(cell, None)
        )
        labels.append(unicodedata.normalize("NFC", value) if isinstance(value, str) else value)
    return codes, labels


def text_levels(tables: Sequence[Table], name: str) -> list[str] | None:
    """The sorted labels, if the column has words and nothing like a number."""
    if any(table.columns[name].dtype != object for table in tables):
        return None
    labels = {
        label for table in tables for label in distinct_labels(table, name)[1] if label == label
    }
    words = sorted(
        label for label in labels if isinstance(label, str) and not re.match(r"[\W_]*\d", label)
    )
    if len(words) < len(labels) or all(
        w.casefold() in ("true", "false", *GAPS_OR_LABELS) for w in words
    ):
        return None
    subject = f"{tables[0].origin} has the labels {listed(words)} in the control {quoted(name)}"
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


def level_positions(table: Table, name: str, levels: Sequence[Any]) -> Column:
    """An exact spelling wins. Otherwise case is immaterial, and 1 is 1.0."""

    def sense(label: Any) -> float | str:
        value = meaning(label, table.decimal)
        return {"true": 1.0, "false": 0.0}.get(value, value)  # type: ignore[arg-type]

    codes, labels = distinct_labels(table, name)
    senses, positions = [*map(sense, levels)], []
    for code, label in enumerate(labels):
        if label in levels:
            positions.append(float(levels.index(label)))
        elif label != label or senses.count(sense(label)) == 1:
            positions.append(math.nan if label != label else senses.index(sense(label)))
        else:
            table.forbid(
                name,
                codes == code,
                f"is none of the levels {listed(levels)}. Correct it, or give "
                "both tables the same levels.",
            )
    return np.array(positions, float)[codes]


def cluster_numbers(table: Table, name: str, known: dict[float | str, int]) -> Column:
    """`known` numbers the labels, and gains those that are new."""
    codes, labels = distinct_labels(table, name)
    return np.array(
        [known.setdefault(x, len(known)) if x == x else math.nan for x in labels], float
    )[codes]
