"""Progress on standard error: a moving bar on a terminal or in a notebook, and lines in a log.

Work that ends quickly shows none, and nor does work inside other work that is shown.
"""

import itertools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE, TICK, LOG_INTERVAL = 1.0, 0.2, 10.0  # seconds
WIDTH = 12  # of the bar that sweeps to and fro, where the total is unknown

_SHOWN = threading.Lock()


@contextmanager
def progress(label: str, show: bool, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts work done."""
    done, ended = 0, threading.Event()

    def advance(count: int) -> None:
        nonlocal done
        done += count

    if not (show and _SHOWN.acquire(blocking=False)):
        yield advance
        return
    live = "ipykernel" in sys.modules or sys.stderr.isatty()

    def watch() -> None:
        if not ended.wait(PATIENCE):
            (_bar if live else _lines)(label, total, lambda: done, ended)

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield advance
    finally:
        ended.set()
        _SHOWN.release()
        watcher.join()


def _bar(label: str, total: int | None, done: Callable[[], int], ended: threading.Event) -> None:
    from tqdm import tqdm

    layout = None if total else "{desc} {elapsed}"
    with tqdm(desc=label, total=total, leave=False, bar_format=layout, smoothing=0) as bar:
        for place in itertools.cycle([*range(WIDTH), *range(WIDTH, 0, -1)]):
            bar.n = done()
            bar.set_description_str(
                label if total else f"{label} |{' ' * place + '###':{WIDTH + 3}}|"
            )
            if ended.wait(TICK):
                return


def _lines(label: str, total: int | None, done: Callable[[], int], ended: threading.Event) -> None:
    if not total:
        print(f"{label}...", file=sys.stderr, flush=True)
    while total and not ended.wait(LOG_INTERVAL):
        print(f"{label}: {done():,} of {total:,}", file=sys.stderr, flush=True)
