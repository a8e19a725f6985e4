"""Failures that come from a simulator that is down, and not from the runs' settings."""

from binarycal._errors import InputError
from binarycal._storage.run_store import Ledger

LEAST_OUTAGE = 20  # a shorter streak of failures may be chance


def is_outage(ledger: Ledger, round_size: int) -> bool:
    """Whether the simulator seems to be down: a whole round's worth has failed in a row."""
    return ledger.late_failures() >= max(round_size, LEAST_OUTAGE)


def refuse_all_failed(ledger: Ledger) -> None:
    if not ledger.has_outcomes():
        _, _, error = ledger.failures()[0]
        ledger.forget_late_failures()
        raise InputError(
            f"Every run failed; the first {error}. Mend the simulator, and call again."
        )
