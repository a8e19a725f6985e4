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
    sd = box.from_unit(draws).std(axis=0, ddof=1)
    return Figures(box.from_unit(estimate), sd, *box.from_unit(interval_ends(draws, level)))


def interval_ends(
    draws: Float[np.ndarray, "draws parameters"], level: float = LEVEL
) -> Float[np.ndarray, "2 parameters"]:
    """Equal tails on the cube. A tail that is denser than the interval is taken into it."""
    tail = (1 - level) / 2
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    room = tail * (upper - lower)
    return np.array([np.where(lower < room, 0.0, lower), np.where(1 - upper < room, 1.0, upper)])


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
