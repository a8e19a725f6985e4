"""A table as every reader returns it, and what its names and cells mean.

A `Request` says which columns are wanted, and a `Table` holds their cells as the source stored
them. A cell is then read as a number (`numbers`), a number or a word (`meanings`), or a label
(`label_of`). `csv_text` writes a table that reads back the same.
"""

import datetime
import difflib
import glob
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from binarycal._errors import InputError
from binarycal._limits import check_bytes
from binarycal._text import listed, option, printable, quoted

Cells = Shaped[np.ndarray, " rows"]  # numbers, or objects where some cells hold text
Column = Float[np.ndarray, " rows"]  # with NaN at its gaps
Codes = Int[np.ndarray, " rows"]  # each row's index among some distinct values
PathLike = str | os.PathLike[str]
Source = Any  # a path or a pattern, a pandas or Polars frame, a dict of arrays, or a list of those


class NoRowsError(InputError):
    """A source with nothing in it, which is no fault if others have rows."""


@dataclass(frozen=True)
class Request:
    """The columns to read, and the user's answers to what a file can leave open."""

    names: tuple[str, ...]
    counts: tuple[str, ...] = ()  # the names that hold whole numbers
    optional: tuple[str, ...] = ()  # the names that a table may lack
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    broadcast: bool = False  # whether a single value in a dict stands for a whole column
    labels: tuple[str, ...] = ()  # the names that hold labels, which are never read as numbers
    whole: bool = False  # whether every column is wanted too, as it is spelt

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} takes '.' or ',', not {quoted(self.decimal)}.")


class Spelling(NamedTuple):
    """All of a table as text. Its rows are read afresh for each use, so they take no memory."""

    header: list[str]
    places: dict[str, int]  # of the requested names in it
    records: Callable[[], Iterator[Sequence[str]]]  # one for each of the table's rows
    passed: Sequence[int] = ()  # the numbers of the rows that are titles, comments or the like
    code_page: str | None = None  # if one was guessed


@dataclass(frozen=True)
class Table:
    """The requested columns that a source has, under the names by which they were requested."""

    origin: str  # the source, as messages name it
    columns: dict[str, Cells]
    others: list[str]  # the names of the columns that were not requested
    rows: Int[np.ndarray, " rows"]  # each row's number, as the user would look it up
    decimal: str | None = None  # None if nothing in the source settles it
    advice: str = ""  # what else could explain a missing column
    read_other: Callable[[str], Cells] | None = None  # one of `others`, which is loaded on demand
    gap_advice: str = ""  # what is known to explain a gap
    unfinished: str | None = None  # the column in which a file ends with no line end
    skipped: tuple[str, ...] = ()  # on the first of several tables: the sources that had no rows
    whole: Spelling | None = None  # if that was requested

    def require(self, name: str) -> None:
        """Refuse a table that lacks this column."""
        if name not in self.columns:
            has = [*self.columns, *filter(str.strip, self.others)]
            hint = suggestion(name, self.others) or suggestion(name, self.columns)
            raise InputError(
                f"{self.origin} has no column {quoted(name)}.{hint} "
                f"Its columns are: {listed(has) or 'none'}.{self.advice}"
            )

    def unused(self, names: Iterable[str]) -> Iterator[tuple[str, Cells]]:
        """Each of these `others` that has a cell for every row. They may hold anything."""
        for name in names:
            with suppress(ValueError):
                if self.read_other and len(cells := self.read_other(name)) == len(self.rows):
                    yield name, cells

    def among(self, kept: Shaped[np.ndarray, " rows"]) -> "Table":
        """These rows of the requested columns."""
        columns = {name: cells[kept] for name, cells in self.columns.items()}
        return Table(self.origin, columns, [], self.rows[kept], self.decimal)

    def fault(self, name: str, index: int, problem: str) -> InputError:
        """An error about one cell."""
        return InputError(
            f"{self.origin}, row {self.rows[index]}, column {quoted(name)}: {problem}"
        )

    def forbid(self, name: str, wrong: Shaped[np.ndarray, " rows"], problem: str) -> None:
        """Refuse the first cell that is `wrong`. The problem is told after the cell's contents."""
        if wrong.any():
            index = int(wrong.argmax())
            cell = self.columns[name][index]
            shown = f"{cell:.15g}" if isinstance(cell, float) else quoted(cell)
            raise self.fault(name, index, f"{shown} {problem}")


def origin_of(tables: Sequence[Table]) -> str:
    """For a message about all of them together."""
    return tables[0].origin + f" (with {len(tables) - 1:,} more)" * (len(tables) > 1)


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """The file at `path`, if it is within the limit on size."""
    origin, path = printable(path), os.path.expanduser(path)
    try:
        with open(path, "rb") as file:
            check_bytes(origin, os.fstat(file.fileno()).st_size)
            yield file
    except FileNotFoundError:
        if glob.has_magic(path):
            raise InputError(f"No file matches {origin}. Check the pattern.") from None
        folder, name = os.path.split(path)
        try:
            hint = suggestion(name, os.listdir(folder or "."))
        except OSError:
            hint = ""
        raise InputError(f"The file {origin} does not exist.{hint or ' Check the path.'}") from None
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise InputError(f"Cannot read {origin}: {reason}. Check the path.") from error
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read {origin}. Free some, or use a smaller file."
        ) from None


# Names: finding the columns that were asked for, and suggesting one that was not found.


def locate(
    wanted: Sequence[str], header: Sequence[str], origin: str
) -> tuple[dict[str, int], list[str]]:
    """The position of each wanted name that the header has, and the header's other names.

    Closer spellings are served first and a column serves one name, so `T` and `t` stay apart.
    """
    found: dict[str, int] = {}
    free = dict(enumerate(header))
    for spelling in (str, lambda name: unicodedata.normalize("NFC", name.strip()), folded):
        for name in [name for name in wanted if name not in found]:
            matches = [i for i in free if spelling(free[i]) == spelling(name)]
            if len(matches) > 1:
                raise InputError(
                    f"{origin} has {len(matches)} columns that could be {quoted(name)}: "
                    f"{listed(header[i] for i in matches)}. Rename all but one."
                )
            if matches:
                found[name] = matches[0]
                del free[matches[0]]
    return found, [*free.values()]


def folded(name: str) -> str:
    """`name` without its case, accents, invisible marks and style of spacing."""
    name = unguarded(name.strip())
    if not name.isascii():
        letters = unicodedata.normalize("NFKD", name)
        name = "".join(char for char in letters if unicodedata.category(char) not in ("Mn", "Cf"))
    return re.sub(r"[\s_.]+", " ", name.casefold()).strip()


def nearest(name: str, candidates: Iterable[str], cutoff: float = 0.5) -> str | None:
    spellings = {folded(candidate)[:200]: candidate for candidate in candidates}
    close = difflib.get_close_matches(folded(name), spellings, n=1, cutoff=cutoff)
    if len(name) > 2:  # a name with a unit or a prefix: "tries (per golfer)"
        close += [key for key in spellings if folded(name) in re.split(r"\W+", key)]
    return spellings[close[0]] if close else None


def suggestion(name: str, candidates: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing if no candidate is near."""
    close = nearest(name, candidates)
    return f" Did you mean {quoted(close)}?" if close else ""


def is_run_number(name: str) -> bool:
    """As NetLogo, Mesa and their like call it."""
    return re.fullmatch(r"\[?run ?(number|id|no)?\]?", folded(name)) is not None


def is_seed(name: str) -> bool:
    """The seed of a run's random numbers. "Seeds" are more likely to have been sown."""
    pattern = r"\[?((random|rand|rng|run|sim)[ -]?)?seed( ?(number|no|id|value))?\]?|random state"
    return re.fullmatch(pattern, folded(name)) is not None


# Cells: each holds a number, a word or nothing.

GAPS = ["", "NA", "N/A", "NaN", "nan", "-nan", "<NA>", "NULL", "missing", ".", "?"]
GAPS += ["#N/A", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!", "#NAME?", "#NULL!"]
DASHES = ("-", "–", "—")
GAPS_OR_LABELS = (*DASHES, "none")  # the failure in +/- or some/none, and otherwise a gap
_FOLDED_GAPS = {gap.casefold() for gap in GAPS}

# Spreadsheets write TRUE and FALSE in the language of their menus.
_TRUE = ("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar")
TRUTHS: dict[float | str, float] = {word: float(word in _TRUE) for word in _TRUE + _FALSE}
_AS_NUMBERS: dict[float | str, float] = {"true": 1.0, "false": 0.0}
_AS_NUMBERS.update(dict.fromkeys(GAPS_OR_LABELS, math.nan))


def numbers(table: Table, name: str) -> Column:
    """A column of finite numbers, with NaN at its gaps."""
    values = table.columns[name]
    if values.dtype == object:
        codes, distinct = meanings(table, name)
        distinct = [_AS_NUMBERS.get(value, value) for value in distinct]
        if word := next((value for value in distinct if isinstance(value, str)), None):
            problem = (
                f"is not a number with '{table.decimal}' as the decimal mark. Use one mark "
                f"throughout, or name it with {option('decimal')}."
                if readings(word)
                else "is not a number. Write a plain number with no unit, or NA if it is unknown."
            )
            table.forbid(name, codes == distinct.index(word), problem)
        values = np.array(distinct, dtype=float)[codes]
    values = values.astype(float, copy=False)
    table.forbid(name, np.isinf(values), "is not finite. Correct it, or write NA if it is unknown.")
    return values


def meanings(table: Table, name: str) -> tuple[Codes, list[float | str]]:
    """Each row's index among the distinct cells of a column, and the meaning of each of those."""
    codes, distinct = distinct_cells(table, name)
    if table.decimal is None:
        table.forbid(
            name,
            np.array([*map(_is_ambiguous, distinct)])[codes],
            "could have a decimal mark or a thousands separator, and nothing else in the table "
            f"tells which. Name the decimal mark, '.' or ',', with {option('decimal')}.",
        )
    return codes, [meaning(cell, table.decimal) for cell in distinct]


def distinct_cells(table: Table, name: str) -> tuple[Codes, list[object]]:
    """The distinct cells of a column, and each row's index among them."""
    try:
        codes, cells = pd.factorize(table.columns[name], use_na_sentinel=False)
    except TypeError:
        raise table.fault(name, 0, "the column holds lists. Give one value a cell.") from None
    return codes, list(cells)


def meaning(cell: object, decimal: str | None) -> float | str:
    """A number, NaN for a gap, or else the cell's text in lower case."""
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    text = unguarded(text).strip()
    for mark in decimal or ".,":
        if (number := parse(text, mark)) is not None:
            return number
    text = as_seen(text).casefold()
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    return math.nan if is_gap(text) else text


def label_of(cell: object) -> str:
    """The cell as it would be typed: 7 for 7.0, a date with no midnight, nothing for no value."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return as_seen(unguarded(cell))
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return f"{cell:f}" if isinstance(cell, Decimal) else str(cell)


def as_seen(text: str) -> str:
    """One spelling for texts that look alike: single plain spaces, and no invisible marks."""
    if not text.isascii():
        seen = (
            c for c in text if unicodedata.category(c) != "Cf" and not "\ufe00" <= c <= "\ufe0f"
        )
        text = unicodedata.normalize("NFC", "".join(seen))
    return " ".join(text.split())


def is_gap(text: str) -> bool:
    return text.casefold() in _FOLDED_GAPS


# Numbers as people write them, and what a table reveals about its decimal mark.


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    plain = rf"(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    thousands = rf"[1-9]\d{{0,2}}([{grouping} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if grouping == "," else ""
    return re.compile(rf"[+-]?(?:{plain}|(?:{thousands}{lakhs})(?:[{decimal}]\d*)?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
# Typographic signs and spaces, Fortran's exponent, and the full-width forms of East Asian text.
_SPELLINGS = str.maketrans(
    "−–\u00a0\u2009\u202f’dD０１２３４５６７８９．－", "--   'ee0123456789.-"
)


def parse(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, if it spells one."""
    text = text.strip().translate(_SPELLINGS)
    if len(text) > 400 or not _GRAMMARS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def plain_numbers(texts: Iterable[str], decimal: str | None) -> list[str]:
    """Texts that `parse` as numbers, as any program reads them. Every digit stays."""
    joined = "\0" + "\0".join(map(str.strip, texts))  # far faster than one by one
    joined = joined.translate(_SPELLINGS).translate(_TO_PYTHON[decimal or "."])
    return joined.replace("\0+", "\0").split("\0")[1:]


def readings(text: str, decimal: str | None = None) -> set[float]:
    """The numbers that `text` could spell. With no decimal mark given, 1,234 has two."""
    return {number for mark in decimal or ".," if (number := parse(text, mark)) is not None}


def _is_ambiguous(cell: object) -> bool:
    return isinstance(cell, str) and len(readings(cell)) > 1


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
        name: dict.fromkeys(cell for cell in cells if isinstance(cell, str | int | float))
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
    # Among counts, 1,443 beside 694 has a thousands separator, and the other mark is decimal.
    counts = [cell for name in request.counts for cell in mixed.get(name, ())]
    doubtful = [str(cell).strip() for cell in counts if _is_ambiguous(cell)]
    if len(separators := {text[-4] for text in doubtful}) != 1:
        return None
    hundreds = any(re.fullmatch(r"[1-9]\d\d(\.0)?", str(cell).strip()) for cell in counts)
    padded = all(text.endswith("000") for text in doubtful)  # 1,000 could be one, to three places
    if hundreds or (delimiter in separators and not padded):
        return "." if "," in separators else ","
    return None


# Writing CSV in which no text reads as a spreadsheet's formula.

# Text that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")
_NEGATIVE = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[\s#%]|\s$')


def csv_text(frame: pd.DataFrame) -> str:
    """The columns of `frame` as CSV, at full precision, with no text that reads as a formula."""
    cells = frame.astype(object).where(frame.notna(), "")
    rows = [map(str, frame.columns), *cells.itertuples(index=False, name=None)]
    return "".join(map(csv_line, rows))


def csv_line(row: Iterable[object]) -> str:
    return ",".join(map(_field, row)) + "\n"


def _field(value: object) -> str:
    if isinstance(value, int | float):
        return str(value)
    text = str(value)
    if _FORMULA.match(text) and not _NEGATIVE.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def unguarded(text: str) -> str:
    """Undo the apostrophe that `csv_text` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
