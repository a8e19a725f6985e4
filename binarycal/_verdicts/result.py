"""A finished fit, as the layers below `Calibration` see it."""

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._verdicts.record import Record


class Result:
    def __init__(self, fitted: Fitted, record: Record) -> None:
        self._fitted, self._record = fitted, record


def parts(result: Result) -> tuple[Fitted, Record]:
    """A function and not an attribute, so that it is no part of the public class."""
    if not isinstance(result, Result):
        raise InputError(
            f"This plot takes the result of calibrate or load, not a {type(result).__name__}."
        )
    return result._fitted, result._record  # noqa: SLF001
