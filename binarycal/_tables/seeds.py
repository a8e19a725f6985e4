"""Runs that share their random numbers, because one seed serves many settings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from binarycal._tables.labels import label_of
from binarycal._tables.names import is_seed
from binarycal._tables.rows import setting_numbers
from binarycal._tables.table import Table, origin_of
from binarycal._text import quoted

Codes = Int[np.ndarray, " rows"]
Column = Float[np.ndarray, " rows"]

LEAST_SETTINGS = 5  # that a typical run's seed serves; seeds drawn at random meet less often
CHANCE = 0.001  # of so much agreement between the runs of each seed, if they were independent


def seed_column(tables: Sequence[Table]) -> tuple[Codes, str] | None:
    """Each row's seed, numbered from 0, or -1 for none; and where they stand. None if few recur."""
    columns, named = [], []
    for table in tables:
        name = next(filter(is_seed, table.others), None)
        cells = table.read_other(name) if name and table.read_other else np.empty(0)
        if len(cells) == len(table.rows):
            named.append((table, name))
        columns.append(cells if len(cells) == len(table.rows) else np.full(len(table.rows), None))
    if not named:
        return None
    try:
        codes, distinct = pd.factorize(np.concatenate(columns, dtype=object))
    except TypeError:  # a column that is not used may hold lists
        return None
    if len(distinct) == (codes >= 0).sum():
        return None
    # A negative seed asks for a random one, and a word is some other kind of seed.
    labels = (label_of(cell).removesuffix(".0") for cell in distinct)
    seeds = pd.factorize(np.array([*(x if x.isdecimal() else None for x in labels), None]))[0]
    place = f"{origin_of([table for table, _ in named])}, column {quoted(named[0][1])},"
    return seeds[codes], place


def settings_a_seed(
    seed: Codes, inputs: Float[np.ndarray, "rows inputs"], outcomes: Column, trials: Column
) -> int | None:
    """How many settings share a typical run's seed, if that makes the runs dependent."""
    known = (seed >= 0) & np.isfinite(inputs).all(axis=1) & np.isfinite(outcomes) & (trials > 0)
    if not known.any():
        return None
    seed, outcomes, trials = seed[known], outcomes[known], trials[known]
    setting = setting_numbers(inputs[known])
    _, first, run = np.unique(
        setting * (seed.max() + 1) + seed, return_index=True, return_inverse=True
    )
    share = outcomes / trials
    if np.mean(share != share[first][run]) > 0.01:
        return None  # a seed that gives two outcomes at one setting started a job, and not a run
    blocks = 1 + np.count_nonzero(np.diff(seed))
    seed, setting = seed[first], setting[first]
    served = int(np.median(np.bincount(seed)[seed]))
    if served < LEAST_SETTINGS:
        return None
    if np.median(np.bincount(setting)[setting]) > 1:
        return served if _seeds_agree(seed, setting, outcomes[first], trials[first]) else None
    # With no replicates to test, seeds that each have one stretch of rows are taken for jobs'.
    return None if 1 < blocks == len(np.unique(seed)) else served


def _seeds_agree(seed: Codes, setting: Codes, outcomes: Column, trials: Column) -> bool:
    """A one-way analysis of variance of the residuals from each setting's mean, by seed.

    Its degrees of freedom are Satterthwaite's, as seeds may serve unequal numbers of settings.
    """
    from scipy.special import chdtrc

    mean = np.bincount(setting, outcomes) / np.bincount(setting, trials)
    residuals = outcomes - trials * mean[setting]
    each = np.bincount(setting, residuals**2) / np.bincount(setting)
    variances, sums = np.bincount(seed, each[setting]), np.bincount(seed, residuals)
    if not variances.sum() > 1e-9:
        return False
    freedom = max(variances.sum() ** 2 / (variances @ variances) - 1, 1)
    return bool(chdtrc(freedom, freedom * (sums @ sums) / variances.sum()) < CHANCE)
