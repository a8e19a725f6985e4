"""Warnings about the tables and the surfaces fitted to them, which hold for every method."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from binarycal._fitting.diagnosis import Diagnosis
from binarycal._fitting.fitted import Fitted
from binarycal._inference.points import sobol_points
from binarycal._inference.surfaces import FittedTable
from binarycal._latent.checks import LEAST_GAIN
from binarycal._problem.experiment import Experiment
from binarycal._problem.failed_regions import failed_regions
from binarycal._tables.rows import Rows
from binarycal._text import listed, option, quoted
from binarycal._verdicts.extrapolation import share_beyond
from binarycal._verdicts.record import Notice

LOST_FREEDOM = 3.0  # directions that a low rank may lose before estimates move
# Held-out errors must be both large and far beyond chance, since one fit makes several such tests.
MOST_SCATTER, MOST_SCATTER_Z, MOST_NEIGHBOUR_Z = 1.5, 4.0, 3.5
# A random design of n runs stops about 1/n short of each end, so five times that is allowed.
CHANCE_MARGIN, MARGINS = 5, (0.05, 0.2)
FAR = 0.1  # of the range, for each control: about where a smooth surface starts to guess
MOST_EMPTY = 0.1  # the share of the measure that may lie that far from data
SPACE_POINTS, DRAWS_CHECKED, MOST_BEYOND = (
    1024,
    64,
    0.05,
)  # more than that could move an interval's end
MOST_LEAN = 0.1  # of the trials' centre from the middle, beyond its own noise
MOST_REGIONS = 3  # that a warning names
FLOAT32_TRIALS = 1_000_000  # beyond, rounding in the curvature swamps the prior


def data_warnings(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    yield from _emulator(fitted, diagnosis)
    experiment = fitted.experiment
    yield from _table(fitted, "physical", experiment.physical, diagnosis.physical)
    if experiment.simulated and diagnosis.runs:
        for notice in _table(fitted, "simulated", experiment.simulated, diagnosis.runs):
            yield replace(notice, of_runs=True)
    yield from _failures(experiment)
    yield from _reach(fitted)
    yield from _beyond_runs(fitted)
    if fitted.experiment.repeated_run:
        yield Notice(
            "repeated_runs",
            f"{fitted.experiment.repeated_run}. Every row was counted as an independent run, so "
            "the result may be wrong. Keep one row for each run, such as its last step, or the "
            "total over its agents.",
            of_runs=True,
        )
    if diagnosis.jumps:
        yield Notice(
            "function_jumps",
            f"The function jumps between the observed values of {listed(diagnosis.jumps)}, and the "
            "uniform measure compares it there with a smooth curve, which biases the estimate. "
            f"Use {option('measure', quoted('observed'))}.",
        )
    if not fitted.weighs_rows:
        yield from _coverage(fitted)


def _misses_detail(runs: FittedTable) -> bool:
    """Whether scatter is the emulator's fault: neighbours share it, or its rank is short."""
    short = (
        runs.dispersion.is_clear
        and runs.dispersion.freedom == np.inf
        and runs.checks.lost_freedom > LOST_FREEDOM
    )
    return bool(runs.checks.neighbour_z > MOST_NEIGHBOUR_Z or short)


def _emulator(fitted: Fitted, diagnosis: Diagnosis) -> Iterator[Notice]:
    if diagnosis.runs is None:
        return
    checks, exact = diagnosis.runs.checks, fitted.settings.deterministic
    if (checks.scatter > MOST_SCATTER and checks.scatter_z > MOST_SCATTER_Z) or (
        _misses_detail(diagnosis.runs) and not exact
    ):
        fault = (
            "worse than it claims to, so intervals may be too narrow. The response may jump, or "
            "depend on an input that is not named; a log scale or narrower ranges may help"
        )
    elif not checks.gain > LEAST_GAIN:
        fault = "no better than a constant does. Add runs, or check that the inputs matter"
    else:
        return
    yield Notice("poor_emulator", f"The emulator predicts held-out runs {fault}.", of_runs=True)


def _table(fitted: Fitted, name: str, rows: Rows, table: FittedTable) -> Iterator[Notice]:
    settings, is_runs = fitted.settings, name == "simulated"
    if rows.dropped:
        yield Notice(
            "rows_dropped",
            f"{rows.dropped:,} of the {name} rows had a missing value and were left out. If one "
            "outcome is more likely to be missing, as when runs crash, the result is biased.",
        )
    if settings.outcome_family.has_exposure and name == fitted.experiment.without_trials:
        yield Notice(
            "assumed_exposure",
            f"The {name} table has no column {quoted(settings.trials)}, so each row was given an "
            "exposure of 1. Any other value would change the result: add the column.",
        )
    # Clusters allow for it, and errors that neighbours share are the emulator's fault.
    explained = _misses_detail(table) if is_runs else settings.cluster is not None
    if table.dispersion.is_clear and not explained:
        yield _overdispersion(fitted, name, table)
    amount = (rows.outcomes if settings.outcome_family.has_exposure else rows.trials).sum()
    if settings.dtype == "float32" and amount > FLOAT32_TRIALS:
        yield Notice(
            "low_precision",
            f"The {name} table is too large for the precision of float32, so the estimate and "
            f"its interval may be wrong. Use {option('dtype', quoted('float64'))}.",
        )
    # The physical surface only steadies the Bayesian loss; for the paper it is the target.
    matters = is_runs or not fitted.method.has_posterior
    if matters and not settings.deterministic and table.checks.lost_freedom > LOST_FREEDOM:
        rank = len(table.gp.centres)
        yield Notice(
            "low_rank",
            f"The {name} table was fitted by an approximation of rank {rank}, which misses "
            "detail that the table could show. Try "
            f"{option('rank', str(2 * rank))}, and see whether the result moves.",
        )


def _failures(experiment: Experiment) -> Iterator[Notice]:
    if regions := failed_regions(experiment):
        places = "; or where ".join(
            f"{region.describe(experiment.inputs.box)} "
            f"({region.failed:,} of {region.runs:,} settings)"
            for region in regions[:MOST_REGIONS]
        )
        more = ", and in smaller parts of the ranges" * (len(regions) > MOST_REGIONS)
        yield Notice(
            "failed_region",
            f"Runs fail where {places}{more}. The emulator can only guess there, and proposed "
            "runs keep out. Mend the simulator or, if such values are impossible, narrow the "
            f"ranges or give a {option('constraint')}.",
        )


def _overdispersion(fitted: Fitted, name: str, table: FittedTable) -> Notice:
    ratio, kind = table.dispersion.ratio, fitted.settings.outcome_family.rows
    done = "To allow for that, they were given less weight, which widens the intervals."
    if table.divisor == 1:
        done = (
            "The paper's formula takes no account of that, so its interval is "
            "too narrow. Use method 'bayes'."
        )
    elif name == "simulated" and table.dispersion.freedom == np.inf:  # no replicates show it
        done = (
            "The runs may depend on an input that is not named, or change faster than the "
            f"emulator can follow. {done}"
        )
    elif name == "physical":
        done += f" If some rows share a subject or a batch, name it with {option('cluster')}."
    return Notice(
        "overdispersion", f"The {name} rows vary {ratio:.1f} times as much as {kind} do. {done}"
    )


def _beyond_runs(fitted: Fitted) -> Iterator[Notice]:
    experiment = fitted.experiment
    if (
        experiment.simulated is None
        or len(experiment.parameters) < 2
        or not np.isfinite(fitted.estimate).all()
    ):
        return
    box = experiment.parameters
    runs = box.to_unit(experiment.simulated.inputs[:, -len(box) :])
    probes = fitted.admitted(sobol_points(SPACE_POINTS, len(box)))
    if (
        share := share_beyond(box.snapped(fitted.spread_draws(DRAWS_CHECKED)), runs, probes)
    ) > MOST_BEYOND:
        what = f"{share:.0%} of the posterior" if fitted.draws.size else "The estimate"
        yield Notice(
            "outside_simulated",
            f"{what} lies where no run was made, so the emulator can only guess. Add runs "
            "there or, "
            f"if such values are impossible, say so with {option('constraint')}.",
        )


def _reach(fitted: Fitted) -> Iterator[Notice]:
    experiment = fitted.experiment
    controls, runs = experiment.controls, experiment.simulated
    x = controls.to_unit(experiment.physical.inputs)
    if beyond := int((np.abs(x - 0.5) > 0.501).any(axis=1).sum()):
        role = (
            "were used like the others"
            if fitted.weighs_rows
            else "shape the physical surface, but the L2 distance covers only the ranges"
        )
        yield Notice(
            "outside_range",
            (f"{beyond:,} physical settings lie outside the controls' ranges. They {role}."),
        )
    if runs is None:
        return
    box = experiment.inputs.box
    unit = box.to_unit(runs.inputs)
    low, high = unit.min(axis=0), unit.max(axis=0)
    possible = fitted.admitted(sobol_points(SPACE_POINTS, len(experiment.parameters)))
    needed = [np.append(f(x, axis=0), f(possible, axis=0)) for f in (np.min, np.max)]
    margin = np.clip(CHANCE_MARGIN / len(runs.trials), *MARGINS)
    short = np.maximum(low - needed[0], needed[1] - high) > margin
    owners = np.repeat(box.names, [variable.width for variable in box.variables])
    if names := [*dict.fromkeys(owners[short])]:
        what = "physical settings" if short[: controls.width].any() else "parameter ranges"
        yield Notice(
            "outside_simulated",
            f"The {what} reach beyond the simulator's runs in {listed(names)}, where the emulator "
            "can only guess. Add runs there.",
        )


def _coverage(fitted: Fitted) -> Iterator[Notice]:
    from scipy.spatial import KDTree

    rows, controls = fitted.experiment.physical, fitted.experiment.measured
    x = controls.to_unit(rows.inputs)
    even = controls.to_unit(controls.place(np.random.default_rng(0).random((1024, len(controls)))))
    ordered = sum(variable.varies and variable.is_ordered for variable in controls.variables)
    empty = np.mean(KDTree(x).query(even)[0] > FAR * max(ordered, 1))
    cure = f"Use {option('measure', quoted('observed'))}"
    if empty > MOST_EMPTY:
        yield Notice(
            "sparse_physical",
            f"{empty:.0%} of the controls' range is far from any physical setting, but the "
            f"uniform measure gives it full weight. {cure}, or narrow the range.",
        )
    elif not fitted.method.has_posterior:
        centre = np.average(x, axis=0, weights=rows.trials)
        if (np.abs(centre - even.mean(axis=0)) > MOST_LEAN + fitted.trials**-0.5).any():
            yield Notice(
                "uneven_design",
                "The paper's standard error assumes trials spread evenly over the controls, and "
                f"these are not. {cure}, or method 'bayes'.",
            )
