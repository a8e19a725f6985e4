"""How a text table is laid out: its delimiter, its header and any column of row names."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from binarycal._errors import InputError
from binarycal._tables.headers import HEAD_ROWS, HEADER_LIMIT, find_header, is_blank
from binarycal._tables.numerals import parse
from binarycal._tables.table import NoRowsError

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_WIDE_GAP = re.compile(r"\s{2,}|\t")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    lines_above: int  # down to the end of the header
    sample: list[list[str]]  # the first rows below the header


def find_layout(head: str, wanted: Sequence[str], origin: str) -> Layout:
    """The layout under which the top of the file looks most like the wanted table."""
    lines = list(islice(io.StringIO(head), 2 * HEAD_ROWS))
    splits = [(delimiter, _split(lines, delimiter)) for delimiter in _DELIMITERS]
    # Aligned text whose names have spaces in them.
    splits.append((SPACES, [(n, _WIDE_GAP.split(line.strip())) for n, line in enumerate(lines, 1)]))
    candidates = [
        (header, delimiter, split)
        for delimiter, split in splits
        if (header := find_header([row for _, row in split], wanted))
    ]
    if not candidates:
        raise (InputError if len(lines) > HEAD_ROWS else NoRowsError)(
            f"{origin} is empty. Give a table with a header and rows."
            + HEADER_LIMIT * (len(lines) > HEAD_ROWS)
        )
    header, delimiter, split = max(candidates, key=lambda candidate: candidate[0].rank)
    names, lines_above = header.names, split[header.index][0]
    if delimiter == SPACES:
        names = list(filter(None, names))  # a comment sign is not a column
    if len(names) == 1:
        delimiter = ";"  # with one column, a comma or a space belongs to the number
    below = [line for line in lines[lines_above:] if not line.startswith("# ")]
    sample = _rows(below, delimiter)
    if len(names) > 1 and all(len(row) == 1 for row in sample):
        # NumPy's savetxt writes the header as it is given, and the rows with spaces.
        fitting = (d for d in _DELIMITERS if {*map(len, _rows(below, d)[:20])} == {len(names)})
        delimiter = next(fitting, delimiter)
        sample = _rows(below, delimiter)
    if _has_row_names(sample[:-1] or sample, len(names), [*filter(str.strip, below)], delimiter):
        names = ["", *names]
    return Layout(delimiter, names, lines_above, sample)


def records(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def cut_columns(lines: list[str], names: list[str]) -> bytes | None:
    """Aligned text, header first, with semicolons instead; None if the columns run together.

    Only position shows which cell is blank, or that "New York" is one cell.
    """
    lines = [line.expandtabs() for line in lines]
    inked = np.zeros(max(map(len, lines)), dtype=bool)
    for line in lines:
        inked[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    spans, position = [], 0
    for name in filter(None, names):
        if (start := lines[0].find(name, position)) < 0:
            return None
        position = start + len(name)
        inked[start:position] = True
        spans.append(start)
    starts = np.flatnonzero(inked & ~np.append(False, inked[:-1]))
    cuts = [0] * (names[0] == "") + [int(starts[starts <= start][-1]) for start in spans]
    if len(set(cuts)) < len(names):
        return None
    if not all(line[: cuts[0]].strip() for line in lines[1:] if line.strip()):
        cuts[0] = 0  # what lies to the left is not a column of row names
    cells = [slice(*ends) for ends in zip(cuts, [*cuts[1:], None], strict=True)]
    if not any(line[cuts[1] :].strip() for line in lines[1:]):
        return None  # the rows are narrower than the first name, so nothing was aligned
    text = io.StringIO()
    rows = ([line[cell].strip().strip('"') for cell in cells] for line in lines[1:])
    csv.writer(text, delimiter=";", lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    return [row for _, row in _split(lines, delimiter) if not is_blank(row)]


def _split(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Each record, with the number of the line on which it ends."""
    reader = records(iter(lines), delimiter)
    split = []
    try:
        for row in reader:
            split.append((reader.line_num, row))  # type: ignore[attr-defined]
    except csv.Error:
        pass  # a quote that never closes, under a delimiter that is probably the wrong one
    return split


def _has_row_names(sample: list[list[str]], width: int, lines: list[str], delimiter: str) -> bool:
    """R's write.table starts each row with a name, and gives that column no heading."""
    if not sample or any(len(row) != width + 1 for row in sample):
        return False
    first = [row[0] for row in sample]
    if len(set(first)) < len(first):
        return False
    quoted = all(line.startswith('"') for line in lines)
    if not any(row[-1].strip() for row in sample):
        # Either a delimiter ends each line, or the last column is empty. R quotes a row's number,
        # where other programs quote all numbers or none.
        bare = any(parse(cell, ".") is not None for line in lines for cell in line.split(delimiter))
        written = all(line.rstrip().endswith('""') for line in lines)
        return quoted and (written or (bare and all(map(str.isdecimal, first))))
    if quoted or all(parse(name, ".") is None and parse(name, ",") is None for name in first):
        return True
    # Between commas, 1,5 then 2,5 are as likely to be unquoted decimals.
    return delimiter != "," and all(map(str.isdecimal, first))
