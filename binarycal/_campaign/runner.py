"""Running the user's own stochastic simulator: a function or a program, one run or many at once."""

import inspect
import itertools
import math
import re
import signal
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from binarycal._campaign.processes import KEPT_BYTES, abandon, execute
from binarycal._campaign.program import SEED, Command, Program
from binarycal._campaign.seeds import program_seed
from binarycal._campaign.time_limit import Overdue, within
from binarycal._errors import InputError
from binarycal._limits import MAX_COUNT
from binarycal._problem.inputs import Inputs
from binarycal._problem.options import Settings
from binarycal._problem.variables import Category
from binarycal._runtime.executors import as_they_finish
from binarycal._tables.cells import TRUTHS
from binarycal._text import quoted

Runner = Callable[..., Any]
Points = Mapping[int, Shaped[np.ndarray, " inputs"]]  # by the run's number

SHOWN_ERRORS = 400  # characters, from the end of a program's standard error


class Outcome(NamedTuple):
    value: list[float] | None  # one for each outcome
    error: str | None  # why there is no value


class _Call(NamedTuple):
    simulator: Runner
    x: Float[np.ndarray, "*runs controls"]
    theta: Float[np.ndarray, "*runs parameters"]
    seed: tuple[int, ...]
    settings: Settings
    timeout: float | None


class _Launch(NamedTuple):
    words: list[str]
    settings: Settings
    timeout: float | None
    owner: str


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


def runnable(simulator: Runner | Program, inputs: Inputs) -> Runner | Command:
    """The simulator, checked, as `run_all` takes it for points of `inputs.named`."""
    if not isinstance(simulator, Program):
        check_runner(simulator)
        return simulator
    box = inputs.named
    levels = {v.name: v.levels for v in box.variables if isinstance(v, Category)}
    command = Command(simulator, box.names, levels)
    if SEED in box.names:
        raise InputError("In a command, {seed} is the random seed. Rename the input 'seed'.")
    for name in inputs.parameters.names:
        if name not in command.places:
            raise InputError(
                f"The command never gets the parameter {quoted(name)}, so no run could tell its "
                f"value. Put {quoted('{' + name + '}')} among its words."
            )
    return command


def check_exposure(exposure: float | None, settings: Settings) -> float:
    """That of one run. If the physical data have exposures, a guess would rescale every rate."""
    if exposure is None:
        if settings.outcome_family.has_exposure and settings.trials is not None:
            raise InputError(
                "Give `exposure` (--exposure): how much of it one run of the simulator covers, in "
                f"the units of the column {quoted(settings.trials)}."
            )
        return 1.0
    if not settings.outcome_family.has_exposure:
        raise InputError("exposure is for family='poisson' (--family). Leave it out.")
    if not (isinstance(exposure, Real) and 0 < exposure < math.inf):
        raise InputError(f"exposure must be a positive number, not {quoted(exposure)}.")
    return float(exposure)


def run_all(
    simulator: Runner | Command,
    points: Points,
    controls: int,
    settings: Settings,
    seed: tuple[int, ...],
    executor: Any,
    batch: int | None = None,
    timeout: float | None = None,
) -> Generator[dict[int, Outcome], None, None]:
    """The runs of each call as it ends. Random numbers depend on the seed and the runs' numbers.

    A function that takes many runs gets those of one `batch` of numbers at a time.
    """
    tasks, settings = {}, Settings.among(vars(settings) | {"constraint": None})
    if isinstance(simulator, Command):
        timeout = min(filter(None, [timeout, simulator.timeout]), default=None)
        yield from _launch_all(simulator, points, settings, seed, executor, timeout)
        return
    for _, group in itertools.groupby(points, lambda number: number // (batch or 1)):
        numbers = tuple(group)
        given = np.array([points[n] for n in numbers]) if batch else points[numbers[0]]
        x, theta = given[..., :controls].copy(), given[..., controls:].copy()
        tasks[numbers] = _Call(simulator, x, theta, (*seed, numbers[0]), settings, timeout)
    for numbers, outcomes in as_they_finish(_call, tasks, executor):
        yield dict(zip(numbers, outcomes, strict=True))


def _call(task: _Call) -> list[Outcome]:
    many, count = task.theta.ndim == 2, len(task.settings.outcomes)
    runs, rng = len(task.theta) if many else 1, np.random.default_rng(task.seed)
    try:
        result = within(task.timeout, lambda: task.simulator(task.x, task.theta, rng))
    except Overdue:
        return [Outcome(None, _overdue(task.timeout))] * runs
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
    kind = _kind(task.settings)
    if values.size != runs * count:
        return [Outcome(None, f"returned {result!r:.100}, not {kind}")]
    return [
        Outcome(row, None)
        if _is_usable(row, task.settings)
        else Outcome(None, f"returned {row if many else result!r:.100}, not {kind}")
        for row in values.reshape(runs, count).tolist()
    ]


def _launch_all(
    command: Command,
    points: Points,
    settings: Settings,
    seed: tuple[int, ...],
    executor: Any,
    timeout: float | None,
) -> Iterator[dict[int, Outcome]]:
    owner, at_once = uuid.uuid4().hex, command.jobs if executor is None else None
    tasks = {
        n: _Launch(command.words(point.tolist(), program_seed(seed, n)), settings, timeout, owner)
        for n, point in points.items()
    }
    with ExitStack() as stack:
        if executor is None:
            executor = stack.enter_context(ThreadPoolExecutor(at_once))
        stack.callback(abandon, owner)
        finished = stack.enter_context(closing(as_they_finish(_launch, tasks, executor, at_once)))
        for number, outcome in finished:
            if isinstance(outcome, InputError):
                raise outcome
            yield {number: outcome}


def _launch(task: _Launch) -> Outcome | InputError:
    """An error is returned, since one that is raised would wait for all the other runs."""
    try:
        status, output, errors = execute(task.words, task.timeout, task.owner)
    except InputError as error:
        return error
    if status is None:
        fault = _overdue(task.timeout)
    elif status < 0:
        fault = f"was killed by signal {-status} ({signal.strsignal(-status)})"
    elif status > 0:
        fault = f"exited with status {status}"
    else:
        lines = output.rstrip().splitlines()
        line = lines[-1].decode(errors="replace").strip() if lines else ""
        is_whole = len(lines) > 1 or len(output) < KEPT_BYTES
        with suppress(ValueError):
            words = re.split(r"\s*,\s*|\s+", line.lower())
            values = [float(TRUTHS.get(word, word)) for word in words]
            if is_whole and _is_usable(values, task.settings):
                return Outcome(values, None)
        fault = f"printed {quoted(line) if line else 'nothing'}, not {_kind(task.settings)}"
    if said := errors.decode(errors="replace").strip()[-SHOWN_ERRORS:]:
        fault += f"; its standard error ends: {said}"
    return Outcome(None, fault)


def _is_usable(values: list[float], settings: Settings) -> bool:
    most = min(settings.outcome_family.ceiling, MAX_COUNT)
    return len(values) == len(settings.outcomes) and all(
        0 <= value <= most and (settings.deterministic or value.is_integer()) for value in values
    )


def _kind(settings: Settings) -> str:
    kinds = ("a probability", "a rate") if settings.deterministic else ("0 or 1", "a count")
    count = len(settings.outcomes)
    return kinds[settings.outcome_family.has_exposure] + f" for each of {count} outcomes" * (
        count > 1
    )


def _overdue(timeout: float | None) -> str:
    return f"passed its time limit of {timeout:g} s" if timeout else "was stopped"
