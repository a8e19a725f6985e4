"""The time that `binarycal run` takes over trivial runs, beside `xargs -P`.

python benchmarks/programs.py [RUNS [JOBS]]

Start-up is taken out of both: it is the time of a plan with one run. Each time is the least of
several tries. Run it on an idle machine.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import markdown

TRIES = 5
PROGRAMS = {
    "echo": [shutil.which("echo"), "1"],
    "sh": ["sh", "-c", "echo 1"],
    "awk": ["awk", "BEGIN { print 1 }"],
}


def seconds(tool: str, program: list[str], runs: int, jobs: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        lines = "".join(f"{number}\n" for number in range(runs))
        if tool == "xargs":
            command = ["xargs", "-P", str(jobs), "-I", "@", *program]
        else:
            lines = "x\n" + lines
            command = [sys.executable, "-m", "binarycal", "run", "-", "--outcome", "y"]
            command += ["--jobs", str(jobs), "--output", "runs.csv", "--", *program]
        with open(Path(folder) / "log", "w") as log:
            start = time.perf_counter()
            subprocess.run(
                command, input=lines, text=True, stdout=log, stderr=log, cwd=folder, check=True
            )
            return time.perf_counter() - start


def compare(name: str, runs: int, jobs: int) -> dict[str, object]:
    cases = [(tool, size) for tool in ("xargs", "binarycal") for size in (1, runs + 1)]
    tries = [[seconds(t, PROGRAMS[name], size, jobs) for t, size in cases] for _ in range(TRIES)]
    their_start, theirs, our_start, ours = map(min, zip(*tries, strict=True))
    return {
        "program": name,
        "xargs -P (s)": f"{theirs - their_start:.2f}",
        "binarycal run (s)": f"{ours - our_start:.2f}",
        "ratio": f"{(ours - our_start) / (theirs - their_start):.2f}",
        "binarycal's start-up (s)": f"{our_start:.2f}",
    }


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 2000
    jobs = int(sys.argv[2]) if sys.argv[2:] else os.cpu_count() or 1
    print(f"{runs:,} runs, {jobs} at once\n")
    print(markdown([compare(name, runs, jobs) for name in PROGRAMS]))
