"""A CSV file of settings to run. Its cells stay text, so a program gets them as they are spelt."""

import csv
import io
import re
import sys
from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple

from binarycal._errors import InputError
from binarycal._limits import MAX_RUNS, check_size
from binarycal._tables.csv_output import unguarded
from binarycal._tables.files import opened
from binarycal._text import printable, quoted

_NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_CURE = "Give a CSV file in UTF-8, with commas and a header, as `binarycal design` writes."


class PlanFile(NamedTuple):
    origin: str
    names: list[str]
    rows: list[list[str]]


class _Numeral(float):
    """A number that is written as it was read."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text


def as_cell(text: str) -> str | float:
    """For `csv_text`, which would take the text of a negative number for a formula."""
    return _Numeral(text) if _NEGATIVE.fullmatch(text) else text


def read_plan(path: str) -> PlanFile:
    origin = "The standard input" if path == "-" else printable(path)
    rows: list[list[str]] = []
    with nullcontext(sys.stdin.buffer) if path == "-" else opened(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        reader = csv.reader(text, skipinitialspace=True, strict=True)
        try:
            for row in filter(any, reader):
                check_size(origin, len(rows), MAX_RUNS, "runs", "Split it into several plans.")
                if rows and len(row) != len(rows[0]):
                    raise InputError(
                        f"{origin}, row {reader.line_num}: there are {len(row)} cells, and "
                        f"{len(rows[0])} in the header. {_CURE}"
                    )
                rows.append([*map(unguarded, row)])
        except (UnicodeDecodeError, csv.Error) as error:
            raise InputError(f"{origin} cannot be read ({printable(error)}). {_CURE}") from None
        finally:
            text.detach()
    if len(rows) < 2:
        raise InputError(f"{origin} has no rows. {_CURE}")
    names = [name.strip() for name in rows[0]]
    if len(names) == 1 and re.search("[;\t]", names[0]):
        raise InputError(f"{origin} has the one column {quoted(names[0])}. {_CURE}")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{origin} has two columns named {quoted(twice[0])}. Rename one.")
    return PlanFile(origin, names, rows[1:])
