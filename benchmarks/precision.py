"""How far float32 moves the default's answer on each built-in problem, in its float64 SDs.

    python benchmarks/precision.py [PROBLEM ...]

The sampler's random numbers differ between the precisions. So there are many draws, and the last
column shows what another seed alone does.
"""

import sys
import warnings

import numpy as np
from common import markdown, pool

import binarycal as bc
from binarycal._examples.catalogue import problem_tables
from binarycal._studies.problems import PROBLEMS

SIZE, DRAWS, SEEDS = (250, 1500), 16_384, (7000, 7001, 7002)


def figures(tables, **options):
    fit = bc.calibrate(**tables, draws=DRAWS, progress=False, **options)
    return np.array([fit.draws.mean(), fit.draws.std()])


def row(name):
    warnings.simplefilter("ignore")
    gaps = []
    for seed in SEEDS:
        tables = problem_tables(name, *SIZE, seed)[0]
        double = figures(tables)
        others = figures(tables, dtype="float32"), figures(tables, seed=1)
        gaps.append([np.max(abs(other - double) / double[1]) for other in others])
    single, reseeded = np.max(gaps, axis=0)
    return {"problem": name, "float32": f"{single:.3f}", "another seed": f"{reseeded:.3f}"}


if __name__ == "__main__":
    print("The largest change in a posterior mean or SD, over three simulated data sets")
    with pool() as executor:
        print(markdown([*executor.map(row, sys.argv[1:] or PROBLEMS)]))
