"""Time and peak memory of a whole calibration on large tables, each in a process of its own.

python benchmarks/scale.py [METHOD]
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from common import markdown

import binarycal as bc
from binarycal._examples.catalogue import problem_tables

SIZES = [(250, 100_000), (250, 1_000_000), (100_000, 100_000)]


def measure(points: int, runs: int, method: str) -> dict[str, object]:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    given, truth = problem_tables("example2", points, runs, 7000)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    start = time.perf_counter()
    fit = bc.calibrate(**given, method=method, progress=False)
    return {
        "physical rows": f"{points:,}",
        "runs": f"{runs:,}",
        "seconds": round(time.perf_counter() - start - sum(compiling), 1),
        "compiling": round(sum(compiling), 1),
        "peak GB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2),
        "largest error": round(np.abs(truth - [*fit.estimate.values()]).max(), 3),
        "warnings": ", ".join(warning["code"] for warning in fit.warnings),
    }


if __name__ == "__main__":
    method, *size = sys.argv[1:] or ["bayes"]
    if size:
        print(json.dumps(measure(*map(int, size), method)))
    else:
        rows = []
        for points, runs in SIZES:
            child = [sys.executable, __file__, method, str(points), str(runs)]
            rows.append(json.loads(subprocess.check_output(child)))
            print(rows[-1], file=sys.stderr, flush=True)
        print(markdown(rows))
