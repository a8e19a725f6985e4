"""Rows of data in one canonical form, whatever their order and grouping in the table."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Rows:
    """Distinct settings in ascending order, in the user's units."""

    inputs: Float[np.ndarray, "rows dim"]
    outcomes: Float[np.ndarray, " rows"]  # successes, or counts of events
    trials: Float[np.ndarray, " rows"]  # trials, or exposure
    dropped: int = 0  # rows of the table that were left out for a gap
    # Pearson's statistic between the rows that were summed, and its degrees of freedom. It is
    # zero unless asked for, and shows overdispersion that the sums would hide.
    scatter: tuple[float, float] = (0.0, 0.0)


def collapse(
    inputs: Float[np.ndarray, "rows dim"],
    outcomes: Float[np.ndarray, " rows"],
    trials: Float[np.ndarray, " rows"],
    dropped: int = 0,
    counts: bool = False,
) -> Rows:
    """Sum the rows that share a setting, and sort the settings."""
    ranks = setting_numbers(inputs)
    settings = np.empty((ranks.max() + 1, inputs.shape[1]))
    settings[ranks] = inputs
    settings += 0.0  # -0.0 becomes 0.0
    # Whole numbers sum exactly; the sum of fractional exposures depends on their order.
    order = np.argsort(trials) if (trials != np.floor(trials)).any() else slice(None)
    totals = np.bincount(ranks[order], trials[order])
    sums = np.bincount(ranks, outcomes)
    if not counts:
        return Rows(settings, sums, totals, dropped)
    expected = (sums / totals)[ranks] * trials
    seen = expected > 0
    pearson = math.fsum((outcomes - expected)[seen] ** 2 / expected[seen])
    return Rows(settings, sums, totals, dropped, (pearson, float(seen.sum() - (sums > 0).sum())))


def setting_numbers(inputs: Float[np.ndarray, "rows dim"]) -> Int[np.ndarray, " rows"]:
    """Each row's place among the distinct rows. Far faster than `np.unique(axis=0)`."""
    ranks = np.unique(inputs[:, 0], return_inverse=True)[1]
    for column in inputs.T[1:]:
        if ranks.max() + 1 == len(ranks):  # no ties are left to break
            break
        levels, codes = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * len(levels) + codes, return_inverse=True)[1]
    return ranks
