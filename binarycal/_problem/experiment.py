"""The user's tables, read and checked, as arrays with named inputs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_OUTCOMES, check_size
from binarycal._problem.box import Box
from binarycal._problem.constraint import Constraint, read_constraint
from binarycal._problem.coverage import check_overlap, settled_control, settled_parameter, spanning
from binarycal._problem.dependence import Cumulative, cumulative_counts, shared_seeds
from binarycal._problem.inputs import Inputs
from binarycal._problem.observations import Counted, counted, failed_settings, refuse_gaps, rows_of
from binarycal._problem.options import Options, Sheet
from binarycal._problem.ranges import check_inputs, check_levels, parse_ranges, whole_box
from binarycal._problem.variables import Fixed, TwoValued, Variable
from binarycal._tables.pitfalls import repeated_run
from binarycal._tables.rows import Rows
from binarycal._tables.sources import read_table, read_tables
from binarycal._tables.table import Request, Source, Table, origin_of
from binarycal._text import option, quoted

Ranges = dict[str, Variable | None]


@dataclass(frozen=True)
class Experiment:
    """The inputs of `physical` are the controls; of `simulated`, the controls then parameters."""

    inputs: Inputs
    physical: Rows
    simulated: Rows | None  # None where the simulator is a function
    without_trials: str | None = None  # the table, physical or simulated, that lacks that column
    repeated_run: str | None = None  # words for a run that has several rows
    constraint: Constraint | None = None
    # Runs that were dropped for having no outcome, with the columns of `simulated.inputs`.
    failed: Float[np.ndarray, "runs inputs"] | None = None
    shared_seeds: str | None = None  # words for seeds that each serve many settings
    cumulative: Cumulative | None = None
    empty_tables: tuple[str, ...] = ()  # the sources, among several, that had no rows

    @property
    def controls(self) -> Box:
        return self.inputs.controls

    @property
    def measured(self) -> Box:
        """The controls as the uniform measure covers them: not between the only two values."""

        def covered(control: Variable, values: np.ndarray) -> Variable:
            plain = type(control) is Variable and control.zero is None
            if plain and {*np.unique(values)[:3]} == {control.low, control.high}:
                return TwoValued(control.name, control.low, control.high, control.log)
            return control

        return Box(tuple(map(covered, self.controls.variables, self.physical.inputs.T)))

    @property
    def parameters(self) -> Box:
        return self.inputs.parameters


def read_experiment(physical: Source, simulated: Source | None, options: Options) -> Experiment:
    """Read both tables, or raise an `InputError` that names the first fault and its cure."""
    x, theta = (
        parse_ranges(options.controls, "control"),
        parse_ranges(options.parameters, "parameter"),
    )
    check_inputs(len(x) + len(theta))
    cure = "Keep those that say most about the parameters, or make the outcome a control."
    check_size("The number of outcomes", len(options.outcomes), MAX_OUTCOMES, "outcomes", cure)
    observed, runs = _read_tables(physical, simulated, x, theta, options)
    exact = runs if options.deterministic else []
    counts = counted(observed + runs[len(exact) :], options, exact)
    controls = [settled_control(name, given, observed, runs) for name, given in x.items()]
    if runs:
        parameters = [settled_parameter(name, given, runs) for name, given in theta.items()]
    else:
        parameters = [*whole_box(theta, "parameter").variables]
    inputs = Inputs.of(controls, parameters, options.outcomes)
    check_levels(inputs.controls)
    seen, made = counts[: len(observed)], counts[len(observed) :]
    rows = _physical_rows(observed, inputs, seen, options)
    simulated_rows = failed = seeds = None
    if runs:
        simulated_rows = rows_of(runs, inputs.box, made, options, physical=False)
        failed = failed_settings(runs, inputs.box, made) if simulated_rows.dropped else None
        seeds = None if exact else shared_seeds(runs, inputs.box, made)
    cumulative = cumulative_counts(observed, inputs.controls, seen, rows, options)
    inputs = spanning(inputs, rows, simulated_rows, [observed, runs])
    amount, roles = options.amounts[0], {"physical": observed, "simulated": runs[len(exact) :]}
    lacking = (
        role for role, tables in roles.items() for t in tables if amount and amount not in t.columns
    )
    repeats = (repeated_run(table, [*x, *theta]) for table in runs)
    constraint = read_constraint(options.constraint, inputs)
    return Experiment(
        inputs,
        rows,
        simulated_rows,
        next(lacking, None),
        next(filter(None, repeats), None),
        constraint,
        failed=failed,
        shared_seeds=seeds,
        cumulative=cumulative,
        empty_tables=tuple(origin for table in observed + runs for origin in table.skipped),
    )


def read_physical(physical: Source, earlier: Experiment, options: Options) -> Experiment:
    """A new physical table for the inputs and the runs of `earlier`."""
    inputs, theta = earlier.inputs, parse_ranges(options.parameters, "parameter")
    x: Ranges = {variable.name: variable for variable in inputs.among(inputs.x_columns).variables}
    observed, _ = _read_tables(physical, None, x, theta, replace(options, deterministic=False))
    counts = counted(observed, options, [])
    rows = _physical_rows(observed, inputs, counts, options)
    assert earlier.simulated is not None
    origins = [origin_of(observed), "the earlier result"]
    for variable, *values in zip(
        inputs.controls.variables, rows.inputs.T, earlier.simulated.inputs.T, strict=False
    ):
        if variable.is_ordered:
            check_overlap(variable, values[0], values[1], origins)
    lacking = (
        "physical" if options.trials and options.amounts[0] not in observed[0].columns else None
    )
    return Experiment(
        inputs,
        rows,
        earlier.simulated,
        lacking,
        None,
        read_constraint(options.constraint, inputs),
        failed=earlier.failed,
        cumulative=cumulative_counts(observed, inputs.controls, counts, rows, options),
        empty_tables=observed[0].skipped,
    )


def _physical_rows(
    tables: list[Table], inputs: Inputs, counts: list[list[Counted]], options: Options
) -> Rows:
    rows = rows_of(tables, inputs.controls, counts, options, physical=True)
    if rows.clusters is not None and not rows.clusters.cluster.any():
        raise InputError(
            f"{origin_of(tables)} is all one cluster, so it cannot show how clusters differ. "
            "Add more."
        )
    return rows


def _read_tables(
    physical: Source, simulated: Source | None, x: Ranges, theta: Ranges, options: Options
) -> tuple[list[Table], list[Table]]:
    amounts = tuple(dict.fromkeys(name for name in options.amounts if name is not None))
    role = next((role for role in ("failures", "frequency") if getattr(options, role)), "trials")
    cluster = () if options.cluster is None else (options.cluster,)
    outcomes = tuple(options.outcomes)
    _check_roles(
        {
            "outcome": outcomes,
            role: amounts,
            "cluster": cluster,
            "control": [*x],
            "parameter": [*theta],
        }
    )
    if all(isinstance(source, str) and source == "-" for source in (physical, simulated)):
        raise InputError(
            "Only one table can come from the standard input. Give the other as a file."
        )
    if options.deterministic and simulated is None:
        raise InputError(f"{option('deterministic', 'True')} is for a table of runs. Leave it out.")
    counts = outcomes + amounts if not options.outcome_family.has_exposure else outcomes
    sheets, reading = _sheets(options.sheet), (options.decimal, options.encoding)
    labels = (*cluster, *(name for name, given in x.items() if given and not given.is_ordered))
    names = (*x, *cluster, *outcomes, *amounts)
    request = Request(names, counts, amounts, sheets[0], *reading, labels=labels)
    observed = read_tables(physical, "The physical table", request)
    if simulated is None:
        return observed, []
    held = tuple(name for name, given in theta.items() if isinstance(given, Fixed))
    counts = () if options.deterministic else counts
    request = Request(
        (*x, *theta, *outcomes, *amounts),
        counts,
        amounts + held,
        sheets[1],
        *reading,
        labels=labels,
    )
    runs = read_tables(simulated, "The simulated table", request)
    if shared := [
        name for name, count in Counter(t.origin for t in observed + runs).items() if count > 1
    ]:
        raise InputError(
            f"{shared[0]} would be both the physical and the simulated table. Give two files, "
            f"or two sheets with {option('sheet', '(physical, simulated)')}."
        )
    return observed, runs


def read_points(
    source: Source, box: Box, extra: Box | None = None
) -> Float[np.ndarray, "rows dim"]:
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
    refuse_gaps(table, columns, "Fill it in.")
    return np.column_stack([np.empty((len(table.rows), 0)), *columns.values()])


def _check_roles(roles: Mapping[str, Sequence[Any]]) -> None:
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
