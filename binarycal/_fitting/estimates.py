"""From the engine's solution to the estimate that is reported, in a calibration or a study."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._fitting.intervals import Figures, from_draws, from_normal
from binarycal._fitting.modes import Mode, find_modes, point_estimate
from binarycal._inference.solutions import PaperSolution, Solution
from binarycal._problem.box import Box
from binarycal._problem.constraint import Constraint


class Estimates(NamedTuple):
    """On the unit cube. A draw of a whole number lies anywhere in its cell."""

    estimate: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty if there is no posterior
    log_density: Float[np.ndarray, "chains draws"]

    @classmethod
    def without_draws(
        cls, estimate: np.ndarray, covariance: np.ndarray | float = np.nan
    ) -> "Estimates":
        dim = len(estimate)
        square = np.full((dim, dim), covariance, float)
        return cls(np.asarray(estimate, float), square, np.empty((0, 0, dim)), np.empty((0, 0)))

    def figures(self, box: Box, level: float) -> Figures:
        if self.draws.size:
            return from_draws(box, self.estimate, self.draws.reshape(-1, len(box)), level)
        return from_normal(box, self.estimate, self.covariance, level)


def estimates_from(
    solution: Solution, box: Box, constraint: Constraint | None
) -> tuple[Estimates, list[Mode]]:
    if isinstance(solution, PaperSolution):
        return Estimates.without_draws(*map(np.asarray, (solution.best, solution.covariance))), []
    if not solution.samples.finished:
        return Estimates.without_draws(np.full(len(box), np.nan)), []
    draws, log_density = (np.asarray(part, float) for part in solution.samples[:2])
    flat = draws.reshape(-1, len(box))
    modes = find_modes(flat, log_density.ravel())
    whole = len(box) > 1 and box.steps.any()  # rounding could leave a ridge
    estimate = box.snapped(point_estimate(modes, None if whole else solution.summary.estimate))
    if constraint and not constraint(estimate[None])[0]:
        estimate = flat[np.argmin(np.sum((flat - estimate) ** 2, axis=1))]
    covariance = np.atleast_2d(np.cov(box.snapped(flat).T))
    return Estimates(estimate, covariance, draws, log_density), modes
