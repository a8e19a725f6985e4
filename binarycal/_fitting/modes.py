"""Separate modes among posterior draws, and the point estimate that respects them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Draws = Float[np.ndarray, "draws parameters"]
Point = Float[Any, " parameters"]

CLUSTERED = 512
LEAST_MASS = 0.05
DEPTH = 2.5  # a valley must fall this far in log density below the lower of its two peaks


class Mode(NamedTuple):
    mass: float
    draws: Draws
    log_density: Float[np.ndarray, " draws"]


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


def point_estimate(modes: list[Mode], centre: Point | None) -> Point:
    """The `centre` of a single mode, or else the heaviest mode's likely draw nearest to the mean.

    That draw has the least expected squared error among those that are likely.
    """
    if len(modes) == 1 and centre is not None:
        return np.asarray(centre, float)
    mean = np.vstack([mode.draws for mode in modes]).mean(axis=0)
    _, draws, log_density = modes[0]
    likely = draws[log_density >= min(np.median(log_density), log_density.max() - 1)]
    return likely[np.sum(((likely - mean) / (draws.std(axis=0) + 1e-12)) ** 2, axis=1).argmin()]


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
