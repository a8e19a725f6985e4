"""Reading xlsx workbooks."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from binarycal._errors import InputError
from binarycal._tables.files import decoding, optional_module
from binarycal._tables.headers import HEAD_ROWS, HEADER_LIMIT, Header, find_header, is_blank
from binarycal._tables.names import folded, locate
from binarycal._tables.numerals import decimal_mark
from binarycal._tables.table import Cells, Request, Table
from binarycal._tables.workbook_size import check_workbook
from binarycal._text import listed, option, quoted

_UNSAVED = (
    "The workbook has formulas whose values were never stored. Open it in a spreadsheet program "
    "and save it again."
)


def read_workbook(file: BinaryIO, origin: str, request: Request) -> Table:
    """The sheet that is named, or else the only one with the requested columns."""
    calamine = optional_module("python_calamine", "workbooks", origin)
    with decoding(origin, "an xlsx workbook"):
        unsaved = check_workbook(file, origin)
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = book.sheet_names
        if request.sheet is not None:
            sheets = [_named_sheet(sheets, request.sheet, origin)]
        tables = {}
        for sheet in sheets:
            loaded = book.get_sheet_by_name(sheet)
            rows = loaded.to_python(skip_empty_area=False)
            if header := find_header(rows, request.names):
                place = f"{origin}, sheet {quoted(sheet)}"
                table = _table(rows, header, loaded.merged_cell_ranges or [], place, request)
                tables[sheet] = replace(table, gap_advice=_UNSAVED * unsaved)
    if not tables:
        raise InputError(
            f"{origin} has nothing in {listed(sheets)}. Give a sheet with a table.{HEADER_LIMIT}"
        )
    needed = set(request.names) - set(request.optional)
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


def _table(
    rows: list[list[Any]], header: Header, merged: list[Any], origin: str, request: Request
) -> Table:
    found = locate(request.names, header.names, origin)
    kept = [index for index in range(header.index + 1, len(rows)) if not is_blank(rows[index])]
    # A merged setting holds for each of its rows. A merged count might be each one's, or their sum.
    counts = {found[name] for name in request.counts if name in found}
    for (top, left), (bottom, _) in merged:
        if header.index < top < len(rows) and left < len(rows[top]) and left not in counts:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]

    def column(position: int) -> Cells:
        return np.array([rows[index][position] for index in kept], dtype=object)

    columns = {name: column(i) for name, i in found.items()}
    others = [name for i, name in enumerate(header.names) if i not in found.values()]
    advice = HEADER_LIMIT * (not found and len(rows) > HEAD_ROWS)
    facts = np.array(kept) + 1, decimal_mark(columns, request), advice
    return Table(origin, columns, others, *facts, lambda name: column(header.names.index(name)))
