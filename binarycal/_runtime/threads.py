"""Work on several cores at once. JAX lets go of Python's lock while it compiles and computes."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

import jax

from binarycal._runtime.compiling import computing, settle

MOST_THREADS = 8  # beyond, they wait for Python's lock, and processes serve better


def thread_count() -> int:
    """One for each core that this process may use; but one for a GPU, or for several devices."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    return min(cores or 1, MOST_THREADS) if alone else 1


def together(tasks: Iterable[Callable[[], Any]], threads: int = 2) -> list[Any]:
    """The results of the tasks, in order. With one thread they run in the caller's."""
    device = jax.config.values["jax_default_device"]  # JAX's settings belong to a thread

    def run(task: Callable[[], Any]) -> Any:
        with jax.default_device(device), computing():
            return task()

    tasks = list(tasks)
    if min(threads, len(tasks)) <= 1:
        return [*map(run, tasks)]
    futures: list[Future[Any]] = [Future() for _ in tasks]
    waiting = deque(zip(tasks, futures, strict=True))
    for _ in range(min(threads, len(tasks))):
        threading.Thread(target=_work, args=(run, waiting)).start()
    try:
        return [future.result() for future in futures]
    finally:
        waiting.clear()


def elsewhere(task: Callable[[], Any]) -> Any:
    """Its result from another thread, which is inside none of the caller's JAX transformations."""
    return together([task, lambda: None])[0]


def _work(run: Callable[[Any], Any], waiting: deque[tuple[Any, Future[Any]]]) -> None:
    """A plain thread, since an executor takes no work once the main thread has ended."""
    with suppress(IndexError):
        while True:
            task, future = waiting.popleft()
            settle(future, partial(run, task))
