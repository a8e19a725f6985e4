"""From the engine's solution to the estimate that is reported, in a calibration or a study."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from binarycal._problem.constraint import Constraint
from binarycal._problem.variables import Box
from binarycal.core.engine import Solution
from binarycal.core.paper import PaperSolution

Values = Float[np.ndarray, " parameters"]
Draws = Float[np.ndarray, "draws parameters"]

LEVEL = 0.95
CLUSTERED = 512  # the most draws among which modes are looked for
LEAST_MASS = 0.05
DEPTH = 2.5  # a valley must fall this far in log density below the lower of its two peaks


class Figures(NamedTuple):
    """In the user's units."""

    estimate: Values
    sd: Values
    lower: Values
    upper: Values


class Mode(NamedTuple):
    mass: float
    draws: Draws
    log_density: Float[np.ndarray, " draws"]


class Estimates(NamedTuple):
    """On the unit cube. A draw of a whole number lies anywhere in its cell."""

    estimate: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty if there is no posterior
    log_density: Float[np.ndarray, "chains draws"]

    @classmethod
    def without_draws(cls, estimate: Values, covariance: np.ndarray | float = np.nan) -> Self:
        dim = len(estimate)
        square = np.full((dim, dim), covariance, float)
        return cls(np.asarray(estimate, float), square, np.empty((0, 0, dim)), np.empty((0, 0)))

    def figures(self, box: Box, level: float) -> Figures:
        """With no draws, it is normal on each modelled scale, and cut off at the range."""
        if self.draws.size:
            draws = self.draws.reshape(-1, len(box))
            sd, ends = sd_of(box.from_unit(draws)), interval_ends(draws, level)
        else:
            on_cube = np.sqrt(np.diag(self.covariance))
            half = NormalDist().inv_cdf((1 + level) / 2) * on_cube
            sd, ends = box.slope(self.estimate) * on_cube, self.estimate + np.array([-half, half])
        return Figures(box.from_unit(self.estimate), sd, *box.from_unit(ends))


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
    estimate = box.snapped(_point_estimate(modes, None if whole else solution.summary.estimate))
    if constraint and not constraint(estimate[None])[0]:
        estimate = flat[np.argmin(np.sum((flat - estimate) ** 2, axis=1))]
    covariance = np.atleast_2d(np.cov(box.snapped(flat).T))
    return Estimates(estimate, covariance, draws, log_density), modes


def sd_of(values: Float[np.ndarray, "draws *each"]) -> Any:
    """Also of values whose squares would overflow, or vanish."""
    unit = np.ldexp(1.0, np.frexp(abs(values).max(axis=0))[1] - 1)
    return unit * (values / unit).std(axis=0, ddof=1)


def interval_ends(draws: Draws, level: float = LEVEL) -> Float[np.ndarray, "2 parameters"]:
    """Equal tails on the cube. A tail that is denser than the interval is taken into it."""
    tail = (1 - level) / 2
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    room = tail * (upper - lower)
    return np.array([np.where(lower < room, 0.0, lower), np.where(1 - upper < room, 1.0, upper)])


def _point_estimate(modes: list[Mode], centre: Float[Any, " parameters"] | None) -> Values:
    """The `centre` of a single mode, or else the heaviest mode's likely draw nearest to the mean.

    That draw has the least expected squared error among those that are likely.
    """
    if len(modes) == 1 and centre is not None:
        return np.asarray(centre, float)
    mean = np.vstack([mode.draws for mode in modes]).mean(axis=0)
    _, draws, log_density = modes[0]
    likely = draws[log_density >= min(np.median(log_density), log_density.max() - 1)]
    return likely[np.sum(((likely - mean) / (draws.std(axis=0) + 1e-12)) ** 2, axis=1).argmin()]


def find_modes(draws: Draws, log_density: Float[np.ndarray, " draws"]) -> list[Mode]:
    """The modes that hold a twentieth of the mass or more, heaviest first."""
    from scipy.spatial import KDTree

    scaled = draws / (draws.std(axis=0) + 1e-12)
    _, distinct = np.unique(scaled, axis=0, return_index=True)
    chosen = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), CLUSTERED)).astype(int)]
    if len(chosen) < 32:
        return [Mode(1.0, draws, log_density)]
    tree = KDTree(scaled[chosen])
    # Draws fall further below their peak, and more unevenly, the more parameters there are.
    depth = DEPTH + 0.25 * (draws.shape[1] - 1)
    peaks = _persistent_peaks(tree.query(scaled[chosen], k=16)[1], log_density[chosen], depth)
    labels = peaks[tree.query(scaled)[1]]
    members = (labels == peak for peak in np.unique(peaks))
    modes = [Mode(float(inside.mean()), draws[inside], log_density[inside]) for inside in members]
    heavy = sorted((m for m in modes if m.mass >= LEAST_MASS), key=lambda mode: -mode.mass)
    return heavy if len(heavy) > 1 else [Mode(1.0, draws, log_density)]


def _persistent_peaks(
    neighbours: Int[np.ndarray, "points k"], height: Float[np.ndarray, " points"], depth: float
) -> Int[np.ndarray, " points"]:
    """Each point's peak: climb the graph of neighbours, then merge peaks over shallow passes."""
    own = np.arange(len(height))
    peak = neighbours[own, height[neighbours].argmax(axis=1)]
    while (peak != peak[peak]).any():
        peak = peak[peak]
    start, end = np.repeat(own, neighbours.shape[1]), neighbours.ravel()
    crossing = peak[start] != peak[end]
    start, end = start[crossing], end[crossing]
    passes = np.minimum(height[start], height[end])
    for edge in np.argsort(-passes):
        first, second = peak[start[edge]], peak[end[edge]]
        if first == second:
            continue
        low, high = (first, second) if height[first] < height[second] else (second, first)
        if height[low] - passes[edge] < depth:
            peak[peak == low] = high
    return peak
