"""Run tasks here, or on an executor or Dask client that the user passes."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from typing import Any, TypeVar

from binarycal._errors import InputError

Name = TypeVar("Name")
Task = TypeVar("Task")
Result = TypeVar("Result")


def as_they_finish(
    function: Callable[[Task], Result], tasks: Mapping[Name, Task], executor: Any
) -> Iterator[tuple[Name, Result]]:
    """Each task's name and result. If some fail, the rest come first, and then the error."""
    if executor is None:
        yield from ((name, function(task)) for name, task in tasks.items())
        return
    if hasattr(executor, "get_executor"):  # a Dask client, which reruns a dead worker's tasks
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")
    futures, failure = {}, None
    try:
        for name, task in tasks.items():
            futures[executor.submit(function, task)] = name
        for future in as_completed(futures):
            if future.exception() is None:
                yield futures[future], future.result()
            else:
                failure = failure or future.exception()
    finally:
        for future in futures:
            future.cancel()
    if failure is not None:
        raise failure
