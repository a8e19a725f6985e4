"""The loop that spends a budget of simulator runs: design, run, calibrate, propose."""

import dataclasses
import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._campaign.design import design
from binarycal._campaign.failures import is_outage, refuse_all_failed, report_failures
from binarycal._campaign.proposals import propose
from binarycal._campaign.runner import Runner, run_all
from binarycal._errors import InputError
from binarycal._fitting.findings import Findings
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.pipeline import fit_experiment
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Options, Settings
from binarycal._runtime.progress import counter
from binarycal._storage.run_store import Ledger, open_ledger
from binarycal._tables.files import PathLike
from binarycal._tables.rows import collapse
from binarycal._verdicts.assessment import assess
from binarycal._verdicts.record import Record


def run_loop(
    start: Experiment,
    options: Options,
    simulator: Runner,
    budget: int,
    rounds: int,
    exposure: float,
    executor: Any,
    store: PathLike | None,
) -> tuple[Fitted, Record]:
    box, family, seed = start.controls + start.parameters, options.family, options.seed
    # The paper's method has no posterior to steer by.
    steering = replace(options, method="bayes") if options.method == "paper" else options

    def fit(ledger: Ledger, options: Options) -> tuple[Fitted, Findings]:
        return fit_experiment(_with_runs(start, ledger, family, exposure), options, None, budget)

    def next_runs(ledger: Ledger, end: int) -> Float[np.ndarray, "runs inputs"]:
        done, failed = ledger.planned(), len(ledger.failures())
        if _can_steer(ledger, family):
            return propose(fit(ledger, steering)[0], end - done, seed, failed).to_numpy()
        return design(box.ranges, end, seed=seed)[done:].to_numpy()

    with (
        open_ledger(store, _identity(start, options, exposure)) as ledger,
        counter("Runs", budget, options.progress) as advance,
    ):
        if ledger.planned() > budget:
            raise InputError(
                f"The store already holds {ledger.planned():,} runs. Give at least that budget."
            )
        advance(ledger.planned() - len(ledger.pending()))
        for end in np.linspace(0, budget, rounds + 1).round().astype(int)[1:]:
            if ledger.planned() < end:
                ledger.plan(next_runs(ledger, end))
            runs = ledger.pending(), len(start.controls), family, (seed, 1), executor
            for number, result in run_all(simulator, *runs):
                ledger.finish(number, *result)
                advance(1)
            refuse_all_failed(ledger)
            if outage := is_outage(ledger, budget // rounds):
                break
        failures, warnings = report_failures(ledger, box.names, outage)
        if outage:
            ledger.forget_late_failures()
        fitted, findings = fit(ledger, options)
    record = assess(fitted, findings)
    return fitted, replace(record, failed_runs=failures, warnings=record.warnings + warnings)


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
