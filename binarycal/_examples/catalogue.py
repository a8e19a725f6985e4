"""Whole calibrations that need no files."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from binarycal._api.calibrate import calibrate
from binarycal._api.calibration import Calibration
from binarycal._campaign.design import design
from binarycal._examples import adhesion, putting
from binarycal._limits import check_seed
from binarycal._runtime.compiling import compiled, key_from
from binarycal._studies.posed import Posed
from binarycal._studies.problems import PROBLEMS
from binarycal._studies.replicates import draw_replicate
from binarycal._text import check_choice
from binarycal._verdicts.result import parts

Arguments = dict[str, Any]

_draw = compiled(draw_replicate)


def example(name: str, *, seed: int = 0, **options: Any) -> Calibration:
    """Run a built-in calibration.

    Args:
        name: "putting", "adhesion", "example1" or "example2".
        seed: draws the simulated data, and seeds the fit.
        options: any other arguments of `calibrate`.

    Returns:
        A `Calibration`, with a note on where its data come from.

    Examples:
        >>> round(bc.example("putting").estimate["sigma"], 1)
        1.4
    """
    check_choice("example", name, tuple(EXAMPLES))
    note, make = EXAMPLES[name]
    tables = make(check_seed(seed)) | options
    fit = calibrate(**tables, seed=seed)
    fitted, record = parts(fit)
    return Calibration(
        fitted, replace(record, note=note), (tables["physical"], tables["simulated"])
    )


def _putting(seed: int) -> Arguments:
    return {
        "physical": putting.TABLE,
        "simulated": putting.simulated_putts(seed),
        "outcome": "holed",
        "trials": "tries",
        "controls": putting.CONTROLS,
        "parameters": putting.PARAMETERS,
    }


def adhesion_tables(seed: int, points: int = 272, settings: int = 121, runs: int = 10) -> Arguments:
    """The paper's sizes by default; no orthogonal array is built for its 120 settings."""
    assay, seeds = adhesion.Assay(), np.random.SeedSequence(seed).generate_state(4).tolist()
    low, high = np.transpose([*adhesion.CONTROLS.values()])
    x = np.random.default_rng(seeds[0]).uniform(low, high, (points, 2))
    physical = pd.DataFrame(x, columns=list(adhesion.CONTROLS)).assign(**adhesion.PAPER_ESTIMATE)
    ranges = {**adhesion.CONTROLS, **adhesion.PARAMETERS}
    plan = design(ranges, settings, kind="oa-lhs", replicates=runs, seed=seeds[1])
    return {
        "physical": assay.simulate(physical, seeds[2]),
        "simulated": assay.simulate(plan, seeds[3]),
        "outcome": "adhesion",
        "controls": adhesion.CONTROLS,
        "parameters": adhesion.PARAMETERS,
    }


def problem_tables(
    name: str, physical: int, simulated: int, seed: int
) -> tuple[Arguments, np.ndarray]:
    """One data set from a built-in problem, and its θ*."""
    problem = PROBLEMS[name]
    posed = Posed(problem)
    controls, parameters = posed.controls, posed.parameters
    drawn = _draw(posed, key_from(seed), physical, simulated, "uniform")
    tables = {
        role: pd.DataFrame(box.from_unit(data.inputs), columns=box.names).assign(y=data.outcomes)
        for role, data, box in (
            ("physical", drawn.physical, controls),
            ("simulated", drawn.simulated, controls + parameters),
        )
    }
    ranges = {"controls": problem.controls, "parameters": problem.parameters}
    arguments = {**tables, **ranges, "outcome": "y", "family": problem.family}
    return arguments, parameters.from_unit(drawn.truth)


EXAMPLES: dict[str, tuple[str, Callable[[int], Arguments]]] = {
    "putting": (
        "Real putts (Berry 1996) against simulated ones. Distance is in feet, sigma in degrees.",
        _putting,
    ),
    "adhesion": (
        "The physical data are simulated, at the paper's estimate: they are not laboratory data.",
        adhesion_tables,
    ),
    "example1": (
        "The paper's Example 1. All data are simulated, with theta = 0.3.",
        lambda seed: problem_tables("example1", 50, 400, seed)[0],
    ),
    "example2": (
        "The paper's Example 2. All data are simulated, with theta = (0.3, 0.5, 0.7).",
        lambda seed: problem_tables("example2", 250, 1500, seed)[0],
    ),
}
