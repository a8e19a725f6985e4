"""Finding the header among the titles, comments and empty rows at the top of a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from binarycal._tables.csv_output import unguarded
from binarycal._tables.names import folded
from binarycal._tables.numerals import parse

HEAD_ROWS = 1000  # how far down the header is looked for
HEADER_LIMIT = f" The header must lie within the first {HEAD_ROWS:,} rows."

COMMENT = re.compile(r"\s*(?:[#%]+|//)\s*")


@dataclass(frozen=True)
class Header:
    index: int
    names: list[str]
    rank: tuple[int, bool, bool, int]  # larger is more like the header; the names found lead


def find_header(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> Header | None:
    """The first row with the most wanted names; failing any, the first that is shaped like one."""
    keys = {folded(name) for name in wanted}
    filled = [index for index, row in enumerate(rows[:HEAD_ROWS]) if not is_blank(row)]
    best = None
    for position, index in enumerate(filled):
        names = [_name(cell) for cell in rows[index]]
        if best and not any(re.search(r"[^\d\s.,eE+-]", name) or name in wanted for name in names):
            continue
        # NumPy and MATLAB write the header as a comment.
        comment = None if names[0] in wanted else COMMENT.match(names[0])
        if comment:
            names[0] = names[0][comment.end() :]
        below = [len(rows[row]) for row in filled[position + 1 : position + 21]]
        widths = {len(names), len(names) - (bool(comment) and not names[0])}  # less a lone sign
        fits = 2 * max(map(below.count, widths)) > len(below)
        found = len(keys.intersection(map(folded, names)))
        words = sum(bool(name.strip()) and parse(name, ".") is None for name in names)
        rank = (
            found,
            fits and words > 1,
            not comment,
            -len(names) * bool(comment) if found else words,
        )
        if best is None or rank > best.rank:
            best = Header(index, names, rank)
        if found == len(keys) and not comment and fits:
            break
    return best


def is_blank(row: Sequence[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def _name(cell: object) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else unguarded(str(cell))
