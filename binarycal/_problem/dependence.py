"""Dependence between rows that the tables show, and that no option has allowed for."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from binarycal._problem.box import Box
from binarycal._problem.observations import Counted, settings_of
from binarycal._problem.options import Options
from binarycal._tables.cumulative import is_cumulative, is_followed, never_falls
from binarycal._tables.rows import Rows
from binarycal._tables.seeds import seed_column, settings_a_seed
from binarycal._tables.table import Table

MOST_ROWS, MOST_COLUMNS = 50_000, 16  # in which a column of dishes or subjects is looked for


@dataclass(frozen=True)
class Cumulative:
    """An outcome that counts the same individuals at each value of a control."""

    outcome: str
    control: str
    group: str | None = None  # a column that tells which rows share their individuals


def shared_seeds(runs: list[Table], box: Box, counts: list[list[Counted]]) -> str | None:
    """Words for seeds that each serve many settings."""
    if (found := seed_column(runs)) is None:
        return None
    seed, place = found
    inputs = np.vstack([settings_of(table, box) for table in runs])
    for outcomes, trials in np.concatenate(counts, axis=-1):
        if served := settings_a_seed(seed, inputs, outcomes, trials):
            return f"{place} gives the same seed to {served:,} settings"
    return None


def cumulative_counts(
    tables: list[Table], box: Box, counts: list[list[Counted]], rows: Rows, options: Options
) -> Cumulative | None:
    if options.outcome_family.has_exposure or options.cluster is not None:
        return None
    for index, outcome in enumerate(options.outcomes):
        own = rows.inputs[:, -1] == index if len(options.outcomes) > 1 else slice(None)
        summed = Rows(rows.inputs[own], rows.outcomes[own], rows.trials[own])
        for along, control in enumerate(box.variables):
            if control.is_ordered and control.varies and never_falls(summed, along):
                group = _followed_group(tables, box, [pairs[index] for pairs in counts], along)
                if group or is_cumulative(summed, along, control.name, outcome):
                    return Cumulative(outcome, control.name, group)
    return None


def _followed_group(tables: list[Table], box: Box, counts: list[Counted], along: int) -> str | None:
    outcomes, trials = np.concatenate(counts, axis=-1)
    if len(trials) > MOST_ROWS:
        return None
    inputs = np.vstack([settings_of(table, box) for table in tables])
    kept = np.isfinite(inputs).all(axis=1) & np.isfinite(outcomes) & (trials > 0)
    for name, group in _other_columns(tables):
        if len(group) == len(kept) and is_followed(
            group[kept], inputs[kept], outcomes[kept], trials[kept], along
        ):
            return name
    return None


def _other_columns(tables: list[Table]) -> Iterator[tuple[str, Int[np.ndarray, " rows"]]]:
    for name in filter(str.strip, tables[0].others[:MOST_COLUMNS]):
        with suppress(TypeError, ValueError):  # a column that is not used may hold anything
            cells = [t.read_other(name) for t in tables if t.read_other and name in t.others]
            group = pd.factorize(np.concatenate(cells, dtype=object))[0]
            if group.any():
                yield name, group
