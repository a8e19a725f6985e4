"""The L2 distance along one parameter, minimised over the others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.predictions import distances
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Thetas
from binarycal._inference.expansion import Objective
from binarycal._inference.local_search import local_minima, within
from binarycal._inference.loss import Loss
from binarycal._inference.points import sobol_points
from binarycal._inference.simulators import Simulator
from binarycal._runtime.compiling import compiled, in_blocks

SCREENED, STARTS = 64, 3  # for each value of the parameter
BLOCK = 8  # values in one call


def least_distances(
    fitted: Fitted, index: int, grid: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """`grid` is on the unit cube."""
    dim = len(fitted.estimate)
    if dim == 1:
        return distances(fitted, grid[:, None])
    least = functools.partial(
        compiled(_least),
        distance=fitted.losses().distance,
        simulator=fitted.simulator.on_cube(),
        domain=fitted.domain(),
        others=fitted.admitted(np.vstack([fitted.best, sobol_points(SCREENED, dim)])),
        pinned=np.arange(dim) == index,
    )
    squares = in_blocks(least, BLOCK, grid)
    return fitted.unit * np.sqrt(np.where(np.isfinite(squares), squares, np.nan))


def _least(
    grid: Float[Array, " grid"],
    distance: Loss,
    simulator: Simulator,
    domain: Domain,
    others: Thetas,
    pinned: Bool[Array, " parameters"],
) -> Float[Array, " grid"]:
    objective = within(domain, Objective.of(distance, simulator), possible=others[0])
    points = jnp.where(pinned, grid[:, None, None], others)
    values, lowest = jax.lax.top_k(-jax.vmap(jax.vmap(objective))(points), STARTS)
    starts = jnp.take_along_axis(points, lowest[..., None], axis=1).reshape(-1, domain.dim)
    ends = local_minima(objective, domain, starts, -values.ravel(), pinned)
    return ends.value.reshape(len(grid), STARTS).min(axis=1)
