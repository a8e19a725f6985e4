"""From any source to a table, by what the source holds and not by what it is called."""

import glob
import gzip
import io
import os
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import BinaryIO

from binarycal._errors import InputError
from binarycal._limits import MAX_GZIP_RATIO, SMALL_GZIP_BYTES, check_size
from binarycal._tables.files import check_bytes, decoding, opened
from binarycal._tables.frames import read_frame, read_parquet
from binarycal._tables.table import NoRowsError, Request, Source, Table
from binarycal._tables.text import read_delimited
from binarycal._tables.units import refuse_units
from binarycal._tables.workbooks import read_workbook
from binarycal._text import printable

_READERS = {b"PK\x03\x04": read_workbook, b"PAR1": read_parquet}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"MATLAB 5.0 MAT": "a MAT-file",
    b"MATLAB 7.3 MAT": "a MAT-file",
    b"%PDF-": "a PDF",
}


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


def read_tables(source: Source, label: str, request: Request) -> list[Table]:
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
            table = _read_file(file if file.seekable() else _drain(file, origin), origin, request)
    else:
        table = read_frame(source, label, request)
    for name in request.names:
        if name not in request.optional:
            table.require(name)
    if not len(table.rows):
        raise NoRowsError(f"{table.origin} has no rows. Give a table with data under its header.")
    return refuse_units(table, request)


def _read_file(file: BinaryIO, origin: str, request: Request) -> Table:
    start = file.read(16)
    file.seek(0)
    if packed := start.startswith(b"\x1f\x8b"):
        file = _unpacking(file, origin)
        start = file.read(16)
        file.seek(0)
    for signature, form in _UNREAD.items():
        if start.startswith(signature):
            raise InputError(f"{origin} is {form}. Save the table as plain CSV, xlsx or Parquet.")
    # A column called PAR1 is followed by text; Parquet's signature never is.
    binary = any(byte < 9 or 13 < byte < 32 for byte in start)
    reader = _READERS.get(start[:4], read_delimited) if binary else read_delimited
    if packed and reader is not read_delimited:  # the others jump about in the file
        file = _drain(file, origin)
    return reader(file, origin, request)


def _unpacking(file: BinaryIO, origin: str) -> BinaryIO:
    """A stream of a gzip file's contents. They are measured first, and none is kept meanwhile."""
    limit = max(SMALL_GZIP_BYTES, MAX_GZIP_RATIO * file.seek(0, os.SEEK_END))
    subject, cure = f"{origin}, unpacked,", "If it really is a table, unpack it first."
    file.seek(0)
    stream = gzip.GzipFile(fileobj=file, mode="rb")
    with decoding(origin, "a gzip file"):
        while stream.read(2**20):
            check_bytes(subject, stream.tell())
            check_size(subject, stream.tell(), limit, "bytes for a gzip file of its size", cure)
    stream.seek(0)
    return stream  # type: ignore[return-value]


def _drain(pipe: BinaryIO, origin: str) -> BinaryIO:
    """A pipe can be read only once, and the readers look before they read."""
    copy = io.BytesIO()
    while block := pipe.read(2**20):
        copy.write(block)
        check_bytes(origin, copy.tell())
    copy.seek(0)
    return copy
