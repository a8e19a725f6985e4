"""Tables that read well and mean something else: frequencies, a row a step, a cut last line."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._tables.names import folded, is_run_number
from binarycal._tables.rows import setting_numbers
from binarycal._tables.table import Table
from binarycal._text import option, printable, quoted

Column = Float[np.ndarray, " rows"]
Points = Float[np.ndarray, "rows inputs"]

_FREQUENCY = re.compile(r"n|freq(uency)?|counts?|weights?|number|cases")
_STEP = re.compile(r"\[?(step|tick|time|t|day)s?\]?")
FAR = 100  # spans of the other rows, beyond which a last value with no range is taken to be cut


def refuse_frequencies(table: Table, inputs: Points, outcomes: Column, trials: Column) -> None:
    """A 0 and a 1 at each setting, with the count of each, would read as one success a setting."""
    named = [name for name in table.others if _FREQUENCY.fullmatch(folded(name))]
    grouped = bool((trials > 1).any())
    if not (grouped or named):
        return
    whole = ~(np.isnan(inputs).any(axis=1) | np.isnan(outcomes))
    if not whole.any() or not np.isin(outcomes[whole], (0, 1)).all():
        return
    setting, outcomes, trials = setting_numbers(inputs[whole]), outcomes[whole], trials[whole]
    ones, zeros = (np.bincount(setting, outcomes == value) for value in (1, 0))
    paired = ones == zeros
    if grouped:  # replicates of a rare event pair up by chance, but they have equal trials
        paired &= np.bincount(setting, np.nan_to_num(trials) * (2 * outcomes - 1)) != 0
    if paired.sum() >= (
        max(min(2, len(paired)), len(paired) / 2) if grouped else max(3, len(paired))
    ):
        raise InputError(
            f"{table.origin} is a frequency table: each setting has a row for 0 and a row for 1, "
            f"with the count of each. Name the column of those counts with {option('frequency')}, "
            "and with no other option. If they are true groups, add up each setting's rows."
        )


def repeated_run(table: Table, inputs: list[str]) -> str | None:
    """Words for a run with several rows, as when one is written for each step or agent."""
    name = next(filter(is_run_number, table.others), None)
    if (
        name is None
        or table.read_other is None
        or len(cells := table.read_other(name)) != len(table.rows)
    ):
        return None
    codes = pd.factorize(cells)[0]
    names = (each for each in inputs if each in table.columns and not _STEP.fullmatch(folded(each)))
    steady = [pd.factorize(table.columns[each])[0] for each in names]
    again = np.all([column[1:] == column[:-1] for column in (codes, *steady)], axis=0) & (
        codes[1:] >= 0
    )
    if again.sum() < len(codes) / 3 or not codes.any():
        return None
    run = cells[again.argmax()]
    shown = f"{run:g}" if isinstance(run, float) else printable(run)
    return f"In {table.origin}, run {shown} of the column {quoted(name)} has several rows"


def refuse_cut_line(table: Table, name: str, values: Column, places: Column | None) -> None:
    """A job that is killed leaves 5.2 of 5.2e-07. `places` are shares of a given range."""
    if name != table.unfinished or (known := ~np.isnan(values)).sum() < 4 or not known[-1]:
        return
    last, rest = values[-1], values[known][:-1]
    if places is not None:
        cut = abs(places[-1] - 0.5) > 1 and (np.abs(places[known][:-1] - 0.5) < 0.6).all()
    else:
        cut = abs(last - rest.mean()) > FAR * np.ptp(rest) > 0
        cut |= not np.ptp(rest) and last != rest[0] and f"{rest[0]:g}".startswith(f"{last:g}")
    if cut:
        raise table.fault(
            name,
            len(values) - 1,
            f"the last line seems cut short, since it has no line end and {last:g} is far outside "
            "the range of the others. Complete the value, or end the line if it is right.",
        )
