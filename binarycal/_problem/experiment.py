"""The user's tables, read and checked, as arrays with named ranges."""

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
from binarycal._tables.rows import Rows, collapse
from binarycal._tables.sources import read_table
from binarycal._tables.table import Request, Source, Table
from binarycal._text import option, quoted


@dataclass(frozen=True)
class Experiment:
    """The inputs of `physical` are the controls; of `simulated`, the controls then parameters."""

    controls: Box
    parameters: Box
    physical: Rows
    simulated: Rows | None  # None where the simulator is a function
    without_trials: str | None = None  # the table, physical or simulated, that lacks that column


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

    sources = [(physical, "The physical table", x)]
    if simulated is not None:
        sources.append((simulated, "The simulated table", x | theta))
    tables = []
    for (source, label, ranges), choice in zip(sources, _sheets(options.sheet), strict=False):
        names = (*ranges, outcome, *optional)
        request = Request(names, counts, optional, choice, options.decimal, options.encoding)
        tables.append(read_table(source, label, request))
    origins = [table.origin for table in tables]
    if len(set(origins)) < len(origins):
        raise InputError(
            f"{origins[0]} would be both the physical and the simulated table. Give two files, "
            f"or two sheets with {option('sheet', '(physical, simulated)')}."
        )

    weights = read_trials(tables, trials, family)
    if family == "poisson":
        outcomes = [read_counts(t, outcome, w) for t, w in zip(tables, weights, strict=True)]
    else:
        outcomes = read_successes(tables, outcome, weights, options.success)
    observed, *rest = (
        _rows(table, _inputs(table, ranges), {outcome: y, trials or "": n}, options)
        for table, (_, _, ranges), y, n in zip(tables, sources, outcomes, weights, strict=True)
    )

    box = control_box(x, observed.inputs, origins[0])
    if not rest:
        return Experiment(box, whole_box(theta, "parameter"), observed, None)
    settings, values = np.hsplit(rest[0].inputs, [len(x)])
    check_overlap(box, observed.inputs, settings, origins)
    named = zip(("physical", "simulated"), tables, strict=True)
    lacking = next((role for role, table in named if trials and trials not in table.columns), None)
    return Experiment(box, parameter_box(theta, values, origins[1]), observed, rest[0], lacking)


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
    _refuse_gaps(table, columns, "Fill it in, or remove the row.")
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
    return columns


def _rows(
    table: Table,
    inputs: dict[str, Column],
    results: dict[str, Column],
    options: Options,
) -> Rows:
    columns = inputs | results
    if not options.drop_missing:
        _refuse_gaps(table, columns, f"Drop such rows with {option('drop_missing', 'True')}.")
    gaps = np.any([np.isnan(column) for column in columns.values()], axis=0)
    outcomes, trials = results.values()
    kept = ~gaps & (trials > 0)
    if not kept.any():
        raise InputError(f"{table.origin} has a gap or no trials in every row. Check its columns.")
    settings = np.column_stack([column[kept] for column in inputs.values()])
    return collapse(
        settings, outcomes[kept], trials[kept], int(gaps.sum()), options.family == "poisson"
    )


def _refuse_gaps(table: Table, columns: Mapping[str, Column], cure: str) -> None:
    for name, column in columns.items():
        if (gaps := np.isnan(column)).any():
            more = f" (and {gaps.sum() - 1:,} more in this column)" if gaps.sum() > 1 else ""
            raise table.fault(
                name, int(gaps.argmax()), f"the value is missing or NaN{more}. {cure}"
            )
