"""The two measures of the L2 distance."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.choices import MEASURES
from binarycal._inference.points import Measure, sobol_points
from binarycal._latent.data import Data
from binarycal._latent.precision import precise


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
