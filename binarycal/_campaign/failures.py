"""What the sequential loop makes of simulator runs that fail."""

import numpy as np

from binarycal._campaign.program import SEED
from binarycal._campaign.seeds import program_seed
from binarycal._problem.box import Box
from binarycal._problem.inputs import labelled
from binarycal._storage.run_store import Ledger
from binarycal._verdicts.record import FailedRun, Notice


def report_failures(
    ledger: Ledger, box: Box, outage: bool, seed_key: tuple[int, ...] | None
) -> tuple[list[FailedRun], list[Notice]]:
    """The failed runs, and the warning about them. With a `seed_key`, each shows its seed."""
    failures = []
    for number, values, error in ledger.failures():
        inputs = labelled(box, np.array([values])).to_dict("records")[0]
        seed = {SEED: program_seed(seed_key, number)} if seed_key else {}
        failures.append(FailedRun(inputs | seed, error))
    if not failures:
        return [], []
    message = (
        f"{len(failures):,} of {ledger.planned():,} runs failed and were left out; the first "
        f"{failures[0].error}. If runs with one outcome fail more often, the result is biased."
    )
    if outage:
        message += (
            f" The last {ledger.late_failures():,} all failed, so the loop stopped. With a store, "
            "the same call tries them again."
        )
    return failures, [Notice("failed_runs", message, of_runs=True)]
