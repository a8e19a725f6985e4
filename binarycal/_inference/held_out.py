"""Check an emulator's claimed error on runs that it has not seen."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.emulator import Scalar
from binarycal._latent.data import Data, thinned
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface

MOST_ROWS = 16384
CELL_ROWS = 16  # neighbours whose residuals are summed
CLEAR_SDS, MOST_FACTOR = 2.0, 10.0


def error_factor(surface: Surface | Network, data: Data, exact: bool = False) -> Scalar:
    """How many times the claimed variance the real one is, where it is clearly more.

    Each run is left out by one Newton step, which gives it a standardised residual r and a
    leverage h. Noise cancels between neighbouring runs and the emulator's error does not, so the
    mean of rᵢrⱼ over neighbours estimates (factor − 1) h. If the values are `exact`, each residual
    is all error, and r² estimates factor × h.
    """
    sample = thinned(data, MOST_ROWS)
    real, mean = sample.trials > 0, surface(sample.inputs)
    noise = jnp.maximum(sample.trials * surface.likelihood.variance(mean), 1e-9)
    leverage = jnp.minimum(noise * surface.latent_variance(sample.inputs), 0.99) * real
    # Where an event is all but impossible, one residual would outweigh the rest.
    sd = jnp.sqrt(jnp.maximum(noise, 0.02) * (1 - leverage))
    residuals = (sample.outcomes - sample.trials * mean) / sd
    if exact:  # an exact zero is infinitely far on the latent scale, so small claims are raised
        least = jnp.nanquantile(jnp.where(real, leverage, jnp.nan), 0.25) + 1e-12
        ratios = residuals**2 / jnp.maximum(leverage, least)
        return jnp.clip(ratios.mean(where=real), 1, MOST_FACTOR**2)
    cell = _cells(sample.inputs, real)
    sizes, sums, squares, fourths = (
        jnp.zeros_like(mean).at[cell].add(real * residuals**power) for power in (0, 1, 2, 4)
    )
    pairs = jnp.maximum(sizes - 1, 1)
    shared = jnp.sum((sums**2 - squares) / pairs)
    is_clear = shared > CLEAR_SDS * jnp.sqrt(2 * jnp.sum((squares**2 - fourths) / pairs**2))
    return jnp.where(is_clear, jnp.minimum(1 + shared / leverage.sum(), MOST_FACTOR), 1.0)


def _cells(inputs: Float[Array, "rows dim"], real: Bool[Array, " rows"]) -> Int[Array, " rows"]:
    """A k-d tree: halve the rows along each input in turn, until few are left together."""
    rows = jnp.arange(len(inputs), dtype=jnp.int32)

    def halve(level: Int[Array, ""], cell: Int[Array, " rows"]) -> Int[Array, " rows"]:
        order = jnp.lexsort((inputs[:, level % inputs.shape[1]], cell, ~real))
        sizes, own = jnp.zeros_like(rows).at[cell].add(real.astype(jnp.int32)), cell[order]
        place = rows - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[own]
        return cell.at[order].set(2 * own + (2 * place >= sizes[own]))

    levels = jnp.log2(jnp.maximum(real.sum() // CELL_ROWS, 1) + 0.5).astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), levels, halve, jnp.zeros_like(rows))
