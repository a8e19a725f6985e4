"""Time and peak memory of a whole calibration on large tables, each in a process of its own.

python benchmarks/scale.py [PHYSICAL:RUNS ...]
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np
from common import markdown
from scipy.special import expit

import binarycal as bc

SIZES = ["2000:100000", "2000:1000000", "10000:10000", "100000:10000"]
TRUTH = np.array([0.3, 0.6, 0.7])
NAMES = ["x0", "x1", "a", "b", "c"]


def chance(points: np.ndarray) -> np.ndarray:
    x0, x1, a, b, c = points.T
    return expit(4 * (a - 0.5) + 8 * b * (x0 - 0.5) + 3 * c * np.sin(6 * x1))


def table(points: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return dict(zip(NAMES, points.T, strict=True)) | {"y": rng.random(len(points)) < chance(points)}


def measure(points: int, runs: int) -> dict[str, object]:
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    rng, ranges = np.random.default_rng(7000), dict.fromkeys(NAMES, (0, 1))
    real = table(np.hstack([rng.random((points, 2)), np.tile(TRUTH, (points, 1))]), rng)
    tables = {key: real[key] for key in ("x0", "x1", "y")}, table(rng.random((runs, 5)), rng)
    controls = {name: ranges.pop(name) for name in NAMES[:2]}
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(
            (time.perf_counter() - seconds, time.perf_counter()) * ("/compile/" in event)
        )
    )
    start = time.perf_counter()
    fit = bc.calibrate(*tables, outcome="y", controls=controls, parameters=ranges, progress=False)
    ticks = np.arange(start, time.perf_counter(), 0.01)
    busy = np.any([(span[0] < ticks) & (ticks < span[1]) for span in compiling if span], axis=0)
    probes = np.random.default_rng(0).random((2000, 5))
    gaps = fit.predict(table(probes, rng)).simulator - chance(probes)
    return {
        "physical rows": f"{points:,}",
        "runs": f"{runs:,}",
        "seconds": round(0.01 * len(ticks), 1),
        "of which compiling": round(0.01 * busy.sum(), 1),
        "peak GB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2),
        "emulator's error": round(np.sqrt(np.mean(gaps**2)), 4),
        "largest error in θ": round(np.abs(TRUTH - [*fit.estimate.values()]).max(), 3),
        "warnings": ", ".join(warning["code"] for warning in fit.warnings),
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(measure(*map(int, sys.argv[2].split(":")))))
    else:
        rows, environment = [], os.environ | {"BINARYCAL_CACHE": "off"}
        for size in sys.argv[1:] or SIZES:
            child = [sys.executable, __file__, "child", size]
            rows.append(json.loads(subprocess.check_output(child, env=environment)))
            print(rows[-1], file=sys.stderr, flush=True)
        print(markdown(rows))
