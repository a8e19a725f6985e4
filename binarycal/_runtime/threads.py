"""Work on several cores at once. JAX lets go of Python's lock while it compiles and computes."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from binarycal._runtime.compiling import computing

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

    if threads == 1:
        return [*map(run, tasks)]
    pool = ThreadPoolExecutor(threads)
    try:
        return [*pool.map(run, tasks)]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
