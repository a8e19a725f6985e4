"""From any source to a table: lists, patterns, pipes, gzip, frames, Parquet and workbooks.

A file is known by what it holds, and not by what it is called. Text goes to `text.py`.
"""

import glob
import gzip
import importlib
import io
import os
import sys
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial
from types import ModuleType
from typing import Any, BinaryIO
from xml.parsers import expat

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._limits import (
    MAX_FILE_BYTES,
    MAX_GZIP_RATIO,
    MAX_WORKBOOK_BYTES,
    MAX_WORKBOOK_CELLS,
    SMALL_GZIP_BYTES,
    check_bytes,
    check_rows,
    check_size,
)
from binarycal._tables.table import (
    GAPS_OR_LABELS,
    TRUTHS,
    Cells,
    NoRowsError,
    Request,
    Source,
    Spelling,
    Table,
    decimal_mark,
    folded,
    is_run_number,
    is_seed,
    label_of,
    locate,
    meaning,
    opened,
    unguarded,
)
from binarycal._tables.text import HEAD_ROWS, HEADER_LIMIT, find_header, is_blank, read_delimited
from binarycal._text import listed, option, printable, quoted


def read_tables(source: Source, label: str, request: Request) -> list[Table]:
    """A table for each source in a list or a pattern. Among several, an empty one is skipped."""
    sources = each_source(source)
    if not sources:
        raise InputError(f"{label} is an empty list. Give at least one table.")
    paths = [os.path.realpath(path) for path in paths_in(sources)]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(
            f"{printable(twice[0])} is given twice, which would double it. Give it once."
        )
    if len(sources) == 1:
        return [read_table(sources[0], label, request)]
    tables, skipped = [], []
    for index, each in enumerate(sources):
        place = f"{label} at {index} in the list"
        try:
            tables.append(read_table(each, place, request))
        except NoRowsError:
            skipped.append(printable(each) if isinstance(each, str | os.PathLike) else place)
    if not tables:
        raise InputError(
            f"{skipped[0]} has no rows, and neither have the others. Give a table with data under "
            "its header."
        )
    return [replace(tables[0], skipped=tuple(skipped)), *tables[1:]]


def read_table(source: Source, label: str, request: Request) -> Table:
    """A table with every column that is not optional. `label` names a source that has no path."""
    if isinstance(source, str | os.PathLike):
        piped = source == "-"
        origin = "The standard input" if piped else printable(os.fspath(source))
        with nullcontext(sys.stdin.buffer) if piped else opened(source) as file:
            table = _read_file(file, origin, request)
    else:
        table = _read_frame(source, label, request)
    for name in request.names:
        if name not in request.optional:
            table.require(name)
    if not len(table.rows):
        raise NoRowsError(f"{table.origin} has no rows. Give a table with data under its header.")
    return _refuse_units(table, request)


def each_source(source: Source) -> list[Source]:
    """The items of a list, with each pattern replaced by the files that match it."""
    if isinstance(source, list | tuple):
        return [each for item in source for each in each_source(item)]
    if not isinstance(source, str | os.PathLike):
        return [source]
    path = os.path.expanduser(source)
    if os.path.exists(path) or not glob.has_magic(path):
        return [source]
    return sorted(filter(os.path.isfile, glob.glob(path, recursive=True))) or [source]


def paths_in(sources: Iterable[Source]) -> list[str]:
    """The files among the sources, which nothing may overwrite."""
    paths = (each for each in each_source([*sources]) if isinstance(each, str | os.PathLike))
    return [os.path.abspath(os.path.expanduser(path)) for path in paths]


# Files.

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"MATLAB 5.0 MAT": "a MAT-file",
    b"MATLAB 7.3 MAT": "a MAT-file",
    b"%PDF-": "a PDF",
}


def _read_file(file: BinaryIO, origin: str, request: Request) -> Table:
    if not file.seekable():  # a pipe can be read only once, and the readers look before they read
        file = io.BytesIO(contents := file.read(MAX_FILE_BYTES + 1))
        check_bytes(origin, len(contents))
    if _start(file).startswith(b"\x1f\x8b"):
        file = _unpacked(file, origin)
    start = _start(file)
    for signature, form in _UNREAD.items():
        if start.startswith(signature):
            raise InputError(f"{origin} is {form}. Save the table as plain CSV, xlsx or Parquet.")
    # A column called PAR1 is followed by text; Parquet's signature never is.
    binary = any(byte < 9 or 13 < byte < 32 for byte in start)
    readers = {b"PK\x03\x04": _read_workbook, b"PAR1": _read_parquet} if binary else {}
    return readers.get(start[:4], read_delimited)(file, origin, request)


def _start(file: BinaryIO) -> bytes:
    start = file.read(16)
    file.seek(0)
    return start


def _unpacked(file: BinaryIO, origin: str) -> BinaryIO:
    limit = max(SMALL_GZIP_BYTES, MAX_GZIP_RATIO * file.seek(0, os.SEEK_END))
    file.seek(0)
    with decoding(origin, "a gzip file"):
        contents = gzip.GzipFile(fileobj=file, mode="rb").read(min(limit, MAX_FILE_BYTES) + 1)
    subject, cure = f"{origin}, unpacked,", "If it really is a table, unpack it first."
    check_bytes(subject, len(contents))
    check_size(subject, len(contents), limit, "bytes for a gzip file of its size", cure)
    return io.BytesIO(contents)


@contextmanager
def decoding(origin: str, form: str) -> Iterator[None]:
    """Report a decoder's failure as damage. On bad bytes they raise errors of nearly any type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{origin} is damaged, cut short or not {form} ({printable(str(error)[:120])}). "
            "Copy or save it again."
        ) from error


def _optional_module(name: str, extra: str, origin: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {origin} needs an extra: pip install '.[{extra}]' in binarycal's folder. "
            "Or save the table as CSV."
        ) from None


# Tables that are already in columns: frames, dicts of arrays and Parquet files.

_SMALL_ROWS, _SMALL_BYTES = 50_000, 2**24  # of a Parquet file whose unused columns are read too


def _read_frame(source: Source, origin: str, request: Request) -> Table:
    if isinstance(source, pd.DataFrame):
        # groupby leaves the settings in the index.
        levels = [name for name in source.index.names if name and name not in source.columns]
        pairs = [*source.items(), *((name, source.index.get_level_values(name)) for name in levels)]
    elif isinstance(source, Mapping):
        pairs = list(source.items())
    elif hasattr(source, "get_columns"):  # Polars, without importing it
        pairs = [(column.name, column) for column in source.get_columns()]
    elif isinstance(source, np.ndarray) and source.dtype.names:
        pairs = [(name, source[name]) for name in source.dtype.names]
    else:
        raise InputError(
            f"{origin} must be a path, a pandas or Polars DataFrame, or a dict from column name "
            f"to array, not {type(source).__name__}."
        )
    return _frame_table([str(name) for name, _ in pairs], lambda i: pairs[i][1], origin, request, 0)


def _read_parquet(file: BinaryIO, origin: str, request: Request) -> Table:
    parquet = _optional_module("pyarrow.parquet", "parquet", origin)
    with decoding(origin, "a Parquet file"):
        metadata = parquet.read_metadata(file)
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        check_rows(origin, max(metadata.num_rows, sum(group.num_rows for group in groups)))
        # Columns of lists are left out: the count of rows says nothing about their size.
        schema = metadata.schema.to_arrow_schema()
        stored = [field.name for field in schema if not field.type.num_fields]
        # pandas writes an evenly spaced index as a note, and not as a column.
        ranges = {
            str(note["name"]): pd.RangeIndex(note["start"], note["stop"], note["step"])
            for note in (schema.pandas_metadata or {}).get("index_columns", [])
            if isinstance(note, dict) and note["kind"] == "range" and note["name"] is not None
        }
        header = stored + [name for name in ranges if name not in stored]
        used = [header[i] for i in locate(request.names, header, origin)[0].values()]
        used = stored if request.whole else used
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        size = sum(
            chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in used
        )
        # A column of few values is tiny on disk, and eight bytes a row once it is read.
        check_bytes(f"{origin}, unpacked,", max(size, 8 * metadata.num_rows * len(used)))
        # The file is about to close, so the columns that tell of the layout are read now as well.
        small = metadata.num_rows <= _SMALL_ROWS and len(stored) <= 64
        small &= sum(chunk.total_uncompressed_size for chunk in chunks) <= _SMALL_BYTES
        wanted = [
            name
            for name in stored
            if (name in used or small or is_run_number(name) or is_seed(name))
            and stored.count(name) == 1
        ]
        # As a dictionary, a label that is repeated a million times is held once.
        data = parquet.ParquetFile(file, read_dictionary=wanted).read(wanted, use_threads=False)

        def column(index: int) -> Any:
            if (name := header[index]) in wanted:
                exact = request.whole or name in request.labels
                return data[name].to_pandas(integer_object_nulls=exact)
            return np.empty(0) if name in stored else ranges[name]

        return _frame_table(header, column, origin, request, 1)


def _frame_table(
    header: list[str], column: Callable[[int], Any], origin: str, request: Request, first_row: int
) -> Table:
    found, others = locate(request.names, header, origin)
    columns = {
        name: _cells(column(i), origin, name, name in request.labels) for name, i in found.items()
    }
    lengths = {name: len(cells) for name, cells in columns.items()}
    rows = max(lengths.values(), default=int(request.broadcast))
    for name, length in lengths.items():
        if length != rows and not (length == 1 and request.broadcast):
            longest = max(lengths, key=lengths.__getitem__)
            raise InputError(
                f"{origin} has columns of different lengths: {length:,} in {quoted(name)} and "
                f"{rows:,} in {quoted(longest)}. Give each column one value a row."
            )
    columns = {name: np.broadcast_to(cells, rows) for name, cells in columns.items()}

    def read_other(name: str) -> Cells:
        return np.asarray(column(header.index(name)), object).ravel()

    mark, whole = decimal_mark(columns, request), None
    if request.whole and header:
        every = [np.asarray(column(index), object) for index in range(len(header))]
        rows, spelt = len(every[0]), partial(_spelt, decimal=mark or ".")
        whole = Spelling(header, found, lambda: zip(*(map(spelt, c) for c in every), strict=True))
    numbers = first_row + np.arange(rows)
    return Table(origin, columns, others, numbers, mark, read_other=read_other, whole=whole)


def _spelt(cell: object, decimal: str) -> str:
    """A number has all its digits, and the same mark as those that are stored as text."""
    if isinstance(cell, str):
        return unguarded(cell)
    text = (
        str(cell).removesuffix(".0") if isinstance(cell, float) and cell == cell else label_of(cell)
    )
    return text.replace(".", decimal) if isinstance(cell, float | Decimal) else text


def _cells(column: Any, origin: str, name: str, of_labels: bool) -> Cells:
    subject = f"{origin}, column {quoted(name)},"
    with suppress(TypeError):  # a single value has no length
        check_rows(subject, len(column))
    try:
        cells = np.atleast_1d(_unrounded(column) if of_labels else column)
    except ValueError:
        raise InputError(f"{subject} holds lists. Give one value a row.") from None
    if cells.dtype.kind in "US" and isinstance(column, list | tuple):
        cells = np.array(column, dtype=object)  # or one word would turn every number into text
    if cells.size != max(cells.shape) and cells.size:
        raise InputError(f"{subject} has shape {cells.shape}. Give one value a row.")
    if cells.dtype.kind in ("c" if of_labels else "mMc"):
        raise InputError(f"{subject} holds {cells.dtype} values. Convert them to real numbers.")
    if np.ma.isMaskedArray(cells):
        cells = np.where(np.ma.getmaskarray(cells), None, np.ma.getdata(cells))  # type: ignore[call-overload]
    if of_labels and cells.dtype.kind in "iufmM":
        return cells.ravel()
    return cells.ravel().astype(object if cells.dtype.kind in "bOUST" else float, copy=False)


def _unrounded(column: Any) -> Any:
    """With a gap among them, NumPy would make floats of whole numbers, and round long ones."""
    if isinstance(column, pd.Series | pd.Index) and not isinstance(column.dtype, np.dtype):
        return column.astype(object)
    if hasattr(column, "null_count") and hasattr(column, "to_list") and column.null_count():
        column = column.to_list()  # Polars
    return np.array(column, dtype=object) if isinstance(column, list | tuple) else column


# Workbooks.

_SAVE_ALONE = "Save the table alone as CSV or Parquet."
_UNSAVED = (
    "The workbook has formulas whose values were never stored. Open it in a spreadsheet program "
    "and save it again."
)


def _read_workbook(file: BinaryIO, origin: str, request: Request) -> Table:
    """The sheet that is named, or else the only one with the requested columns."""
    calamine = _optional_module("python_calamine", "workbooks", origin)
    with decoding(origin, "an xlsx workbook"):
        unsaved = _check_workbook(file, origin)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = book.sheet_names
        if request.sheet is not None:
            sheets = [_named_sheet(sheets, request.sheet, origin)]
        tables = {}
        for sheet in sheets:
            place = f"{origin}, sheet {quoted(sheet)}"
            cells = book.get_sheet_by_name(sheet, load_merged_cells=True)
            if table := _sheet_table(cells, place, request):
                tables[sheet] = replace(table, gap_advice=_UNSAVED * unsaved)
    if not tables:
        raise InputError(
            f"{origin} has nothing in {listed(sheets)}. Give a sheet with a table.{HEADER_LIMIT}"
        )
    needed = set(request.names) - set(request.optional)
    needed = needed or {name for table in tables.values() for name in table.columns}
    fitting = [sheet for sheet, table in tables.items() if table.columns.keys() >= needed]
    if len(fitting) > 1:
        raise InputError(
            f"{origin} has the columns in several sheets: {listed(fitting)}. "
            f"Choose one with {option('sheet')}."
        )
    return max(tables.values(), key=lambda table: len(table.columns.keys() & needed))


def _named_sheet(sheets: list[str], choice: str | int, origin: str) -> str:
    """A name comes before a position, since a shell gives both as text."""
    if isinstance(choice, str):
        for sheet in sorted(sheets, key=lambda sheet: sheet != choice):
            if folded(sheet) == folded(choice):
                return sheet
    if str(choice).isdecimal() and int(choice) < len(sheets):
        return sheets[int(choice)]
    raise InputError(
        f"{origin} has no sheet {quoted(choice)}. Give {option('sheet')} one of {listed(sheets)}, "
        "or a position counted from 0."
    )


def _sheet_table(sheet: Any, origin: str, request: Request) -> Table | None:
    rows = sheet.to_python(skip_empty_area=False)
    if not (header := find_header(rows, request.names)):
        return None
    found, _ = locate(request.names, header.names, origin)
    kept = [index for index in range(header.index + 1, len(rows)) if not is_blank(rows[index])]
    # A merged setting holds for each of its rows. A merged count might be each one's, or their sum.
    counts = {found[name] for name in request.counts if name in found}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or []:
        if header.index < top < len(rows) and left < len(rows[top]) and left not in counts:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]

    def column(position: int) -> Cells:
        return np.array([rows[index][position] for index in kept], dtype=object)

    table = _frame_table(header.names, column, origin, request, 0)
    advice = HEADER_LIMIT * (not found and len(rows) > HEAD_ROWS)
    titles = [index + 1 for index in range(header.index) if not is_blank(rows[index])]
    whole = table.whole and table.whole._replace(passed=titles)
    return replace(table, rows=np.array(kept) + 1, advice=advice, whole=whole)


def _check_workbook(file: BinaryIO, origin: str) -> bool:
    """Refuse one that is too large to load. The result is whether a formula lacks its value.

    The loader fills in the whole rectangle between a sheet's values and copies a shared string into
    every cell that uses it, so a file of a few kilobytes can ask for more memory than there is.
    """
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        _check_unpacked(origin, sum(member.file_size for member in members))
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{origin} is a zip file but not an xlsx workbook. {_SAVE_ALONE}")
        strings: list[int] = []
        unsaved = False
        # The shared strings go first, as the sheets refer to them.
        for member in sorted(members, key=lambda m: "sharedstrings" not in m.filename.lower()):
            if member.filename.lower().endswith(".xml"):
                with archive.open(member) as part:
                    (survey := _Survey(origin, strings)).parser.ParseFile(part)
                unsaved |= survey.bare_formulas > 0
    return unsaved


def _check_unpacked(origin: str, size: int) -> None:
    check_size(f"{origin}, unpacked,", size, MAX_WORKBOOK_BYTES, "bytes", _SAVE_ALONE)


@cache
def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


class _Survey:
    """Follows one XML part as it streams by, and stops at the first sign of excess."""

    def __init__(self, origin: str, strings: list[int]) -> None:
        self.origin = origin
        self.strings = strings  # the length of each shared string
        self.row = self.column = self.height = self.width = self.text = 0
        self.shared = self.textual = self.formula = False
        self.bare_formulas = 0
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            letters = (reference := attributes.get("r", "")).rstrip("0123456789")
            self.column = _column_number(letters[:8]) if letters else self.column + 1
            self.row = int(reference[len(letters) :] or self.row)
            self.shared = attributes.get("t") == "s"
            self.textual, self.formula = attributes.get("t") == "str", False
            self.parser.CharacterDataHandler = None
        elif tag == "f" and not self.textual:  # one that gives text may give an empty one
            self.formula, self.bare_formulas = True, self.bare_formulas + 1
        elif tag in ("v", "is"):  # a cell that is only formatted takes no room
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            if self.height * self.width > MAX_WORKBOOK_CELLS:
                self.check_cells(self.height * self.width)
            self.parser.CharacterDataHandler = self.use_string if self.shared else None
            if self.formula:
                self.parser.CharacterDataHandler = self.store_value
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "sst":
            self.check_cells(int(attributes.get("uniqueCount", 0)))
        elif tag == "si":
            self.strings.append(0)
            self.check_cells(len(self.strings))
            self.parser.CharacterDataHandler = self.define_string

    def check_cells(self, cells: int) -> None:
        cure = "Delete any stray value far from the table, or save the table as CSV or Parquet."
        check_size(f"A sheet of {self.origin}", cells, MAX_WORKBOOK_CELLS, "cells", cure)

    def store_value(self, _: str) -> None:
        self.formula, self.bare_formulas = False, self.bare_formulas - self.formula

    def define_string(self, text: str) -> None:
        self.strings[-1] += len(text)

    def use_string(self, index: str) -> None:
        if index.strip():
            self.text += self.strings[int(index)]
            _check_unpacked(self.origin, self.text)


# A row of units under the header, which would otherwise be reported as a gap or a bad number.

_ROWS_SEEN, _OTHERS_SEEN = 20, 16


def _refuse_units(table: Table, request: Request) -> Table:
    """If only unused columns have units, the row is a gap, and the table is told its cause."""
    used = {name: cells for name, cells in table.columns.items() if name not in request.labels}
    if not used or any(map(_is_value, used.values())):
        return table
    cure = "Take that row out, or start it with '# ' in a text file."
    for name, cells in used.items():
        if _is_unit(cells):
            problem = f"{quoted(cells[0])} is not a number: this seems to be a row of units."
            raise table.fault(name, 0, f"{problem} {cure}")
    for _, cells in table.unused(table.others[:_OTHERS_SEEN]):
        if _is_unit(cells):
            cause = f"This seems to be a row of units, with {quoted(cells[0])}."
            return replace(table, gap_advice=f"{cause} {cure}")
    return table


def _is_value(cells: Cells) -> bool:
    """Whether the first cell is a number, or a word that comes again."""
    first, *rest = (meaning(cell, None) for cell in cells[:_ROWS_SEEN])
    return first in rest if isinstance(first, str) else first == first


def _is_unit(cells: Cells) -> bool:
    """Whether a word stands above numbers."""
    values = [meaning(cell, None) for cell in cells[:_ROWS_SEEN]]
    if not values or not isinstance(values[0], str) or values[0] in (*TRUTHS, *GAPS_OR_LABELS):
        return False
    rest = [value for value in values[1:] if value == value and value not in GAPS_OR_LABELS]
    return bool(rest) and all(isinstance(value, float) for value in rest)
