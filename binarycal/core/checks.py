"""The check of a fitted surface: how well it predicts rows that it has not seen.

Leaving a row out is one Newton step from the fit (Pregibon 1981). That gives the row a standardised
residual r and a leverage h. Noise cancels between neighbouring rows and the surface's error does
not, so the mean of rᵢrⱼ over neighbours measures that error.

`leave_out` takes the same step for whole groups of rows. On a grid only that shows anything, since
the error lies between the values, and the other rows at a value would hide it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from binarycal.core import linalg
from binarycal.core.arrays import AtRows, Points, Scalar
from binarycal.core.data import Data, spread_rows, thinned
from binarycal.core.kernels import scaled, squared_gaps
from binarycal.core.laplace import Surface, slopes
from binarycal.core.likelihoods import Likelihood
from binarycal.core.network import Network
from binarycal.core.transforms import frozen, repeat

CHECKED_ROWS, MEASURED_ROWS = 1024, 16384  # the samples for `Checks`, and for `error_factor`
PAIRED_ROWS = 288  # between which the kernel is compared with its low-rank form
LEAST_GAIN = 2.0  # in log score over a constant: less is within chance
CELL_ROWS = 16  # neighbours whose residuals are summed
CLEAR_SDS, MOST_FACTOR = 2.0, 10.0


class Checks(NamedTuple):
    gain: Scalar  # leave-one-out log score, over that of a constant, for the whole table
    scatter: Scalar  # mean square of the standardised leave-one-out residuals: near 1
    scatter_z: Scalar
    neighbour_z: Scalar  # residuals shared by neighbouring rows: structure that was missed
    lost_freedom: Scalar  # directions that the data could have determined at full rank
    choice: Any = None  # how the paper's method chose its hyperparameters


def check_network(network: Network, data: Data) -> Checks:
    sample = thinned(data, CHECKED_ROWS)
    places = sample.inputs * network.prior_sd[: sample.inputs.shape[1]] / network.forward.spread
    latent, variance = network.latent_mean(sample.inputs), network.latent_variance(sample.inputs)
    return _left_out(network.likelihood, data, sample, places, latent, variance)


def check_gp(surface: Surface, data: Data) -> Checks:
    sample, kernel, spread = thinned(data, CHECKED_ROWS), surface.kernel, surface.spread
    cross = kernel(sample.inputs, surface.centres)
    latent, (explained, uncertain) = (
        cross @ surface.weights + surface.intercept,
        spread.factors(cross),
    )
    _, curvature = slopes(surface.likelihood, sample, latent)
    given = surface.likelihood, data, sample, scaled(kernel, sample.inputs), latent
    variance = (uncertain**2).sum(axis=1)
    if len(surface.centres) >= len(data):
        # At its own rows, an exact fit's variance is (1 − diag B⁻¹) / W, which needs no product.
        inverse = (spread.explained**2).sum(axis=0)[spread_rows(data, CHECKED_ROWS)] / curvature
        own = jnp.clip((1 - inverse) / curvature, 0.0, kernel.diagonal(sample.inputs))
        return _left_out(*given, variance + own)
    # What a low-rank fit leaves out is uncertain, but gives a row no hold on the fit.
    whole, left = (
        _rows(data) / _rows(sample),
        kernel.diagonal(sample.inputs) - (explained**2).sum(1),
    )
    lost = whole * jnp.sum((curvature * left) ** 2)
    rows = spread_rows(sample, PAIRED_ROWS)
    few, explained, curvature = thinned(sample, PAIRED_ROWS), explained[rows], curvature[rows]
    squares = (kernel(few.inputs, few.inputs) - explained @ explained.T) ** 2 * _others(few)
    lost += (_rows(data) / _rows(few)) ** 2 * curvature @ squares @ curvature
    return _left_out(*given, variance)._replace(lost_freedom=lost)


def _left_out(
    likelihood: Likelihood,
    data: Data,
    sample: Data,
    places: Points,
    latent: AtRows,
    variance: AtRows,
) -> Checks:
    """The `places` tell which rows are neighbours, and `variance` what each row has a hold on."""
    real, rows = sample.trials > 0, _rows(sample)
    score, curvature = slopes(likelihood, sample, latent)
    kept = jnp.maximum(1 - variance * curvature, 1e-6)
    information = likelihood._information_(latent, sample.trials)
    noise = jnp.where(real, jnp.maximum(information, 1e-12), 1.0)
    residual = score / jnp.sqrt(noise * kept)
    # The square of a residual is far more variable than a normal one's where events are rare.
    pearson_variance = jnp.where(real, 2 + 1 / jnp.maximum(noise, 0.02), 0.0).sum()

    constant = likelihood.link(data.outcomes.sum() / data.trials.sum())
    held, flat = (
        likelihood.log_likelihood(value, sample.outcomes, sample.trials).sum()
        for value in (jnp.where(real, latent - variance * score / kept, 0.0), constant)
    )
    # Each row's nearest, as two plain reductions: on a CPU, several times faster than `argmax`.
    gaps = jnp.where(_others(sample), squared_gaps(places, places), jnp.inf)
    index = jnp.arange(len(gaps), dtype=gaps.dtype)
    nearest = jnp.where(gaps <= gaps.min(axis=1, keepdims=True), index, index[-1])
    bounded = residual.clip(-3, 3)
    shared = bounded * bounded[nearest.min(axis=1).astype(int)]
    return Checks(
        gain=_rows(data) / rows * (held - flat),
        scatter=residual @ residual / rows,
        scatter_z=(residual @ residual - rows) / jnp.sqrt(pearson_variance),
        neighbour_z=shared.sum() / jnp.sqrt(2 * shared @ shared + 1e-12),
        lost_freedom=jnp.zeros_like(rows),
    )


def leave_out(
    surface: Surface | Network, rows: Data, group: Int[Array, " rows"], factor: Scalar
) -> tuple[AtRows, AtRows, AtRows]:
    """ξ̂ at the rows; and its mean and variance at each, had that row's whole group been left out.

    With the group's covariance Σ and G = W½ (I − W½ Σ W½)⁻¹, those are ξ̂ − Σ G W^-½ score and
    Σ + Σ G W½ Σ. The surface's covariance has been raised by `factor`, and so is the result.
    A network's covariance holds some bias too, which can only make this check harder to pass.
    """
    x, latent = rows.inputs, surface.latent_mean(rows.inputs)
    covariance = hold = surface.latent_covariance(x, x)
    if isinstance(surface, Surface) and len(surface.spread.uncertain) > 1:
        _, uncertain = surface.spread.factors(surface.kernel(x, surface.centres))
        hold = uncertain @ uncertain.T  # what low rank leaves out gives a row no hold on the fit
    score, curvature = slopes(surface.likelihood, rows, latent)
    root = jnp.sqrt(curvature)
    hold = (group[:, None] == group) * hold * root / factor
    leverages, axes = linalg.eigh(root[:, None] * hold)
    kept, moves = jnp.maximum(1 - leverages, jnp.finfo(x.dtype).eps ** 0.5), hold @ axes
    added = factor * (moves**2 / kept).sum(axis=1)
    variance = jnp.diagonal(covariance).clip(0) + added  # in float32, rounding may take it below 0
    return latent, latent - moves @ (score / root @ axes / kept), variance


def _rows(data: Data) -> Scalar:
    return (data.trials > 0).sum(dtype=data.trials.dtype)


def _others(data: Data) -> Bool[Array, "rows rows"]:
    return (data.trials > 0) & ~jnp.eye(len(data), dtype=bool)


def error_factor(surface: Surface | Network, data: Data, exact: bool = False) -> Scalar:
    """How many times the claimed variance the real one is, where it is clearly more.

    The mean of rᵢrⱼ over neighbours estimates (factor − 1) h. If the values are `exact`, each
    residual is all error, and r² estimates factor × h.
    """
    sample = thinned(data, MEASURED_ROWS)
    real, likelihood, latent = (
        sample.trials > 0,
        surface.likelihood,
        surface.latent_mean(sample.inputs),
    )
    noise = sample.trials * likelihood.variance(mean := likelihood.mean(latent))
    information = jnp.maximum(likelihood._information_(latent, sample.trials), 1e-9)
    leverage = jnp.minimum(information * surface.latent_variance(sample.inputs), 0.99) * real
    # Where an event is all but impossible, one residual would outweigh the rest.
    sd = jnp.sqrt(jnp.maximum(noise, 0.02) * (1 - leverage))
    residuals = (sample.outcomes - sample.trials * mean) / sd
    if exact:  # an exact zero is infinitely far on the latent scale, so small claims are raised
        least = jnp.nanquantile(jnp.where(real, leverage, jnp.nan), 0.25) + 1e-12
        ratios = residuals**2 / jnp.maximum(leverage, least)
        return jnp.clip(ratios.mean(where=real), 1, MOST_FACTOR**2)
    cell = _cells(frozen(sample.inputs), real)
    sizes, sums, squares, fourths = (
        jnp.zeros_like(mean).at[cell].add(real * residuals**power) for power in (0, 1, 2, 4)
    )
    pairs = jnp.maximum(sizes - 1, 1)
    shared = jnp.sum((sums**2 - squares) / pairs)
    is_clear = shared > CLEAR_SDS * jnp.sqrt(2 * jnp.sum((squares**2 - fourths) / pairs**2))
    return jnp.where(is_clear, jnp.minimum(1 + shared / leverage.sum(), MOST_FACTOR), 1.0)


def _cells(inputs: Points, real: Bool[Array, " rows"]) -> Int[Array, " rows"]:
    """A k-d tree: halve the rows along each input in turn, until few are left together."""
    rows = jnp.arange(len(inputs), dtype=jnp.int32)

    def halve(level: Int[Array, ""], cell: Int[Array, " rows"]) -> Int[Array, " rows"]:
        order = jnp.lexsort((inputs[:, level % inputs.shape[1]], cell, ~real))
        sizes, own = jnp.zeros_like(rows).at[cell].add(real.astype(jnp.int32)), cell[order]
        place = rows - (jnp.cumsum(sizes, dtype=jnp.int32) - sizes)[own]
        return cell.at[order].set(2 * own + (2 * place >= sizes[own]))

    levels = jnp.log2(jnp.maximum(real.sum() // CELL_ROWS, 1) + 0.5).astype(jnp.int32)
    return repeat(levels, halve, jnp.zeros_like(rows))
