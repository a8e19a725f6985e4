"""Making runs of the user's simulator, a function or a program, and keeping each as it ends.

`run_all` makes them, for the loop and for rival minima. `launch_all` serves a plan too. Nothing
here loads JAX.
"""

import contextvars
import ctypes
import inspect
import itertools
import math
import operator
import re
import signal
import threading
import uuid
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from binarycal._campaign.command import SEED, Command
from binarycal._campaign.program import (
    KEPT_BYTES,
    SILENCE,
    Program,
    abandon,
    execute,
    program_seed,
)
from binarycal._errors import InputError
from binarycal._limits import MAX_COUNT
from binarycal._problem.linked import SLACK
from binarycal._problem.options import Settings
from binarycal._problem.variables import Category, Inputs
from binarycal._runtime.work import as_they_finish
from binarycal._storage.run_store import Ledger
from binarycal._tables.table import TRUTHS
from binarycal._text import caution, quoted

Runner = Callable[..., Any]

_SHOWN_ERRORS = 400  # characters, from the end of a program's standard error
_LEAST_OUTAGE = 20  # a shorter streak of failures may be chance
_QUEUED = 8192  # runs that an executor holds at once: more than it has workers, but not a million
_ON_WORKERS = "Each worker must be able to start it, from the folder that the worker runs in."
_LEFT_BEHIND = "Have the program wait for that process, or send its output elsewhere (> /dev/null)."


class _Outcome(NamedTuple):
    value: list[float] | None  # one for each outcome
    error: str | None  # why there is no value
    left_open: bool = False  # as a program's `Ended` has it


_Runs = Generator[dict[int, _Outcome], None, None]


class _Overdue(Exception):
    """Not a `TimeoutError`, which the simulator may raise for reasons of its own."""


def runnable(simulator: Runner | Program, inputs: Inputs) -> Runner | Command:
    """The simulator, checked, as `run_all` takes it for points of `inputs.named`."""
    if not isinstance(simulator, Program):
        try:
            with suppress(ValueError):  # compiled code may not tell its signature
                inspect.signature(simulator).bind(None, None, None)
        except TypeError:
            raise InputError(
                "The simulator must be a function of (x, theta, rng): two 1-D arrays in the order "
                "named, and a NumPy random generator. It returns one outcome."
            ) from None
        return simulator
    box = inputs.named
    levels = {v.name: v.levels for v in box.variables if isinstance(v, Category)}
    command = Command(simulator, box.names, levels)
    if SEED in box.names:
        raise InputError("In a command, {seed} is the random seed. Rename the input 'seed'.")
    for name in inputs.parameters.names:
        if name not in command.uses:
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
    points: Mapping[int, Shaped[np.ndarray, " inputs"]],
    controls: int,
    settings: Settings,
    seed: tuple[int, ...],
    executor: Any,
    batch: int | None = None,
    timeout: float | None = None,
) -> _Runs:
    """The runs of each call as it ends. `points` and the results go by the runs' numbers.

    Random numbers depend only on those and the seed. A function that takes many runs gets those of
    one `batch` of numbers at a time.
    """
    settings = Settings.among(vars(settings) | {"constraint": None})  # a function may not pickle
    if isinstance(simulator, Command):
        lines = ((n, simulator.words(x.tolist(), program_seed(seed, n))) for n, x in points.items())
        yield from launch_all(simulator, lines, settings, timeout, executor)
        return
    tasks = {}
    for _, group in itertools.groupby(points, lambda number: number // (batch or 1)):
        numbers = tuple(group)
        given = np.array([points[n] for n in numbers]) if batch else points[numbers[0]]
        x, theta = given[..., :controls].copy(), given[..., controls:].copy()
        tasks[numbers] = partial(_call, simulator, x, theta, (*seed, numbers[0]), settings, timeout)
    for numbers, outcomes in as_they_finish(operator.call, tasks.items(), executor):
        yield dict(zip(numbers, outcomes, strict=True))


def keep_runs(runs: _Runs, ledger: Ledger, advance: Callable[[int], None], round_size: int) -> int:
    """Keep each run as it ends. The result is the length of an outage at the end, or 0.

    When a whole round's worth fails in a row, the simulator is down, and the settings are not at
    fault.
    """
    with closing(runs):  # at once, so that an interrupt leaves no program running
        for ended in runs:
            ledger.finish({number: (run.value, run.error) for number, run in ended.items()})
            advance(len(ended))
    if not ledger.has_outcomes():
        _, _, error = ledger.failures()[0]
        ledger.forget_late_failures()
        raise InputError(
            f"Every run failed; the first {error}. Mend the simulator, and call again."
        )
    streak = ledger.late_failures()
    return streak if streak >= max(round_size, _LEAST_OUTAGE) else 0


def _call(
    simulator: Runner,
    x: Float[np.ndarray, "*runs controls"],
    theta: Float[np.ndarray, "*runs parameters"],
    seed: tuple[int, ...],
    settings: Settings,
    timeout: float | None,
) -> list[_Outcome]:
    many, count = theta.ndim == 2, len(settings.outcomes)
    runs, rng = len(theta) if many else 1, np.random.default_rng(seed)
    try:
        result = _within(timeout, lambda: simulator(x, theta, rng))
    except _Overdue:
        return [_Outcome(None, _overdue(timeout))] * runs
    except (Exception, SystemExit) as error:
        return [_Outcome(None, f"raised {type(error).__name__}: {error}"[:500])] * runs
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
    kind = _kind(settings)
    if values.size != runs * count:
        return [_Outcome(None, f"returned {result!r:.100}, not {kind}")]
    return [
        _Outcome(row, None)
        if _is_usable(row, settings)
        else _Outcome(None, f"returned {row if many else result!r:.100}, not {kind}")
        for row in values.reshape(runs, count).tolist()
    ]


def _within(timeout: float | None, call: Callable[[], Any]) -> Any:
    """The result of `call`, or `_Overdue`.

    A thread needs no pickling, and works in any executor's worker, where a signal would not.
    """
    if timeout is None:
        return call()
    result: Future[Any] = Future()

    def work() -> None:
        try:
            value = call()
        except BaseException as error:
            result.set_exception(error)
        else:
            result.set_result(value)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    try:
        thread.join(timeout)
        if not result.done():
            raise _Overdue
    finally:
        if not result.done():  # a loop that was left to spin would slow every later run
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
            )
    return result.result()


def launch_all(
    command: Command,
    lines: Iterable[tuple[int, list[str]]],
    settings: Settings,
    timeout: float | None,
    executor: Any,
) -> _Runs:
    """Run each numbered line of the command, on the executor or else its `jobs` at a time."""
    timeout = min(filter(None, [timeout, command.timeout]), default=None)
    owner, is_local, warned = uuid.uuid4().hex, executor is None, False
    launch = partial(_launch, settings, timeout, owner)
    with ExitStack() as stack:
        if is_local:
            executor = stack.enter_context(ThreadPoolExecutor(command.jobs))
        stack.callback(abandon, owner)
        finished = as_they_finish(launch, lines, executor, command.jobs if is_local else _QUEUED)
        for number, outcome in stack.enter_context(closing(finished)):
            if isinstance(outcome, InputError):
                raise outcome if is_local else InputError(f"{outcome} {_ON_WORKERS}")
            yield {number: outcome}
            if outcome.left_open and outcome.value and not warned:
                warned = True
                caution(
                    "A run left a process behind with its output open, so its last line was taken "
                    f"after {SILENCE:g} s of silence. {_LEFT_BEHIND}"
                )


def _launch(
    settings: Settings, timeout: float | None, owner: str, words: list[str]
) -> _Outcome | InputError:
    """An error is returned, since one that is raised would wait for all the other runs."""
    try:
        status, output, errors, left_open, writing = execute(words, timeout, owner)
    except InputError as error:
        return error
    if status is None:
        fault = _overdue(timeout)
    elif status < 0:
        fault = f"was killed by signal {-status} ({signal.strsignal(-status)})"
    elif status > 0:
        fault = f"exited with status {status}"
    elif writing:
        fault = "left a process behind that never stopped writing to its output"
    else:
        lines = output.rstrip().splitlines()
        line = lines[-1].decode(errors="replace").strip() if lines else ""
        is_whole = len(lines) > 1 or len(output) < KEPT_BYTES
        with suppress(ValueError):
            printed = re.split(r"\s*,\s*|\s+", line.lower())
            values = [float(TRUTHS.get(word, word)) for word in printed]
            if is_whole and _is_usable(values, settings):
                return _Outcome(values, None, left_open)
        fault = f"printed {quoted(line) if line else 'nothing'}, not {_kind(settings)}"
        fault += ", and left a process behind with its output open" * left_open
    if said := errors.decode(errors="replace").strip()[-_SHOWN_ERRORS:]:
        fault += f"; its standard error ends: {said}"
    return _Outcome(None, fault)


def _is_usable(values: list[float], settings: Settings) -> bool:
    most = min(settings.outcome_family.ceiling, MAX_COUNT)
    if settings.outcome_family.is_exclusive and abs(sum(values) - 1) > SLACK:
        return False
    return len(values) == len(settings.outcomes) and all(
        0 <= value <= most and (settings.deterministic or value.is_integer()) for value in values
    )


def _kind(settings: Settings) -> str:
    kinds = ("a probability", "a rate") if settings.deterministic else ("0 or 1", "a count")
    kind, count = kinds[settings.outcome_family.has_exposure], len(settings.outcomes)
    total = ", adding up to 1" * settings.outcome_family.is_exclusive
    return f"{kind} for each of {count} outcomes{total}" if count > 1 else kind


def _overdue(timeout: float | None) -> str:
    return f"passed its time limit of {timeout:g} s" if timeout else "was stopped"
