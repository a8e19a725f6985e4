"""Rows that sum other rows, which would count their trials twice."""

import re
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._tables.table import Table

Counts = Float[np.ndarray, "rows counts"]
Points = Float[np.ndarray, "rows inputs"]

MOST_ROWS = 50_000  # a longer table was not totalled by hand
# Chance can make one row the sum of a few, so an unlabelled one needs this many others; fewer if
# its settings are a sum or a mean too, and more if there is only one column of counts to go by.
LEAST_ROWS, WITH_SETTINGS, WITH_ONE_COLUMN = 5, 3, 8
LEAST_GROUPS = 3  # that each end in their own sum, for unlabelled subtotals
_LABEL = re.compile(
    r"(?i)\b((sub|grand)?[ -]?tot(al|als|ale|aal)?|sum|summe|somme|suma|soma|all|overall|pooled|"
    r"combined|gesamt\w*|zwischensumme|razem|итого|всего)\b|[合小総总][計计]|Σ"
)


def refuse_totals(table: Table, inputs: Points, counts: Counts) -> None:
    """`counts` holds the outcomes, and the trials if the table has them."""
    if not 3 <= len(counts) <= MOST_ROWS or not np.nanmax(counts, initial=0) > 1:
        return
    counts = np.nan_to_num(counts)
    for find in (_labelled, _grand_total, _subtotal):
        if (index := find(table, inputs, counts)) is not None:
            raise InputError(
                f"{table.origin}, row {table.rows[index]}, is the total of other rows, so their "
                "trials would count twice. Take out every total and subtotal. If it is a real "
                "observation, split it into two rows."
            )


def _labelled(table: Table, inputs: Points, counts: Counts) -> int | None:
    marked = np.zeros(len(counts), bool)
    # The word may stand in the place of a cluster or a level.
    used = [name for name, cells in table.columns.items() if cells.dtype == object]
    for name in used + (table.others[:64] if table.read_other else []):
        with suppress(InputError, ValueError):  # a column that is not used may hold anything
            cells = table.columns[name] if name in used else table.read_other(name)  # type: ignore[misc]
            found = np.array([isinstance(c, str) and bool(_LABEL.search(c[:80])) for c in cells])
            if len(found) == len(marked) and not found.all():
                marked |= found
    plain = np.where(marked[:, None], 0.0, counts)
    for index in np.flatnonzero(marked & counts.any(axis=1))[:100]:
        runs = np.cumsum(plain[:index][::-1], axis=0)[1:], np.cumsum(plain[index + 1 :], axis=0)[1:]
        alike = (inputs == inputs[index]).T & ~marked
        groups = [
            plain[rows].sum(axis=0)
            for rows in (*alike, alike.all(axis=0), ~marked)
            if rows.sum() > 1
        ]
        if np.isclose(np.vstack([*runs, *groups]), counts[index], rtol=1e-9).all(axis=1).any():
            return int(index)
    return None


def _grand_total(table: Table, inputs: Points, counts: Counts) -> int | None:
    index, others = int(counts.sum(axis=1).argmax()), len(counts) - 1
    if not (np.allclose(2 * counts[index], counts.sum(axis=0), rtol=1e-9) and counts[index].all()):
        return None
    rest, own = np.delete(inputs, index, axis=0), inputs[index]
    derived = (
        np.isnan(own) | np.isclose(own, rest.sum(axis=0)) | np.isclose(own, rest.mean(axis=0), 0.01)
    )
    if derived.any():
        return index if others >= WITH_SETTINGS else None
    least = LEAST_ROWS if counts.shape[1] > 1 else WITH_ONE_COLUMN
    return index if index in (0, others) and others >= least else None


def _subtotal(table: Table, inputs: Points, counts: Counts) -> int | None:
    found, start, sums = [], 0, np.vstack([0 * counts[0], np.cumsum(counts, axis=0)]).tolist()
    for index, row in enumerate(counts.tolist()):
        if index - start > 1 and row == [
            a - b for a, b in zip(sums[index], sums[start], strict=True)
        ]:
            found.append(index)
            start = index + 1
    whole = start >= len(counts) - 1 and counts.shape[1] > 1  # a grand total may follow
    return found[0] if whole and counts[found].all(axis=1).sum() >= LEAST_GROUPS else None
