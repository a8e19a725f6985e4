"""The loop that spends a budget of simulator runs: design, run, calibrate, propose."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._inference.posterior import DRAWS
from binarycal._inference.sizes import Rank
from binarycal._tables.cells import TRUTHS, meaning
from binarycal._tables.experiment import Experiment, read_experiment
from binarycal._tables.ledger import Ledger, open_ledger
from binarycal._tables.limits import MAX_RUNS, check_count
from binarycal._tables.names import quoted
from binarycal._tables.ranges import RangeSpec
from binarycal._tables.rows import collapse
from binarycal._tables.table import Source
from binarycal._tables.writing import PathLike, check_writable
from binarycal._workflows.calibrate import (
    announced,
    check_method_options,
    check_settings,
    check_tables,
)
from binarycal._workflows.design import design
from binarycal._workflows.failures import is_outage, refuse_all_failed, report_failures
from binarycal._workflows.fitted import Fitted, Settings
from binarycal._workflows.fitting import fit_experiment
from binarycal._workflows.priors import read_priors
from binarycal._workflows.progress import counter
from binarycal._workflows.proposals import propose
from binarycal._workflows.result import Calibration
from binarycal._workflows.runs import Runner, check_exposure, check_runner, run_all


def calibrate_sequentially(
    physical: Source,
    simulator: Runner,
    *,
    budget: int,
    outcome: str,
    controls: RangeSpec,
    parameters: Mapping[str, Any],
    trials: str | None = None,
    exposure: float | None = None,
    rounds: int = 4,
    executor: Any = None,
    store: PathLike | None = None,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    rank: Rank = "auto",
    dtype: Any = "float64",
    progress: bool = True,
    success: object = None,
    drop_missing: bool = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Calibration:
    """Calibrate with `budget` runs of a stochastic simulator, placed where they tell most.

    Args:
        physical: as in `calibrate`, as is every argument that is not listed here.
        simulator: any Python function `simulator(x, theta, rng)` that gives 1 for a success and 0
            otherwise, or a count. `x` and `theta` are 1-D arrays in the user's units, and `rng` is
            a NumPy generator.
        budget: how many runs in all. One that raises or returns nonsense is reported, and counts.
        exposure: for counts, that of one run. It is needed if `trials` names the physical one.
        rounds: how many equal batches. The first is a Sobol design, and the others are proposed.
        executor: a `concurrent.futures` executor or a Dask client, to make the runs.
        store: a file that keeps each run as it ends. A later call resumes from it, and may raise
            the budget.
        success: the label of a success in the physical table.
    """
    settings = check_settings(method, measure, family, outcome, trials, seed, draws, rank, dtype)
    check_runner(simulator)
    _check_success(success)
    each = check_exposure(exposure, settings)
    budget = check_count("budget", budget, 10, MAX_RUNS)
    rounds = check_count("rounds", rounds, 1, budget)
    start = read_experiment(
        physical,
        None,
        outcome=outcome,
        trials=trials,
        controls=controls,
        parameters=parameters,
        family=family,
        success=success,
        drop_missing=drop_missing,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    check_method_options(start, method, priors, None)
    check_tables(start, settings)
    read_priors(priors, start.parameters)
    box = start.controls + start.parameters
    path = None if store is None else check_writable(store, [physical])
    # The paper's method has no posterior to steer by.
    steering = dataclasses.replace(settings, method="bayes") if method == "paper" else settings

    def fit(ledger: Ledger, settings: Settings) -> tuple[Fitted, dict[str, Any]]:
        experiment = _with_runs(start, ledger, family, each)
        check_tables(experiment, settings)
        return fit_experiment(experiment, settings, None, priors, None, progress, budget)

    def next_runs(ledger: Ledger, end: int) -> Float[np.ndarray, "runs inputs"]:
        done, failed = ledger.planned(), len(ledger.failures())
        if _can_steer(ledger, family):
            return propose(fit(ledger, steering)[0], end - done, settings.seed, failed).to_numpy()
        return design(box.ranges, end, seed=settings.seed)[done:].to_numpy()

    identity = _identity(start, settings, each)
    with open_ledger(path, identity) as ledger, counter("Runs", budget, progress) as advance:
        if ledger.planned() > budget:
            raise InputError(
                f"The store already holds {ledger.planned():,} runs. Give at least that budget."
            )
        advance(ledger.planned() - len(ledger.pending()))
        for end in np.linspace(0, budget, rounds + 1).round().astype(int)[1:]:
            if ledger.planned() < end:
                ledger.plan(next_runs(ledger, end))
            runs = ledger.pending(), len(start.controls), family, (settings.seed, 1), executor
            for number, result in run_all(simulator, *runs):
                ledger.finish(number, *result)
                advance(1)
            refuse_all_failed(ledger)
            if outage := is_outage(ledger, budget // rounds):
                break
        failures, warnings = report_failures(ledger, box.names, outage)
        if outage:
            ledger.forget_late_failures()
        fitted, record = fit(ledger, settings)
    record["failed_runs"] = failures
    record["warnings"] += warnings
    return announced(Calibration(fitted, record, inputs=(physical, store)))


def _check_success(success: object) -> None:
    if success is not None and TRUTHS.get(label := meaning(success, None), label) == 0:
        raise InputError(
            f"success={quoted(success)} would clash with the simulator, whose 1 is a success. "
            "Leave it out, so that 1 is a success in both, or recode the physical table."
        )


def _identity(start: Experiment, settings: Settings, exposure: float) -> dict[str, Any]:
    """What stored runs depend on. The budget and the way of fitting are free to change."""
    physical = np.column_stack(dataclasses.astuple(start.physical)[:3])
    return {
        "family": settings.family,
        "exposure": exposure if settings.family == "poisson" else None,
        "seed": settings.seed,
        "ranges": list((start.controls + start.parameters).ranges.items()),
        "physical": hashlib.sha256(physical.tobytes()).hexdigest(),
    }


def _can_steer(ledger: Ledger, family: str) -> bool:
    """Until both outcomes have been seen a few times, the space-filling design goes on."""
    if len(results := ledger.results()) < 10:
        return False
    events = int(np.count_nonzero(results[:, -1]))
    return events >= 3 and (family == "poisson" or len(results) - events >= 3)


def _with_runs(start: Experiment, ledger: Ledger, family: str, exposure: float) -> Experiment:
    results, counts = ledger.results(), family == "poisson"
    inputs, outcomes = results[:, :-1], results[:, -1]
    if not outcomes.any() or (outcomes.all() and not counts):
        raise InputError(
            f"The simulator gave {outcomes[0]:g} in all {len(outcomes):,} runs that ended, so "
            "there is no surface to fit. Check it, or widen the ranges."
        )
    rows = collapse(inputs, outcomes, np.full(len(outcomes), exposure), 0, counts)
    return dataclasses.replace(start, simulated=rows)
