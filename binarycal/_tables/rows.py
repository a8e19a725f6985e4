"""Rows of data in one canonical form, whatever their order in the table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Counts = Float[np.ndarray, " rows"]

FEW_EVENTS = 2  # of the rarer outcome, in a row


class Scatter(NamedTuple):
    """A weighted Pearson statistic between replicates, which summing them would hide."""

    pearson: float = 0.0
    mean: float = 0.0  # its mean, if trials are independent
    variance: float = 0.0  # and its variance
    # The excess of the mean's variance over that of independent trials, for each unit of excess in
    # Pearson's ratio. It is above 1 where groups differ in size, since large ones vary most.
    leverage: float = 1.0


class Entries(NamedTuple):
    """What each cluster adds to each setting."""

    row: Int[np.ndarray, " entries"]
    cluster: Int[np.ndarray, " entries"]
    outcomes: Float[np.ndarray, " entries"]
    trials: Float[np.ndarray, " entries"]


@dataclass(frozen=True)
class Rows:
    """Distinct settings in ascending order, in the user's units."""

    inputs: Float[np.ndarray, "rows dim"]
    outcomes: Counts  # successes, or counts of events
    trials: Counts  # trials, or exposure
    dropped: int = 0  # rows of the table that were left out for a gap
    scatter: Scatter | None = None  # None if each row of the table was a single trial
    clusters: Entries | None = None


def collapse(
    inputs: Float[np.ndarray, "rows dim"],
    outcomes: Counts,
    trials: Counts,
    dropped: int = 0,
    family: str | None = None,
    cluster: Counts | None = None,
) -> Rows:
    """Sum the rows that share a setting, and sort the settings.

    With a `family`, the scatter between rows is kept, or between clusters if there are any.
    """
    row, entries = setting_numbers(inputs), None
    settings = np.empty((row.max() + 1, inputs.shape[1]))
    settings[row] = inputs
    settings += 0.0  # -0.0 becomes 0.0
    if cluster is not None:
        summed = collapse(np.column_stack([row, cluster]), outcomes, trials)
        row, outcomes, trials = summed.inputs[:, 0].astype(int), summed.outcomes, summed.trials
        entries = Entries(
            row, np.unique(summed.inputs[:, 1], return_inverse=True)[1], outcomes, trials
        )
    # Whole numbers sum exactly; the sum of fractional exposures depends on their order.
    order = np.argsort(trials) if (trials != np.floor(trials)).any() else slice(None)
    sums, totals = np.bincount(row, outcomes), np.bincount(row[order], trials[order])
    groups = trials > (family == "binomial")
    scatter = None
    if family and groups.any():
        scatter = _scatter(row[groups], outcomes[groups], trials[groups], family == "binomial")
    return Rows(settings, sums, totals, dropped, scatter, entries)


def _scatter(
    row: Int[np.ndarray, " rows"], outcomes: Counts, trials: Counts, bounded: bool
) -> Scatter:
    order = np.lexsort(
        (outcomes, trials, row)
    )  # so that the sums do not depend on the table's order
    row, outcomes, trials = (
        np.unique(row, return_inverse=True)[1][order],
        outcomes[order],
        trials[order],
    )
    count, total = np.bincount(row), np.bincount(row, trials)
    mean = np.bincount(row, outcomes) / total
    each = mean * (1 - bounded * mean)
    used = (each > 0) & (count > 1)
    each = np.where(used, each, np.inf)
    pearson = np.bincount(row, (outcomes - trials * mean[row]) ** 2 / (trials * each[row]))
    freedom = np.where(used, (count - 1) * total / np.maximum(total - bounded, 1e-300), 0.0)
    # Where events are rare, scatter seldom shows, and it matters little. So those count for less.
    weight = 1 / (1 + FEW_EVENTS * count / (total * each))
    # Haldane's term, for groups of unequal size in which events are rare.
    rare = np.maximum(1 / each - 6 * bounded, 0) * (np.bincount(row, 1 / trials) - count**2 / total)
    leverage = (trials @ trials / trials.sum() - 1) / (trials.mean() - 1) if bounded else 1.0
    return Scatter(
        float(weight @ pearson), float(weight @ freedom), weight**2 @ (2 * freedom + rare), leverage
    )


def setting_numbers(inputs: Float[np.ndarray, "rows dim"]) -> Int[np.ndarray, " rows"]:
    """Each row's place among the distinct rows. Far faster than `np.unique(axis=0)`."""
    ranks = np.unique(inputs[:, 0], return_inverse=True)[1]
    for column in inputs.T[1:]:
        if ranks.max() + 1 == len(ranks):  # no ties are left to break
            break
        levels, codes = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * len(levels) + codes, return_inverse=True)[1]
    return ranks
