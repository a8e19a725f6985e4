"""Do values of the parameters lie in a part of their space where no run was made?"""

import numpy as np
from jaxtyping import Bool, Float

from binarycal._latent.data import scattered

Points = Float[np.ndarray, "points parameters"]

MOST_RUNS = 2048  # distinct values that are looked at
# A region counts as empty if an even design would have had this many runs in it, and it is this
# share of the space. Chance leaves none so large.
EXPECTED_RUNS, LEAST_VOLUME = 16, 0.02


def share_beyond(points: Points, runs: Points, probes: Points) -> float:
    """The share of `points` in an empty ball, or beyond the runs' hull in an empty half-space.

    `probes` are spread over all that is possible, and measure volumes.
    """
    from scipy.optimize import nnls
    from scipy.spatial import KDTree

    runs = np.unique(runs[np.argsort(scattered(len(runs)))[: 64 * MOST_RUNS]], axis=0)
    runs = runs[np.argsort(scattered(len(runs)))[:MOST_RUNS]]
    needed = int(len(probes) * max(EXPECTED_RUNS / len(runs), LEAST_VOLUME))
    if needed > len(probes) / 2:
        return 0.0
    tree = KDTree(runs)

    def in_empty_ball(centres: Points) -> Bool[np.ndarray, " points"]:
        squares = (
            np.sum(centres**2, axis=1)[:, None] - 2 * centres @ probes.T + np.sum(probes**2, axis=1)
        )
        return np.sum(squares < tree.query(centres)[0][:, None] ** 2 - 1e-12, axis=1) > needed

    if not in_empty_ball(np.vstack([probes[:128], points])).any():
        return 0.0
    beyond = in_empty_ball(points)
    corners = np.vstack([runs.T, np.full(len(runs), 100.0)])  # the last row makes weights sum to 1
    for index in np.flatnonzero(~beyond):
        nearest = nnls(corners, np.append(points[index], 100.0), maxiter=10**5)[0] @ runs
        if np.linalg.norm(outward := points[index] - nearest) > 1e-3:
            beyond[index] = np.sum(probes @ outward > (runs @ outward).max()) > max(
                needed, 0.05 * len(probes)
            )
    return float(beyond.mean())
