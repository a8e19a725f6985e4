"""Calling the user's own stochastic simulator, one run at a time."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_COUNT
from binarycal._problem.options import Settings
from binarycal._runtime.executors import as_they_finish
from binarycal._text import quoted

Runner = Callable[..., Any]


class Outcome(NamedTuple):
    value: list[float] | None  # one for each outcome
    error: str | None  # why there is no value


class _Task(NamedTuple):
    simulator: Runner
    x: Float[np.ndarray, " controls"]
    theta: Float[np.ndarray, " parameters"]
    seed: tuple[int, ...]
    outcomes: int  # of outcomes
    most: int
    exact: bool  # whether it gives probabilities


def check_runner(simulator: Runner) -> None:
    try:
        inspect.signature(simulator).bind(None, None, None)
    except TypeError:
        raise InputError(
            "The simulator must be a function of (x, theta, rng): two 1-D arrays in the order "
            "named, and a NumPy random generator. It returns one outcome."
        ) from None
    except ValueError:  # compiled code may not tell its signature
        pass


def check_exposure(exposure: float | None, settings: Settings) -> float:
    """That of one run. If the physical data have exposures, a guess would rescale every rate."""
    if exposure is None:
        if settings.family == "poisson" and settings.trials is not None:
            raise InputError(
                "Give `exposure`: how much of it one run of the simulator covers, in the units of "
                f"the column {quoted(settings.trials)}."
            )
        return 1.0
    if settings.family != "poisson":
        raise InputError("exposure is for family='poisson'. Leave it out.")
    if not (isinstance(exposure, Real) and 0 < exposure < math.inf):
        raise InputError(f"exposure must be a positive number, not {quoted(exposure)}.")
    return float(exposure)


def run_all(
    simulator: Runner,
    points: Mapping[int, Float[np.ndarray, " inputs"]],
    controls: int,
    settings: Settings,
    seed: tuple[int, ...],
    executor: Any,
) -> Iterator[tuple[int, Outcome]]:
    """Each run as it finishes. Its random numbers depend on the seed and its number alone."""
    most = 1 if settings.family == "binomial" else MAX_COUNT
    tasks = {
        number: _Task(
            simulator,
            point[:controls].copy(),
            point[controls:].copy(),
            (*seed, number),
            len(settings.outcomes),
            most,
            settings.deterministic,
        )
        for number, point in points.items()
    }
    return as_they_finish(_run, tasks, executor)


def _run(task: _Task) -> Outcome:
    try:
        result = task.simulator(task.x, task.theta, np.random.default_rng(task.seed))
    except (Exception, SystemExit) as error:
        return Outcome(None, f"raised {type(error).__name__}: {error}"[:500])
    with suppress(TypeError, ValueError, OverflowError):
        cells = np.ravel(result)
        values = [float(cell) for cell in cells] if cells.dtype.kind not in "USc" else []
        if len(values) == task.outcomes and all(
            0 <= v <= task.most and (task.exact or v.is_integer()) for v in values
        ):
            return Outcome(values, None)
    kinds = ("a probability", "a rate") if task.exact else ("0 or 1", "a count")
    each = f" for each of {task.outcomes} outcomes" * (task.outcomes > 1)
    return Outcome(None, f"returned {result!r:.100}, not {kinds[task.most > 1]}{each}")
