"""Quasi-Monte Carlo points, and the two measures of the L2 distance."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.choices import MEASURES
from binarycal._latent.data import Data
from binarycal._latent.precision import precise


class Quadrature(NamedTuple):
    """A measure given by its nodes. One with no weight is padding."""

    nodes: Float[Any, "nodes controls"]
    weights: Float[Any, " nodes"]


Measure = str | Quadrature


@functools.cache
def sobol_points(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    """Sobol points, shifted so that each input alone gets the midpoint rule."""
    from scipy.stats import qmc

    exponent = (count - 1).bit_length()
    return qmc.Sobol(dim, scramble=False).random_base2(exponent)[:count] + 0.5 ** (exponent + 1)


@precise()
def integration_nodes(
    physical: Data, measure: Measure = "uniform", count: int = 256
) -> tuple[Float[Array, "nodes controls"], Float[Array, " nodes"]]:
    """Nodes and weights with Σ weights f(nodes) ≈ ∫ f dμ.

    Args:
        physical: the physical rows.
        measure: "uniform" covers the unit cube; "observed" is the rows, weighted by their
            trials.
        count: the most nodes.

    Returns:
        The nodes, and weights that sum to one.
    """
    inputs, trials = physical.inputs, physical.trials
    if not isinstance(measure, str):
        return jnp.asarray(measure.nodes, inputs.dtype), jnp.asarray(measure.weights, inputs.dtype)
    if measure not in MEASURES:
        raise InputError(f"Unknown measure {measure!r}; choose one of {', '.join(MEASURES)}.")
    if measure == "uniform":
        nodes = jnp.asarray(sobol_points(count, inputs.shape[1]), inputs.dtype)
        return nodes, jnp.full(count, 1 / count, inputs.dtype)
    if len(physical) <= count:
        return inputs, trials / trials.sum()
    # Too many rows to visit at every θ: each group of neighbours stands at its centroid.
    real = jnp.cumsum(trials > 0)
    ranks = (jnp.arange(count) + 0.5) / count * real[-1]
    seeds = inputs[jnp.searchsorted(real, ranks)]
    cell = nearest(inputs, seeds)
    mass = jnp.zeros(count, inputs.dtype).at[cell].add(trials)
    moment = jnp.zeros_like(seeds).at[cell].add(trials[:, None] * (inputs - seeds[cell]))
    return seeds + moment / jnp.where(mass > 0, mass, 1.0)[:, None], mass / mass.sum()


def nearest(points: Float[Array, "rows dim"], nodes: Float[Array, "nodes dim"]) -> Array:
    """The index of the node nearest to each point."""

    def closest(point: Array) -> Array:
        return jnp.argmin(sum((a - b) ** 2 for a, b in zip(point, nodes.T, strict=True)))

    return jax.lax.map(closest, points, batch_size=4096)


def farthest(
    candidates: Float[np.ndarray, "n dim"], taken: Float[np.ndarray, "m dim"], count: int
) -> list[int]:
    """One after another, the candidate that is farthest from all that are taken."""
    from scipy.spatial.distance import cdist

    gaps = cdist(candidates, taken).min(axis=1)
    chosen: list[int] = []
    while len(chosen) < count and gaps.max() > 1e-6:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen
