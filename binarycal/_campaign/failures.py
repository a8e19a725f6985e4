"""What the sequential loop makes of simulator runs that fail."""

import numpy as np

from binarycal._errors import InputError
from binarycal._problem.box import Box
from binarycal._problem.inputs import labelled
from binarycal._storage.run_store import Ledger
from binarycal._verdicts.record import FailedRun, Notice

LEAST_OUTAGE = 20  # a shorter streak of failures may be chance


def is_outage(ledger: Ledger, round_size: int) -> bool:
    """Whether the simulator seems to be down: a whole round's worth has failed in a row."""
    return ledger.late_failures() >= max(round_size, LEAST_OUTAGE)


def refuse_all_failed(ledger: Ledger) -> None:
    if not len(ledger.results()):
        error = ledger.failures()[0][1]
        ledger.forget_late_failures()
        raise InputError(
            f"Every run failed; the first {error}. Mend the simulator, and call again."
        )


def report_failures(ledger: Ledger, box: Box, outage: bool) -> tuple[list[FailedRun], list[Notice]]:
    """The failed runs, and the warning about them if there are any."""
    failures = [
        FailedRun(labelled(box, np.array([inputs])).to_dict("records")[0], error)
        for inputs, error in ledger.failures()
    ]
    if not failures:
        return [], []
    message = (
        f"{len(failures):,} of {ledger.planned():,} runs failed and were left out; the first "
        f"{failures[0].error}. If failures go with the outcome, the result is biased."
    )
    if outage:
        message += (
            f" The last {ledger.late_failures():,} all failed, so the loop stopped. With a store, "
            "the same call tries them again."
        )
    return failures, [Notice("failed_runs", message)]
