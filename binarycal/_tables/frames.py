"""Reading tables that are already in columns: frames, dicts of arrays and Parquet files."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._limits import check_rows
from binarycal._tables.files import check_bytes, decoding, optional_module
from binarycal._tables.names import is_run_number, is_seed, locate
from binarycal._tables.numerals import decimal_mark
from binarycal._tables.table import Cells, Request, Source, Table
from binarycal._text import quoted

SMALL_ROWS, SMALL_BYTES = 50_000, 2**24  # of a Parquet file whose unused columns are read too


def read_frame(source: Source, origin: str, request: Request) -> Table:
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
    return _table([str(name) for name, _ in pairs], lambda i: pairs[i][1], origin, request, 0)


def read_parquet(file: BinaryIO, origin: str, request: Request) -> Table:
    parquet = optional_module("pyarrow.parquet", "parquet", origin)
    with decoding(origin, "a Parquet file"):
        metadata = parquet.read_metadata(file)
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        check_rows(origin, max(metadata.num_rows, sum(group.num_rows for group in groups)))
        # Columns of lists are left out: the count of rows says nothing about their size.
        schema = metadata.schema.to_arrow_schema()
        stored = [field.name for field in schema if not field.type.num_fields]
        ranges = _range_indices(schema)
        header = stored + [name for name in ranges if name not in stored]
        used = [header[i] for i in locate(request.names, header, origin).values()]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        size = sum(
            chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in used
        )
        # A column of few values is tiny on disk, and eight bytes a row once it is read.
        check_bytes(f"{origin}, unpacked,", max(size, 8 * metadata.num_rows * len(used)))
        # As a dictionary, a label that is repeated a million times is held once.
        # The file is about to close, so the columns that tell of the layout are read now as well.
        small = metadata.num_rows <= SMALL_ROWS and len(stored) <= 64
        small &= sum(chunk.total_uncompressed_size for chunk in chunks) <= SMALL_BYTES
        wanted = [
            name
            for name in stored
            if (name in used or small or is_run_number(name) or is_seed(name))
            and stored.count(name) == 1
        ]
        data = parquet.ParquetFile(file, read_dictionary=wanted).read(wanted, use_threads=False)

        def column(index: int) -> Any:
            if (name := header[index]) in wanted:
                return data[name].to_pandas(integer_object_nulls=name in request.labels)
            return np.empty(0) if name in stored else ranges[name]

        return _table(header, column, origin, request, 1)


def _range_indices(schema: Any) -> dict[str, pd.RangeIndex]:
    """pandas writes an evenly spaced index as a note, and not as a column."""
    notes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        str(note["name"]): pd.RangeIndex(note["start"], note["stop"], note["step"])
        for note in notes
        if isinstance(note, dict) and note.get("kind") == "range" and note.get("name") is not None
    }


def _table(
    header: list[str], column: Callable[[int], Any], origin: str, request: Request, first_row: int
) -> Table:
    found = locate(request.names, header, origin)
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
    others = [name for i, name in enumerate(header) if i not in found.values()]
    return Table(
        origin,
        columns,
        others,
        first_row + np.arange(rows),
        decimal_mark(columns, request),
        read_other=lambda name: np.asarray(column(header.index(name)), object).ravel(),
    )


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
