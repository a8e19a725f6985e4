"""A script that ends the programs still running when the process that started them dies.

It reads a line with a process group's number as each run starts, and the negative as it ends.
Its input closes however that process dies, even by `kill -9`.
"""

import os
import signal
import sys
import time
from contextlib import suppress

PAUSE = 0.02  # seconds; waking for every line would slow short runs


def watch() -> None:
    groups: set[int] = set()
    unfinished = b""
    while block := os.read(sys.stdin.fileno(), 2**16):
        *lines, unfinished = (unfinished + block).split(b"\n")
        for group in map(int, lines):
            if group > 0:
                groups.add(group)
            else:
                groups.discard(-group)
        time.sleep(PAUSE)
    for group in groups:
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)


if __name__ == "__main__":
    watch()
