"""Which adhesion rates the data determine, from the paper's size up. All data are simulated.

python benchmarks/adhesion.py
"""

import sys
import warnings

from common import markdown

import binarycal as bc
from binarycal._examples.adhesion import CONTROLS, PAPER_ESTIMATE, PARAMETERS

ASSAY = bc.Assay()
NAMES = {"outcome": "adhesion", "controls": CONTROLS, "parameters": PARAMETERS}


def physical(size: int, repeats: int) -> object:
    settings = bc.design(CONTROLS, size, replicates=repeats, seed=1)
    return ASSAY.simulate(settings.assign(**PAPER_ESTIMATE), seed=2)


def row(label: str, fit: bc.Calibration) -> dict[str, object]:
    cells = {}
    for name, found in fit.to_dict()["parameters"].items():
        ends = f"{found['lower']:.2g} to {found['upper']:.2g}"
        cells[f"{name} = {PAPER_ESTIMATE[name]:g}"] = ends + " (not determined)" * (
            not found["determined"]
        )
    print(label, cells, [w["code"] for w in fit.warnings], file=sys.stderr, flush=True)
    return {"physical trials, runs": label, **cells}


def with_master_equation(repeats: int) -> dict[str, object]:
    data = physical(64, repeats)
    fit = bc.calibrate(data, ASSAY.probability, **NAMES, measure="observed")
    return row(f"{64 * repeats:,}, master equation", fit)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    rows = [row("272, 1,210", bc.example("adhesion"))]
    plan = bc.design(CONTROLS | PARAMETERS, 2**17, seed=3)
    runs = ASSAY.simulate(plan, seed=4)
    rows.append(row(f"25,600, {len(runs):,}", bc.calibrate(physical(256, 100), runs, **NAMES)))
    rows.append(with_master_equation(15_625))
    print(markdown(rows))
