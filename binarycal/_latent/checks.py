"""How well a fitted surface predicts rows that it has not seen, and whether its rank sufficed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._latent.data import Data, spread_rows, thinned
from binarycal._latent.kernels import RBF
from binarycal._latent.linalg import row_argmax
from binarycal._latent.network import Network
from binarycal._latent.newton import slopes
from binarycal._latent.surface import Surface, factors, spread_of

Scalar = Float[Array, ""]

ROWS = 1024
LEAST_GAIN = 2.0  # in log score over a constant: less is within chance


class Checks(NamedTuple):
    gain: Scalar  # leave-one-out log score, over that of a constant, for the whole table
    scatter: Scalar  # mean square of the standardised leave-one-out residuals: near 1
    scatter_z: Scalar
    neighbour_z: Scalar  # residuals shared by neighbouring rows: structure that was missed
    lost_freedom: Scalar  # directions that the data could have determined at full rank


def check_network(network: Network, data: Data) -> Checks:
    inputs = thinned(data, ROWS).inputs
    reach = network.spread / network.prior_sd[: len(network.spread)]
    gram = RBF(reach * len(reach))(inputs, inputs)
    return _checks(network, data, gram, network.latent_variance(inputs), jnp.zeros_like(gram[0, 0]))


def check_gp(surface: Surface, data: Data) -> Checks:
    sample = thinned(data, ROWS)
    gram = surface.kernel(sample.inputs, sample.inputs)
    _, curvature = slopes(surface.likelihood, sample, surface.latent_mean(sample.inputs))
    whole = ((data.trials > 0).sum() / (sample.trials > 0).sum()).astype(gram.dtype)
    return _checks(surface, data, gram, *_of_kernel(surface, data, gram, curvature, whole))


def _checks(
    surface: Surface | Network,
    data: Data,
    gram: Float[Array, "rows rows"],
    variance: Float[Array, " rows"],
    lost: Scalar,
) -> Checks:
    """Leaving a row out is one Newton step from the fit (Pregibon 1981).

    Large tables are checked on a sample. `gram` tells which of its rows are neighbours.
    """
    sample, likelihood = thinned(data, ROWS), surface.likelihood
    real = sample.trials > 0
    rows = real.sum(dtype=gram.dtype)
    whole = (data.trials > 0).sum(dtype=gram.dtype) / rows
    latent = surface.latent_mean(sample.inputs)
    score, curvature = slopes(likelihood, sample, latent)
    kept = jnp.maximum(1 - variance * curvature, 1e-6)
    left_out = latent - variance * score / kept
    noise = jnp.where(real, jnp.maximum(curvature, 1e-12), 1.0)
    residual = score / jnp.sqrt(noise * kept)
    # The square of a residual is far more variable than a normal one's where events are rare.
    pearson_variance = jnp.where(real, 2 + 1 / jnp.maximum(noise, 0.02), 0.0).sum()

    constant = likelihood.link(data.outcomes.sum() / data.trials.sum())
    held, flat = (
        likelihood.log_likelihood(value, sample.outcomes, sample.trials).sum()
        for value in (jnp.where(real, left_out, 0.0), constant)
    )
    others = real & ~jnp.eye(len(sample), dtype=bool)
    bounded = residual.clip(-3, 3)
    shared = bounded * bounded[row_argmax(jnp.where(others, gram, -1.0))]

    return Checks(
        whole * (held - flat),
        residual @ residual / rows,
        (residual @ residual - rows) / jnp.sqrt(pearson_variance),
        shared.sum() / jnp.sqrt(2 * shared @ shared + 1e-12),
        lost,
    )


def _of_kernel(
    surface: Surface, data: Data, gram: Array, curvature: Array, whole: Scalar
) -> tuple[Float[Array, " rows"], Scalar]:
    """The variance that each row of the sample has a hold on, and the freedom lost to low rank."""
    sample = thinned(data, ROWS)
    explained, uncertain = factors(surface, sample.inputs)
    # What a low-rank fit leaves out is uncertain, but gives a row no hold on the fit.
    variance = (uncertain**2).sum(axis=1)
    if len(surface.centres) < len(data):
        squares = curvature[:, None] * (gram - explained @ explained.T) ** 2 * curvature
        others = (sample.trials > 0) & ~jnp.eye(len(sample), dtype=bool)
        return variance, jnp.where(others, whole**2 * squares, whole * squares).sum()
    # At its own rows, an exact fit's variance is (1 − diag B⁻¹) / W, which needs no product.
    inverse = (spread_of(surface).explained ** 2).sum(axis=0)[spread_rows(data, ROWS)] / curvature
    variance += jnp.clip((1 - inverse) / curvature, 0.0, surface.kernel.amplitude**2)
    return variance, jnp.zeros_like(whole)
