"""One run of a program: bounded in time and in memory, and leaving no process behind."""

import errno
import functools
import inspect
import math
import os
import select
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from binarycal._campaign import watchdog
from binarycal._errors import InputError
from binarycal._text import option, printable, quoted

KEPT_BYTES = 2**14  # of the end of each stream
PIPE_BYTES = 2**16
PAUSES = 2e-5, 0.05  # seconds between looks at a program that is silent: the first, and the most
_CURES = {
    errno.ENOENT: "Check its path, and a script's #! line. One in this folder is written ./NAME.",
    errno.EACCES: "Make it executable (chmod +x), or put its interpreter first.",
    errno.ENOEXEC: "Give a script a #! line, or put its interpreter first.",
    errno.E2BIG: "Shorten the command.",
}

_ABANDONED: set[str] = set()
_STARTING_WATCHDOG = threading.Lock()


class Ended(NamedTuple):
    status: int | None  # negative for a signal, and None if it was stopped here
    output: bytes
    errors: bytes


def abandon(owner: str) -> None:
    """Stop the runs that other threads are making for `owner`."""
    _ABANDONED.add(owner)


def execute(words: Sequence[str], timeout: float | None, owner: str) -> Ended:
    with _STARTING_WATCHDOG:
        lifeline = _watchdog(os.getpid())[1]
    with ExitStack() as stack:
        process = _started(words, lifeline, stack)
        stack.callback(watchdog.end, process.pid)
        return _followed(process, time.monotonic() + (timeout or math.inf), owner)


def _started(words: Sequence[str], lifeline: int, stack: ExitStack) -> subprocess.Popen[bytes]:
    """A program that the watchdog knows of, from before its start until `stack` closes."""
    try:
        reader, writer = os.pipe()
        output = stack.enter_context(open(reader, "rb", buffering=0))  # noqa: SIM115
        with open(writer, "wb") as end, _watched(lifeline, f"pipe:[{os.fstat(writer).st_ino}]"):
            # In its own session it is ended with its children, and Ctrl-C cannot make it fail.
            process = subprocess.Popen(
                words,
                bufsize=0,
                stdin=subprocess.DEVNULL,
                stdout=end,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
            process.stdout = output
            stack.enter_context(_watched(lifeline, str(process.pid)))
            return stack.enter_context(process)
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        cure = _CURES.get(error.errno or 0, f"Try fewer {option('jobs')}.")
        if error.errno == errno.ENOENT and " " in words[0]:
            cure = "No shell reads the command, so give each of its words separately."
    except ValueError as error:
        reason, cure = str(error), "Take that character out of the command and its values."
    raise InputError(f"Cannot start {quoted(words[0])}: {printable(reason)}. {cure}")


def _followed(process: subprocess.Popen[bytes], deadline: float, owner: str) -> Ended:
    assert process.stdout and process.stderr
    tails = {process.stdout.fileno(): b"", process.stderr.fileno(): b""}
    pipes, still_open, (pause, longest) = select.poll(), len(tails), PAUSES
    for pipe in tails:
        pipes.register(pipe, select.POLLIN)
    while True:
        # The exit ends a run. Its pipes may close long before, or be held open by a child.
        status, left = process.poll(), deadline - time.monotonic()
        wait = 0 if status is not None else max(0, min(left, longest))
        if not still_open and wait:
            time.sleep(min(pause := 2 * min(pause, longest), wait))
        ready = pipes.poll(1000 * wait) if still_open else []
        for pipe, events in ready:
            block = os.read(pipe, PIPE_BYTES) if events & select.POLLIN else b""
            tails[pipe] = (tails[pipe] + block)[-KEPT_BYTES:]
            if not block:
                pipes.unregister(pipe)
                still_open -= 1
        if status is not None:
            deadline = min(deadline, time.monotonic() + 1)  # a child may never stop writing
        if (status is not None and not ready) or left <= 0 or owner in _ABANDONED:
            return Ended(status, *tails.values())


@functools.cache
def _watchdog(pid: int) -> tuple[subprocess.Popen[bytes], int]:
    """One for each process, with the pipe that leads to it."""
    reader, writer = os.pipe()
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", inspect.getsource(watchdog)],
        stdin=reader,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    os.close(reader)
    return process, writer


@contextmanager
def _watched(lifeline: int, name: str) -> Iterator[None]:
    def tell(sign: str) -> None:
        with suppress(BrokenPipeError):  # the runs are sound without a watchdog
            os.write(lifeline, f"{sign}{name}\n".encode())

    tell("+")
    try:
        yield
    finally:
        tell("-")
