"""The user's tables, read and checked, as arrays with named ranges."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._problem.box import Box, Variable
from binarycal._problem.coverage import check_overlap, control_box, parameter_box
from binarycal._problem.options import Options, Sheet
from binarycal._problem.ranges import check_inputs, parse_ranges, whole_box
from binarycal._tables.cells import numbers
from binarycal._tables.outcomes import Column, read_counts, read_successes, read_trials
from binarycal._tables.pitfalls import refuse_cut_line, refuse_frequencies, repeated_run
from binarycal._tables.rows import Rows, collapse
from binarycal._tables.sources import read_table, read_tables
from binarycal._tables.table import Request, Source, Table
from binarycal._tables.totals import refuse_totals
from binarycal._text import option, quoted


@dataclass(frozen=True)
class Experiment:
    """The inputs of `physical` are the controls; of `simulated`, the controls then parameters."""

    controls: Box
    parameters: Box
    physical: Rows
    simulated: Rows | None  # None where the simulator is a function
    without_trials: str | None = None  # the table, physical or simulated, that lacks that column
    repeated_run: str | None = None  # words for a run that has several rows


def read_experiment(physical: Source, simulated: Source | None, options: Options) -> Experiment:
    """Read both tables, or raise an `InputError` that names the first fault and its cure."""
    x, theta = (
        parse_ranges(options.controls, "control"),
        parse_ranges(options.parameters, "parameter"),
    )
    outcome, trials, family = options.outcome, options.trials, options.family
    check_inputs(len(x) + len(theta))
    optional = () if trials is None else (trials,)
    _check_roles({"outcome": [outcome], "trials": optional, "control": [*x], "parameter": [*theta]})
    counts = (outcome, *optional) if family == "binomial" else (outcome,)

    if (
        isinstance(physical, str)
        and physical == "-"
        and isinstance(simulated, str)
        and simulated == "-"
    ):
        raise InputError(
            "Only one table can come from the standard input. Give the other as a file."
        )
    sources = [(physical, "physical", x)]
    if simulated is not None:
        sources.append((simulated, "simulated", x | theta))
    roles, tables = [], []
    for (source, role, ranges), choice in zip(sources, _sheets(options.sheet), strict=False):
        names = (*ranges, outcome, *optional)
        request = Request(names, counts, optional, choice, options.decimal, options.encoding)
        tables += (found := read_tables(source, f"The {role} table", request))
        roles += [role] * len(found)
    if shared := [
        origin for origin, count in Counter(t.origin for t in tables).items() if count > 1
    ]:
        raise InputError(
            f"{shared[0]} would be both the physical and the simulated table. Give two files, "
            f"or two sheets with {option('sheet', '(physical, simulated)')}."
        )

    weights = read_trials(tables, trials, family)
    if family == "poisson":
        outcomes = [read_counts(t, outcome, w) for t, w in zip(tables, weights, strict=True)]
    else:
        outcomes = read_successes(tables, outcome, weights, options.success)
    parts: dict[str, list[np.ndarray]] = {}
    repeats = []
    for role, table, y, n in zip(roles, tables, outcomes, weights, strict=True):
        inputs = _inputs(table, x if role == "physical" else x | theta)
        _refuse_layouts(table, inputs, y, n, options)
        parts.setdefault(role, []).append(
            _filled(table, inputs | {outcome: y, trials or "": n}, options)
        )
        repeats.append(repeated_run(table, inputs) if role == "simulated" else None)
    origins = [tables[roles.index(role)].origin for role in parts]
    observed, *rest = (
        _rows(np.vstack(p), o, family) for p, o in zip(parts.values(), origins, strict=True)
    )

    box = control_box(x, observed.inputs, origins[0])
    if not rest:
        return Experiment(box, whole_box(theta, "parameter"), observed, None)
    settings, values = np.hsplit(rest[0].inputs, [len(x)])
    check_overlap(box, observed.inputs, settings, origins)
    named = zip(roles, tables, strict=True)
    lacking = next((role for role, table in named if trials and trials not in table.columns), None)
    facts = lacking, next(filter(None, repeats), None)
    return Experiment(box, parameter_box(theta, values, origins[1]), observed, rest[0], *facts)


def read_points(
    source: Source, box: Box, extra: Box | None = None
) -> Float[np.ndarray, "rows dim"]:
    """The columns that `box` names, in the table's row order. A dict may hold single values.

    Those of `extra` follow, if the table has any of them; it must then have them all.
    """
    optional = tuple(extra.names) if extra else ()
    request = Request((*box.names, *optional), (), optional, broadcast=True)
    table = read_table(source, "The table of points", request)
    if extra and any(name in table.columns for name in optional):
        box += extra
        for name in optional:
            table.require(name)
    columns = _inputs(table, dict(zip(box.names, box.variables, strict=True)))
    _refuse_gaps(table, columns, "Fill it in.")
    return np.column_stack(list(columns.values()))


def _check_roles(roles: Mapping[str, Sequence[str]]) -> None:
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


def _sheets(sheet: Sheet | Sequence[Sheet]) -> Sequence[Sheet]:
    sheets = [sheet] if isinstance(sheet, str) or not isinstance(sheet, Sequence) else list(sheet)
    if len(sheets) not in (1, 2):
        raise InputError(f"{option('sheet')} takes one sheet, or two: physical, then simulated.")
    return sheets[0], sheets[-1]


def _inputs(table: Table, ranges: Mapping[str, Variable | None]) -> dict[str, Column]:
    columns = {name: numbers(table, name) for name in ranges}
    for name, variable in ranges.items():
        if variable and variable.log:
            problem = "is not positive, so it has no log. Remove the row, or use a linear scale."
            table.forbid(name, columns[name] <= 0, problem)
        places = Box((variable,)).to_unit(columns[name]) if variable else None
        refuse_cut_line(table, name, columns[name], places)
    return columns


def _refuse_layouts(
    table: Table, inputs: dict[str, Column], y: Column, n: Column, options: Options
) -> None:
    settings = np.column_stack([*inputs.values()])
    refuse_totals(
        table, settings, np.column_stack([y, n] if options.trials in table.columns else [y])
    )
    if options.family == "binomial":
        refuse_frequencies(table, settings, y, n)
    refuse_cut_line(table, options.trials or "", n, None)


def _filled(table: Table, columns: dict[str, Column], options: Options) -> np.ndarray:
    if not options.drop_missing:
        _refuse_gaps(
            table,
            columns,
            f"If it is unknown, {option('drop_missing', 'True')} leaves such rows out.",
        )
    return np.column_stack([*columns.values()])


def _rows(cells: np.ndarray, origin: str, family: str) -> Rows:
    gaps = np.isnan(cells).any(axis=1)
    kept = cells[~gaps & (cells[:, -1] > 0)]
    if not len(kept):
        raise InputError(f"{origin} has a gap or no trials in every row. Check its columns.")
    return collapse(kept[:, :-2], kept[:, -2], kept[:, -1], int(gaps.sum()), family == "poisson")


def _refuse_gaps(table: Table, columns: Mapping[str, Column], cure: str) -> None:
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
