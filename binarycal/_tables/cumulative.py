"""Counts that accumulate, because the same individuals were inspected again and again.

Such counts never fall, but often neither do those of a steep assay. So they must also be too
smooth for independent groups, or keep from falling where independent groups hardly could.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from binarycal._tables.names import folded
from binarycal._tables.rows import Rows, collapse, setting_numbers

Column = Float[np.ndarray, " rows"]
Steps = Float[np.ndarray, " steps"]
Points = Float[np.ndarray, "rows inputs"]

LEAST_INSPECTIONS = 3
CHANCE = 0.002  # that independent groups would never fall
STRONG, DECISIVE = 10, 1000  # likelihood ratios
CHANCE_IN_TIME, DRAWS = 0.009, 3000  # of a strong ratio, if the groups were independent
TERMS = 3  # of the polynomial in log time, in each of the two models
ROUNDING = 2 / 12  # twice the variance that rounding gives a count
MOST_SERIES, MOST_TRIALS = 200, 2000  # that the tests look at, so that they stay quick

_TIME = re.compile(
    r"\b(t|time|age|[dh]p[ift]|hr?s?|(second|minute|min|hour|day|week|month|year)s?)\b"
)
_CUMULATIVE = re.compile(r"\bcum(\b|ul)")


class Series(NamedTuple):
    """One group of a constant size, in order along a control. Its events never fall."""

    time: Steps
    events: Steps
    size: float
    share: Steps  # of events at these settings, over all groups


def is_cumulative(rows: Rows, along: int, control: str, outcome: str) -> bool:
    """Whether the counts accumulate along the input at `along`, at each value of the others."""
    found = _series(rows.inputs, rows.outcomes, rows.trials, rows.outcomes / rows.trials, along)
    if not found:
        return False
    if _CUMULATIVE.search(folded(outcome)):
        return True
    if _is_computed(found):
        return False
    if _is_unlikely(found) or (ratio := sum(map(_log_ratio, found))) > math.log(DECISIVE):
        return True
    # Individuals are seldom followed along anything but time, so only there does less suffice.
    in_time = _TIME.search(folded(control)) is not None
    return in_time and ratio > math.log(STRONG) and _is_rare(found, ratio)


def never_falls(rows: Rows, along: int) -> bool:
    return bool(_series(rows.inputs, rows.outcomes, rows.trials, rows.trials, along))


def is_followed(
    group: Int[np.ndarray, " rows"], inputs: Points, outcomes: Column, trials: Column, along: int
) -> bool:
    """Whether each `group`, such as a dish or a subject, has counts of its own that accumulate."""
    rows = collapse(np.column_stack([inputs, group]), outcomes, trials)
    if len(rows.trials) < len(trials):
        return False  # it does not tell the rows of a setting apart
    setting = setting_numbers(rows.inputs[:, :-1])
    across = np.diff(rows.outcomes)[np.diff(setting) == 0]
    if (across >= 0).all() or (across <= 0).all():
        return False  # it numbers rows that were sorted by outcome, or written out from counts
    share = (np.bincount(setting, rows.outcomes) / np.bincount(setting, rows.trials))[setting]
    return _is_unlikely(_series(rows.inputs, rows.outcomes, rows.trials, share, along))


def _series(
    inputs: Points, outcomes: Column, trials: Column, share: Column, along: int
) -> list[Series]:
    """Nothing, unless all go one way. If that is down, as survivors do, failures are the events."""
    group = setting_numbers(np.where(np.arange(inputs.shape[1]) == along, 0.0, inputs))
    order = np.lexsort((inputs[:, along], group))
    group, time, y, n, share = (
        a[order] for a in (group, inputs[:, along], outcomes, trials, share)
    )
    within = np.diff(group) == 0
    resized = np.bincount(group[1:], within & (np.diff(n) != 0), group[-1] + 1) > 0
    usable = (np.bincount(group) >= LEAST_INSPECTIONS) & ~resized
    steps = np.diff(y)[within & usable[group[1:]]]
    if (steps > 0).any() == (steps < 0).any():
        return []
    if (steps < 0).any():
        y, share = n - y, 1 - share
    ends = (np.searchsorted(group, [g, g + 1]) for g in np.flatnonzero(usable)[:MOST_SERIES])
    return [Series(time[a:b], y[a:b], n[a], share[a:b]) for a, b in ends]


def _is_computed(found: list[Series]) -> bool:
    """Whether the counts lie on smooth curves to within rounding, as those from a formula do."""
    squares, freedom = 0.0, 0
    for series in found:
        between = (series.events > 0) & (series.events < series.size)
        if (count := int(between.sum())) < 2 * TERMS:
            continue
        events, terms = series.events[between], min(2 * TERMS, count - TERMS)
        axes = _basis(series)[between, -2], series.time[between]
        bases = (np.vander((axis - axis.mean()) / np.ptp(axis), terms) for axis in axes)
        fits = (series.size * _best_fit(basis, events, series.size) for basis in bases)
        squares += min(np.sum((events - fit) ** 2) for fit in fits)
        freedom += count - terms
    return squares < ROUNDING * freedom


def _is_unlikely(found: Iterable[Series]) -> bool:
    return any(chance < CHANCE for chance in _chances_of_no_fall(found))


def _chances_of_no_fall(found: Iterable[Series]) -> Iterator[float]:
    """For independent binomial counts, after each step. Summed over all paths that never fall."""
    before = 1.0
    for series in (each for each in found if each.size <= MOST_TRIALS):
        counts = np.arange(series.size + 1)
        at_most = np.ones_like(counts)
        for share in series.share:
            at_most = np.cumsum(at_most * np.exp(_log_binomial(counts, series.size, share)))
            yield before * at_most[-1]
        before *= at_most[-1]


def _is_rare(found: list[Series], ratio: float) -> bool:
    """Whether fresh groups on the fitted curves seldom reach `ratio`: a parametric bootstrap."""
    rng, totals = np.random.default_rng(0), np.zeros(DRAWS)
    for series in found:
        used = slice(int(series.time[0] <= 0), None)  # a first time with no log keeps its share
        p = series.events / series.size
        p[used] = _best_fit(_basis(series)[used], series.events[used], series.size)
        counts = rng.binomial(int(series.size), p, (DRAWS, len(p)))
        totals[(np.diff(counts) < 0).any(axis=1)] = -np.inf
        for draw in np.flatnonzero(totals > -np.inf):
            totals[draw] += _log_ratio(series._replace(events=counts[draw]))
    return bool(np.mean(totals >= ratio) < CHANCE_IN_TIME)


def _log_ratio(series: Series) -> float:
    """The log likelihood of new events among those still at risk, less that of fresh groups."""
    y, n = series.events, series.size
    steps = np.flatnonzero((y[:-1] < n) & (y[1:] > 0))
    if len(steps) < TERMS + 2:
        return 0.0
    after, new, at_risk = y[steps + 1], np.diff(y)[steps], n - y[steps]
    basis, log_lengths = _basis(series)[steps + 1], np.log(np.diff(series.time)[steps])
    followed = _log_binomial(new, at_risk, _best_fit(basis, new, at_risk, log_lengths)).sum()
    fresh = _log_binomial(after, n, _best_fit(basis, after, n)).sum()
    # Fresh groups get at least what a true curve would score, so its shape does not count.
    expected = _log_binomial(after, n, after / n).sum() - (len(steps) - TERMS) / 2
    return followed - max(fresh, expected)


def _basis(series: Series) -> Float[np.ndarray, "steps terms"]:
    time = series.time - min(series.time[0], 0)
    logs = np.log(np.where(time > 0, time, time[1]))
    return np.vander((logs - logs.mean()) / (np.ptp(logs) or 1), TERMS)


def _best_fit(
    basis: Float[np.ndarray, "steps terms"],
    events: Steps,
    trials: Steps | float,
    offset: Steps | float = 0.0,
) -> Steps:
    """The probabilities of a logistic regression, by iteratively reweighted least squares."""
    logit = np.log((events + 0.5) / (trials - events + 0.5))
    for _ in range(8):
        p = 1 / (1 + np.exp(-logit))
        root = np.sqrt(trials * p * (1 - p))
        target = root * (logit - offset) + (events - trials * p) / root
        weights = np.linalg.lstsq(basis * root[:, None], target, rcond=None)[0]
        logit = np.clip(offset + basis @ weights, -20, 20)
    return 1 / (1 + np.exp(-logit))


def _log_binomial(events: Steps, trials: Steps | float, p: Steps | float) -> Steps:
    from scipy.special import gammaln, xlogy

    ways = gammaln(trials + 1) - gammaln(events + 1) - gammaln(trials - events + 1)
    return ways + xlogy(events, p) + xlogy(trials - events, 1 - p)
