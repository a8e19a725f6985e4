"""From tables to rows: each outcome's successes and trials, with gaps and clusters."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import check_rows
from binarycal._problem.box import Box
from binarycal._problem.options import Options
from binarycal._tables.cells import numbers
from binarycal._tables.levels import cluster_numbers
from binarycal._tables.outcomes import read_counts, read_successes, read_trials
from binarycal._tables.pitfalls import refuse_cut_line, refuse_frequencies
from binarycal._tables.rows import Rows, collapse
from binarycal._tables.table import Table
from binarycal._tables.totals import refuse_totals
from binarycal._text import option

Column = Float[np.ndarray, " rows"]  # with NaN at its gaps
Counted = tuple[Column, Column]  # successes and trials

LEAST_ROWS = 30  # from which to learn how several outcomes of a row depend on each other
EXACT_SLACK = 1e-6  # beyond 0 or 1, in a deterministic simulator's probability


def counted(tables: list[Table], options: Options, exact: list[Table]) -> list[list[Counted]]:
    """For each of `tables` and then each of `exact`, every outcome's counts."""
    found = []
    for outcome, amount in zip(options.outcomes, options.amounts, strict=True):
        pairs = _with_amount(tables, outcome, amount, options)
        for table in exact:
            values = numbers(table, outcome)
            most = 1 if options.family == "binomial" else np.inf
            wrong = (values < -EXACT_SLACK) | (values > most + EXACT_SLACK)
            table.forbid(
                outcome,
                wrong,
                f"is no probability or rate. Correct it, or leave out "
                f"{option('deterministic', 'True')}.",
            )
            pairs.append((values.clip(0, most), np.ones_like(values)))
        found.append(pairs)
    return [[*each] for each in zip(*found, strict=True)]


def _with_amount(
    tables: list[Table], outcome: str, amount: str | None, options: Options
) -> list[Counted]:
    trials = read_trials(tables, amount, options.family)
    if options.family == "poisson":
        return [(read_counts(t, outcome, n), n) for t, n in zip(tables, trials, strict=True)]
    if options.frequency is not None:
        single = read_successes(tables, outcome, [np.ones_like(n) for n in trials], options.success)
        return [(y * n, n) for y, n in zip(single, trials, strict=True)]
    if options.failures is not None:
        for index, table in enumerate(tables):
            if amount in table.columns:
                trials[index] = trials[index] + read_counts(
                    table, outcome, np.ones(len(table.rows))
                )
    return list(zip(read_successes(tables, outcome, trials, options.success), trials, strict=True))


def rows_of(
    tables: list[Table], box: Box, counts: list[list[Counted]], options: Options, physical: bool
) -> Rows:
    """One row for each distinct point of `box`. Several outcomes are the levels of one control."""
    which = next((i for i, v in enumerate(box.variables) if getattr(v, "of_outcomes", False)), None)
    labels: dict[float | str, int] = {}
    parts, dropped, first = [], 0, 0
    for table, pairs in zip(tables, counts, strict=True):
        length = len(table.rows)
        columns = [
            np.zeros(length) if i == which else v.read(table) for i, v in enumerate(box.variables)
        ]
        needed = {
            name: c
            for i, (name, c) in enumerate(zip(box.names, columns, strict=True))
            if i != which
        }
        settings, cluster = np.column_stack(columns), first + np.arange(length, dtype=float)
        if physical and options.cluster is not None:
            cluster = needed[options.cluster] = cluster_numbers(table, options.cluster, labels)
        if physical or not options.deterministic:
            _refuse_layouts(table, settings, *pairs[0], options)
        # A row needs only one of several outcomes.
        lacking = np.all([np.isnan(y + n) for y, n in pairs], axis=0)
        gaps = lacking | np.isnan(settings).any(axis=1) | np.isnan(cluster)
        if not options.drop_missing:
            own = zip((options.amounts[0] or "", options.outcomes[0]), pairs[0][::-1], strict=True)
            needed |= {name: np.where(lacking, values, 0) for name, values in [*own][::-1]}
            cure = f"If it is unknown, {option('drop_missing', 'True')} leaves such rows out."
            refuse_gaps(table, needed, cure)
        cells = np.stack([np.column_stack([settings, cluster, *pair]) for pair in pairs], axis=1)[
            ~gaps
        ]
        if which is not None:
            cells[:, :, which] = np.arange(len(pairs))
        parts.append(cells)
        dropped, first = dropped + int(gaps.sum()), first + length
    cells = np.concatenate(parts)
    by_row = physical and len(options.outcomes) > 1 and options.cluster is None
    if by_row and options.frequency is not None:
        cells = _one_a_row(cells, tables[0].origin)
    by_row = by_row and len(cells) >= LEAST_ROWS
    kept = cells[np.isfinite(cells).all(axis=2) & (cells[..., -1] > 0)]
    if not len(kept):
        raise InputError(
            f"{tables[0].origin} has a gap or no trials in every row. Check its columns."
        )
    clustered = by_row or (physical and options.cluster is not None)
    grouped = clustered or (options.frequency is None and (physical or not options.deterministic))
    rest = dropped, options.family if grouped else None, kept[:, -3] if clustered else None
    return collapse(kept[:, :-3], kept[:, -2], kept[:, -1], *rest)


def _one_a_row(cells: Float[np.ndarray, "rows outcomes columns"], origin: str) -> np.ndarray:
    """Identical rows are independent of each other, though the outcomes within one are not."""
    repeats = cells[:, 0, -1].astype(int)
    check_rows(f"{origin}, with its frequencies written out,", repeats.sum())
    cells = np.repeat(cells, repeats, axis=0)
    cells[..., -2:] /= cells[..., -1:]
    cells[..., -3] = np.arange(len(cells))[:, None]
    return cells


def _refuse_layouts(
    table: Table, settings: np.ndarray, y: Column, n: Column, options: Options
) -> None:
    amount = options.amounts[0] or ""
    refuse_totals(
        table,
        settings[:, np.ptp(settings, axis=0) != 0],
        np.column_stack([y, n] if amount in table.columns else [y]),
    )
    if options.family == "binomial" and not (
        options.frequency or options.failures or options.cluster
    ):
        refuse_frequencies(table, settings, y, n)
    if options.trials:
        refuse_cut_line(table, amount, n, None)


def refuse_gaps(table: Table, columns: Mapping[str, Column], cure: str) -> None:
    for name, column in columns.items():
        if (gaps := np.isnan(column)).any():
            more = f" (and {gaps.sum() - 1:,} more in this column)" if gaps.sum() > 1 else ""
            if table.gap_advice:
                cure = table.gap_advice
            elif gaps.mean() > 0.25 and not gaps[0]:
                cure = f"If a blank stands for the value above it, fill the column down. {cure}"
            raise table.fault(
                name, int(gaps.argmax()), f"the value is missing or NaN{more}. {cure}"
            )
