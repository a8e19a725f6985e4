"""What more physical trials at some settings would do for a finished fit."""

import math
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._fitting.exports import log_terms
from binarycal._fitting.fitted import Fitted
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import AtNodes, Nodes, Theta, Thetas
from binarycal._inference.expansion import linearised
from binarycal._inference.expected_covariance import ExpectedCovariance
from binarycal._inference.points import sobol_points
from binarycal._inference.scores import RANGE_PRECISION
from binarycal._inference.simulators import Simulator
from binarycal._latent.surface import Surface
from binarycal._runtime.compiling import compiled

Points = Float[np.ndarray, "points dim"]

DRAWS, DIRECTIONS = 32, 24  # of the posterior, and of the emulator's error
PLACES = 400  # about how many settings are considered, unless the user lists them
MOST_VALUES = 101  # of one control
LEAST_VARIANCE = 1e-3  # of the mean one: a setting where p is all but 0 is not worth the world


class TrialValue(NamedTuple):
    expected: ExpectedCovariance
    theta: Points  # the draws, on the unit cube
    node: Int[np.ndarray, "settings outcomes"]  # at which each setting's trials count
    worth: Float[np.ndarray, "settings outcomes"]  # of one trial there, as an independent one

    def at_nodes(self, trials: Float[np.ndarray, " settings"]) -> np.ndarray:
        counted = (self.worth * trials[:, None]).ravel()
        return np.bincount(self.node.ravel(), counted, len(self.expected.trials))


def possible_settings(fitted: Fitted) -> Points:
    """A grid of round values of the named controls; or the table's own, if a function needs it."""
    inputs = fitted.experiment.inputs
    if fitted.simulator.anywhere().only_settings:
        own = np.unique(fitted.experiment.physical.inputs[:, inputs.x_columns], axis=0)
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


def trial_value(fitted: Fitted, settings: Points, with_prior: Container[str]) -> TrialValue:
    term: Any = fitted.term
    inputs, targets = fitted.experiment.inputs, term.targets
    any_theta = inputs.among(inputs.theta_columns).place(
        np.zeros((len(settings), len(inputs.theta_columns)))
    )
    points = inputs.points(np.hstack([settings, any_theta]))[..., : len(inputs.controls)]
    places = inputs.controls.to_unit(points.reshape(-1, len(inputs.controls)))
    nodes, weights, trials = targets.nodes, targets.weights, targets.trials
    worth = np.full(len(places), fitted.unit / fitted.divisors[0])
    if fitted.weighs_rows:
        node, spare = len(nodes) + np.arange(len(places)), (0, len(places))
        nodes, trials = np.vstack([nodes, places]), np.pad(trials, spare)
        weights = np.pad(weights, spare, constant_values=1.0)
    else:
        distance: Any = fitted.losses().distance
        nodes, weights = distance.nodes, distance.weights
        node = _nearest(places, nodes)
        trials = np.bincount(_nearest(targets.nodes, nodes), trials, len(nodes))
        worth *= (np.abs(places - 0.5) <= 0.501).all(axis=1)

    theta = inputs.parameters.snapped(_representative(fitted))
    at = compiled(_at_nodes)(
        eta=fitted.eta,
        simulator=fitted.simulator.anywhere().on_cube(),
        domain=fitted.domain(),
        nodes=nodes,
        weights=weights,
        best=fitted.best,
        theta=theta,
    )
    variance = term.loss.likelihood.variance(
        at.means + term.discrepancy.belief * (at.smoothed - at.means)
    )
    variance += LEAST_VARIANCE * variance.mean()
    sizes, axes = np.linalg.eigh(at.error)
    expected = ExpectedCovariance(
        slopes=at.slopes,
        variance=variance,
        trials=trials,
        measure=None if fitted.weighs_rows else (nodes, weights),
        allowance=term.discrepancy.allowance,
        belief=term.discrepancy.belief,
        error=(axes * sizes.clip(0) ** 0.5)[:, -DIRECTIONS:],
        excess=np.asarray(_excess(fitted, term)),
        prior_precision=_prior_precision(fitted, with_prior),
    )
    return TrialValue(expected, theta, *(a.reshape(len(settings), -1) for a in (node, worth)))


def _nearest(points: Points, nodes: Points) -> Int[np.ndarray, " points"]:
    return np.linalg.norm(points[:, None] - nodes, axis=-1).argmin(axis=1)


def _representative(fitted: Fitted) -> Points:
    """Draws at even quantiles of the posterior's longest axis, so that each mode has its share."""
    draws = fitted.flat_draws
    order = np.argsort(draws @ np.linalg.eigh(fitted.covariance)[1][:, -1])
    return draws[order[((np.arange(DRAWS) + 0.5) / DRAWS * len(draws)).astype(int)]]


class _AtNodes(NamedTuple):
    means: Float[Array, "draws nodes"]
    slopes: Float[Array, "draws nodes parameters"]
    smoothed: AtNodes
    error: Float[Array, "nodes nodes"]  # the covariance of the simulator at θ̂


def _at_nodes(
    eta: Surface,
    simulator: Simulator,
    domain: Domain,
    nodes: Nodes,
    weights: AtNodes,
    best: Theta,
    theta: Thetas,
) -> _AtNodes:
    curve = simulator.at(nodes, weights)
    means, slopes = jax.vmap(lambda each: linearised(curve, domain, each))(theta)
    return _AtNodes(means, slopes, eta(nodes), curve.covariance(best))


def _excess(fitted: Fitted, term: Any) -> float:
    """The noise so far over that of independent trials, in the mean over directions."""
    if fitted.experiment.physical.clusters is None:
        return 1.0
    plain, slope = fitted.losses(clustered=False).targets, term.best.slope
    real, least = (slope.T @ each.noise @ slope for each in (term.targets, plain))
    inverse = np.linalg.pinv(least, 1e-9, hermitian=True)
    return max(float(np.trace(inverse @ real) / max(np.trace(inverse @ least), 1)), 1.0)


def _prior_precision(fitted: Fitted, with_prior: Container[str]) -> np.ndarray:
    """A result does not keep its priors. Their curvature is what the term leaves of the density."""
    given = np.array([name in with_prior for name in fitted.experiment.parameters.names])
    precision = np.full(len(given), RANGE_PRECISION, float)
    if given.any():
        rows = slice(None, None, max(len(fitted.flat_draws) // 256, 1))
        draws = fitted.flat_draws[rows]
        log_prior = fitted.log_density.ravel()[rows] - compiled(log_terms)(
            fitted.term, fitted.simulator.on_cube(), fitted.experiment.parameters.snapped(draws)
        )
        centred = (draws - draws.mean(axis=0))[:, given]
        terms = np.column_stack([-0.5 * centred**2, centred, np.ones(len(draws))])
        precision[given] = np.linalg.lstsq(terms, log_prior)[0][: given.sum()].clip(RANGE_PRECISION)
    return precision
