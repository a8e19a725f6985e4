"""RMSE and coverage of the default method, beside the paper's and a guess at the centre.

    python benchmarks/accuracy.py [ROW ...]

Finished chunks are kept under out/accuracy; delete that folder after changing the method.
"""

import sys

import numpy as np
import pandas as pd
from common import OUT, markdown, pool
from scipy.optimize import minimize_scalar

import binarycal as bc

SEED = 2026  # the defaults were chosen on other seeds

# name: (problem, size, measure, replicates)
ROWS = {
    "1": ("example1", (50, 400), "uniform", 400),
    "2": ("example1", (100, 900), "uniform", 300),
    "3": ("example1-moving", (50, 400), "uniform", 400),
    "4": ("example2", (150, 500), "uniform", 100),
    "5": ("example2", (250, 1500), "uniform", 100),
    "6": ("example2-moving", (250, 1500), "uniform", 100),
    "7": ("imperfect", (2000, 20000), "uniform", 60),
    "8": ("imperfect", (2000, 20000), "observed", 60),
    "9": ("steep", (250, 1500), "uniform", 100),
    "10": ("rare", (2000, 2000), "uniform", 100),
    "11": ("inert", (250, 1500), "uniform", 60),
    "12": ("counts", (100, 900), "uniform", 200),
    "13": ("counts", (500, 4000), "uniform", 100),
}
PAPER_REPLICATES = {"1": 200, "2": 200, "4": 100, "5": 100}  # of the rows that the paper has


def asymptotic_sd(measure: str, physical: int, simulated: int) -> float:
    """For "imperfect", from both samples, as if every run were made at θ*: no emulator beats it."""
    even = (np.arange(100_000) + 0.5) / 100_000
    age, design = 0.05 + 0.95 * even, 3 * np.exp(-3 * even) / -np.expm1(-3)
    weight = design if measure == "observed" else np.ones_like(even)
    eta = -0.75 * np.expm1(-4 * age)
    rate = minimize_scalar(lambda r: np.mean(weight * (eta + np.expm1(-r * age)) ** 2), (1, 3)).x
    p, slope = -np.expm1(-rate * age), age * np.exp(-rate * age)
    curvature = np.mean(weight * (slope**2 + (eta - p) * age * slope))
    noise = eta * (1 - eta) / design / physical + p * (1 - p) / simulated
    return np.sqrt(np.mean((weight * slope) ** 2 * noise)) / curvature


def measured(row: pd.Series, name: str, form: str) -> str:
    error = row[f"{name}_se"]
    return f"{row[name]:{form}}" + (f" ± {error:{form}}" if error > 1e-9 else "")


def lines_of(name: str) -> list[dict[str, object]]:
    problem, size, measure, replicates = ROWS[name]

    def summary(method: str, replicates: int) -> pd.DataFrame:
        options = {"measure": measure, "seed": SEED, "chunk": 20, "progress": False}
        path = OUT / "accuracy" / f"{name}-{method}"
        study = bc.study(
            problem, [size], methods=[method], replicates=replicates, checkpoint=path, **options
        )
        return study.summary()

    label = f"{problem} {size}" + (f", {measure}" if problem == "imperfect" else "")
    paper = summary("paper", PAPER_REPLICATES[name]) if name in PAPER_REPLICATES else None
    centre, lines = summary("centre", replicates), []
    for index, ours in summary("bayes", replicates).iterrows():
        theirs = None if paper is None else paper.iloc[index]
        lines.append(
            {
                "problem": "" if index else label,
                "replicates (failed)": "" if index else f"{replicates} ({ours.failed})",
                "parameter": ours.parameter,
                "RMSE": measured(ours, "rmse", ".3f"),
                "coverage": measured(ours, "coverage", ".1%"),
                "width": f"{ours.width:.2f}",
                "centre's RMSE": f"{centre.rmse.iloc[index]:.3f}",
                "`paper`'s RMSE": "" if theirs is None else measured(theirs, "rmse", ".3f"),
                "`paper`'s coverage": "" if theirs is None else measured(theirs, "coverage", ".0%"),
            }
        )
        print(name, *lines[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    if problem == "imperfect":
        print(f"Asymptotic SD, {measure}: {asymptotic_sd(measure, *size):.4f}", flush=True)
    return lines


def main(names: list[str]) -> None:
    with pool() as executor:
        print(markdown([line for lines in executor.map(lines_of, names) for line in lines]))


if __name__ == "__main__":
    main(sys.argv[1:] or list(ROWS))
