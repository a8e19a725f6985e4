"""How often the band for reality holds nature, among the data and beyond them. All is simulated.

    python benchmarks/reality.py [ROW ...] [--replicates N] [--seed N]

The simulators, designs and misfits are the scoreboard's. The data fill the first two thirds of the
first control's range, so the last third lies up to half their span beyond them. The rows were fixed
before any tuning, and those marked `held_out` played no part in it.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import realistic
import scoreboard_rows as problems
from common import markdown, pool
from scipy.stats import qmc
from scoreboard_rows import Row, failures, hill, infection, putts, rate, steep_hill

import binarycal as bc

SEED = 2026  # the method was chosen on other seeds
SEEN, POINTS, NEW_TRIALS = 2 / 3, 64, 50
TANKS = 0.05  # the correlation within a tank

# Each with how its trials are made.
ROWS = [
    (Row(hill, 2, "12 × 200"), "trials"),
    (Row(steep_hill, 2, "6 × 100"), "trials"),
    (Row(infection, 1, "lopsided 200 × 1"), "trials"),
    (Row(putts, 1, "putts", held_out=True), "trials"),
    (Row(realistic.threshold, 3, "64 × 100", held_out=True), "trials"),
    (Row(rate, 1, "12 × 200", runs=400, each=50), "trials"),
    (Row(hill, 2, "6 × 100", runs=400, each=50, held_out=True), "trials"),
    (Row(rate, 1, "44 × 100"), "tanks"),
    (Row(hill, 2, "12 × 200", "ceiling"), "trials"),
    (Row(hill, 2, "8 × 500", "background"), "trials"),
    (Row(hill, 2, "6 × 20", "wave 0.7", held_out=True), "trials"),
    (Row(infection, 1, "lopsided 40 × 50", "wave 0.25"), "trials"),
    (Row(putts, 1, "putts", "wave 0.25", held_out=True), "trials"),
    (Row(failures, 2, "23 × 6", "wave 0.7"), "trials"),
    (Row(realistic.choice, 4, "64 × 100", "wave 0.25"), "trials"),
    (Row(rate, 1, "12 × 200", "ceiling", runs=400, each=50), "trials"),
    (Row(infection, 1, "12 × 200", "wave 0.7"), "counts"),
    (Row(rate, 1, "44 × 100", "background", held_out=True), "tanks"),
]


def outcomes(rng: np.random.Generator, kind: str, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
    if kind == "tanks":
        p = rng.beta(p * (1 / TANKS - 1) + 1e-9, (1 - p) * (1 / TANKS - 1) + 1e-9)
    return rng.poisson(trials * p) if kind == "counts" else rng.binomial(trials, p)


def fits(number: int, seed: int, replicates: int) -> Iterator[tuple]:
    """Each fit, with points across the whole range, nature's values there, and a generator."""
    (row, kind), columns = ROWS[number], lambda x: {f"x{i}": c for i, c in enumerate(x.T)}
    x, trials = problems.DESIGNS[row.design]
    x = x * np.append(SEEN, np.ones(x.shape[1] - 1))
    points, misfit = qmc.Sobol(x.shape[1], rng=0).random(POINTS), problems.MISFITS[row.misfit]
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    for replicate in range(replicates):
        rng = np.random.default_rng([seed, number, replicate])
        # A curve that rises only beyond the data would make the task trivial among them.
        own, phase = rng.uniform(0.1, 0.7, row.parameters), rng.random()
        nature = problems.chance(row, both := np.vstack([x, points]), own)
        nature = misfit(both, nature, phase) if misfit else nature
        fit = bc.calibrate(
            columns(x) | {"n": trials, "y": outcomes(rng, kind, trials, nature[: len(x)])},
            problems.runs(row, rng) if row.runs else row.simulator,
            outcome="y",
            trials="n",
            controls={name: (c.min(), c.max()) for name, c in columns(x).items()},
            parameters={f"t{i}": (0, 1) for i in range(row.parameters)},
            family="poisson" if kind == "counts" else "binomial",
            seed=replicate,
            progress=False,
        )
        yield fit, pd.DataFrame(columns(points)), nature[len(x) :], rng


def measured(number: int, seed: int, replicates: int) -> dict[str, object]:
    (row, kind), lines, tests = ROWS[number], [], []
    size = 100 if kind == "tanks" else NEW_TRIALS  # a new tank is as large as the old ones
    for fit, points, nature, rng in fits(number, seed, replicates):
        real = fit.predict(points, curve="reality", trials=size, progress=False)
        bands = real.join(fit.predict(points, progress=False))
        line = {"beyond": points.x0 > SEEN}
        truths = dict.fromkeys(("reality", "simulator", "physical"), nature)
        for name, truth in (truths | {"count": outcomes(rng, kind, size, nature)}).items():
            lower, upper = bands[f"{name}_lower"], bands[f"{name}_upper"]
            line |= {name: (lower <= truth) & (truth <= upper), f"{name} width": upper - lower}
        lines.append(pd.DataFrame(line))
        tests.append(fit.to_dict()["diagnostics"]["misfit_p_value"])
    (_, among), (_, beyond) = pd.concat(lines).groupby("beyond").mean().iterrows()
    name = problems.label(row).replace(" uniform,", "") + f", {kind}" * (kind != "trials")
    found: dict[str, object] = {"problem": name + " †" * row.held_out}
    for place, mean in (("among", among), ("beyond", beyond)):
        found |= {
            f"{place}: cover": f"{mean.reality:.0%}",
            f"{place}: width": f"{mean['reality width'] / mean['physical width']:.2f}",
            f"{place}: simulator's cover": f"{mean.simulator:.0%}",
        }
    p = np.array(tests)
    return found | {
        "count": f"{among['count']:.0%}, {beyond['count']:.0%}",
        "p > 0.5": f"{np.mean(p > 0.5):.0%}",
        "p < 0.05": f"{np.mean(p < 0.05):.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=range(len(ROWS)))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=SEED)
    given, lines = parser.parse_args(), []
    with pool() as executor:
        tasks = [executor.submit(measured, row, given.seed, given.replicates) for row in given.rows]
        for task in tasks:
            lines.append(task.result())
            print(*lines[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    print(markdown(lines))


if __name__ == "__main__":
    main()
