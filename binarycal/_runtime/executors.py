"""Run tasks here, or on an executor or Dask client that the user passes."""

import pickle
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from binarycal._errors import InputError
from binarycal._text import printable

Name = TypeVar("Name")
Task = TypeVar("Task")
Result = TypeVar("Result")


def as_they_finish(
    function: Callable[[Task], Result],
    tasks: Mapping[Name, Task],
    executor: Any,
    at_once: int | None = None,
) -> Generator[tuple[Name, Result], None, None]:
    """Each task's name and result. If some fail, the rest come first, and then the error.

    With `at_once`, no more than that many have been submitted and not yet dealt with by the
    caller, which bounds what a kill can cost.
    """
    if executor is None:
        yield from ((name, function(task)) for name, task in tasks.items())
        return
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns a dead worker's tasks
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")
    if isinstance(executor, ProcessPoolExecutor):
        _check_picklable(next(iter(tasks.values()), None))
    failure: BaseException | None = None
    with closing(_finished(function, tasks, executor, at_once)) as finished:
        for name, future in finished:
            if future.cancelled():
                failure = failure or CancelledError()
            elif future.exception() is None:
                yield name, future.result()
            else:
                failure = failure or future.exception()
    if isinstance(failure, BrokenExecutor):
        raise InputError(
            "A worker of the executor died. Call again with a new executor. If a simulator crashes "
            "its process, start it with `subprocess` and raise an exception in its place."
        ) from failure
    if isinstance(failure, CancelledError):
        raise InputError(
            "The executor cancelled a task, or was shut down. A store or a checkpoint has kept "
            "all that finished: call again with it, and with a running executor."
        ) from None
    if failure is not None:
        raise failure


def _finished(
    function: Callable[[Task], Result],
    tasks: Mapping[Name, Task],
    executor: Any,
    at_once: int | None,
) -> Generator[tuple[Name, Future[Result]], None, None]:
    """Futures as they end, even while others are being submitted, which can be slow."""
    waiting: dict[Future[Result], Name] = {}
    ended: SimpleQueue[Future[Result]] = SimpleQueue()
    try:
        for name, task in tasks.items():
            try:
                future = executor.submit(function, task)
            except RuntimeError as error:  # it is broken, or was shut down
                future = Future()
                future.set_exception(
                    error if isinstance(error, BrokenExecutor) else CancelledError()
                )
            waiting[future] = name
            future.add_done_callback(ended.put)
            while not ended.empty() or len(waiting) == at_once:
                yield waiting.pop(future := _next(ended)), future
        while waiting:
            yield waiting.pop(future := _next(ended)), future
    finally:
        for future in waiting:
            future.cancel()


def _next(ended: SimpleQueue[Future[Result]]) -> Future[Result]:
    """In short waits, since Python sees a Ctrl-C that did not wake it only between them."""
    while True:
        with suppress(Empty):
            return ended.get(timeout=0.1)


def _check_picklable(task: object) -> None:
    try:
        pickle.dumps(task)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"A process pool cannot be sent this function ({printable(error)}). Define it with "
            "`def` at the top level of a module, or use a Dask client."
        ) from None
