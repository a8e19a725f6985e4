"""What a cell holds: a number, a word or nothing."""

import math
import unicodedata
from decimal import Decimal
from numbers import Real

import numpy as np
from jaxtyping import Float, Int

from binarycal._tables.csv_output import unguarded
from binarycal._tables.labels import distinct_cells
from binarycal._tables.numerals import is_ambiguous, parse
from binarycal._tables.table import Table
from binarycal._text import option

GAPS = ["", "NA", "N/A", "NaN", "nan", "-nan", "<NA>", "NULL", "missing", ".", "?"]
GAPS += ["#N/A", "#DIV/0!", "#NUM!", "#VALUE!", "#REF!", "#NAME?", "#NULL!"]
DASHES = ("-", "–", "—")
GAPS_OR_LABELS = (*DASHES, "none")  # the failure in +/- or some/none, and otherwise a gap

# Spreadsheets write TRUE and FALSE in the language of their menus.
_TRUE = ("true", "t", "yes", "y", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "f", "no", "n", "falsch", "faux", "falso", "onwaar")
TRUTHS: dict[float | str, float] = {word: float(word in _TRUE) for word in _TRUE + _FALSE}
_AS_NUMBERS: dict[float | str, float] = {"true": 1.0, "false": 0.0}
_AS_NUMBERS.update(dict.fromkeys(GAPS_OR_LABELS, math.nan))
_GAPS = {gap.casefold() for gap in GAPS}


def is_gap(text: str) -> bool:
    return text.casefold() in _GAPS


def meaning(cell: object, decimal: str | None) -> float | str:
    """A number, NaN for a gap, or else the cell's text in lower case."""
    if isinstance(cell, Real | Decimal | np.bool_):
        return float(cell)
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    text = unguarded(text).strip()
    for mark in decimal or ".,":
        if (number := parse(text, mark)) is not None:
            return number
    text = unicodedata.normalize("NFC", text).casefold()
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    return math.nan if is_gap(text) else text


def meanings(table: Table, name: str) -> tuple[Int[np.ndarray, " rows"], list[float | str]]:
    """The distinct meanings in a column, and each row's index among them."""
    codes, distinct = distinct_cells(table, name)
    if table.decimal is None:
        doubtful = np.array([isinstance(cell, str) and is_ambiguous(cell) for cell in distinct])
        table.forbid(
            name,
            doubtful[codes],
            "could have a decimal mark or a thousands separator, and nothing else in the table "
            f"tells which. Name the decimal mark, '.' or ',', with {option('decimal')}.",
        )
    return codes, [meaning(cell, table.decimal) for cell in distinct]


def numbers(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    """A column of finite numbers, with NaN at its gaps."""
    cells = table.columns[name]
    if cells.dtype == object:
        codes, distinct = meanings(table, name)
        distinct = [_AS_NUMBERS.get(value, value) for value in distinct]
        words = [value if isinstance(value, str) else None for value in distinct]
        if any(words):
            first = next(filter(None, words))
            table.forbid(name, codes == words.index(first), _not_a_number(first, table.decimal))
        values = np.array(distinct, dtype=float)[codes]
    else:
        values = cells.astype(float, copy=False)
    table.forbid(name, np.isinf(values), "is not finite. Correct it, or write NA if it is unknown.")
    return values


def _not_a_number(text: str, decimal: str | None) -> str:
    if any(parse(text, mark) is not None for mark in ".,"):
        return (
            f"is not a number with '{decimal}' as the decimal mark. Use one mark throughout, "
            f"or name it with {option('decimal')}."
        )
    return "is not a number. Write a plain number with no unit, or NA if it is unknown."
