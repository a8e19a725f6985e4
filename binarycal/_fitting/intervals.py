"""An estimate with its SD and interval, carried from the unit cube to the user's units."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._problem.box import Box

Values = Float[np.ndarray, " parameters"]

LEVEL = 0.95


class Figures(NamedTuple):
    estimate: Values
    sd: Values
    lower: Values
    upper: Values


def from_draws(
    box: Box, estimate: Values, draws: Float[np.ndarray, "draws parameters"], level: float = LEVEL
) -> Figures:
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = box.from_unit(draws).std(axis=0, ddof=1)
    return Figures(box.from_unit(estimate), sd, *box.from_unit(ends))


def from_normal(
    box: Box,
    estimate: Values,
    covariance: Float[np.ndarray, "parameters parameters"],
    level: float = LEVEL,
) -> Figures:
    """Normal on each parameter's modelled scale, and cut off at its range."""
    sd = np.sqrt(np.diag(covariance))
    half = NormalDist().inv_cdf((1 + level) / 2) * sd
    centre, lower, upper = box.from_unit(np.array([estimate, estimate - half, estimate + half]))
    return Figures(centre, box.slope(estimate) * sd, lower, upper)
