"""Whole calibrations that need no files."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from binarycal._api.calibrate import calibrate
from binarycal._api.calibration import Calibration
from binarycal._campaign.design import design
from binarycal._examples import adhesion
from binarycal._fitting.record import parts
from binarycal._limits import check_seed
from binarycal._runtime.compiling import compiled, key_from
from binarycal._studies.problems import PROBLEMS, Posed, draw_replicate
from binarycal._text import check_choice

# The putting example sets real professional putts against a simulator that says only holed or
# missed. The table is from D. Berry, Statistics: A Bayesian Perspective (1996).
TABLE = Path(__file__).with_name("putting_1996.csv")
CONTROLS = {"distance": (2.0, 20.0)}  # feet
PARAMETERS = {"sigma": (0.5, 4.0)}  # degrees
CLEARANCE = (2.125 - 0.84) / 12  # the cup's radius less the ball's, in feet

_Arguments = dict[str, Any]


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
    check_choice("example", name, tuple(_EXAMPLES))
    note, make = _EXAMPLES[name]
    tables = make(check_seed(seed)) | options
    fit = calibrate(**tables, seed=seed)
    fitted, record = parts(fit)
    sources = tables["physical"], tables["simulated"]
    return Calibration(fitted, replace(record, note=note), sources)


def _putting(seed: int) -> _Arguments:
    return {
        "physical": TABLE,
        "simulated": simulated_putts(seed),
        "outcome": "holed",
        "trials": "tries",
        "controls": CONTROLS,
        "parameters": PARAMETERS,
    }


def simulated_putts(seed: int) -> pd.DataFrame:
    """The model of Gelman and Nolan (2002).

    The aim is off by a normal angle, and the putt drops if the whole ball passes over the cup.
    """
    runs, tries = design(CONTROLS | PARAMETERS, 512, seed=seed), 1000
    distance, sigma = np.repeat(runs.to_numpy(), tries, axis=0).T
    angle = np.random.default_rng([seed, 1]).normal(0, np.radians(sigma))
    holed = np.abs(angle) < np.arcsin(CLEARANCE / distance)
    return runs.assign(tries=tries, holed=holed.reshape(-1, tries).sum(axis=1))


def _adhesion(seed: int) -> _Arguments:
    """The paper's sizes, but for its 120 settings, for which no orthogonal array is built."""
    assay, seeds = adhesion.Assay(), np.random.SeedSequence(seed).generate_state(4).tolist()
    low, high = np.transpose([*adhesion.CONTROLS.values()])
    x = np.random.default_rng(seeds[0]).uniform(low, high, (272, 2))
    physical = pd.DataFrame(x, columns=list(adhesion.CONTROLS)).assign(**adhesion.PAPER_ESTIMATE)
    ranges = {**adhesion.CONTROLS, **adhesion.PARAMETERS}
    plan = design(ranges, 121, kind="oa-lhs", replicates=10, seed=seeds[1])
    return {
        "physical": assay.simulate(physical, seeds[2]),
        "simulated": assay.simulate(plan, seeds[3]),
        "outcome": "adhesion",
        "controls": adhesion.CONTROLS,
        "parameters": adhesion.PARAMETERS,
    }


def problem_tables(
    name: str, physical: int, simulated: int, seed: int
) -> tuple[_Arguments, np.ndarray]:
    """One data set from a built-in problem, and its θ*."""
    problem = PROBLEMS[name]
    posed = Posed(problem)
    controls, parameters = posed.controls, posed.parameters
    drawn = compiled(draw_replicate)(posed, key_from(seed), physical, simulated, "uniform")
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


_EXAMPLES: dict[str, tuple[str, Callable[[int], _Arguments]]] = {
    "putting": (
        "Real golf putts (Berry 1996) against simulated ones, whose aim is off by a normal angle "
        "with an SD of sigma degrees. The distance to the hole is in feet.",
        _putting,
    ),
    "adhesion": (
        "The physical data are simulated, at the paper's estimate: they are not laboratory data. "
        "Two cells touch for Tc seconds, after a wait of Tw, and may adhere. Bonds form at the "
        "rate kf, and break at kr; they upregulate their cluster at kc, and then break at krp.",
        _adhesion,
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
