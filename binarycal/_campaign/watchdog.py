"""A script that ends the programs still running when the process that started them dies.

It reads a line +NAME as each run starts, and -NAME as it ends. The name is the number of the run's
process group or, until that is known, Linux's name for the pipe that it prints to.
The input closes however that process dies, even by `kill -9`.
"""

import glob
import os
import signal
import sys
import time
from contextlib import suppress

PAUSE = 0.02  # seconds; waking for every line would slow short runs


def end(group: int) -> None:
    with suppress(OSError):  # no process is left in the group
        os.killpg(group, signal.SIGKILL)


def watch() -> None:
    names: set[str] = set()
    unfinished = ""
    while block := os.read(sys.stdin.fileno(), 2**16):
        *lines, unfinished = (unfinished + block.decode()).split("\n")
        for line in lines:
            (names.add if line[0] == "+" else names.discard)(line[1:])
        time.sleep(PAUSE)
    groups = set(filter(str.isdigit, names))
    for group in groups:
        end(int(group))
    for output in glob.glob("/proc/[0-9]*/fd/1") if names - groups else ():
        with suppress(OSError):  # it has ended, or is another user's
            if os.readlink(output) in names:
                end(os.getsid(int(output.split("/")[2])))


if __name__ == "__main__":
    watch()
