"""From the user's tables to an `Experiment`: checked arrays, with named inputs.

`read_experiment` reads both tables. Where an earlier result stands for the runs, `restated` puts
them under the new ranges and `read_further` adds the new tables.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._choices import NARROW
from binarycal._errors import InputError
from binarycal._limits import MAX_OUTCOMES, check_rows, check_size
from binarycal._problem.constraint import Constraint, read_constraint
from binarycal._problem.coverage import (
    check_overlap,
    found_among,
    held_among,
    settled_control,
    settled_parameter,
    spanning,
)
from binarycal._problem.linked import Linked, cohorts, exclusive_counts
from binarycal._problem.options import Options, Settings
from binarycal._problem.variables import (
    Box,
    Fixed,
    Inputs,
    Ranges,
    RangeSpec,
    TwoValued,
    Variable,
    check_inputs,
    check_levels,
    parse_ranges,
    whole_box,
)
from binarycal._tables.columns import (
    Entries,
    Rows,
    cluster_numbers,
    collapse,
    joined,
    read_counts,
    read_successes,
    read_trials,
    setting_numbers,
)
from binarycal._tables.pitfalls import (
    is_cumulative,
    is_followed,
    never_falls,
    refuse_cut_line,
    refuse_frequencies,
    refuse_totals,
    repeated_run,
    seed_column,
    settings_a_seed,
)
from binarycal._tables.sources import read_table, read_tables
from binarycal._tables.table import Request, Source, Table, label_of, numbers, origin_of
from binarycal._text import listed, option, quoted

# These three have NaN at a table's gaps.
Column = Float[np.ndarray, " rows"]
Points = Float[np.ndarray, "rows inputs"]
Counts = Float[np.ndarray, "outcomes 2 rows"]  # successes and trials

LEAST_ROWS = 30  # from which to learn how several outcomes of a row depend on each other
EXACT_SLACK = 1e-6  # beyond 0 or 1, in a deterministic simulator's probability
MOST_ROWS, MOST_COLUMNS = 50_000, 16  # in which a column of dishes or subjects is looked for
LEAST_SAME = 10  # settings with the same outcomes in two sets of runs, to show that they are one
EARLIER = "The earlier result"


class Cumulative(NamedTuple):
    """An outcome that counts the same individuals at each value of a control."""

    outcome: str
    control: str
    group: str | None  # a column that tells which rows share their individuals


@dataclass(frozen=True)
class Experiment:
    """The inputs of `physical` are the controls; of `simulated`, the controls then parameters."""

    inputs: Inputs
    physical: Rows
    simulated: Rows | None  # None where the simulator is a function
    constraint: Constraint | None = None
    failed: Points | None = None  # the inputs of runs that were dropped for having no outcome
    linked: Linked | None = None  # if rows count the same individuals
    groups: dict[Any, "Experiment"] = field(default_factory=dict)  # for their physical rows
    # The rest are for warnings.
    without_trials: str | None = None  # the table, physical or simulated, that lacks that column
    repeated_run: str | None = None  # words for a run that has several rows
    shared_seeds: str | None = None  # words for seeds that each serve many settings
    cumulative: Cumulative | None = None
    empty_tables: tuple[str, ...] = ()  # the sources, among several, that had no rows

    @property
    def controls(self) -> Box:
        return self.inputs.controls

    @property
    def parameters(self) -> Box:
        return self.inputs.parameters

    @property
    def measured(self) -> Box:
        """The controls as the uniform measure covers them: not between the only two values."""

        def covered(control: Variable, values: Column) -> Variable:
            plain = type(control) is Variable and control.zero is None
            if plain and {*np.unique(values)[:3]} == {control.low, control.high}:
                return TwoValued(control.name, control.low, control.high, control.log)
            return control

        return Box(tuple(map(covered, self.controls.variables, self.physical.inputs.T)))


def read_experiment(physical: Source, simulated: Source | None, options: Options) -> Experiment:
    """Read both tables, or raise an `InputError` that names the first fault and its cure."""
    x = parse_ranges(options.controls, "control")
    theta = parse_ranges(options.parameters, "parameter")
    check_inputs(len(x) + len(theta))
    cure = "Keep those that say most about the parameters, or make the outcome a control."
    check_size("The number of outcomes", len(options.outcomes), MAX_OUTCOMES, "outcomes", cure)
    observed, runs = _read_tables(physical, simulated, x, theta, options)
    counted, exact = ([], runs) if options.deterministic else (runs, [])
    counts = _counts(observed + counted, exact, options)
    controls = [settled_control(name, given, observed, runs) for name, given in x.items()]
    if runs:
        parameters = [settled_parameter(name, given, runs) for name, given in theta.items()]
    else:
        parameters = [*whole_box(theta, "parameter").variables]
    inputs = Inputs.of(controls, parameters, options.outcomes)
    check_levels(inputs.controls)
    found = _observations(observed, inputs, counts[: len(observed)], options)
    if runs:
        found = _with_runs(found, runs, counts[len(observed) :], options)
    inputs = spanning(inputs, found.physical, found.simulated, [observed, runs])
    return replace(found, inputs=inputs, constraint=read_constraint(options.constraint, inputs))


def read_further(
    physical: Source, simulated: Source | None, earlier: Experiment, options: Options
) -> Experiment:
    """A new physical table, and any more runs, for the inputs and the runs of `earlier`."""
    inputs = earlier.inputs
    x: Ranges = {v.name: v for v in inputs.among(inputs.x_columns).variables}
    theta: Ranges = {v.name: v for v in inputs.among(inputs.theta_columns).variables}
    reading = replace(options, deterministic=False) if simulated is None else options
    observed, runs = _read_tables(physical, simulated, x, theta, reading)
    counted, exact = ([], runs) if options.deterministic else (runs, [])
    counts = _counts(observed + counted, exact, options)
    found = _observations(observed, inputs, counts[: len(observed)], options)
    if runs:
        found = _with_runs(found, runs, counts[len(observed) :], options)
        refuse_same_runs(earlier, found, origin_of(runs))
    found = with_more_runs(found, earlier, options)
    assert found.simulated is not None
    origins = [origin_of(observed), " with ".join([EARLIER.lower(), *(t.origin for t in runs[:1])])]
    columns = found.physical.inputs.T, found.simulated.inputs.T
    for control, seen, run in zip(inputs.controls.variables, *columns, strict=False):
        if control.is_ordered:
            check_overlap(control, seen, run, origins)
    return replace(found, constraint=read_constraint(options.constraint, found.inputs))


def read_points(source: Source, box: Box, extra: Box | None = None) -> Points:
    """The columns that `box` names, in the table's row order. A dict may hold single values.

    Those of `extra` follow, if the table has any that vary; it must then have them all.
    """
    optional = tuple(extra.names) if extra else ()
    labels = tuple(variable.name for variable in box.variables if not variable.is_ordered)
    request = Request((*box.names, *optional), (), optional, broadcast=True, labels=labels)
    table = read_table(source, "The table of points", request)
    if extra and any(v.varies and v.name in table.columns for v in extra.variables):
        box += extra
        for variable in extra.variables:
            if variable.varies:
                table.require(variable.name)
    columns = {variable.name: variable.read(table) for variable in box.variables}
    _refuse_gaps(table, columns, "Fill it in.")
    return np.column_stack([np.empty((len(table.rows), 0)), *columns.values()])


# From sources to columns.


def _read_tables(
    physical: Source, simulated: Source | None, x: Ranges, theta: Ranges, options: Options
) -> tuple[list[Table], list[Table]]:
    outcomes = tuple(options.outcomes)
    amounts = tuple(dict.fromkeys(name for name in options.amounts if name is not None))
    cluster, group = (() if name is None else (name,) for name in (options.cluster, options.group))
    role = next((role for role in ("failures", "frequency") if getattr(options, role)), "trials")
    # The trials may be a control too, as the prey that are offered are.
    only_amounts = tuple(name for name in amounts if role != "trials" or name not in x)
    roles = {"outcome": outcomes, role: only_amounts, "cluster": cluster, "group": group}
    _check_roles(**roles, control=x, parameter=theta)
    if all(isinstance(source, str) and source == "-" for source in (physical, simulated)):
        raise InputError(
            "Only one table can come from the standard input. Give the other as a file."
        )
    if options.deterministic and simulated is None:
        raise InputError(f"{option('deterministic', 'True')} is for a table of runs. Leave it out.")
    sheet = options.sheet
    sheets = [sheet] if isinstance(sheet, str) or not isinstance(sheet, Sequence) else list(sheet)
    if len(sheets) not in (1, 2):
        raise InputError(f"{option('sheet')} takes one sheet, or two: physical, then simulated.")
    request = Request(
        names=(*x, *cluster, *group, *outcomes, *only_amounts),
        counts=outcomes if options.outcome_family.has_exposure else outcomes + amounts,
        optional=only_amounts,
        sheet=sheets[0],
        decimal=options.decimal,
        encoding=options.encoding,
        labels=(
            *cluster,
            *group,
            *(name for name, given in x.items() if given and not given.is_ordered),
        ),
    )
    observed = read_tables(physical, "The physical table", request)
    if simulated is None:
        return observed, []
    request = replace(
        request,
        names=(*x, *theta, *outcomes, *only_amounts),
        counts=() if options.deterministic else request.counts,
        optional=(
            *only_amounts,
            *(name for name, given in theta.items() if isinstance(given, Fixed)),
        ),
        sheet=sheets[-1],
    )
    runs = read_tables(simulated, "The simulated table", request)
    for origin, count in Counter(table.origin for table in observed + runs).items():
        if count > 1:
            raise InputError(
                f"{origin} would be both the physical and the simulated table. Give two files, "
                f"or two sheets with {option('sheet', '(physical, simulated)')}."
            )
    return observed, runs


def _check_roles(**roles: Sequence[str] | Ranges) -> None:
    taken: dict[str, str] = {}
    for role, names in roles.items():
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"{option(role)} takes a column's name, not {quoted(name)}.")
            if taken.setdefault(name, role) != role:
                raise InputError(
                    f"The column {quoted(name)} is named as both {taken[name]} and {role}. "
                    "Give each column one role."
                )


def _counts(tables: list[Table], exact: list[Table], options: Options) -> list[Counts]:
    """For each of `tables`, and then for each of those that hold `exact` probabilities."""
    if options.outcome_family.is_exclusive:
        given = options.outcomes, options.amounts[0]
        return [exclusive_counts(t, *given, i >= len(tables)) for i, t in enumerate(tables + exact)]
    found, most = [], options.outcome_family.ceiling
    cure = f"Correct it, or leave out {option('deterministic', 'True')}."
    for outcome, amount in zip(options.outcomes, options.amounts, strict=True):
        pairs = _with_amount(tables, outcome, amount, options)
        for table in exact:
            values = numbers(table, outcome)
            wrong = (values < -EXACT_SLACK) | (values > most + EXACT_SLACK)
            table.forbid(outcome, wrong, f"is no probability or rate. {cure}")
            pairs.append((values.clip(0, most), np.ones_like(values)))
        found.append(pairs)
    return [np.array(each) for each in zip(*found, strict=True)]


def _with_amount(
    tables: list[Table], outcome: str, amount: str | None, options: Options
) -> list[tuple[Column, Column]]:
    trials = read_trials(tables, amount, options.family)
    if options.outcome_family.has_exposure:
        return [(read_counts(t, outcome, n), n) for t, n in zip(tables, trials, strict=True)]
    if options.frequency is not None:
        single = read_successes(tables, outcome, [np.ones_like(n) for n in trials], options.success)
        return [(y * n, n) for y, n in zip(single, trials, strict=True)]
    for i, table in enumerate(tables):
        if options.failures is not None and amount in table.columns:
            trials[i] = trials[i] + read_counts(table, outcome, np.ones(len(table.rows)))
    return list(zip(read_successes(tables, outcome, trials, options.success), trials, strict=True))


def _settings(table: Table, box: Box) -> Points:
    """Each row's point. Of several outcomes, it is that of the first."""
    first = np.zeros(len(table.rows))
    return np.column_stack([first if v.of_outcomes else v.read(table) for v in box.variables])


# From columns to rows.


def _observations(
    tables: list[Table], inputs: Inputs, counts: list[Counts], options: Options
) -> Experiment:
    """An experiment that has no runs yet."""
    if options.group is not None:
        return _in_groups(tables, inputs, counts, options, options.group)
    box, linked = inputs.controls, None
    rows = _rows(tables, box, counts, options, physical=True)
    if options.outcome_family.is_exclusive:
        linked = Linked(len(box) - 1, 0)
    elif options.cumulative is not None:
        settings = np.vstack([_settings(table, box) for table in tables])
        linked = cohorts(tables, settings, rows, box, options.cumulative)
    if linked and rows.clusters is None:
        rows = _as_chains(rows, linked)
    if rows.clusters is not None and not rows.clusters.cluster.any():
        raise InputError(
            f"{origin_of(tables)} is all one cluster, so it cannot show how clusters differ. "
            "Add more."
        )
    return Experiment(
        inputs,
        rows,
        simulated=None,
        linked=linked,
        without_trials="physical" if _lack_trials(tables, options) else None,
        cumulative=_cumulative(tables, inputs.controls, counts, rows, options),
        empty_tables=tables[0].skipped,
    )


def _in_groups(
    tables: list[Table], inputs: Inputs, counts: list[Counts], options: Options, name: str
) -> Experiment:
    """All the rows, with the groups as clusters; and each group's own."""
    numbered, single = cluster_numbers(tables, name), replace(options, group=None)
    if len(labels := _group_labels(tables, name, numbered)) < 2:
        raise InputError(f"{origin_of(tables)} has one {quoted(name)}. For that, use calibrate.")
    pooled = _observations(tables, inputs, counts, replace(single, cluster=name, cumulative=None))
    groups = {}
    for number, label in enumerate(labels):
        own = [
            (t, c, kept)
            for t, c, n in zip(tables, counts, numbered, strict=True)
            if (kept := n == number).any()
        ]
        if any((c[:, 1, kept] > 0)[~np.isnan(c[:, 0, kept])].any() for _, c, kept in own):
            parts = (
                [t.among(kept) for t, _, kept in own],
                inputs,
                [c[..., kept] for _, c, kept in own],
            )
            groups[label] = _observations(*parts, single)
    # A group in which nothing happened cannot tell the dead from the survivors.
    linked = max(groups.values(), key=lambda group: np.ptp(group.physical.outcomes)).linked
    groups = {label: replace(group, linked=linked) for label, group in groups.items()}
    cumulative = next(filter(None, (group.cumulative for group in groups.values())), None)
    return replace(pooled, groups=groups, linked=linked, cumulative=cumulative)


def _group_labels(tables: list[Table], name: str, numbered: list[Column]) -> list[Any]:
    """In the order of their numbers. Whole numbers stay numbers."""
    cells = np.concatenate([table.columns[name] for table in tables], dtype=object)
    found, first = np.unique(np.concatenate(numbered), return_index=True)
    labels = [label_of(cell) for cell in cells[first[~np.isnan(found)]]]
    return (
        [*map(int, labels)]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", x) for x in labels)
        else labels
    )


def _as_chains(rows: Rows, linked: Linked) -> Rows:
    """In a table too long for a node a row, each chain is a cluster, which is less efficient."""
    chain = linked.chains(rows.inputs)
    if len(chain) > NARROW:
        entries = Entries(np.arange(len(chain)), chain, rows.outcomes, rows.trials)
        return replace(rows, clusters=entries, scatter=None, unevenness=None)
    if (scatter := rows.scatter) is not None:  # the replicates of a chain's rows scatter together
        copies = len(chain) / (chain.max() + 1) if linked.direction else 2
        scatter = scatter._replace(variance=copies * scatter.variance)
    return replace(rows, scatter=scatter, unevenness=None)


def _with_runs(
    found: Experiment, runs: list[Table], counts: list[Counts], options: Options
) -> Experiment:
    box, is_random = found.inputs.box, not options.deterministic
    rows = _rows(runs, box, counts, options, physical=False)
    lacking = "simulated" if is_random and _lack_trials(runs, options) else None
    names = found.inputs.named.names
    return replace(
        found,
        simulated=rows,
        repeated_run=next(filter(None, (repeated_run(table, names) for table in runs)), None),
        failed=_failed_settings(runs, box, counts) if rows.dropped else None,
        without_trials=found.without_trials or lacking,
        shared_seeds=_shared_seeds(runs, box, counts) if is_random else None,
        empty_tables=found.empty_tables + runs[0].skipped,
    )


def _lack_trials(tables: list[Table], options: Options) -> bool:
    return bool(amount := options.amounts[0]) and any(amount not in t.columns for t in tables)


def _rows(
    tables: list[Table], box: Box, counts: list[Counts], options: Options, physical: bool
) -> Rows:
    """One row for each distinct point of `box`. Several outcomes are the levels of one control."""
    name = options.cluster if physical else None
    clusters = [None] * len(tables) if name is None else cluster_numbers(tables, name)
    is_random = physical or not options.deterministic
    which = [i for i, variable in enumerate(box.variables) if variable.of_outcomes]
    parts, dropped = [], 0
    for table, own, named in zip(tables, counts, clusters, strict=True):
        settings = _settings(table, box)
        if is_random:
            _refuse_layouts(table, settings, named, own, options)
        if not options.drop_missing:
            _refuse_missing(table, box, settings, named, own, options)
        cluster = np.zeros(len(settings)) if named is None else named
        cells = np.stack([np.column_stack([settings, cluster, *pair]) for pair in own], axis=1)
        # A row needs only one of several outcomes.
        gaps = np.isnan(cells).any(axis=2).all(axis=1)
        parts.append(cells[~gaps])
        dropped += int(gaps.sum())
    cells = np.concatenate(parts)  # [rows, outcomes, the inputs + cluster, successes, trials]
    cells[:, :, which] = np.arange(cells.shape[1])[:, None]
    clustered = name is not None
    several = len(options.outcomes) > 1 and not options.outcome_family.is_exclusive
    if physical and several and not clustered:  # then each row is a cluster
        if options.frequency is not None:  # identical rows are independent of each other
            repeats = cells[:, 0, -1].astype(int)
            check_rows(f"{origin_of(tables)}, with its frequencies written out,", repeats.sum())
            cells = np.repeat(cells, repeats, axis=0)
            cells[..., -2:] /= cells[..., -1:]
        cells[..., -3] = np.arange(len(cells))[:, None]
        clustered = len(cells) >= LEAST_ROWS
    kept = cells[np.isfinite(cells).all(axis=2) & (cells[..., -1] > 0)]
    if not len(kept):
        raise InputError(
            f"{origin_of(tables)} has a gap or no trials in every row. Check its columns."
        )
    family = options.family if clustered or (is_random and options.frequency is None) else None
    cluster, outcomes, trials = kept[:, -3:].T
    return collapse(kept[:, :-3], outcomes, trials, dropped, family, cluster if clustered else None)


def _refuse_layouts(
    table: Table, settings: Points, cluster: Column | None, counts: Counts, options: Options
) -> None:
    # A total sums every outcome, and a frequency counts them all. The commonest shows that best.
    commonest = int(np.nansum(counts[:, 0], axis=1).argmax())
    y, n = counts[commonest]
    summed = np.column_stack([y, n] if options.amounts[commonest] in table.columns else [y])
    refuse_totals(table, settings[:, np.ptp(settings, axis=0) != 0], summed)
    if options.family == "binomial" and not options.frequency:
        refuse_frequencies(table, settings, y, n)
        if cluster is not None:
            refuse_frequencies(table, np.column_stack([settings, cluster]), y, n)
    for amount, trials in zip(options.amounts, counts[:, 1], strict=True):
        if options.trials and amount:
            refuse_cut_line(table, amount, trials, None)


def _refuse_missing(
    table: Table, box: Box, points: Points, cluster: Column | None, counts: Counts, options: Options
) -> None:
    cure = f"If it is unknown, {option('drop_missing', 'True')} leaves such rows out."
    as_level = "If a word such as NA is a level, list it in binarycal.Levels (--control NAME=A,B)."
    pairs = [(v, x) for v, x in zip(box.variables, points.T, strict=True) if not v.of_outcomes]
    _refuse_gaps(table, {v.name: x for v, x in pairs if not v.is_ordered}, f"{cure} {as_level}")
    needed = {v.name: x for v, x in pairs if v.is_ordered}
    if cluster is not None:
        needed[options.cluster or ""] = cluster
    y, n = np.where(np.isnan(counts).any(axis=1).all(axis=0), counts[0], 0)  # if it has no outcome
    _refuse_gaps(table, needed | {options.outcomes[0]: y, options.amounts[0] or "": n}, cure)


def _refuse_gaps(table: Table, columns: Mapping[str, Column], cure: str) -> None:
    for name, column in columns.items():
        if (gaps := np.isnan(column)).any():
            more = f" (and {gaps.sum() - 1:,} more in this column)" if gaps.sum() > 1 else ""
            if gaps.mean() > 0.25 and not gaps[0]:
                cure = f"If a blank stands for the value above it, fill the column down. {cure}"
            problem = f"the value is missing or NaN{more}. {table.gap_advice or cure}"
            raise table.fault(name, int(gaps.argmax()), problem)


# What the tables show that is worth a warning: failed runs, and rows that depend on each other.


def _failed_settings(runs: list[Table], box: Box, counts: list[Counts]) -> Points | None:
    """The point of each run that has all its settings and no outcome, in ascending order."""
    points = np.vstack([_settings(table, box) for table in runs])
    no_outcome = np.isnan(np.concatenate(counts, axis=-1)[:, 0]).all(axis=0)
    points = points[no_outcome & ~np.isnan(points).any(axis=1)]
    return points[np.lexsort(points.T[::-1])] if len(points) else None


def _shared_seeds(runs: list[Table], box: Box, counts: list[Counts]) -> str | None:
    if (found := seed_column(runs)) is None:
        return None
    seed, place = found
    points = np.vstack([_settings(table, box) for table in runs])
    for outcomes, trials in np.concatenate(counts, axis=-1):
        if served := settings_a_seed(seed, points, outcomes, trials):
            return f"{place} gives the same seed to {served:,} settings"
    return None


def _cumulative(
    tables: list[Table], box: Box, counts: list[Counts], rows: Rows, options: Options
) -> Cumulative | None:
    if options.family != "binomial" or options.cluster or options.cumulative:
        return None
    for index, outcome in enumerate(options.outcomes):
        own = rows.inputs[:, -1] == index if len(options.outcomes) > 1 else slice(None)
        summed = Rows(rows.inputs[own], rows.outcomes[own], rows.trials[own])
        for along, control in enumerate(box.variables):
            if control.is_ordered and control.varies and never_falls(summed, along):
                y, n = np.concatenate(counts, axis=-1)[index]
                group = _followed_group(tables, box, y, n, along) if len(n) <= MOST_ROWS else None
                if group or is_cumulative(summed, along, control.name, outcome):
                    return Cumulative(outcome, control.name, group)
    return None


def _followed_group(tables: list[Table], box: Box, y: Column, n: Column, along: int) -> str | None:
    """A column that was not asked for, and whose groups are followed along a control."""
    points = np.vstack([_settings(table, box) for table in tables])
    kept = np.isfinite(points).all(axis=1) & np.isfinite(y) & (n > 0)
    for name in filter(str.strip, tables[0].others[:MOST_COLUMNS]):
        try:
            cells = [t.read_other(name) for t in tables if t.read_other and name in t.others]
            group = pd.factorize(np.concatenate(cells, dtype=object))[0]
        except (TypeError, ValueError):  # a column that is not used may hold anything
            continue
        usable = group.any() and len(group) == len(kept)
        if usable and is_followed(group[kept], points[kept], y[kept], n[kept], along):
            return name
    return None


# An earlier result's runs, under the ranges that a new calibration states.


def restated(earlier: Experiment, options: Options) -> Experiment:
    """An input that is only named keeps its earlier range. If all do, this is `earlier` itself."""
    old, runs = earlier.inputs, earlier.simulated
    assert runs is not None
    several = old.outcomes > 1 and old.controls.variables[-1].stated["levels"]
    if old.outcomes != len(options.outcomes) or (several and several != options.outcomes):
        raise InputError(f"{EARLIER} has other outcomes. Name the same, in the same order.")
    x = _restated_inputs(old, old.x_columns, runs, options.controls, "control")
    theta = _restated_inputs(old, old.theta_columns, runs, options.parameters, "parameter")
    if [*x, *theta] == [*old.named.variables]:
        return earlier
    new = Inputs.of(x, theta, options.outcomes)

    def moved(points: Points) -> Points:
        which = points[:, len(old.controls) - 1].astype(int) * (old.outcomes > 1)
        for_each_outcome = new.points(points[:, old.x_columns + old.theta_columns])
        return for_each_outcome[np.arange(len(points)), which]

    order = np.argsort(setting_numbers(points := moved(runs.inputs)))
    y, n = runs.outcomes[order], runs.trials[order]
    runs = replace(runs, inputs=points[order], outcomes=y, trials=n)
    failed = None if earlier.failed is None else moved(earlier.failed)
    return replace(earlier, inputs=new, simulated=runs, failed=failed)


def with_more_runs(found: Experiment, more: Experiment, settings: Settings) -> Experiment:
    """With the runs of both, which have the same inputs."""
    parts = [each.simulated for each in (found, more) if each.simulated]
    rows = joined(parts, None if settings.deterministic else settings.family)
    failed = [each.failed for each in (found, more) if each.failed is not None]
    # The new runs may vary a parameter that is held fixed, and the emulator must then know.
    pairs = zip(found.controls.variables, rows.inputs.T, strict=False)
    controls = (held_among(v, x, EARLIER) if isinstance(v, Fixed) else v for v, x in pairs)
    inputs = Inputs(Box(tuple(controls)), found.parameters) if len(parts) > 1 else found.inputs
    return replace(
        found, inputs=inputs, simulated=rows, failed=np.vstack(failed) if failed else None
    )


def refuse_same_runs(earlier: Experiment, more: Experiment, origin: str) -> None:
    """Fresh runs at the same settings would not all come out the same."""
    assert earlier.simulated and more.simulated
    old, new = earlier.simulated, more.simulated
    setting = np.split(setting_numbers(np.vstack([old.inputs, new.inputs])), [len(old.trials)])
    _, i, j = np.intersect1d(setting[0], setting[1], return_indices=True)
    same = (old.outcomes[i] == new.outcomes[j]) & (old.trials[i] == new.trials[j])
    # Where one outcome is the rule, as with a rare event, agreeing on it shows nothing.
    usual = np.median(old.outcomes)
    telling = same[(old.outcomes[i] != usual) | (new.outcomes[j] != usual)]
    if telling.sum() >= max(LEAST_SAME, 0.95 * len(telling)):
        raise InputError(
            f"{origin} has runs that the earlier result already holds, at {same.sum():,} settings, "
            "so they would count twice. Give only the new runs beside it. If they are new, give "
            "the earlier tables in place of the result."
        )


def _restated_inputs(
    old: Inputs, columns: list[int], runs: Rows, spec: RangeSpec, role: str
) -> list[Variable]:
    before, given = old.among(columns), parse_ranges(spec, role)
    if [*given] != before.names:
        names = listed(before.names) or "none"
        raise InputError(f"{EARLIER} has the {role}s {names}. Name the same, in that order.")

    def restate(was: Variable, now: Variable | None, column: int) -> Variable:
        if now is None or now.stated == was.stated:
            return was
        if role == "control":
            if (type(now), now.log, now.is_ordered) != (type(was), was.log, True):
                raise InputError(
                    f"{EARLIER} has the control {quoted(was.name)} as {quoted(was.stated)}. Only "
                    "the ends of its range can change: give the same, or only its name."
                )
            return replace(was, low=now.low, high=now.high)
        values = runs.inputs[:, column]
        if isinstance(now, Fixed):
            return held_among(now, values, EARLIER)
        if now.log and values.min() <= 0:
            raise InputError(
                f"{EARLIER} has runs at which {quoted(now.name)} has no log. Use a linear scale."
            )
        return found_among(now, values, EARLIER)

    return [*map(restate, before.variables, given.values(), columns)]
