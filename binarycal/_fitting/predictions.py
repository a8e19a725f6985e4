"""Both surfaces at new points, with bands, and the distance at new parameters."""

import functools
from collections.abc import Callable
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.simulators import quantiles
from binarycal._inference.bands import band_reach
from binarycal._inference.curves import RunsCurve
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Nodes, Thetas
from binarycal._inference.expansion import Objective
from binarycal._inference.local_search import within
from binarycal._inference.loss import Loss
from binarycal._inference.methods import Criterion
from binarycal._inference.simulators import Simulator
from binarycal._inference.term import Term
from binarycal._latent.data import scattered
from binarycal._runtime.compiling import compiled, in_blocks

Band = Float[np.ndarray, "3 points"]  # the value, then the lower and the upper end
Points = Float[np.ndarray, "points dim"]  # in the user's units

BAND_DRAWS, TAIL_DRAWS = (256, 4096), 12  # the least and the most; and how many lie outside a band
MOST_SDS = 4.0
AT_ROWS = Criterion("observed")
BLOCK = 64  # values of x or of θ in one call of a program
BAND_POINTS = 1024  # at a time, which bounds the memory


def physical_band(fitted: Fitted, x: Points, level: float) -> Band:
    unit, targets = fitted.experiment.controls.to_unit(x), fitted.losses(AT_ROWS, False).targets
    reach = functools.partial(compiled(band_reach), fitted.eta, targets, _ends(level))
    return fitted.unit * quantiles(fitted.eta, unit, in_blocks(reach, BLOCK, unit)).T


def simulator_band(fitted: Fitted, x: Points, theta: Points, level: float) -> Band:
    """At given parameters. The band is the emulator's own uncertainty."""
    return fitted.simulator.values(x, theta, np.tile(_ends(level), (len(x), 1))).T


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
        values = fitted.simulator.values(*pairs, np.repeat(each.reshape(-1, 1), 3, axis=1))[:, 0]
        levels = (1 - level) / 2, (1 + level) / 2
        band[1:, start : start + BAND_POINTS] = np.quantile(
            values.reshape(len(part), -1), levels, 1
        )
    return band


def _errors_given_data(fitted: Fitted, theta: Points) -> Callable[[Points, np.ndarray], Points]:
    """The emulator's error at each x and each draw of θ, in its SDs, given standard normal z.

    A draw at which the emulator lies above the data is plausible only if the emulator is too high.
    """
    given = fitted.term, fitted.simulator.on_cube()
    theta = fitted.experiment.parameters.snapped(theta)
    implied = in_blocks(functools.partial(compiled(_implied_errors), *given), BLOCK, theta)

    def errors(x: Points, z: np.ndarray) -> Points:
        with_scores = functools.partial(compiled(_with_scores), *given)
        correlations = in_blocks(with_scores, BLOCK, fitted.experiment.controls.to_unit(x))
        correlations /= np.maximum(np.linalg.norm(correlations, axis=1, keepdims=True), 1)
        left = np.sqrt(np.maximum(1 - np.sum(correlations**2, axis=1, keepdims=True), 0))
        return (correlations @ implied.T).clip(-MOST_SDS, MOST_SDS) + left * z

    return errors


def _implied_errors(term: Term, simulator: Simulator, theta: Thetas) -> Thetas:
    """The noise in each of the sandwich's directions, in its SDs, if each θ were the true one."""
    gaps = term.best.mean - jax.vmap(simulator.at(term.loss.nodes, term.loss.weights))(theta)
    return gaps @ term.scores.of_gap.T / jnp.sqrt(term.scores.noise)


def _with_scores(term: Term, simulator: Simulator, x: Nodes) -> Float[Array, "points parameters"]:
    """The correlation of the emulator's error at each (x, θ̂) with each direction's noise."""
    curve, best = simulator.at(term.loss.nodes, term.loss.weights), term.best.theta
    assert isinstance(curve, RunsCurve)
    points = jnp.hstack([x, jnp.tile(best, (len(x), 1))])
    scores = term.scores.of_gap * curve.slope(term.best.mean)
    covariance = jax.vmap(lambda score: curve.covariance_with(best, score, points))(scores).T
    variance = jnp.outer(curve.surface.latent_variance(points), term.scores.noise)
    return covariance / jnp.sqrt(variance + 1e-30)


def distances(
    fitted: Fitted, theta: Float[np.ndarray, "points parameters"], distance: Loss | None = None
) -> Float[np.ndarray, " points"]:
    """At points of the cube; NaN at an impossible one. The fit's `distance` may be at hand."""
    dtype = fitted.settings.dtype if distance else "float64"
    squared = functools.partial(
        compiled(_squared_distances),
        distance=distance or fitted.losses().distance,
        simulator=fitted.simulator.on_cube(dtype),
        domain=fitted.domain(dtype),
        possible=fitted.best,
        optimise=None,
        dtype=dtype,
    )
    squares = in_blocks(squared, BLOCK, theta).astype(float)
    return fitted.unit * np.sqrt(np.where(np.isfinite(squares), squares, np.nan))


def _squared_distances(
    theta: Thetas, distance: Loss, simulator: Simulator, domain: Domain, possible: Array
) -> Float[Array, " points"]:
    return jax.vmap(within(domain, Objective.of(distance, simulator), possible))(theta)


def _ends(level: float) -> Float[np.ndarray, " 3"]:
    return np.array([0.0, -1.0, 1.0]) * NormalDist().inv_cdf((1 + level) / 2)
