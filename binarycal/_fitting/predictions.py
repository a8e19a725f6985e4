"""Both surfaces at new points, with bands, and the distance at new parameters."""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import on_host
from binarycal._fitting.surfaces import quantiles
from binarycal._latent.data import scattered
from binarycal._problem.function import Direct
from binarycal._runtime.compiling import in_blocks

Band = Float[np.ndarray, "3 points"]  # the value, then the lower and the upper end
Points = Float[np.ndarray, "points dim"]  # in the user's units

BAND_DRAWS, TAIL_DRAWS = (256, 4096), 12  # the least and the most; and how many lie outside a band
BAND_POINTS = 1024  # at a time, which bounds the memory


def physical_band(fitted: Fitted, x: Points, level: float) -> Band:
    unit = fitted.experiment.controls.to_unit(x)
    return fitted.unit * quantiles(fitted.eta, unit, np.tile(_ends(level), (len(x), 1))).T


def simulator_band(fitted: Fitted, x: Points, theta: Points, level: float) -> Band:
    """At given parameters. The band is the emulator's own uncertainty."""
    return _simulated(fitted, x, theta, np.tile(_ends(level), (len(x), 1))).T


def at_estimate(fitted: Fitted, x: Points, level: float) -> Band:
    if not np.isfinite(fitted.estimate).all():
        return np.full((3, len(x)), np.nan)
    theta = np.tile(fitted.experiment.parameters.from_unit(fitted.estimate), (len(x), 1))
    return simulator_band(fitted, x, theta, level)


def calibrated_band(fitted: Fitted, x: Points, level: float) -> Band:
    """At the estimate. The band adds the posterior's spread, where there is a posterior."""
    band = at_estimate(fitted, x, level)
    if not fitted.draws.size:
        return band
    count = int(np.clip(TAIL_DRAWS / (1 - level), *BAND_DRAWS))
    theta = fitted.experiment.parameters.from_unit(fitted.spread_draws(count))
    z = np.array([[NormalDist().inv_cdf(share)] * 3 for share in scattered(count)])
    for start in range(0, len(x), BAND_POINTS):
        part = x[start : start + BAND_POINTS]
        repeated = (np.tile(a, (len(part), 1)) for a in (theta, z))
        values = _simulated(fitted, np.repeat(part, count, axis=0), *repeated)[:, 0]
        levels = (1 - level) / 2, (1 + level) / 2
        band[1:, start : start + BAND_POINTS] = np.quantile(
            values.reshape(len(part), -1), levels, 1
        )
    return band


def distances(fitted: Fitted, theta: Float[np.ndarray, "points parameters"]) -> np.ndarray:
    """At points of the unit cube."""
    with on_host():
        return fitted.unit * np.sqrt(in_blocks(fitted.distance().squared, 1024, theta))


def _simulated(fitted: Fitted, x: Points, theta: Points, z: Points) -> Points:
    """The simulator at each pair, with the emulator's latent value moved by z of its SDs."""
    simulator, experiment = fitted.simulator, fitted.experiment
    if isinstance(simulator, Direct):
        return simulator.function(x, theta)[:, None] + 0 * z
    unit = experiment.inputs.box.to_unit(np.hstack([x, theta]))
    return fitted.unit * quantiles(simulator.surface, unit, z)


def _ends(level: float) -> Float[np.ndarray, " 3"]:
    return np.array([0.0, -1.0, 1.0]) * NormalDist().inv_cdf((1 + level) / 2)
