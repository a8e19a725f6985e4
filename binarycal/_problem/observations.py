"""From tables to rows: each outcome's successes and trials, with gaps and clusters."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import check_rows
from binarycal._problem.box import Box
from binarycal._problem.options import Options
from binarycal._tables.cells import numbers
from binarycal._tables.clusters import cluster_numbers
from binarycal._tables.outcomes import read_counts, read_successes, read_trials
from binarycal._tables.pitfalls import refuse_cut_line, refuse_frequencies
from binarycal._tables.rows import Rows, collapse
from binarycal._tables.table import Table, origin_of
from binarycal._tables.totals import refuse_totals
from binarycal._text import option

Column = Float[np.ndarray, " rows"]  # with NaN at its gaps
Points = Float[np.ndarray, "rows inputs"]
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
            most = options.outcome_family.ceiling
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
    if options.outcome_family.has_exposure:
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
    named = options.cluster if physical else None
    clusters = [None] * len(tables) if named is None else cluster_numbers(tables, named)
    parts, dropped, first = [], 0, 0
    for table, pairs, given in zip(tables, counts, clusters, strict=True):
        length, settings = len(table.rows), settings_of(table, box)
        needed = {name: settings[:, i] for i, name in enumerate(box.names) if i != which}
        cluster = first + np.arange(length, dtype=float)
        if named is not None and given is not None:
            cluster = needed[named] = given
        if physical or not options.deterministic:
            _refuse_layouts(table, settings, given, pairs, options)
        # A row needs only one of several outcomes.
        lacking = np.all([np.isnan(y + n) for y, n in pairs], axis=0)
        gaps = lacking | np.isnan(settings).any(axis=1) | np.isnan(cluster)
        if not options.drop_missing:
            own = zip((options.amounts[0] or "", options.outcomes[0]), pairs[0][::-1], strict=True)
            needed |= {name: np.where(lacking, values, 0) for name, values in [*own][::-1]}
            cure = f"If it is unknown, {option('drop_missing', 'True')} leaves such rows out."
            levels = {
                v.name: needed[v.name]
                for v in box.variables
                if not v.is_ordered and v.name in needed
            }
            as_level = (
                "If a word such as NA is a level, list it in binarycal.Levels (--control NAME=A,B)."
            )
            refuse_gaps(table, levels, f"{cure} {as_level}")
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
        cells = _one_a_row(cells, origin_of(tables))
    by_row = by_row and len(cells) >= LEAST_ROWS
    kept = cells[np.isfinite(cells).all(axis=2) & (cells[..., -1] > 0)]
    if not len(kept):
        raise InputError(
            f"{origin_of(tables)} has a gap or no trials in every row. Check its columns."
        )
    clustered = by_row or (physical and options.cluster is not None)
    grouped = clustered or (options.frequency is None and (physical or not options.deterministic))
    rest = dropped, options.family if grouped else None, kept[:, -3] if clustered else None
    return collapse(kept[:, :-3], kept[:, -2], kept[:, -1], *rest)


def settings_of(table: Table, box: Box) -> Points:
    """Each row's point, with NaN at its gaps. Of several outcomes, it is that of the first."""
    first = np.zeros(len(table.rows))
    return np.column_stack(
        [first if getattr(v, "of_outcomes", False) else v.read(table) for v in box.variables]
    )


def failed_settings(runs: list[Table], box: Box, counts: list[list[Counted]]) -> Points | None:
    """The point of each run that has all its settings and no outcome, in ascending order."""
    points = np.vstack([settings_of(table, box) for table in runs])
    no_outcome = np.isnan(np.concatenate(counts, axis=-1)[:, 0]).all(axis=0)
    points = points[no_outcome & ~np.isnan(points).any(axis=1)]
    return points[np.lexsort(points.T[::-1])] if len(points) else None


def _one_a_row(cells: Float[np.ndarray, "rows outcomes columns"], origin: str) -> np.ndarray:
    """Identical rows are independent of each other, though the outcomes within one are not."""
    repeats = cells[:, 0, -1].astype(int)
    check_rows(f"{origin}, with its frequencies written out,", repeats.sum())
    cells = np.repeat(cells, repeats, axis=0)
    cells[..., -2:] /= cells[..., -1:]
    cells[..., -3] = np.arange(len(cells))[:, None]
    return cells


def _refuse_layouts(
    table: Table, settings: Points, cluster: Column | None, pairs: list[Counted], options: Options
) -> None:
    # A total sums every outcome, and a frequency counts them all. The commonest shows that best.
    commonest = int(np.argmax([np.nansum(y) for y, _ in pairs]))
    y, n = pairs[commonest]
    refuse_totals(
        table,
        settings[:, np.ptp(settings, axis=0) != 0],
        np.column_stack([y, n] if options.amounts[commonest] in table.columns else [y]),
    )
    if not options.outcome_family.has_exposure and not options.frequency:
        refuse_frequencies(table, settings, y, n)
        if cluster is not None:
            refuse_frequencies(table, np.column_stack([settings, cluster]), y, n)
    for amount, (_, trials) in zip(options.amounts, pairs, strict=True):
        if options.trials and amount:
            refuse_cut_line(table, amount, trials, None)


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
