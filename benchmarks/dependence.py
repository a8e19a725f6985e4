"""Coverage of 95% intervals when trials are not independent. All data are simulated.

    python benchmarks/dependence.py [REPLICATES [SEED [DESIGN ...]]]

Tanks are beta-binomial and unnamed, so their scatter must be detected. Subjects each have their own
threshold, meet every level, and are named as clusters. The simulator is the exact formula.
"""

import functools
import itertools
import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import markdown, pool
from scipy import special, stats

import binarycal as bc

REPLICATES, SEED = 300, 2026  # the tests' levels were chosen on other seeds
METHODS = {
    "uniform": {},
    "observed": {"measure": "observed"},
    "likelihood": {"method": "likelihood"},
}
TRUTH = {"middle": 0.3, "spread": 0.8}
BETWEEN = 0.5  # the SD of the subjects' thresholds
LEVELS = np.linspace(-1.5, 2, 8)


def curve(x, theta):
    return jax.scipy.special.ndtr((x[0] - theta[0]) / theta[1])


def tanks(rng, correlation, each=6):
    x = np.repeat(LEVELS, each)
    share = special.ndtr((x - TRUTH["middle"]) / TRUTH["spread"])
    if correlation:
        share = rng.beta(share * (1 / correlation - 1), (1 - share) * (1 / correlation - 1))
    return {"x": x, "n": np.full(len(x), 25), "y": rng.binomial(25, share)}, {}


def subjects(rng, count):
    who, x = np.repeat(np.arange(count), len(LEVELS)), np.tile(LEVELS, count)
    own = rng.normal(TRUTH["middle"], BETWEEN, count)[who]
    share = special.ndtr((x - own) / (TRUTH["spread"] ** 2 - BETWEEN**2) ** 0.5)
    table = {"x": x, "n": np.full(len(x), 20), "y": rng.binomial(20, share), "who": who}
    return table, {"cluster": "who"}


def lone_tanks(rng, correlation, count=12, trials=10):
    """Pairs whose doses differ a little, so that none is a replicate."""
    x = np.repeat(np.linspace(-1.2, 1.8, count // 2), 2) + rng.normal(0, 0.03, count)
    share = special.ndtr((x - TRUTH["middle"]) / TRUTH["spread"])
    if correlation:
        share = rng.beta(share * (1 / correlation - 1), (1 - share) * (1 / correlation - 1))
    return {"x": x, "n": np.full(count, trials), "y": rng.binomial(trials, share)}, {}


def quasi_binomial_width(table):
    """That of the middle's interval from a probit GLM, with Pearson's ratio and Student's t."""
    x, n, y = (np.asarray(table[name], float) for name in "xny")
    design, beta = np.column_stack([np.ones_like(x), x]), np.zeros(2)
    for _ in range(30):
        latent = (design @ beta).clip(-6, 6)
        p, slope = special.ndtr(latent), stats.norm.pdf(latent)
        covariance = np.linalg.inv(design.T * (n * slope**2 / (p - p**2)) @ design)
        beta += covariance @ design.T @ (slope * (y - n * p) / (p - p**2))
    ratio, along = (
        np.sum((y - n * p) ** 2 / (n * (p - p**2))) / (len(x) - 2),
        np.array([1, -beta[0] / beta[1]]) / beta[1],
    )
    return 2 * stats.t.ppf(0.975, len(x) - 2) * np.sqrt(ratio * along @ covariance @ along)


DESIGNS = {
    "tanks, 0.05": (tanks, 0.05),
    "tanks, 0.2": (tanks, 0.2),
    "12 subjects": (subjects, 12),
    "40 subjects": (subjects, 40),
    "independent": (tanks, 0),
    "12 lone tanks, 0.12": (lone_tanks, 0.12),
    "12 lone tanks, 0.3": (lone_tanks, 0.3),
    "30 lone tanks, 0.05": (functools.partial(lone_tanks, count=30, trials=25), 0.05),
    "12 lone tanks, independent": (lone_tanks, 0),
}


def replicate(task):
    design, method, seed, index = task
    make, size = DESIGNS[design]
    table, options = make(np.random.default_rng([seed, list(DESIGNS).index(design), index]), size)
    warnings.simplefilter("ignore")
    ranges = {"controls": ["x"], "parameters": {"middle": (-1, 1.5), "spread": (0.2, 3, "log")}}
    fit = bc.calibrate(
        table,
        curve,
        outcome="y",
        trials="n",
        progress=False,
        seed=index,
        draws=1024,
        **ranges,
        **options,
        **METHODS[method],
    )
    ends, codes = fit.interval(), [warning["code"] for warning in fit.warnings]
    covered = (ends.lower <= pd.Series(TRUTH)) & (pd.Series(TRUTH) <= ends.upper)
    return [
        *covered,
        *(ends.upper - ends.lower),
        "overdispersion" in codes,
        "simulator_misfit" in codes,
        np.nan if options else quasi_binomial_width(table),
    ]


if __name__ == "__main__":
    replicates, seed = (*map(int, sys.argv[1:3]), *(REPLICATES, SEED)[len(sys.argv) - 1 :])
    rows = []
    with pool() as executor:
        for design, method in itertools.product(sys.argv[3:] or DESIGNS, METHODS):
            tasks = [(design, method, seed, index) for index in range(replicates)]
            mean = np.mean(list(executor.map(replicate, tasks, chunksize=5)), axis=0)
            rows.append(
                {
                    "design": design,
                    "method": method,
                    "coverage": "{:.1%}, {:.1%}".format(*mean[:2]),
                    "width": "{:.3f}, {:.3f}".format(*mean[2:4]),
                    "over a GLM's": f"{mean[2] / mean[6]:.2f}".replace("nan", ""),
                    "`overdispersion`": f"{mean[4]:.1%}",
                    "`simulator_misfit`": f"{mean[5]:.1%}",
                }
            )
            print(*rows[-1].values(), file=sys.stderr, flush=True)
    print(markdown(rows))
