"""The loop that spends a budget of simulator runs: design, run, calibrate, propose."""

import hashlib
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from binarycal._campaign.design import design_points
from binarycal._campaign.failures import report_failures
from binarycal._campaign.outages import is_outage, refuse_all_failed
from binarycal._campaign.program import Command
from binarycal._campaign.proposals import interim_belief, next_runs
from binarycal._campaign.runner import Runner, run_all
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.pipeline import fit_experiment
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Options, Settings
from binarycal._runtime.progress import progress
from binarycal._storage.run_store import Ledger, open_ledger
from binarycal._tables.files import PathLike
from binarycal._tables.rows import collapse
from binarycal._verdicts.assessment import assess
from binarycal._verdicts.record import Record

LONGEST_WAVE = 8192  # a round with more runs is steered again halfway
BATCHES, BATCH_RUNS = (
    64,
    (16, 4096),
)  # the calls that a vectorized simulator's budget is spread over


class Campaign(NamedTuple):
    """How the simulator is to be run."""

    simulator: Runner | Command
    budget: int
    rounds: int
    exposure: float
    vectorized: bool
    stop_share: float | None
    executor: Any
    store: PathLike | None
    timeout: float | None

    def wave_ends(self) -> Int[np.ndarray, " waves"]:
        waves = self.rounds * (1 + (self.rounds > 1 and self.budget > LONGEST_WAVE * self.rounds))
        return np.linspace(0, self.budget, waves + 1).round().astype(int)[1:]


def run_loop(start: Experiment, options: Options, campaign: Campaign) -> tuple[Fitted, Record]:
    box, budget = start.inputs.named, campaign.budget
    batch = int(np.clip(budget // BATCHES, *BATCH_RUNS)) if campaign.vectorized else None
    command = campaign.simulator if isinstance(campaign.simulator, Command) else None
    identity = _identity(start, options, campaign.exposure)
    seed_key = (options.seed, 1)  # compare_minima has stream 2
    with (
        open_ledger(campaign.store, identity | {"command": command and command.digest}) as ledger,
        progress("Runs", options.progress, budget) as advance,
    ):
        if ledger.planned() > budget:
            raise InputError(
                f"The store already holds {ledger.planned():,} runs. Give at least that budget."
            )
        advance(ledger.planned() - len(ledger.pending()))
        outage = False
        for end in (ends := campaign.wave_ends()):
            if ledger.planned() < end:
                if (wave := _next_wave(start, options, campaign, ledger, end)) is None:
                    break
                ledger.plan(wave)
            runs = run_all(
                campaign.simulator,
                ledger.pending(),
                len(start.inputs.x_columns),
                options,
                seed_key,
                campaign.executor,
                batch,
                campaign.timeout,
            )
            with closing(runs):  # at once, so that an interrupt leaves no program running
                for ended in runs:
                    ledger.finish(ended)
                    advance(len(ended))
            refuse_all_failed(ledger)
            if outage := is_outage(ledger, budget // len(ends)):
                break
        shown_key = seed_key if command and command.takes_seed else None
        failures, warnings = report_failures(ledger, box, outage, shown_key)
        if outage:
            ledger.forget_late_failures()
        experiment = _with_runs(start, ledger, options, campaign.exposure)
    fitted, diagnosis = fit_experiment(experiment, options, None, budget)
    record = assess(fitted, diagnosis)
    return fitted, replace(record, failed_runs=failures, warnings=record.warnings + warnings)


def _next_wave(
    start: Experiment, options: Options, campaign: Campaign, ledger: Ledger, end: int
) -> Float[np.ndarray, "runs named"] | None:
    """None if runs no longer limit the answer."""
    box, done, results = start.inputs.named, ledger.planned(), ledger.results()
    if _can_steer(results[..., len(box) :], options):
        experiment = _with_runs(start, ledger, options, campaign.exposure)
        if (belief := interim_belief(experiment, options, campaign.budget)) is not None:
            if campaign.stop_share is not None and belief.emulator_share <= campaign.stop_share:
                return None
            return next_runs(belief, end - done, options.seed, done - len(results))
    return design_points(box, end, options.seed, "sobol", start.constraint)[done:]


def _identity(start: Experiment, settings: Settings, exposure: float) -> dict[str, Any]:
    """What stored runs depend on. The budget and the way of fitting are free to change."""
    physical = np.column_stack(
        [start.physical.inputs, start.physical.outcomes, start.physical.trials]
    )
    return {
        "family": settings.family,
        "exposure": exposure if settings.outcome_family.has_exposure else None,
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
    failures = outcomes.size if settings.outcome_family.has_exposure else np.sum(outcomes < 1)
    return bool(len(outcomes) >= 10 and min(np.count_nonzero(outcomes), failures) >= 3)


def _with_runs(
    start: Experiment, ledger: Ledger, settings: Settings, exposure: float
) -> Experiment:
    named, each = np.hsplit(ledger.results(), [len(start.inputs.named)])
    points, outcomes = start.inputs.points(named).reshape(each.size, -1), each.ravel()
    if not outcomes.any() or (outcomes == settings.outcome_family.ceiling).all():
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
    failed = np.array([values for _, values, _ in ledger.failures()])
    return replace(
        start, simulated=rows, failed=start.inputs.points(failed)[:, 0] if len(failed) else None
    )
