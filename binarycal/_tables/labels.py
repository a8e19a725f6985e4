"""A label is text: the one spelling of a cell, in whatever type its source holds it."""

import datetime
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
from jaxtyping import Int

from binarycal._tables.csv_output import unguarded
from binarycal._tables.table import Table


def distinct_cells(table: Table, name: str) -> tuple[Int[np.ndarray, " rows"], list[object]]:
    """The distinct cells of a column, and each row's index among them."""
    try:
        codes, cells = pd.factorize(table.columns[name], use_na_sentinel=False)
    except TypeError:
        raise table.fault(name, 0, "the column holds lists. Give one value a cell.") from None
    return codes, list(cells)


def label_of(cell: object) -> str:
    """The cell as it would be typed: 7 for 7.0, a date with no midnight, nothing for no value."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", unguarded(cell).strip())
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return f"{cell:f}" if isinstance(cell, Decimal) else str(cell)
