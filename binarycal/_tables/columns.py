"""From the columns of tables to rows of numbers: outcomes, trials, levels and clusters.

Each reader gives a number for every row, with NaN at the gaps. `collapse` then sums the rows that
share a setting, into one form that does not depend on their order in the table.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from binarycal._errors import InputError
from binarycal._limits import MAX_COUNT, MAX_LEVELS
from binarycal._tables.table import (
    DASHES,
    GAPS_OR_LABELS,
    TRUTHS,
    Codes,
    Column,
    Table,
    distinct_cells,
    is_gap,
    label_of,
    meaning,
    meanings,
    nearest,
    numbers,
    origin_of,
    parse,
    readings,
    suggestion,
)
from binarycal._text import listed, option, quoted

# Outcomes and trials.

_Outcome = float | str  # a number, NaN for a gap, or a word

_HOW_TO_COUNT = (
    "Give the outcome as 0 or 1 with one row a trial, or as the count of successes with the "
    f"count of trials in a column named by {option('trials')}."
)


def read_trials(tables: Sequence[Table], name: str | None, family: str) -> list[Column]:
    """Each table's trials or exposures: one a row where it has no such column."""
    if name is not None and not any(name in table.columns for table in tables):
        max(tables, key=lambda table: bool(suggestion(name, table.others))).require(name)
    return [_trials(table, name, family) for table in tables]


def _trials(table: Table, name: str | None, family: str) -> Column:
    if name is None or name not in table.columns:
        if name is not None and (close := nearest(name, table.others, cutoff=0.65)):
            raise InputError(
                f"{table.origin} has no column {quoted(name)}, but has {quoted(close)}. If that "
                f"holds the trials, rename it; if each row is one trial, add {quoted(name)} as 1."
            )
        return np.ones(len(table.rows))
    trials = numbers(table, name)
    if family == "poisson":
        table.forbid(name, trials < 0, "is negative. An exposure must be positive.")
    else:
        _check_whole(table, name, trials, "Give the count of trials in each row.")
    return trials


def read_counts(table: Table, name: str, exposures: Column) -> Column:
    counts = numbers(table, name)
    _check_whole(table, name, counts, "Give counts, not rates, with the exposure as the trials.")
    table.forbid(name, (counts > 0) & (exposures == 0), "events have no exposure. Correct the row.")
    return counts


def read_successes(
    tables: Sequence[Table], name: str, trials: Sequence[Column], success: object
) -> list[Column]:
    """Each table's successes. The tables may spell them in different ways."""
    chosen, failures = None, set()
    if success is not None:
        seen = [_present(_outcomes(table, name)[1]) for table in tables]
        chosen = meaning(success, None)
        if chosen not in chain(*seen):
            chosen = TRUTHS.get(chosen, chosen)
        failures = {label for labels in seen if chosen in labels for label in labels} - {chosen}
        if chosen != 1 and chosen not in chain(*seen):
            raise InputError(
                f"No outcome in column {quoted(name)} is {quoted(success)}. Give "
                f"{option('success')} one of {_shown(_present(chain(*seen)))}."
            )
    return [_successes(t, name, n, chosen, failures) for t, n in zip(tables, trials, strict=True)]


def _successes(
    table: Table, name: str, trials: Column, chosen: _Outcome | None, failures: set[_Outcome]
) -> Column:
    if (several := trials > 1).any():
        if chosen == 0:
            raise InputError(
                f"{table.origin} counts its successes in {quoted(name)}, so {option('success')} "
                "cannot turn them into failures. Recode the outcome the same way in both tables."
            )
        # Beside a count of 12, "yes" does not mean 1 of 12.
        words = {*TRUTHS, chosen} if isinstance(chosen, str) else TRUTHS
        _, cells = distinct_cells(table, name)
        if any(isinstance(x, bool | np.bool_) or meaning(x, None) in words for x in cells):
            problem = f"a label stands for several trials. {_HOW_TO_COUNT}"
            raise table.fault(name, int(several.argmax()), problem)
        values = numbers(table, name)
    else:
        values = _single_trials(table, name, chosen, failures)
        coded = (values == np.floor(values)) & (trials == 1) & ((values < 0) | (values > 1))
        recode = f"For two other codes, name the success with {option('success')}."
        table.forbid(name, coded, f"is not 0 or 1. {_HOW_TO_COUNT} {recode}")
    exact = f"For a simulator's exact probabilities, give {option('deterministic', 'True')}."
    cure = f"A proportion hides how much evidence there is. {_HOW_TO_COUNT} {exact}"
    _check_whole(table, name, values, cure)
    if (excess := values > trials).any():
        count = trials[excess.argmax()]
        problem = f"successes are more than the {count:.15g} trials. Are the columns swapped?"
        table.forbid(name, excess, problem)
    return values


def _single_trials(
    table: Table, name: str, chosen: _Outcome | None, failures: set[_Outcome]
) -> Column:
    """1 for the `chosen` outcome and 0 for the other, or else the numbers as they stand."""
    codes, labels = _outcomes(table, name)
    present, gaps = _present(labels), [pd.isna(label) for label in labels]
    named = chosen is not None and (chosen in present or failures.issuperset(present))
    if not named and not any(isinstance(label, str) for label in present):
        return np.array(labels, dtype=float)[codes]
    if len(present) > 2:  # the rarest is the likeliest slip
        sizes = np.where(gaps, np.inf, np.bincount(codes))
        rarest = min(range(len(labels)), key=lambda i: (sizes[i], isinstance(labels[i], float)))
        problem = f"the outcome has more than two values: {_shown(present)}. {_HOW_TO_COUNT}"
        raise table.fault(name, int((codes == rarest).argmax()), problem)
    if not named:
        raise InputError(
            f"{table.origin} has the outcomes {_shown(present)} in column {quoted(name)}. Name the "
            f"one that is a success with {option('success')}, spelt alike in both tables."
        )
    return np.where(gaps, math.nan, [label == chosen for label in labels])[codes]


def _outcomes(table: Table, name: str) -> tuple[Codes, list[_Outcome]]:
    """As `meanings`, with truth values as numbers, and a dash as a gap unless it is a label."""
    codes, labels = meanings(table, name)
    # Only when all are truth values: the F of F/M is not "false".
    if all(isinstance(x, float) or x in TRUTHS or x in GAPS_OR_LABELS for x in labels):
        labels = [TRUTHS.get(label, label) for label in labels]
    others = [label for label in _present(labels) if label not in GAPS_OR_LABELS]
    if len(others) > 1 or any(isinstance(label, float) for label in others):
        labels = [math.nan if label in GAPS_OR_LABELS else label for label in labels]
    return codes, labels


def _check_whole(table: Table, name: str, values: Column, cure: str) -> None:
    table.forbid(name, values < 0, "is negative, so it is not a count. Correct it.")
    table.forbid(name, values > MAX_COUNT, f"is over the limit of {MAX_COUNT:,}. Correct the row.")
    fractional = values > np.floor(values)
    if fractional.any() and (first := values[fractional.argmax()]) > 1 and first == round(first, 3):
        cure += f" If the mark separates thousands, name the other with {option('decimal')}."
    table.forbid(name, fractional, f"is not a whole number. {cure}")


def _present(labels: Iterable[_Outcome]) -> list[_Outcome]:
    return list(dict.fromkeys(label for label in labels if not pd.isna(label)))


def _shown(labels: list[_Outcome]) -> str:
    return listed((f"{label:g}" if isinstance(label, float) else label for label in labels), most=6)


# A category: which levels it has, and which of them each row is.

_Level = str | int | float


def text_levels(tables: Sequence[Table], name: str) -> list[str] | None:
    """The sorted labels, if the column has words and nothing like a number."""
    if any(table.columns[name].dtype != object for table in tables):
        return None
    labels = {label_of(cell) for table in tables for cell in distinct_cells(table, name)[1]}
    # Beside "+" a dash is a level, and so is the "none" of none, low and high.
    words = sorted(x for x in labels if not is_gap(x) and (x not in DASHES or "+" in labels))
    if any(re.match(r"[\W_]*(\d|inf(inity)?$)", word) for word in words) or all(
        word.casefold() in ("true", "false", *GAPS_OR_LABELS) for word in words
    ):
        return None
    subject = f"{origin_of(tables)} has the labels {listed(words)} in the control {quoted(name)}"
    if len({word.casefold() for word in words}) < len(words):
        raise InputError(
            f"{subject}, and some differ only in case. Spell each one way, or list "
            "them all in binarycal.Levels (--control NAME=A,B)."
        )
    if not 2 <= len(words) <= MAX_LEVELS:
        raise InputError(
            f"{subject}. A category needs from 2 to {MAX_LEVELS} levels: leave it "
            "out, or group them."
        )
    return words


def level_positions(table: Table, name: str, levels: Sequence[_Level]) -> Column:
    """With NaN at the gaps. An exact spelling wins; otherwise case is immaterial, and 1 is 1.0."""
    codes, cells = distinct_cells(table, name)
    labels = [label_of(cell) for cell in cells]
    spelt, present, positions = [label_of(level) for level in levels], set(labels), []
    senses = [_senses(label_of(x), None if isinstance(x, str) else ".") for x in levels]
    for code, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        own = _senses(label, table.decimal)
        if not any(own & sense for sense in senses):  # the other columns settled that mark
            own = _senses(label, None)
        alike = [
            i
            for i, sense in enumerate(senses)
            if own & sense and not (spelt[i] in present and _is_other(cell, label, levels[i]))
        ]
        value = cell.item() if isinstance(cell, np.number) else cell
        if not label:
            positions.append(math.nan)
        elif isinstance(value, str | int | float) and value in levels:
            positions.append(levels.index(value))
        # A cell that is stored as the number 1.1 may have been typed as 1.10.
        elif label in spelt and not isinstance(cell, float | np.floating):
            positions.append(spelt.index(label))
        elif len(alike) == 1:
            positions.append(alike[0])
        elif not alike and _may_be_gap(label):
            positions.append(math.nan)
        else:
            problem = (
                f"could be any of the levels {listed(levels[i] for i in alike)}. Store the "
                "column as text, spelt as they are."
                if alike
                else f"is none of the levels {listed(levels)}. Use one of those, or "
                "calibrate with tables that both have this level."
            )
            table.forbid(name, codes == code, problem)
    return np.array(positions, float)[codes]


def _senses(label: str, decimal: str | None) -> set[_Level]:
    """What a label could stand for. Whole numbers stay exact, however long they are."""
    if re.fullmatch(r"[+-]?[0-9]{1,400}", label):
        return {int(label)}
    word = label.casefold()
    return {*readings(label, decimal)} or {{"true": 1, "false": 0}.get(word, word)}


def _is_other(cell: object, label: str, level: _Level) -> bool:
    """Beside a level's own spelling, 1.10 is not the level "1.1", nor NA the level "Na"."""
    if not (isinstance(cell, str) and isinstance(level, str)):
        return False
    if label.removesuffix(".0") == level.removesuffix(".0"):
        return False
    return is_gap(label) or bool(readings(label))


def _may_be_gap(label: str) -> bool:
    return is_gap(label) or label.casefold() in GAPS_OR_LABELS


# Clusters: the same label is the same cluster, in one table or in several.

_PADDED = re.compile(r"\A0*([0-9]+?)(?:[.,]0+)?\Z")


def cluster_numbers(tables: Sequence[Table], name: str) -> list[Column]:
    """For each table, each row's cluster, counted in order of appearance; NaN at the gaps."""
    columns = [distinct_cells(table, name) for table in tables]
    labels = [["" if _may_be_gap(x) else x for x in map(label_of, cells)] for _, cells in columns]
    # One program writes 007 where the next writes 7 or 7.0. They differ only if a table has both.
    plain = [[_PADDED.sub(r"\1", label) for label in own] for own in labels]
    if all(len({*a}) == len({*b}) for a, b in zip(plain, labels, strict=True)):
        labels = plain
    spellings: dict[str, str] = {}
    typed = {parse(x, "."): x for own in labels for x in own if re.fullmatch(r"\d+\.\d+0", x)}
    known: dict[str, int] = {}
    found = []
    for table, (codes, cells), own in zip(tables, columns, labels, strict=True):
        for code, (cell, label) in enumerate(zip(cells, own, strict=True)):
            first = spellings.setdefault(label.casefold(), label)
            if problem := _doubt(cell, label, first, typed):
                table.forbid(name, codes == code, problem)
        clusters = [known.setdefault(label, len(known)) if label else math.nan for label in own]
        found.append(np.array(clusters, float)[codes])
    return found


def _doubt(cell: object, label: str, first: str, typed: dict[float | None, str]) -> str | None:
    """Why a label may or may not be another. `typed` has those that no number would spell."""
    if label != first:
        return (
            f"differs from the cluster {quoted(first)} only in case. Spell them alike "
            "if they are one cluster, or rename one of them."
        )
    if not isinstance(cell, float | np.floating):
        return None
    cure = "Store the column as text."
    if abs(float(cell)) >= 2.0 ** (np.finfo(type(cell)).nmant + 1):
        return f"is stored as a number too long to keep its last digits. {cure}"
    if other := typed.get(parse(label, ".")):
        return f"is stored as a number, so it may or may not be the cluster {quoted(other)}. {cure}"
    return None


# Rows, summed by setting.

_FEW_EVENTS = 2  # of the rarer outcome, in a row
_UNEVEN_LEVEL = 0.01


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
    outcomes: Column  # successes, or counts of events
    trials: Column  # trials, or exposure
    dropped: int = 0  # rows of the table that were left out for a gap
    scatter: Scatter | None = None  # None if each row of the table was a single trial
    clusters: Entries | None = None
    unevenness: Column | None = None  # each setting's dispersion over the table's, if they differ


def collapse(
    inputs: Float[np.ndarray, "rows dim"],
    outcomes: Column,
    trials: Column,
    dropped: int = 0,
    family: str | None = None,
    cluster: Column | None = None,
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
        entries = Entries(row, setting_numbers(summed.inputs[:, 1:]), outcomes, trials)
    # Whole numbers sum exactly; the sum of fractional exposures depends on their order.
    order = np.argsort(trials) if (trials != np.floor(trials)).any() else slice(None)
    sums, totals = np.bincount(row, outcomes), np.bincount(row[order], trials[order])
    groups = trials > (family != "poisson")
    scatter, uneven = None, None
    if family and groups.any():
        scatter, each = _scatter(row[groups], outcomes[groups], trials[groups], family != "poisson")
        uneven = _unevenness(*each, len(sums)) if cluster is None else None
    return Rows(settings, sums, totals, dropped, scatter, entries, uneven)


def joined(parts: Sequence[Rows], family: str | None) -> Rows:
    """Tables with no clusters as one. Its scatter is that within each, and that between them."""
    if len(parts) == 1:
        return parts[0]
    columns = zip(*((part.inputs, part.outcomes, part.trials) for part in parts), strict=True)
    inputs, outcomes, trials = map(np.concatenate, columns)
    within = [part.scatter for part in parts if part.scatter]
    dropped = sum(part.dropped for part in parts)
    rows = collapse(inputs, outcomes, trials, dropped, family if within else None)
    if not within:
        return rows
    scatters = np.array([*within, rows.scatter or Scatter()])
    leverage = np.average(scatters[:, 3], weights=scatters[:, 1] + 1e-300)
    return replace(rows, scatter=Scatter(*np.append(scatters[:, :3].sum(axis=0), leverage)))


def _scatter(
    row: Codes, outcomes: Column, trials: Column, bounded: bool
) -> tuple[Scatter, tuple[Codes, Column, Column]]:
    """And the settings, with what each adds to the statistic and to its mean."""
    settings = np.unique(row)
    order = np.lexsort((outcomes, trials, row))  # so that no sum depends on the table's order
    row, outcomes, trials = setting_numbers(row[order, None]), outcomes[order], trials[order]
    count, total = np.bincount(row), np.bincount(row, trials)
    mean = np.bincount(row, outcomes) / total
    each = mean * (1 - bounded * mean)
    used = (each > 0) & (count > 1)
    each = np.where(used, each, np.inf)
    pearson = np.bincount(row, (outcomes - trials * mean[row]) ** 2 / (trials * each[row]))
    freedom = np.where(used, (count - 1) * total / np.maximum(total - bounded, 1e-300), 0.0)
    # Where events are rare, scatter seldom shows, and it matters little. So those count for less.
    weight = 1 / (1 + _FEW_EVENTS * count / (total * each))
    # Haldane's term, for groups of unequal size in which events are rare.
    rare = np.maximum(1 / each - 6 * bounded, 0) * (np.bincount(row, 1 / trials) - count**2 / total)
    leverage = (trials @ trials / trials.sum() - 1) / (trials.mean() - 1) if bounded else 1.0
    variance = weight**2 @ (2 * freedom + rare)
    scatter = Scatter(float(weight @ pearson), float(weight @ freedom), variance, leverage)
    return scatter, (settings, weight * pearson, weight * freedom)


def _unevenness(settings: Codes, pearson: Column, freedom: Column, count: int) -> Column | None:
    """Each setting's own ratio over the common one, if Bartlett's test (1937) finds them unequal.

    The common ratio counts as one more degree of freedom, so it serves a setting with none.
    """
    from scipy.special import chdtrc

    tested = freedom >= 0.5
    if (groups := tested.sum()) < 2 or (common := pearson.sum() / freedom.sum()) <= 1:
        return None
    weights, ratios = freedom[tested], np.maximum(pearson[tested] / freedom[tested], 1)
    statistic = weights @ np.log(np.average(ratios, weights=weights) / ratios)
    statistic /= 1 + (np.sum(1 / weights) - 1 / weights.sum()) / (3 * (groups - 1))
    if not chdtrc(groups - 1, statistic) < _UNEVEN_LEVEL:
        return None
    found = np.ones(count)
    found[settings] = np.maximum((pearson + common) / (freedom + 1), 1) / common
    return found


def setting_numbers(inputs: Float[np.ndarray, "rows dim"]) -> Codes:
    """Each row's place among the distinct rows. Far faster than `np.unique(axis=0)`."""
    ranks = np.unique(inputs[:, 0], return_inverse=True)[1]
    for column in inputs.T[1:]:
        if ranks.max() + 1 == len(ranks):  # no ties are left to break
            break
        levels, codes = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * len(levels) + codes, return_inverse=True)[1]
    return ranks
