"""How well derive, crossing, compare and check do their jobs. All data are simulated.

    python benchmarks/answers.py [--replicates N] [--seed N] [PART ...]

The parts are `coverage`, `survey`, `comparison` and `check`.
The assay has 8 doses of 60 animals. Each replicate of `coverage` draws its own LD50 and slope.
An emulator is made from 512 settings of 10 runs. `survey` has 44 ages of 100 people, and a curve
that starts steeply. `check` is timed, so leave the machine idle.
"""

import argparse
import itertools
import sys
import time
import warnings

import jax.numpy as jnp
import numpy as np
from common import markdown, pool
from scipy import optimize, stats

import binarycal as bc
from binarycal._examples.catalogue import problem_tables

DOSES, ANIMALS = np.geomspace(0.25, 16, 8), 60
CONTROLS = {"dose": (0.25, 16, "log")}
PARAMETERS = {"ld50": (0.7, 5, "log"), "slope": (0.8, 5, "log")}
LD90 = "ld50 * 9 ** (1 / slope)"


def hill(dose, ld50, slope, xp=np):
    return 1 / (1 + xp.exp(-slope * xp.log(dose / ld50)))


def late(dose, ld50, slope, xp=np):
    """Weibull's curve, which has a long lower tail."""
    return -xp.expm1(-np.log(2) * (dose / ld50) ** (0.7 * slope))


def early(dose, ld50, slope, xp=np):
    """Its mirror image. For a symmetric truth in the middle of the doses, it is just as good."""
    return xp.exp(-np.log(2) * (dose / ld50) ** (-0.7 * slope))


def fixed_slope(dose, ld50, slope, xp=np):
    return hill(dose, ld50, 2.0, xp)


def as_function(curve):
    return lambda x, theta: curve(x[0], theta[0], theta[1], jnp)


FUNCTIONS = {curve: as_function(curve) for curve in (hill, late, early, fixed_slope)}
# The truth, the two rivals, the animals at a dose, and whether the rivals are equally good.
CONTESTS = {
    "both wrong, equally": (hill, late, early, 60, True),
    "both wrong, equally, 600 a dose": (hill, late, early, 600, True),
    "both right, one with a spare parameter": (hill, fixed_slope, hill, 60, True),
    "the same simulator twice": (hill, hill, hill, 60, True),
    "Weibull against its mirror image": (late, late, early, 60, False),
    "Weibull against Hill, 600 a dose": (late, late, hill, 600, False),
}


def assay(rng, shares, animals):
    return {"dose": DOSES, "n": np.full(len(DOSES), animals), "dead": rng.binomial(animals, shares)}


def calibrated(rng, table, curve, emulated):
    seed, simulator, ranges = int(rng.integers(2**31)), FUNCTIONS[curve], PARAMETERS
    if emulated:
        runs = bc.design(CONTROLS | PARAMETERS, 512, seed=seed)
        simulator = runs.assign(n=10, dead=rng.binomial(10, curve(*runs.to_numpy().T)))
    if curve is fixed_slope:
        ranges = PARAMETERS | {"slope": 2.0}
    warnings.simplefilter("ignore")
    names = {"outcome": "dead", "trials": "n", "controls": CONTROLS, "parameters": ranges}
    return bc.calibrate(table, simulator, **names, seed=seed, progress=False)


def covers(task):
    emulated, seed, index = task
    rng = np.random.default_rng([seed, 0, index])
    ld50, slope = np.exp(rng.uniform(np.log([1.2, 1.6]), np.log([2.5, 3.2])))
    fit = calibrated(rng, assay(rng, hill(DOSES, ld50, slope), ANIMALS), hill, emulated)
    found = np.vstack([fit.derive(LD90), fit.crossing("dose", [0.1, 0.5, 0.9])])
    truths = ld50 * np.array([9, 1 / 9, 1, 9]) ** (1 / slope)
    # An end that is missing lies beyond the range.
    lower, upper = np.where(np.isnan(found[:, 2:]), CONTROLS["dose"][:2], found[:, 2:]).T
    return (lower <= truths) & (truths <= upper), upper / lower


def covers_survey(task):
    scale, repeats, seed, index = task
    rng = np.random.default_rng([seed, 3, index])
    rate, ages = np.exp(rng.uniform(*np.log([0.06, 0.2]))), np.arange(44) + 1.5
    controls, parameters = {"age": (1.5, 44.5, *scale)}, {"rate": (0.02, 0.5, "log")}
    table = {"age": ages, "n": np.full(44, 100), "y": rng.binomial(100, -np.expm1(-rate * ages))}
    runs = bc.design(controls | parameters, 512, seed=int(rng.integers(2**31)))
    runs = runs.assign(n=repeats, y=rng.binomial(repeats, -np.expm1(-runs.rate * runs.age)))
    warnings.simplefilter("ignore")
    names = {"outcome": "y", "trials": "n", "controls": controls, "parameters": parameters}
    fit = bc.calibrate(table, runs, **names, progress=False)
    found = np.vstack([fit.derive("rate"), fit.crossing("age", [0.5, 0.9])])
    truths = np.array([rate, np.log(2) / rate, np.log(10) / rate])
    lower, upper = np.where(np.isnan(found[:, 2:]), controls["age"][:2], found[:, 2:]).T
    is_warned = any(warning["code"] == "emulator_limited" for warning in fit.warnings)
    return *((lower <= truths) & (truths <= upper)), is_warned


def aic(table, curve):
    """From the exact formula, by maximum likelihood."""

    def deviance(logs):
        shares = curve(DOSES, *np.exp(logs)).clip(1e-12, 1 - 1e-12)
        return -2 * stats.binom.logpmf(table["dead"], table["n"], shares).sum()

    least = optimize.minimize(deviance, np.log([2, 2]), method="Nelder-Mead").fun
    return least + 2 * (1 if curve is fixed_slope else 2)


def contest(task):
    name, emulated, seed, index = task
    truth, *curves, animals, _ = CONTESTS[name]
    rng = np.random.default_rng([seed, 1, list(CONTESTS).index(name), index])
    table = assay(rng, truth(DOSES, 2.0, 2.0), animals)
    fits = {i: calibrated(rng, table, curve, emulated) for i, curve in enumerate(curves)}
    ranking, gap = bc.compare(fits), aic(table, curves[1]) - aic(table, curves[0])
    return ranking.index[0] == 0, *ranking.ruled_out.sort_index(), gap > 0, gap < -2, gap > 2


def percent(hits):
    share = np.mean(hits)
    return f"{share:.1%} ± {np.sqrt(share * (1 - share) / len(hits)):.1%}"


def coverage(executor, replicates, seed):
    names = "derive, LD90", "crossing, LD10", "crossing, LD50", "crossing, LD90"
    for emulated in (False, True):
        tasks = [(emulated, seed, index) for index in range(replicates)]
        hits, ratios = np.transpose([*executor.map(covers, tasks, chunksize=5)], (1, 2, 0))
        for name, hit, ratio in zip(names, hits, ratios, strict=True):
            yield {
                "simulator": "emulated" if emulated else "exact",
                "answer": name,
                "coverage": percent(hit),
                "upper / lower, median": f"{np.median(ratio):.2f}",
            }


def survey(executor, replicates, seed):
    columns = "rate", "age at 50%", "age at 90%", "emulator_limited"
    for scale, repeats in itertools.product([(), ("log",)], [8, 128]):
        tasks = [(scale, repeats, seed, index) for index in range(replicates)]
        found = np.transpose([*executor.map(covers_survey, tasks, chunksize=5)])
        row = {"age": "log" if scale else "linear", "runs": f"{512 * repeats:,}"}
        yield row | dict(zip(columns, map(percent, found), strict=True))


def comparison(executor, replicates, seed):
    """For equals, either may be ruled out: a false alarm. Otherwise the worse one: the power."""
    for (name, (*_, equal)), emulated in itertools.product(CONTESTS.items(), (False, True)):
        tasks = [(name, emulated, seed, index) for index in range(replicates)]
        found = np.transpose([*executor.map(contest, tasks, chunksize=5)])
        first, out_first, out_second, aic_first, aic_out_first, aic_out_second = found
        yield {
            "rivals": name,
            "simulator": "emulated" if emulated else "exact",
            "rate of": "false alarms" if equal else "power",
            "ruled out": percent(out_second | (out_first & equal)),
            "AIC differs by over 2": percent(aic_out_second | (aic_out_first & equal)),
            "better one first": "" if equal else percent(first),
            "better one first by AIC": "" if equal else percent(aic_first),
        }


def check(replicates, seed):
    """On the paper's Example 1 at (50, 400)."""
    warnings.simplefilter("ignore")
    for method in ("bayes", "paper"):
        seconds = []
        for index in range(21):
            tables = problem_tables("example1", 50, 400, seed + index)[0]
            start = time.perf_counter()
            fit = bc.calibrate(**tables, method=method, progress=False)
            seconds.append(time.perf_counter() - start)
            if np.isfinite(fit.interval().to_numpy()).all():
                checked = fit
        checked.check(1, progress=False)  # compiles
        start = time.perf_counter()
        summary = checked.check(replicates, seed=seed, progress=False).summary()
        each, warm = (time.perf_counter() - start) / replicates, np.median(seconds[1:])
        yield {
            "method": method,
            "warm fit": f"{1000 * warm:.0f} ms",
            "a replicate": f"{1000 * each:.0f} ms",
            "200 replicates, in warm fits": f"{200 * each / warm:.0f}",
            "coverage": f"{summary.coverage[0]:.1%} ± {summary.coverage_se[0]:.1%}",
            "flagged": "yes" if summary.flagged[0] else "no",
        }


def show(rows):
    kept = []
    for row in rows:
        print(*row.values(), file=sys.stderr, flush=True)
        kept.append(row)
    print(markdown(kept), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "survey", "comparison", "check"])
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--seed", type=int, default=2026)
    given = parser.parse_args()
    with pool() as executor:
        for part in (coverage, survey, comparison):
            if part.__name__ in given.parts:
                show(part(executor, given.replicates, given.seed))
    if "check" in given.parts:
        show(check(given.replicates, given.seed))
