"""A row of units under the header, which would otherwise be reported as a gap or a bad number."""

from contextlib import suppress
from dataclasses import replace

from binarycal._tables.cells import GAPS_OR_LABELS, TRUTHS, meaning
from binarycal._tables.table import Cells, Request, Table
from binarycal._text import quoted

ROWS_SEEN, OTHERS_SEEN = 20, 16


def refuse_units(table: Table, request: Request) -> Table:
    """If only unused columns have units, the row is a gap, and the table is told its cause."""
    used = {name: cells for name, cells in table.columns.items() if name not in request.labels}
    if not used or any(map(_is_value, used.values())):
        return table
    cure = "Take that row out, or start it with '# ' in a text file."
    for name, cells in used.items():
        if _is_unit(cells):
            problem = f"{quoted(cells[0])} is not a number: this seems to be a row of units."
            raise table.fault(name, 0, f"{problem} {cure}")
    for name in table.others[:OTHERS_SEEN] if table.read_other else ():
        with suppress(ValueError):  # a column that is not used may hold anything
            if _is_unit(cells := table.read_other(name)):  # type: ignore[misc]
                cause = f"This seems to be a row of units, with {quoted(cells[0])}."
                return replace(table, gap_advice=f"{cause} {cure}")
    return table


def _is_value(cells: Cells) -> bool:
    """Whether the first cell is a number, or a word that comes again."""
    first, *rest = (meaning(cell, None) for cell in cells[:ROWS_SEEN])
    return first in rest if isinstance(first, str) else first == first


def _is_unit(cells: Cells) -> bool:
    """Whether a word stands above numbers."""
    values = [meaning(cell, None) for cell in cells[:ROWS_SEEN]]
    if not values or not isinstance(values[0], str) or values[0] in (*TRUTHS, *GAPS_OR_LABELS):
        return False
    rest = [value for value in values[1:] if value == value and value not in GAPS_OR_LABELS]
    return bool(rest) and all(isinstance(value, float) for value in rest)
