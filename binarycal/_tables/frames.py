"""Reading tables that are already in columns: frames, dicts of arrays and Parquet files."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._limits import check_rows
from binarycal._tables.files import check_bytes, decoding, optional_module
from binarycal._tables.names import is_run_number, locate
from binarycal._tables.numerals import decimal_mark
from binarycal._tables.table import Cells, Request, Source, Table
from binarycal._text import quoted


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
        fields = [field for field in metadata.schema.to_arrow_schema() if not field.type.num_fields]
        header = [field.name for field in fields]
        used = [header[i] for i in locate(request.names, header, origin).values()]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        size = sum(
            chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in used
        )
        # A column of few values is tiny on disk, and eight bytes a row once it is read.
        check_bytes(f"{origin}, unpacked,", max(size, 8 * metadata.num_rows * len(used)))
        # As a dictionary, a label that is repeated a million times is held once.
        data = parquet.ParquetFile(file, read_dictionary=used).read(used, use_threads=False)
        table = _table(header, lambda i: data[header[i]].to_pandas(), origin, request, 1)
        # The file is about to close, so the columns that tell of the layout are read now.
        wanted = [name for name in table.others if is_run_number(name) and header.count(name) == 1]
        rest = parquet.ParquetFile(file, read_dictionary=wanted).read(wanted, use_threads=False)
        extra = {name: rest[name].to_pandas().to_numpy() for name in wanted}
        return replace(table, read_other=lambda name: extra.get(name, np.empty(0)))


def _table(
    header: list[str], column: Callable[[int], Any], origin: str, request: Request, first_row: int
) -> Table:
    found = locate(request.names, header, origin)
    columns = {name: _cells(column(i), origin, name) for name, i in found.items()}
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


def _cells(column: Any, origin: str, name: str) -> Cells:
    subject = f"{origin}, column {quoted(name)},"
    with suppress(TypeError):  # a single value has no length
        check_rows(subject, len(column))
    try:
        cells = np.atleast_1d(column)
    except ValueError:
        raise InputError(f"{subject} holds lists. Give one value a row.") from None
    if cells.dtype.kind in "US" and isinstance(column, list | tuple):
        cells = np.array(column, dtype=object)  # or one word would turn every number into text
    if cells.size != max(cells.shape) and cells.size:
        raise InputError(f"{subject} has shape {cells.shape}. Give one value a row.")
    if cells.dtype.kind in "mMc":
        raise InputError(f"{subject} holds {cells.dtype} values. Convert them to real numbers.")
    if np.ma.isMaskedArray(cells):
        cells = np.where(np.ma.getmaskarray(cells), None, np.ma.getdata(cells))  # type: ignore[call-overload]
    return cells.ravel().astype(object if cells.dtype.kind in "bOUST" else float, copy=False)
