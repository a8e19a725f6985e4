"""Calling the user's own stochastic simulator, one run at a time or many at once."""

import inspect
import itertools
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
    x: Float[np.ndarray, "*runs controls"]
    theta: Float[np.ndarray, "*runs parameters"]
    seed: tuple[int, ...]
    settings: Settings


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
    batch: int | None = None,
) -> Iterator[dict[int, Outcome]]:
    """The runs of each call as it ends. Random numbers depend on the seed and the runs' numbers.

    A simulator that takes many runs gets those of one `batch` of numbers at a time.
    """
    tasks, settings = {}, Settings.among(vars(settings) | {"constraint": None})
    for _, group in itertools.groupby(points, lambda number: number // (batch or 1)):
        numbers = tuple(group)
        given = np.array([points[n] for n in numbers]) if batch else points[numbers[0]]
        x, theta = given[..., :controls].copy(), given[..., controls:].copy()
        tasks[numbers] = _Task(simulator, x, theta, (*seed, numbers[0]), settings)
    for numbers, outcomes in as_they_finish(_run, tasks, executor):
        yield dict(zip(numbers, outcomes, strict=True))


def _run(task: _Task) -> list[Outcome]:
    many, count = task.theta.ndim == 2, len(task.settings.outcomes)
    runs = len(task.theta) if many else 1
    try:
        result = task.simulator(task.x, task.theta, np.random.default_rng(task.seed))
    except (Exception, SystemExit) as error:
        return [Outcome(None, f"raised {type(error).__name__}: {error}"[:500])] * runs
    values: Any = np.empty(0)
    with suppress(TypeError, ValueError, OverflowError):
        if np.asarray(result).dtype.kind not in "USc":
            values = np.asarray(result, float)
    if many and values.shape not in ((runs, count), (runs,) if count == 1 else None):
        wanted = (runs,) if count == 1 else (runs, count)
        raise InputError(
            f"With vectorized=True, the simulator must give numbers of shape {wanted} for x and "
            f"theta of {runs} rows. It gave {type(result).__name__} of shape {values.shape}."
        )
    counts, exact = task.settings.family == "poisson", task.settings.deterministic
    kind = (("0 or 1", "a count"), ("a probability", "a rate"))[exact][counts]
    kind += f" for each of {count} outcomes" * (count > 1)
    if values.size != runs * count:
        return [Outcome(None, f"returned {result!r:.100}, not {kind}")]
    values = values.reshape(runs, count)
    usable = (
        (values >= 0)
        & (values <= (MAX_COUNT if counts else 1))
        & (exact | (values == values.round()))
    )
    return [
        Outcome(row, None)
        if ok
        else Outcome(None, f"returned {row if many else result!r:.100}, not {kind}")
        for row, ok in zip(values.tolist(), usable.all(axis=1), strict=True)
    ]
