"""Rows that count the same individuals: the categories of one row, or a cohort from day to day.

Such rows form a chain. This module finds the chains, and refuses what cannot be one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from binarycal._errors import InputError
from binarycal._problem.variables import Box
from binarycal._tables.columns import Rows, read_counts, read_trials, setting_numbers
from binarycal._tables.table import Table, numbers, origin_of
from binarycal._text import listed, option, quoted

Points = Float[np.ndarray, "rows inputs"]
Index = Int[np.ndarray, " rows"]

SLACK = 1e-3  # in a probability, from rounding or a solver's tolerance


class Linked(NamedTuple):
    """The rows of a chain differ only in one `column` of the controls."""

    column: int
    direction: int  # in which a cohort's counts rise along it; 0 for exclusive categories

    def chains(self, points: Points) -> Index:
        return setting_numbers(np.where(np.arange(points.shape[1]) == self.column, 0.0, points))

    def places(self, points: Points) -> Index:
        """Each row's place in its chain. A cohort's counts rise with it."""
        chain, places = self.chains(points), np.empty(len(points), int)
        order = np.lexsort((points[:, self.column] * (self.direction or 1), chain))
        places[order] = np.arange(len(order)) - np.searchsorted(chain[order], chain[order])
        return places

    def steps(self, points: Points) -> tuple[Index, Index]:
        """The pairs of neighbours in a chain, in the column's order."""
        order = np.lexsort((points[:, self.column], chain := self.chains(points)))
        same = np.diff(chain[order]) == 0
        return order[:-1][same], order[1:][same]

    def check_function(self, box: Box, x: Points, values: Float[np.ndarray, "thetas rows"]) -> None:
        """Its `values` at the table's settings `x`, for a few values of θ."""
        if not self.direction:
            totals = np.array([np.bincount(chain := self.chains(x), each) for each in values])
            if (wrong := abs(totals - 1) > SLACK).any():
                place = Box(box.variables[:-1]).describe(
                    x[chain == np.argwhere(wrong)[0, 1]][0, :-1]
                )
                raise InputError(
                    f"The function's probabilities add up to {totals[wrong][0]:.4g}, and not 1"
                    f"{f', at {place}' if place else ''}. Give that of each outcome alone, for all "
                    "of them."
                )
            return
        earlier, later = self.steps(x)
        if (wrong := self.direction * (values[:, later] - values[:, earlier]) < -SLACK).any():
            step, way = np.argwhere(wrong)[0, 1], ("falls", "rises")[:: self.direction]
            raise InputError(
                f"The function {way[0]} from {box.describe(x[earlier[step]])} to "
                f"{box.describe(x[later[step]])}, but the table's count only {way[1]}. Give the "
                "probability of what is counted: dead so far, or still alive."
            )


def exclusive_counts(
    table: Table, names: Sequence[str], total: str | None, exact: bool
) -> Float[np.ndarray, "outcomes 2 rows"]:
    """Each category's counts, and the trials: their sum, which any `total` column must be too."""
    ones = np.ones(len(table.rows))
    counts = np.array([numbers(table, n) if exact else read_counts(table, n, ones) for n in names])
    sums = counts.sum(axis=0)
    expected = ones if exact or not (sums > 1).any() else sums
    if not exact and total in table.columns:
        (expected,) = read_trials([table], total, "multinomial")
    if (wrong := (abs(sums - expected) > SLACK) | (counts < -SLACK).any(axis=0)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.origin}, row {table.rows[row]}: {listed(names)} add up to {sums[row]:.6g}, "
            f"and not {expected[row]:.6g}. Each trial must fall in exactly one of them: correct "
            "the row, or name the outcome that is missing."
        )
    trials = np.where(np.isnan(sums), np.nan, expected)
    return np.stack([counts.clip(0), trials + 0 * counts], axis=1)


def cohorts(tables: Sequence[Table], settings: Points, rows: Rows, box: Box, name: str) -> Linked:
    """The `rows` are the sums of those in the `tables`, whose own `settings` help to name them."""
    if name not in box.names or not box.variables[box.names.index(name)].is_ordered:
        raise InputError(
            f"{option('cumulative')} takes the control along which the same individuals are "
            f"counted, such as a day, and {quoted(name)} is no such control. Name it among them."
        )
    linked = Linked(box.names.index(name), 1)
    earlier, later = linked.steps(rows.inputs)
    numbered = np.concatenate([table.rows for table in tables])

    def step(values: Float[np.ndarray, " rows"], among: np.ndarray) -> str:
        def at(row: int) -> str:
            number = numbered[(settings == rows.inputs[row]).all(axis=1).argmax()]
            return f"{values[row]:.15g} in row {number} ({box.describe(rows.inputs[row])})"

        return f"from {at(earlier[among.argmax()])} to {at(later[among.argmax()])}"

    if (changed := rows.trials[earlier] != rows.trials[later]).any():
        raise InputError(
            f"{origin_of(tables)}: the trials change {step(rows.trials, changed)}. Give each row "
            "the number that its cohort began with, and count every cohort of one setting at the "
            f"same values of {quoted(name)}."
        )
    change = rows.outcomes[later] - rows.outcomes[earlier]
    if (change > 0).any() and (change < 0).any():
        raise InputError(
            f"{origin_of(tables)} cannot count the same individuals: the count rises "
            f"{step(rows.outcomes, change > 0)}, but falls {step(rows.outcomes, change < 0)}. "
            f"Correct the row, or leave out {option('cumulative')} if the groups are separate."
        )
    # Where nothing ever happened, counts of all are those of survivors.
    falls = (change < 0).any() if change.any() else 2 * rows.outcomes.sum() > rows.trials.sum()
    return linked._replace(direction=-1 if falls else 1)
