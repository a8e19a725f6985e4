"""The column of clusters: the same label is the same cluster, in one table or in several."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from binarycal._tables.cells import GAPS_OR_LABELS, is_gap
from binarycal._tables.labels import distinct_cells, label_of
from binarycal._tables.numerals import parse
from binarycal._tables.table import Table
from binarycal._text import quoted

_WHOLE = re.compile(r"0*([0-9]+?)(?:[.,]0+)?")


def cluster_numbers(tables: Sequence[Table], name: str) -> list[Float[np.ndarray, " rows"]]:
    """For each table, each row's cluster, counted in order of appearance; NaN at the gaps."""
    columns = [distinct_cells(table, name) for table in tables]
    labels = [[_label(cell) for cell in cells] for _, cells in columns]
    # One program writes 007 where the next writes 7 or 7.0. They differ only if a table has both.
    plain = [[_unpadded(label) for label in own] for own in labels]
    if all(len({*a}) == len({*b}) for a, b in zip(plain, labels, strict=True)):
        labels = plain
    spellings: dict[str, str] = {}
    typed = {parse(x, "."): x for own in labels for x in own if re.fullmatch(r"\d+\.\d+0", x)}
    known: dict[str, int] = {}
    found = []
    for table, (codes, cells), own in zip(tables, columns, labels, strict=True):
        for code, (cell, label) in enumerate(zip(cells, own, strict=True)):
            first = spellings.setdefault(" ".join(label.casefold().split()), label)
            if problem := _doubt(cell, label, first, typed):
                table.forbid(name, codes == code, problem)
        numbers = [known.setdefault(label, len(known)) if label else math.nan for label in own]
        found.append(np.array(numbers, float)[codes])
    return found


def _label(cell: object) -> str:
    label = label_of(cell)
    return "" if is_gap(label) or label.casefold() in GAPS_OR_LABELS else label


def _unpadded(label: str) -> str:
    return whole[1] if (whole := _WHOLE.fullmatch(label)) else label


def _doubt(cell: object, label: str, first: str, typed: dict[float | None, str]) -> str | None:
    """Why a label may or may not be another. `typed` has those that no number would spell."""
    if label != first:
        return (
            f"differs from the cluster {quoted(first)} only in case or spacing. Spell them alike "
            "if they are one cluster, or rename one of them."
        )
    if not isinstance(cell, float | np.floating):
        return None
    cure = "Store the column as text."
    if abs(float(cell)) >= 2.0 ** (np.finfo(type(cell)).nmant + 1):
        return f"is stored as a number too long to keep its last digits. {cure}"
    if other := typed.get(parse(label, ".")):
        return f"is stored as a number, so it may or may not be the cluster {quoted(other)}. {cure}"
    return None
