"""Both surfaces at new points, with bands, and the distance at new parameters."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._fitting.domain import backend_for
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import HOST, on_host
from binarycal._fitting.surfaces import quantiles
from binarycal._inference.backend import values_at
from binarycal._inference.term import Term
from binarycal._latent.data import scattered
from binarycal._problem.function import Direct
from binarycal._runtime.compiling import in_blocks

Band = Float[np.ndarray, "3 points"]  # the value, then the lower and the upper end
Points = Float[np.ndarray, "points dim"]  # in the user's units

BAND_DRAWS, TAIL_DRAWS = (256, 4096), 12  # the least and the most; and how many lie outside a band
MOST_SDS = 4.0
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
    unit = fitted.spread_draws(count)
    theta = fitted.experiment.parameters.from_unit(unit)
    z = np.array([NormalDist().inv_cdf(share) for share in scattered(count)])
    errors = (
        _errors_given_data(fitted, unit)
        if fitted.joint_band and fitted.experiment.simulated
        else None
    )
    for start in range(0, len(x), BAND_POINTS):
        part = x[start : start + BAND_POINTS]
        each = errors(part, z) if errors else np.tile(z, (len(part), 1))
        pairs = np.repeat(part, count, axis=0), np.tile(theta, (len(part), 1))
        values = _simulated(fitted, *pairs, np.repeat(each.reshape(-1, 1), 3, axis=1))[:, 0]
        levels = (1 - level) / 2, (1 + level) / 2
        band[1:, start : start + BAND_POINTS] = np.quantile(
            values.reshape(len(part), -1), levels, 1
        )
    return band


def _errors_given_data(fitted: Fitted, theta: Points) -> Callable[[Points, np.ndarray], Points]:
    """The emulator's error at each x and each draw of θ, in its SDs, given standard normal z.

    A draw at which the emulator lies above the data is plausible only if the emulator is too high.
    """
    backend = backend_for(fitted.experiment)
    with on_host():
        term = fitted.weighed(fitted.best, backend).term
        curves = HOST.each(values_at, term.loss.curve)(backend.snapped(theta))
    implied = (term.best_mean - curves) @ term.tangent.to_score.T / term.tangent.noise**0.5

    def errors(x: Points, z: np.ndarray) -> Points:
        with on_host():
            correlations = HOST.each(_with_scores, term)(fitted.experiment.controls.to_unit(x))
        correlations /= np.maximum(np.linalg.norm(correlations, axis=1, keepdims=True), 1)
        left = np.sqrt(np.maximum(1 - np.sum(correlations**2, axis=1, keepdims=True), 0))
        return (correlations @ implied.T).clip(-MOST_SDS, MOST_SDS) + left * z

    return errors


def _with_scores(term: Term, x: Array) -> Array:
    """The correlation of the emulator's error at (x, θ̂) with each direction's noise."""
    curve: Any = term.loss.curve
    point, scores = (
        jnp.append(x, term.best)[None],
        term.tangent.to_score * curve.slope(term.best_mean),
    )
    covariance = jax.vmap(lambda score: curve.covariance_with(term.best, score, point)[0])(scores)
    return covariance / jnp.sqrt(term.tangent.noise * curve.surface.latent_variance(point) + 1e-30)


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
