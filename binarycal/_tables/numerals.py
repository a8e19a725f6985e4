"""Numbers as people write them, and what a file reveals about its decimal mark."""

import re
from collections.abc import Iterable, Iterator, Mapping

from binarycal._tables.table import Cells, Request

# Typographic signs and spaces, Fortran's exponent, and the full-width forms of East Asian text.
_SPELLINGS = str.maketrans(
    "−–\u00a0\u2009\u202f’dD０１２３４５６７８９．－", "--   'ee0123456789.-"
)


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    plain = rf"(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    thousands = rf"[1-9]\d{{0,2}}([{grouping} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if grouping == "," else ""
    return re.compile(rf"[+-]?(?:{plain}|(?:{thousands}{lakhs})(?:[{decimal}]\d*)?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    text = text.strip().translate(_SPELLINGS)
    if len(text) > 400 or not _GRAMMARS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def is_ambiguous(text: str) -> bool:
    """Whether `text` is a number with either mark, but not the same one: 1,234 or 1.234."""
    point, comma = parse(text, "."), parse(text, ",")
    return point is not None and comma is not None and point != comma


def marks_shown(cells: Iterable[object]) -> Iterator[str]:
    """The decimal mark of each cell that is a number with one mark only: 0.125 or 2,5."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in _GRAMMARS if parse(cell, mark) is not None]
            if len(marks) == 1:
                yield marks[0]


def decimal_mark(
    columns: Mapping[str, Cells],
    request: Request,
    elsewhere: Iterable[object] = (),
    delimiter: str | None = None,
) -> str | None:
    """The decimal mark by the strongest evidence there is, or None if there is none.

    `elsewhere` holds cells of columns that are not used, which need not be numbers at all.
    """
    if request.decimal:
        return request.decimal
    # Labels, and a column that holds no text, say nothing about how numbers are written.
    mixed = {
        name: _distinct(cells)
        for name, cells in columns.items()
        if cells.dtype == object and name not in request.labels
    }
    every = [cell for cells in mixed.values() for cell in cells if isinstance(cell, str)]
    if mark := next(marks_shown(every), None):
        return mark
    if delimiter == "," and not any("," in text for text in every):
        return "."
    if len(marks := set(marks_shown(elsewhere))) == 1:
        return marks.pop()
    counts = [cell for name in request.counts for cell in mixed.get(name, [])]
    return _mark_beside_counts(counts, delimiter)


def _distinct(cells: Cells) -> list[object]:
    return list(dict.fromkeys(cell for cell in cells if isinstance(cell, str | int | float)))


def _mark_beside_counts(counts: list[object], delimiter: str | None) -> str | None:
    """Among counts, 1,443 beside 694 has a thousands separator, and the other mark is decimal."""
    doubtful = [cell.strip() for cell in counts if isinstance(cell, str) and is_ambiguous(cell)]
    separators = {text[-4] for text in doubtful}
    if len(separators) != 1:
        return None
    separator = separators.pop()
    hundreds = any(re.fullmatch(r"[1-9]\d\d(\.0)?", str(cell).strip()) for cell in counts)
    padded = all(text.endswith("000") for text in doubtful)  # 1,000 could be one, to three places
    if hundreds or (separator == delimiter and not padded):
        return "." if separator == "," else ","
    return None
