"""The L2 distance along one parameter, minimised over the others."""

from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import on_host
from binarycal._fitting.predictions import distances
from binarycal._inference.minimise import descend, guarded
from binarycal._inference.points import sobol_points

SCREENED, STARTS = 64, 3  # for each value of the parameter


def least_distances(
    fitted: Fitted, index: int, grid: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """`grid` is on the unit cube."""
    dim = len(fitted.estimate)
    if dim == 1:
        return distances(fitted, grid[:, None])
    backend = fitted.backend
    pinned = np.arange(dim) == index
    points = np.where(
        pinned,
        grid[:, None, None],
        backend.admitted(np.vstack([fitted.best, sobol_points(SCREENED, dim)])),
    )
    with on_host():
        squared = guarded(np, fitted.distance().squared)
        lowest = np.argsort(squared(points.reshape(-1, dim)).reshape(len(grid), -1))[:, :STARTS]
        starts: Any = np.take_along_axis(points, lowest[..., None], axis=1).reshape(-1, dim)
        values = backend.refined(squared, descend(backend, squared, starts, pinned), pinned)[1]
    least = values.reshape(len(grid), STARTS).min(axis=1)
    return fitted.unit * np.sqrt(np.where(np.isfinite(least), least, np.nan))
