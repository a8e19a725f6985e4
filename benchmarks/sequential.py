"""Proposed runs against a space-filling design of the same size.

    python benchmarks/sequential.py [REPLICATES [CASE ...]]

Each estimate is compared with the one that the exact simulator gives on the same physical data,
in shares of the parameters' ranges.
"""

import functools
import sys
import warnings

import jax
import numpy as np
from common import markdown, pool

import binarycal as bc
from binarycal._examples.catalogue import problem_tables
from binarycal._problem.ranges import fixed_box
from binarycal._studies.problems import PROBLEMS

FIRST_SEED, REPLICATES = 5000, 100
# problem, physical points, budget
CASES = {
    "1": ("example1-moving", 50, 400),
    "2": ("example1-moving", 500, 1000),
    "3": ("example1-moving", 2000, 2000),
    "4": ("aliased", 500, 1000),
    "5": ("aliased", 2000, 2000),
    "6": ("four", 500, 1000),
    "7": ("four", 2000, 2000),
    "8": ("rivals", 500, 1000),
}


@functools.cache
def exact_probability(name: str):
    return jax.jit(jax.vmap(PROBLEMS[name].simulator))


def replicate(case: str, seed: int) -> np.ndarray:
    """For each design: the squared distance, and the share of intervals that cover the truth."""
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    name, points, budget = CASES[case]
    problem = PROBLEMS[name]
    given, truth = problem_tables(name, points, 0, seed)
    del given["simulated"]
    options = given | {"seed": seed, "progress": False}

    def simulator(x: np.ndarray, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.random(len(x)) < np.asarray(exact_probability(name)(x, theta))

    def centre(fit: bc.Calibration) -> np.ndarray:
        return fixed_box(problem.parameters, "parameter").to_unit(
            np.array([*fit.estimate.values()])
        )

    exact = bc.calibrate(simulated=problem.simulator, **options)
    figures = []
    for rounds in ({"rounds": 1}, {}):  # a single round is the Sobol design alone
        loop = {"simulator": simulator, "budget": budget, "vectorized": True} | rounds
        fit = bc.calibrate_sequentially(**loop, **options)
        lower, upper = fit.interval().to_numpy().T
        covered = np.mean((lower <= truth) & (truth <= upper))
        figures.append([np.sum((centre(fit) - centre(exact)) ** 2), covered])
    return np.array(figures)


def main(count: int, names: list[str]) -> None:
    lines = []
    with pool() as executor:
        for name in names:
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            found = np.array([*executor.map(replicate, [name] * count, seeds)])
            squares, covered = found[..., 0], found[..., 1].mean(axis=0)
            filled, proposed = np.sqrt(squares.mean(axis=0))
            resampled = np.random.default_rng(0).choice(squares, (2000, count)).mean(axis=1)
            error = np.sqrt(resampled[:, 1] / resampled[:, 0]).std()
            means = np.sqrt(squares).mean(axis=0)
            lines.append(
                {
                    "problem (points, budget)": f"{CASES[name][0]} {CASES[name][1:]}",
                    "RMS distance, Sobol": f"{filled:.3f}",
                    "proposed": f"{proposed:.3f}",
                    "ratio": f"{proposed / filled:.2f} ± {error:.2f}",
                    "ratio of mean distances": f"{means[1] / means[0]:.2f}",
                    "coverage, Sobol": f"{covered[0]:.0%}",
                    "coverage, proposed": f"{covered[1]:.0%}",
                }
            )
            print(lines[-1], file=sys.stderr, flush=True)
    print(markdown(lines))


if __name__ == "__main__":
    main(int((sys.argv[1:] or [REPLICATES])[0]), sys.argv[2:] or list(CASES))
