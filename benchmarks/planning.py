"""Trials from `propose_physical` against as many spread evenly. All data are simulated.

    python benchmarks/planning.py [REPLICATES [SEED [PROBLEM ...]]]

Each replicate draws its truth from the ranges, fits a small even pilot, plans, and fits the pilot
with the new trials. Errors are those of the parameters' logarithms, and the ratio of two designs'
errors is a geometric mean over the parameters.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import markdown

import binarycal as bc
from binarycal._examples.adhesion import CONTROLS, PAPER_ESTIMATE

REPLICATES, SEED, PILOT_SETTINGS, EVEN_SETTINGS = 100, 2026, 16, 32
# name: (p, controls, the ranges' centre, (their reach either way, pilot trials, new trials))
PROBLEMS = {
    "steep dose response": (
        lambda x, t: 1 / (1 + (t[0] / x[0]) ** t[1]),
        {"dose": (0.1, 100, "log")},
        {"ed50": 4.8, "slope": 4.0},
        (3, 320, 4000),
    ),
    "serological survey": (
        lambda x, t: -jnp.expm1(-t[0] * x[0]),
        {"age": (1, 80)},
        {"rate": 0.104},
        (3, 320, 4000),
    ),
    "adhesion": (bc.Assay().probability, CONTROLS, PAPER_ESTIMATE, (3, 3200, 64_000)),
}


def row(name, method, replicates, seed):
    function, controls, truth, (reach, pilot, trials) = PROBLEMS[name]
    ranges = {key: (value / reach, value * reach, "log") for key, value in truth.items()}
    given = {"controls": controls, "parameters": ranges, "method": method, "draws": 512}
    fit = functools.partial(bc.calibrate, outcome="y", trials="n", progress=False, **given)
    chance, theta = jax.jit(jax.vmap(function)), np.array([*truth.values()])

    def observed(table, rng):
        share = chance(table[[*controls]].to_numpy(), np.tile(theta, (len(table), 1)))
        return table.assign(y=rng.binomial(table.n, np.clip(share, 0, 1)))

    def even(settings, total, index):
        return bc.design(controls, settings, seed=index).assign(n=total // settings)

    simulator, found = function, []
    if name == "adhesion":  # the master equation is slow, so its values are emulated once
        runs = bc.design(controls | ranges, 2304)
        runs["y"] = chance(*np.hsplit(runs.to_numpy(), [2]))
        first = observed(even(PILOT_SETTINGS, pilot, 0), np.random.default_rng(0))
        simulator = fit(first, runs, deterministic=True)
    for index in range(replicates):
        rng = np.random.default_rng([seed, index])
        theta = np.array([*truth.values()]) * reach ** rng.uniform(-1, 1, len(truth))
        so_far = observed(even(PILOT_SETTINGS, pilot, index), rng)
        plan, figures = fit(so_far, simulator).propose_physical(trials, progress=False), []
        for more in (plan, even(EVEN_SETTINGS, trials, index + 1)):
            after = fit(pd.concat([so_far, observed(more, rng)]), simulator)
            estimate, (lower, upper) = (
                np.array([*after.estimate.values()]),
                after.interval().T.values,
            )
            figures += [
                np.log(estimate / theta),
                estimate - theta,
                (lower < theta) & (theta < upper),
            ]
        found.append([*figures, [sd["proposed"] for sd in plan.attrs["sd"].values()]])
    error, plain, covered, even_error, _, _, expected = np.sqrt(np.mean(np.square(found), axis=0))
    return {
        "problem": name,
        "method": method,
        "error over the even design's": f"{np.exp(np.log(error / even_error).mean()):.2f}",
        "95% cover": f"{np.mean(covered**2):.0%}",
        "expected SD over realised error": ", ".join(f"{r:.2f}" for r in expected / plain),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    replicates, seed = (*map(int, sys.argv[1:3]), *(REPLICATES, SEED)[len(sys.argv) - 1 :])
    rows = []
    for name in sys.argv[3:] or PROBLEMS:
        for method in ("likelihood", "bayes"):
            rows.append(row(name, method, replicates, seed))
            print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(rows))
