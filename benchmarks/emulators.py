"""The GP, the network and `auto`, on a very smooth surface and on one with a kink.

    python benchmarks/emulators.py [RUNS ...]

The error is the RMS gap from the true probability over the whole box, on three tables of runs.
"""

import sys
import warnings

import numpy as np
import realistic
import scale
from common import markdown, pool

import binarycal as bc

SIZES, SEEDS = (2_000, 5_000, 10_000, 20_000, 100_000), (2026, 2027, 2028)
SURFACES = {
    "smooth": scale.chance,
    "threshold": lambda points: realistic.chance("threshold", *np.hsplit(points, [2])),
}
RANGES = dict.fromkeys(["x0", "x1"], (0, 1)), dict.fromkeys(["a", "b", "c"], (0, 1))


def table(name, points, rng):
    chance = SURFACES[name](points)
    return dict(zip(scale.NAMES, points.T, strict=True)) | {"y": rng.random(len(points)) < chance}


def error(runs, emulator, name, seed):
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    rng = np.random.default_rng(seed)
    real = np.hstack([rng.random((64, 2)), np.tile(scale.TRUTH, (64, 1))])
    physical = {key: table(name, real, rng)[key] for key in ("x0", "x1", "y")}
    simulated, probes = table(name, rng.random((runs, 5)), rng), rng.random((2000, 5))
    options = {"outcome": "y", "controls": RANGES[0], "parameters": RANGES[1], "draws": 256}
    fit = bc.calibrate(physical, simulated, emulator=emulator, progress=False, **options)
    return fit.predict(table(name, probes, rng)).simulator - SURFACES[name](probes)


def rows(runs):
    for name in SURFACES:
        found = {
            emulator: np.sqrt(np.mean([error(runs, emulator, name, seed) ** 2 for seed in SEEDS]))
            for emulator in ("gp", "network", "auto")
        }
        ratio = found["auto"] / min(found["gp"], found["network"])
        errors = {emulator: f"{value:.4f}" for emulator, value in found.items()}
        yield (
            {"surface": name, "runs": f"{runs:,}"} | errors | {"auto / the better": f"{ratio:.2f}"}
        )


def both(runs):
    return [*rows(runs)]


if __name__ == "__main__":
    with pool() as executor:
        found = executor.map(both, [*map(int, sys.argv[1:])] or SIZES)
        print(markdown([row for pair in zip(*found, strict=True) for row in pair]))
