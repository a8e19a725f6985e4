"""Both surfaces at new points, with bands."""

from collections.abc import Callable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.padding import Padded
from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.objective import L2Objective, fitted_objective
from binarycal._latent.data import scattered
from binarycal._latent.surface import Surface
from binarycal._problem.function import evaluate
from binarycal._runtime.compiling import compiled

Band = Float[np.ndarray, "3 points"]  # the value, then the lower and the upper end

BLOCK = 64
BAND_DRAWS = 256


def in_blocks(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """`function` on blocks of one shape, so any number of points shares one program."""
    filled = np.pad(points, [(0, -len(points) % BLOCK), (0, 0)], mode="edge")
    blocks = [function(block) for block in np.split(filled, len(filled) // BLOCK)]
    return np.concatenate(blocks, axis=-1)[..., : len(points)]


def physical_band(fitted: Fitted, x: Float[np.ndarray, "points controls"], level: float) -> Band:
    return fitted.unit * in_blocks(lambda block: _band(fitted.eta, block, _ends(level)), x)


def simulator_band(
    fitted: Fitted, points: Float[np.ndarray, "points inputs"], level: float
) -> Band:
    """At given parameters. The band is the emulator's own uncertainty."""
    simulator, controls = fitted.simulator, len(fitted.experiment.controls)

    def band(block: np.ndarray) -> Band:
        if fitted.emulator is not None:
            return _band(fitted.emulator, block, _ends(level))
        return np.tile(evaluate(simulator, *np.hsplit(block, [controls])), (3, 1))

    return fitted.unit * in_blocks(band, points)


def calibrated_band(fitted: Fitted, x: Float[np.ndarray, "points controls"], level: float) -> Band:
    """At the estimate. The band adds the posterior's spread, where there is a posterior."""
    band = simulator_band(fitted, np.hstack([x, np.tile(fitted.estimate, (len(x), 1))]), level)
    if fitted.draws.size:
        theta = fitted.spread_draws(BAND_DRAWS)
        z = np.array([NormalDist().inv_cdf(share) for share in scattered(BAND_DRAWS)])

        def ends(block: np.ndarray) -> np.ndarray:
            values = _over_draws(fitted.simulator, block, theta, z)
            return np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)

        band[1:] = fitted.unit * in_blocks(ends, x)
    return band


def objective_of(fitted: Fitted) -> L2Objective:
    return _objective(fitted.physical, fitted.eta, fitted.simulator, fitted.settings.measure)


def _ends(level: float) -> Float[np.ndarray, " 3"]:
    return np.array([0.0, -1.0, 1.0]) * NormalDist().inv_cdf((1 + level) / 2)


def _quantiles(surface: Surface, points: Array, z: Array) -> Array:
    sd = jnp.sqrt(surface.latent_variance(points))
    return surface.likelihood.mean(surface.latent_mean(points) + z[..., None] * sd)


_band = compiled(_quantiles)


@compiled
def _over_draws(simulator: Simulator, x: Array, theta: Array, z: Array) -> Float[Array, "draws x"]:
    def one(draw: tuple[Array, Array]) -> Array:
        repeated = jnp.tile(draw[0], (len(x), 1))
        if isinstance(simulator, Emulator) and isinstance(simulator.surface, Surface):
            return _quantiles(simulator.surface, jnp.hstack([x, repeated]), draw[1])
        return jax.vmap(simulator)(x, repeated)

    return jax.lax.map(one, (theta, z), batch_size=16)


@compiled
def _objective(physical: Padded, eta: Surface, simulator: Simulator, measure: str) -> L2Objective:
    return fitted_objective(physical.data(), eta, simulator, measure)
