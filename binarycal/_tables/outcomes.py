"""The outcome and trials columns: labels, counts and exposures."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_COUNT
from binarycal._tables.cells import GAPS_OR_LABELS, TRUTHS, meaning, meanings, numbers
from binarycal._tables.names import nearest, suggestion
from binarycal._tables.table import Table
from binarycal._text import listed, option, quoted

Column = Float[np.ndarray, " rows"]  # with NaN at its gaps
Label = float | str

_COUNTS = (
    "Give the outcome as 0 or 1 with one row a trial, or as the count of successes with the "
    f"count of trials in a column named by {option('trials')}."
)


def read_trials(tables: Sequence[Table], name: str | None, family: str) -> list[Column]:
    """Each table's trials or exposures: one a row where it has no such column."""
    if name is not None and not any(name in table.columns for table in tables):
        max(tables, key=lambda table: bool(suggestion(name, table.others))).require(name)
    return [_trials(table, name, family) for table in tables]


def read_counts(table: Table, name: str, exposures: Column) -> Column:
    counts = numbers(table, name)
    _check_whole(table, name, counts, "Give counts, not rates, with the exposure as the trials.")
    table.forbid(name, (counts > 0) & (exposures == 0), "events have no exposure. Correct the row.")
    return counts


def read_successes(
    tables: Sequence[Table], name: str, trials: Sequence[Column], success: object
) -> list[Column]:
    """Each table's successes. The tables may spell them in different ways."""
    columns = [_labels(table, name) for table in tables]
    chosen, failures = None, set()
    if success is not None:
        seen = [_present(labels) for _, labels in columns]
        chosen = meaning(success, None)
        if chosen not in chain(*seen):
            chosen = TRUTHS.get(chosen, chosen)
        failures = {label for labels in seen if chosen in labels for label in labels} - {chosen}
        if chosen != 1 and not any(chosen in labels for labels in seen):
            raise InputError(
                f"No outcome in column {quoted(name)} is {quoted(success)}. Give "
                f"{option('success')} one of {_shown(_present(chain(*seen)))}."
            )
    return [
        _successes(table, name, *column, count, chosen, failures)
        for table, column, count in zip(tables, columns, trials, strict=True)
    ]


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


def _labels(table: Table, name: str) -> tuple[np.ndarray, list[Label]]:
    codes, labels = meanings(table, name)
    # Only when all are truth values: the F of F/M is not "false".
    if all(isinstance(x, float) or x in TRUTHS or x in GAPS_OR_LABELS for x in labels):
        labels = [TRUTHS.get(label, label) for label in labels]
    others = [label for label in _present(labels) if label not in GAPS_OR_LABELS]
    if len(others) > 1 or any(isinstance(label, float) for label in others):
        labels = [math.nan if label in GAPS_OR_LABELS else label for label in labels]
    return codes, labels


def _successes(
    table: Table,
    name: str,
    codes: np.ndarray,
    labels: list[Label],
    trials: Column,
    chosen: Label | None,
    failures: set[Label],
) -> Column:
    present = _present(labels)
    grouped = bool((trials > 1).any())
    if grouped:
        if chosen == 0:
            raise InputError(
                f"{table.origin} counts its successes in {quoted(name)}, so {option('success')} "
                "cannot turn them into failures. Recode the outcome the same way in both tables."
            )
        if _is_labelled(table, name, chosen):
            raise table.fault(
                name, int((trials > 1).argmax()), f"a label stands for several trials. {_COUNTS}"
            )
        values = numbers(table, name)
    elif chosen is not None and (chosen in present or failures.issuperset(present)):
        if len(present) > 2:
            raise _too_many_labels(table, name, codes, labels)
        values = np.array([math.nan if _is_gap(x) else float(x == chosen) for x in labels])[codes]
    elif any(isinstance(label, str) for label in present):
        if len(present) > 2:
            raise _too_many_labels(table, name, codes, labels)
        raise InputError(
            f"{table.origin} has the outcomes {_shown(present)} in column {quoted(name)}. Name the "
            f"one that is a success with {option('success')}, spelt alike in both tables."
        )
    else:
        values = np.array(labels, dtype=float)[codes]
    _check_binomial(table, name, values, trials, grouped)
    return values


def _check_binomial(table: Table, name: str, values: Column, trials: Column, grouped: bool) -> None:
    recode = f" For two other codes, name the success with {option('success')}."
    if not grouped:
        whole = (values == np.floor(values)) & (trials == 1)
        table.forbid(
            name, whole & ((values < 0) | (values > 1)), f"is not 0 or 1. {_COUNTS}{recode}"
        )
    exact = f" For a simulator's exact probabilities, give {option('deterministic', 'True')}."
    _check_whole(
        table, name, values, f"A proportion hides how much evidence there is. {_COUNTS}{exact}"
    )
    if (excess := values > trials).any():
        count = trials[excess.argmax()]
        problem = f"successes are more than the {count:.15g} trials. Are the columns swapped?"
        table.forbid(name, excess, problem)


def _check_whole(table: Table, name: str, values: Column, cure: str) -> None:
    table.forbid(name, values < 0, "is negative, so it is not a count. Correct it.")
    table.forbid(name, values > MAX_COUNT, f"is over the limit of {MAX_COUNT:,}. Correct the row.")
    fractional = values > np.floor(values)
    if fractional.any() and (first := values[fractional.argmax()]) > 1 and first == round(first, 3):
        cure += f" If the mark separates thousands, name the other with {option('decimal')}."
    table.forbid(name, fractional, f"is not a whole number. {cure}")


def _too_many_labels(table: Table, name: str, codes: np.ndarray, labels: list[Label]) -> InputError:
    """An error that points at the rarest label, which is the likeliest slip."""
    sizes = np.where([_is_gap(label) for label in labels], np.inf, np.bincount(codes))
    rarest = min(range(len(labels)), key=lambda i: (sizes[i], isinstance(labels[i], float)))
    return table.fault(
        name,
        int((codes == rarest).argmax()),
        f"the outcome has more than two values: {_shown(_present(labels))}. {_COUNTS}",
    )


def _is_labelled(table: Table, name: str, chosen: Label | None) -> bool:
    """Whether a column holds labels. Beside a count of 12, "yes" does not mean 1 of 12."""
    words = {*TRUTHS, chosen} if isinstance(chosen, str) else TRUTHS
    distinct = pd.unique(table.columns[name])
    return any(isinstance(x, bool | np.bool_) or meaning(x, None) in words for x in distinct)


def _is_gap(label: Label) -> bool:
    return isinstance(label, float) and math.isnan(label)


def _present(labels: Iterable[Label]) -> list[Label]:
    return list(dict.fromkeys(label for label in labels if not _is_gap(label)))


def _shown(labels: list[Label]) -> str:
    return listed((f"{label:g}" if isinstance(label, float) else label for label in labels), most=6)
