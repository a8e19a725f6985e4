"""What a fit found out about itself, and which parameters it leaves undetermined."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.modes import Mode
from binarycal._inference.solutions import Solution
from binarycal._inference.surfaces import FittedTable

# A parameter is undetermined if the data leave it this share of its prior SD.
UNDETERMINED = 0.75


@dataclass(frozen=True)
class Route:
    """How the user's function was used."""

    route: str  # "direct" or "emulated"
    reason: str | None  # for emulating it
    calls: int  # the points at which it was evaluated


class Diagnosis(NamedTuple):
    solution: Solution
    modes: list[Mode]
    priors: dict[str, str]  # as text
    prior_sd: Float[np.ndarray, " parameters"]
    physical: FittedTable
    runs: FittedTable | None
    route: Route | None
    jumps: list[str]  # the controls in which the function jumps, where the measure looks


def spread_left(fitted: Fitted, diagnosis: Diagnosis) -> Float[np.ndarray, " parameters"]:
    """Each SD as a share of the prior's, within the main mode. NaN where there is no SD."""
    if diagnosis.modes:
        return diagnosis.modes[0].draws.std(axis=0) / diagnosis.prior_sd
    return np.sqrt(np.diag(fitted.covariance)) / diagnosis.prior_sd


def undetermined(fitted: Fitted, diagnosis: Diagnosis) -> Bool[np.ndarray, " parameters"]:
    return ~(spread_left(fitted, diagnosis) < UNDETERMINED) | (not diagnosis.solution.converged)
