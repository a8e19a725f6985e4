"""Progress on standard error. Work that ends quickly shows none."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 1.0  # seconds
LOG_INTERVAL = 10.0


@contextmanager
def stage(message: str, show: bool) -> Iterator[None]:
    """Say what is being done, if it takes long."""
    timer = threading.Timer(PATIENCE, print, [f"{message}..."], {"file": sys.stderr, "flush": True})
    timer.daemon = True
    if show:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def counter(label: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done: a bar on a terminal, an occasional line in a log."""
    if show and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda count: bar.advance(task, count)
        return
    done, last = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if show and time.monotonic() - last > LOG_INTERVAL:
            print(f"{label}: {done:,} of {total:,}", file=sys.stderr, flush=True)
            last = time.monotonic()

    yield advance
