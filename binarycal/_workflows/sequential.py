"""The loop that spends a budget of simulator runs: design, run, calibrate, propose."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._tables.experiment import Experiment, read_experiment
from binarycal._tables.ledger import Ledger, open_ledger
from binarycal._tables.limits import MAX_RUNS, check_count
from binarycal._tables.ranges import RangeSpec
from binarycal._tables.rows import collapse
from binarycal._tables.table import Source
from binarycal._tables.writing import PathLike, check_writable
from binarycal._workflows.calibrate import (
    announced,
    check_method_options,
    check_rows,
    check_settings,
)
from binarycal._workflows.design import design
from binarycal._workflows.fitted import Fitted
from binarycal._workflows.fitting import fit_experiment
from binarycal._workflows.priors import read_priors
from binarycal._workflows.progress import counter
from binarycal._workflows.proposals import propose
from binarycal._workflows.result import Calibration
from binarycal._workflows.runs import Runner, check_runner, run_all


def calibrate_sequentially(
    physical: Source,
    simulator: Runner,
    *,
    budget: int,
    outcome: str,
    controls: RangeSpec,
    parameters: Mapping[str, Any],
    trials: str | None = None,
    rounds: int = 4,
    executor: Any = None,
    store: PathLike | None = None,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
    **reading: Any,
) -> Calibration:
    """Calibrate with `budget` runs of a stochastic simulator, placed where they tell most.

    Args:
        physical: as in `calibrate`, as is every argument that is not listed here.
        simulator: any Python function `simulator(x, theta, rng)` that gives one outcome. `x` and
            `theta` are 1-D arrays in the user's units, and `rng` is a NumPy generator.
        budget: how many runs in all. One that raises or returns nonsense is reported, and counts.
        rounds: how many equal batches. The first is a Sobol design, and the others are proposed.
        executor: a `concurrent.futures` executor or a Dask client, to make the runs.
        store: a file that keeps each run as it ends. The same call resumes from it.
        reading: `calibrate`'s options for reading a table, such as `sheet` or `drop_missing`.
    """
    settings = check_settings(method, measure, family, outcome, trials, seed)
    check_runner(simulator)
    budget = check_count("budget", budget, 10, MAX_RUNS)
    rounds = check_count("rounds", rounds, 1, budget)
    names: dict[str, Any] = {"outcome": outcome, "trials": trials, "family": family}
    start = read_experiment(
        physical, None, controls=controls, parameters=parameters, **names, **reading
    )
    check_method_options(start, method, priors, None)
    check_rows(start, settings)
    read_priors(priors, start.parameters)
    box = start.controls + start.parameters
    identity = {
        **dataclasses.asdict(settings),
        "budget": budget,
        "rounds": rounds,
        "ranges": list(box.ranges.items()),
        "physical": hashlib.sha256(
            np.column_stack(dataclasses.astuple(start.physical)[:3]).tobytes()
        ).hexdigest(),
    }
    path = None if store is None else check_writable(store, [physical])

    def fit(ledger: Ledger) -> tuple[Fitted, dict[str, Any]]:
        experiment = _with_runs(start, ledger, family)
        check_rows(experiment, settings)
        return fit_experiment(experiment, settings, None, priors, None, progress, budget)

    with open_ledger(path, identity) as ledger, counter("Runs", budget, progress) as advance:
        advance(ledger.planned() - len(ledger.pending()))
        for end in np.linspace(0, budget, rounds + 1).round().astype(int)[1:]:
            if (done := ledger.planned()) < end:
                if _can_steer(ledger, family):
                    plan = propose(fit(ledger)[0], end - done, settings.seed)
                else:
                    plan = design(box.ranges, end, seed=settings.seed)[done:]
                ledger.plan(plan.to_numpy())
            runs = ledger.pending(), len(start.controls), family, (settings.seed, 1), executor
            for number, result in run_all(simulator, *runs):
                ledger.finish(number, *result)
                advance(1)
            _refuse_all_failed(ledger)
        fitted, record = fit(ledger)
        _report_failures(record, ledger, box.names, budget)
    return announced(Calibration(fitted, record, inputs=(physical, store)))


def _can_steer(ledger: Ledger, family: str) -> bool:
    """Until both outcomes have been seen a few times, the space-filling design goes on."""
    if len(results := ledger.results()) < 10:
        return False
    events = int(np.count_nonzero(results[:, -1]))
    return events >= 3 and (family == "poisson" or len(results) - events >= 3)


def _with_runs(start: Experiment, ledger: Ledger, family: str) -> Experiment:
    results = ledger.results()
    rows = collapse(results[:, :-1], results[:, -1], np.ones(len(results)), 0, family == "poisson")
    return dataclasses.replace(start, simulated=rows)


def _refuse_all_failed(ledger: Ledger) -> None:
    if not len(ledger.results()):
        error = ledger.failures()[0][1]
        ledger.forget_failures()
        raise InputError(
            f"Every run failed; the first {error}. Mend the simulator, and call again."
        )


def _report_failures(record: dict[str, Any], ledger: Ledger, names: list[str], budget: int) -> None:
    failures = ledger.failures()
    record["failed_runs"] = [
        {"inputs": dict(zip(names, inputs, strict=True)), "error": error}
        for inputs, error in failures
    ]
    if failures:
        message = (
            f"{len(failures):,} of {budget:,} runs failed and were left out; the first "
            f"{failures[0][1]}. If failures go with the outcome, the result is biased."
        )
        record["warnings"].append({"code": "failed_runs", "message": message})
