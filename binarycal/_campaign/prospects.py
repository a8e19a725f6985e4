"""What more physical trials at some settings would do for a finished fit."""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import HOST
from binarycal._inference.curves import Curve
from binarycal._inference.dependence import INDEPENDENT
from binarycal._inference.outlook import OnMeasure, OnRows, Outlook
from binarycal._inference.points import sobol_points
from binarycal._inference.tangent import RANGE_PRECISION
from binarycal._inference.weighing import Weighed, loss_targets, secants
from binarycal._latent.surface import Surface
from binarycal._problem.function import Direct

Points = Float[np.ndarray, "points dim"]

DRAWS, DIRECTIONS = 32, 64  # of the posterior, and of the emulator's error
PLACES = 400  # about how many settings are considered, unless the user lists them
MOST_VALUES = 101  # of one control
LEAST_VARIANCE = 1e-3  # of the mean one: a setting where p is all but 0 is not worth the world


class Prospects(NamedTuple):
    outlook: Outlook
    theta: Points  # the draws, on the unit cube
    node: Int[np.ndarray, "settings outcomes"]  # at which each setting's trials count
    worth: Float[np.ndarray, "settings outcomes"]  # of one trial there, as an independent one

    def at_nodes(self, trials: Float[np.ndarray, " settings"]) -> np.ndarray:
        counted = (self.worth * trials[:, None]).ravel()
        return np.bincount(self.node.ravel(), counted, len(self.outlook.trials))


def possible_settings(fitted: Fitted) -> Points:
    """A grid of round values of the named controls; or the table's own, if a function needs it."""
    inputs, simulator = fitted.experiment.inputs, _anywhere(fitted)
    if isinstance(simulator, Direct) and simulator.only_settings:
        own = np.unique(simulator.settings[:, inputs.x_columns], axis=0)
        return own[np.unique(np.linspace(0, len(own) - 1, 2 * PLACES).astype(int))]
    if not (variables := inputs.among(inputs.x_columns).variables):
        return np.empty((1, 0))
    levels = [round(1 / v.step) for v in variables if not v.is_ordered]
    each = (PLACES / math.prod(levels)) ** (1 / max(len(variables) - len(levels), 1))
    grids = [v.choices(int(np.clip(each, 5, MOST_VALUES))) for v in variables]
    if math.prod(map(len, grids)) <= 2 * PLACES:
        return np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
    shares = sobol_points(2 * PLACES, len(grids))
    columns = [grid[(u * len(grid)).astype(int)] for grid, u in zip(grids, shares.T, strict=True)]
    return np.unique(np.column_stack(columns), axis=0)


def prospects(fitted: Fitted, settings: Points, with_prior: Container[str]) -> Prospects:
    inputs, backend, weighed = fitted.experiment.inputs, fitted.backend, fitted.weighed(fitted.best)
    term: Any = weighed.term
    targets, deviance = term.loss.targets, term.loss.deviance
    any_theta = inputs.among(inputs.theta_columns).place(
        np.zeros((len(settings), len(inputs.theta_columns)))
    )
    points = inputs.points(np.hstack([settings, any_theta]))[..., : len(inputs.controls)]
    places = inputs.controls.to_unit(points.reshape(-1, len(inputs.controls)))
    nodes, weights, trials = targets.nodes, targets.weights, targets.trials
    worth = np.full(len(places), fitted.unit / fitted.divisors[0])
    if on_rows := deviance or fitted.settings.measure == "observed":
        node, spare = len(nodes) + np.arange(len(places)), (0, len(places))
        nodes, trials = np.vstack([nodes, places]), np.pad(trials, spare)
        weights = np.pad(weights, spare, constant_values=1.0)
    else:
        node = np.linalg.norm(places[:, None] - nodes, axis=-1).argmin(axis=1)
        worth *= (np.abs(places - 0.5) <= 0.501).all(axis=1)

    theta = backend.snapped(_representative(fitted))
    curve, values = backend.bind(_anywhere(fitted), nodes, weights)
    means, slopes = map(np.array, zip(*(secants(backend, values, t) for t in theta), strict=True))
    smoothed, latent, error = HOST.call(_at_nodes, fitted.eta, curve, fitted.best)
    variance = term.loss.likelihood.variance(means + term.belief * (smoothed - means))
    sizes, axes = np.linalg.eigh(error)
    shared: Any = (
        slopes,
        variance + LEAST_VARIANCE * variance.mean(),
        trials,
        (axes * sizes.clip(0) ** 0.5)[:, -DIRECTIONS:],
        np.asarray(_excess(fitted, targets, slopes[:, : len(targets.nodes)])),
        _prior_precision(fitted, weighed, with_prior),
    )
    kind, own = (OnRows, [deviance]) if on_rows else (OnMeasure, [nodes, weights, latent])
    outlook: Outlook = kind(*shared, *own)
    return Prospects(outlook, theta, *(a.reshape(len(settings), -1) for a in (node, worth)))


def _anywhere(fitted: Fitted) -> Any:
    simulator = fitted.simulator
    return simulator.under("uniform") if isinstance(simulator, Direct) else simulator


def _representative(fitted: Fitted) -> Points:
    """Draws at even quantiles of the posterior's longest axis, so that each mode has its share."""
    draws = fitted.flat_draws
    order = np.argsort(draws @ np.linalg.eigh(fitted.covariance)[1][:, -1])
    return draws[order[((np.arange(DRAWS) + 0.5) / DRAWS * len(draws)).astype(int)]]


def _at_nodes(eta: Surface, curve: Curve, best: Array) -> tuple[Array, Array, Array]:
    nodes = curve.nodes
    return eta(nodes), eta.latent_covariance(nodes, nodes), curve.covariance(best)


def _excess(fitted: Fitted, targets: Any, slopes: Float[np.ndarray, "draws nodes dim"]) -> float:
    """The noise so far over that of independent trials, in the mean over directions."""
    if fitted.experiment.physical.clusters is None:
        return 1.0
    method, measure = (
        fitted.settings.method,
        fitted.experiment.controls.measure(fitted.settings.measure),
    )
    plain = HOST.call(loss_targets, fitted.physical, fitted.eta, method, measure, INDEPENDENT)
    real, least = (np.mean(slopes.swapaxes(1, 2) @ t.noise @ slopes, 0) for t in (targets, plain))
    inverse = np.linalg.pinv(least, 1e-9, hermitian=True)
    return max(float(np.trace(inverse @ real) / max(np.trace(inverse @ least), 1)), 1.0)


def _prior_precision(fitted: Fitted, weighed: Weighed, with_prior: Container[str]) -> np.ndarray:
    """A result does not keep its priors. Their curvature is what the term leaves of the density."""
    given = np.array([name in with_prior for name in fitted.experiment.parameters.names])
    precision = np.full(len(given), RANGE_PRECISION, float)
    if given.any():
        rows = slice(None, None, max(len(fitted.flat_draws) // 256, 1))
        draws = fitted.flat_draws[rows]
        log_prior = fitted.log_density.ravel()[rows] - weighed.log_term(draws)
        centred = (draws - draws.mean(axis=0))[:, given]
        terms = np.column_stack([-0.5 * centred**2, centred, np.ones(len(draws))])
        precision[given] = np.linalg.lstsq(terms, log_prior)[0][: given.sum()].clip(RANGE_PRECISION)
    return precision
