"""Check an emulator's claimed error on runs that it has not seen, and correct it."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._fitting.host import HOST, on_host
from binarycal._latent.basis import Spread
from binarycal._latent.data import Data, scattered
from binarycal._latent.kernels import rescaled
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface, spread_of

MOST_ROWS = 16384
CELL_ROWS = 16  # neighbours whose residuals are summed
CLEAR_SDS, MOST_FACTOR = 2.0, 10.0


def error_factor(surface: Surface | Network, data: Data, exact: bool = False) -> float:
    """How many times the claimed variance the real one is, where it is clearly more.

    Noise cancels between neighbouring runs, and an error of the emulator does not. If the
    values are `exact`, each residual is all error. Each run is left out by one Newton step.
    """
    real = np.flatnonzero(data.trials > 0)
    rows = real[np.argsort(scattered(len(real)))[:MOST_ROWS]]
    inputs, outcomes, trials = (
        np.asarray(a)[rows] for a in (data.inputs, data.outcomes, data.trials)
    )
    with on_host():
        mean, variance = HOST.each(_moments, surface)(inputs)
    noise = np.maximum(trials * surface.likelihood.variance(mean), 1e-9)
    leverage = np.minimum(noise * variance, 0.99)
    # Where an event is all but impossible, one residual would outweigh the rest.
    residuals = (outcomes - trials * mean) / np.sqrt(np.maximum(noise, 0.02) * (1 - leverage))
    if exact:  # an exact zero is infinitely far on the latent scale, so small claims are raised
        ratios = residuals**2 / np.maximum(leverage, np.quantile(leverage, 0.25) + 1e-12)
        return float(np.clip(ratios.mean(), 1, MOST_FACTOR**2))
    cell = _cells(inputs)
    sums, squares, fourths = (np.bincount(cell, residuals**power) for power in (1, 2, 4))
    pairs = np.maximum(np.bincount(cell) - 1, 1)
    shared, sd = (
        np.sum((sums**2 - squares) / pairs),
        np.sqrt(2 * np.sum((squares**2 - fourths) / pairs**2)),
    )
    return float(min(1 + shared / leverage.sum(), MOST_FACTOR)) if shared > CLEAR_SDS * sd else 1.0


def widened(surface: Surface | Network, factor: float) -> Surface | Network:
    """The same mean, with `factor` times the covariance."""
    root = factor**0.5
    if isinstance(surface, Network):
        return replace(surface, root=surface.root * root)
    spread, kernel = spread_of(surface), surface.kernel
    uncertain = spread.uncertain * np.append(np.full(len(surface.centres), 1 / root), root)
    return replace(
        surface,
        kernel=rescaled(kernel, kernel.lengthscale, np.asarray(kernel.amplitude * root)),
        weights=surface.weights / factor,
        _spread=Spread(spread.explained / root, uncertain),
    )


def _moments(surface: Surface | Network, point: Array) -> tuple[Array, Array]:
    return surface(point[None])[0], surface.latent_variance(point[None])[0]


def _cells(inputs: Float[np.ndarray, "rows dim"]) -> Int[np.ndarray, " rows"]:
    """Halve the rows along each input in turn, until few are left together."""
    cell = np.zeros(len(inputs), int)
    for level in range(int(np.log2(max(len(inputs) / CELL_ROWS, 1)))):
        order = np.lexsort((inputs[:, level % inputs.shape[1]], cell))
        sizes = np.bincount(cell)
        place = np.arange(len(cell)) - (np.cumsum(sizes) - sizes)[cell[order]]
        cell[order] = 2 * cell[order] + (2 * place >= sizes[cell[order]])
    return cell
