"""The loop that spends a budget of simulator runs: design, run, calibrate, propose."""

import dataclasses
import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._campaign.design import design_points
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
    box, seed = start.inputs.named, options.seed
    # The paper's method has no posterior to steer by.
    steering = replace(options, method="bayes") if options.method == "paper" else options

    def fit(ledger: Ledger, options: Options) -> tuple[Fitted, Findings]:
        return fit_experiment(_with_runs(start, ledger, options, exposure), options, None, budget)

    def next_runs(ledger: Ledger, end: int) -> Float[np.ndarray, "runs inputs"]:
        done, failed = ledger.planned(), len(ledger.failures())
        if _can_steer(ledger.results()[..., len(box) :], options):
            return propose(fit(ledger, steering)[0], end - done, seed, failed)
        return design_points(box, end, seed, "sobol", start.constraint)[done:]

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
            runs = ledger.pending(), len(start.inputs.x_columns), options, (seed, 1), executor
            for number, result in run_all(simulator, *runs):
                ledger.finish(number, *result)
                advance(1)
            refuse_all_failed(ledger)
            if outage := is_outage(ledger, budget // rounds):
                break
        failures, warnings = report_failures(ledger, box, outage)
        if outage:
            ledger.forget_late_failures()
        fitted, findings = fit(ledger, options)
    record = assess(fitted, findings)
    return fitted, replace(record, failed_runs=failures, warnings=record.warnings + warnings)


def _identity(start: Experiment, settings: Settings, exposure: float) -> dict[str, Any]:
    """What stored runs depend on. The budget and the way of fitting are free to change."""
    physical = np.column_stack(
        [start.physical.inputs, start.physical.outcomes, start.physical.trials]
    )
    return {
        "family": settings.family,
        "exposure": exposure if settings.family == "poisson" else None,
        "seed": settings.seed,
        "ranges": [(v.name, v.stated) for v in start.inputs.named.variables],
        "outcomes": settings.outcomes if len(settings.outcomes) > 1 else None,
        "deterministic": settings.deterministic or None,
        "constraint": start.constraint
        and hashlib.sha256(start.constraint.pool.tobytes()).hexdigest(),
        "physical": hashlib.sha256(physical.tobytes()).hexdigest(),
    }


def _can_steer(outcomes: Float[np.ndarray, "runs outcomes"], settings: Settings) -> bool:
    """Until both outcomes have been seen a few times, the space-filling design goes on."""
    failures = outcomes.size if settings.family == "poisson" else np.sum(outcomes < 1)
    return bool(len(outcomes) >= 10 and min(np.count_nonzero(outcomes), failures) >= 3)


def _with_runs(
    start: Experiment, ledger: Ledger, settings: Settings, exposure: float
) -> Experiment:
    named, each = np.hsplit(ledger.results(), [len(start.inputs.named)])
    points, outcomes = start.inputs.points(named).reshape(each.size, -1), each.ravel()
    if not outcomes.any() or ((outcomes == 1).all() and settings.family == "binomial"):
        raise InputError(
            f"The simulator gave {outcomes[0]:g} in all {len(outcomes):,} runs that ended, so "
            "there is no surface to fit. Check it, or widen the ranges."
        )
    rows = collapse(
        points,
        outcomes,
        np.full(len(outcomes), exposure),
        0,
        None if settings.deterministic else settings.family,
    )
    return dataclasses.replace(start, simulated=rows)
