"""The posterior of one parameter, by the trapezoid rule on a grid that gathers at its mass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from binarycal._inference.domain import uniform
from binarycal._inference.emulator import Theta
from binarycal._inference.samples import CHAINS, Samples, Visit, first_found

OnGrid = Float[Array, " grid"]

GRID, ROUNDS = 256, 4  # each round narrows the cells about a hundredfold
RESOLVED = 0.02  # no further round is made once no cell holds more of the mass
FLATTENING = 4  # the grid follows this root of the density, so it resolves the tails too
EDGE_SHARE = 0.05  # of the grid, spent on finding where a prior's support ends


class _Grid(NamedTuple):
    points: OnGrid
    log_density: OnGrid
    undefined_at: Theta
    rounds: Int[Array, ""]


def quadrature(
    key: PRNGKeyArray, visit: Visit, known: Float[Array, " known"], draws: int
) -> Samples:
    """Evenly spaced quantiles, in random order. The grid always holds the `known` points."""
    fixed = jnp.concatenate([jnp.linspace(0, 1, GRID + 1, dtype=known.dtype), known])

    def refine(grid: _Grid) -> _Grid:
        gathered = _quantiles(grid.points, grid.log_density / FLATTENING, GRID, EDGE_SHARE)
        points = jnp.sort(jnp.concatenate([fixed, gathered]))
        found, undefined = visit(points[:, None])
        undefined = first_found(grid.undefined_at, undefined)
        return _Grid(points, found.log_start + found.log_rest, undefined, grid.rounds + 1)

    def is_coarse(grid: _Grid) -> Bool[Array, ""]:
        cells = _masses(grid.points, grid.log_density)
        resolved = jnp.isfinite(grid.log_density).all() & (cells.max() < RESOLVED * cells.sum())
        return (grid.rounds == 0) | ((grid.rounds < ROUNDS) & ~resolved)

    even = jnp.linspace(0, 1, len(fixed) + GRID, dtype=known.dtype)
    first = _Grid(even, jnp.zeros_like(even), even[:1] * jnp.nan, jnp.array(0))
    grid = jax.lax.while_loop(is_coarse, refine, first)
    theta = _quantiles(grid.points, grid.log_density, -(-draws // CHAINS) * CHAINS)
    theta = theta[jnp.argsort(uniform(key, theta.shape, theta.dtype))].reshape(CHAINS, -1)
    return Samples(
        draws=theta[..., None],
        log_density=jnp.interp(theta, grid.points, grid.log_density),
        acceptance=jnp.asarray(np.nan, theta.dtype),
        stages=jnp.array(0),
        finished=jnp.isfinite(grid.log_density.max()),
        undefined_at=grid.undefined_at,
    )


def _masses(points: OnGrid, log_density: OnGrid) -> Float[Array, " cells"]:
    height = jnp.exp(log_density - log_density.max())
    return jnp.diff(points) * (height[1:] + height[:-1])


def _quantiles(
    points: OnGrid, log_density: OnGrid, count: int, edge: float = 0.0
) -> Float[Array, " count"]:
    """A cell that straddles the edge of a prior's support gets the share `edge`."""
    cells, inside = _masses(points, log_density), jnp.isfinite(log_density)
    cells = jnp.where(inside[1:] == inside[:-1], cells, edge * cells.sum())
    mass = jnp.pad(jnp.cumsum(cells), (1, 0))
    levels = (jnp.arange(count, dtype=points.dtype) + 0.5) / count
    return jnp.where(mass[-1] > 0, jnp.interp(levels, mass / mass[-1], points), levels)
