"""The next physical trials: where to make them, and what to expect of them.

The covariance to expect is a function of the trials at each node of the measure. The trials are
shared among a few of the possible settings by following the gradient of its size.
"""

import math
from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from binarycal._choices import NARROW
from binarycal._fitting.functions import log_terms
from binarycal._fitting.model import Fitted
from binarycal._points import farthest, sobol_points
from binarycal._runtime.compiling import compiled
from binarycal.core.arrays import AtNodes, Nodes, Theta, Thetas
from binarycal.core.bayes import RANGE_PRECISION, linearised
from binarycal.core.emulators import Simulator
from binarycal.core.laplace import Surface
from binarycal.core.planning import ExpectedCovariance, log_size
from binarycal.core.priors import Domain

_Points = Float[np.ndarray, "points dim"]
_PerParameter = Float[np.ndarray, " parameters"]
_Shares = Float[np.ndarray, " settings"]
_Variances = Float[np.ndarray, "draws parameters"]
_Cost = Callable[[_Shares], tuple[float, _Shares]]  # to be lowered, with its gradient

_PLACES = 400  # about how many settings are considered, unless the user lists them
_MOST_VALUES = 101  # of one control
_SPREAD_SHARE = 0.1  # of the trials go across the range, whatever they say of θ, to show a misfit
_SPREAD_SETTINGS, _MOST_SETTINGS = 2, 8  # times one more than the controls' coordinates
# After endless trials, a hopeless parameter keeps this share of its prior SD.
_ENDLESS, _HOPELESS = 1e8, 0.5

_DRAWS, _DIRECTIONS = 32, 24  # of the posterior, and of the emulator's error
_LEAST_VARIANCE = 1e-3  # of the mean one: a setting where p is all but 0 is not worth the world

_STEPS, _LAST_STEPS = 6, 40  # of reweighting, after each new setting and at the end
_NEARLY_BEST = 1.02  # no setting gains this many times what the chosen ones do: 98% efficiency
_LEAST_SHARE = 0.01  # a setting with less is not worth its row


class Plan(NamedTuple):
    """SDs are in the user's units."""

    settings: _Points
    trials: Int[np.ndarray, " settings"]
    sd: _PerParameter
    even_sd: _PerParameter  # if the trials were spread evenly over the possible settings
    hopeless: Bool[np.ndarray, " parameters"]
    runs_first: bool  # whether an exact emulator would narrow the answer more than the trials do


def plan_trials(
    fitted: Fitted,
    total: int,
    wanted: Bool[np.ndarray, " parameters"],
    settings: _Points | None,
    with_prior: Container[str],
) -> Plan:
    inputs = fitted.experiment.inputs
    settings = _possible_settings(fitted) if settings is None else np.unique(settings, axis=0)
    even, theta = np.full(len(settings), 1 / len(settings)), _representative(fitted)
    expected, node, worth = _trial_value(fitted, settings, theta, with_prior)
    # A few trials added to many would all go to one setting. Planned as if they doubled the data,
    # they gain nearly as much, and make a sound experiment by themselves.
    planned = max(total, fitted.experiment.physical.trials.sum() / inputs.outcomes)

    def at_nodes(trials: _Shares) -> Float[np.ndarray, " nodes"]:
        return np.bincount(node.ravel(), (worth * trials[:, None]).ravel(), len(expected.trials))

    def cost(shares: _Shares) -> tuple[float, _Shares]:
        value, slope = compiled(log_size)(expected, at_nodes(planned * shares), wanted)
        return value, planned * np.sum(slope[node] * worth, axis=1)

    def variances(expected: ExpectedCovariance, trials: _Shares) -> _Variances:
        matrices = compiled(ExpectedCovariance.covariances)(expected, at_nodes(trials))
        return np.diagonal(matrices, axis1=1, axis2=2)

    def sd(variances: _Variances) -> _PerParameter:
        return np.sqrt(np.mean(variances * inputs.parameters.slope(theta) ** 2, axis=0))

    floor, most = _spread(fitted, settings)
    trials = _whole_numbers(_allocate(cost, floor, most + wanted.sum()), total)
    after = variances(expected, trials)
    exact = variances(replace(expected, error=0 * expected.error), 0 * even)
    limit = variances(expected, _ENDLESS / worth.max() * even) * expected.prior_precision
    return Plan(
        settings[trials > 0],
        trials[trials > 0],
        sd(after),
        sd(variances(expected, total * even)),
        np.median(limit, axis=0) > _HOPELESS**2,
        bool(np.log(sd(exact) / sd(after))[wanted].sum() < 0),
    )


def _possible_settings(fitted: Fitted) -> _Points:
    """A grid of round values of the named controls; or the table's own, if a function needs it."""
    inputs = fitted.experiment.inputs
    if fitted.simulator.anywhere().only_settings:
        own = np.unique(fitted.experiment.physical.inputs[:, inputs.x_columns], axis=0)
        return own[np.unique(np.linspace(0, len(own) - 1, 2 * _PLACES).astype(int))]
    if not (variables := inputs.among(inputs.x_columns).variables):
        return np.empty((1, 0))
    levels = [round(1 / v.step) for v in variables if not v.is_ordered]
    each = (_PLACES / math.prod(levels)) ** (1 / max(len(variables) - len(levels), 1))
    grids = [v.choices(int(np.clip(each, 5, _MOST_VALUES))) for v in variables]
    if math.prod(map(len, grids)) <= 2 * _PLACES:
        return np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
    shares = sobol_points(2 * _PLACES, len(grids))
    columns = [grid[(u * len(grid)).astype(int)] for grid, u in zip(grids, shares.T, strict=True)]
    return np.unique(np.column_stack(columns), axis=0)


def _spread(fitted: Fitted, settings: _Points) -> tuple[_Shares, int]:
    """The least share of each setting, and the most settings that the table may have."""
    inputs, floor = fitted.experiment.inputs, np.zeros(len(settings))
    if len(settings) == 1:
        return floor + _SPREAD_SHARE, 1
    box = inputs.among(inputs.x_columns)
    unit = box.to_unit(settings)
    chosen = [0, *farthest(unit, unit[:1], _SPREAD_SETTINGS * (box.width + 1))]
    floor[chosen] = _SPREAD_SHARE / len(chosen)
    return floor, _MOST_SETTINGS * (box.width + 1)


def _trial_value(
    fitted: Fitted, settings: _Points, theta: _Points, with_prior: Container[str]
) -> tuple[
    ExpectedCovariance, Int[np.ndarray, "settings outcomes"], Float[np.ndarray, "settings outcomes"]
]:
    """The covariance to expect at each `theta`, and what a trial at each setting adds to it.

    That is the node at which the trial counts, and its worth there, as an independent one.
    """
    term: Any = fitted.term
    inputs, physical = fitted.experiment.inputs, term.physical
    # Beyond that many nodes, an even choice of them stands for all.
    kept = slice(None, None, step := -(-len(physical.nodes) // NARROW))
    parameters = inputs.among(inputs.theta_columns)
    any_theta = parameters.place(np.zeros((len(settings), len(parameters))))
    points = inputs.points(np.hstack([settings, any_theta]))[..., : len(inputs.controls)]
    places = inputs.controls.to_unit(points.reshape(-1, len(inputs.controls)))
    nodes, weights = physical.nodes[kept], step * physical.weights[kept]
    trials = physical.trials[kept] * physical.trials.sum() / physical.trials[kept].sum()
    worth = np.full(len(places), fitted.unit / fitted.divisors[0])
    if fitted.weighs_rows:
        node, spare = len(nodes) + np.arange(len(places)), (0, len(places))
        nodes, trials = np.vstack([nodes, places]), np.pad(trials, spare)
        weights = np.pad(weights, spare, constant_values=1.0)
    else:
        distance: Any = fitted.losses().distance
        made, nodes, weights = nodes, distance.nodes, distance.weights
        node = _nearest(places, nodes)
        trials = np.bincount(_nearest(made, nodes), trials, len(nodes))
        worth *= (np.abs(places - 0.5) <= 0.501).all(axis=1)

    simulator = fitted.simulator.anywhere().on_cube()
    means, slopes, smoothed, error = compiled(_curves_at_nodes)(
        fitted.eta, simulator, fitted.domain(), nodes, weights, fitted.best, theta
    )
    variance = term.loss.likelihood.variance(means + term.misfit.shrinkage * (smoothed - means))
    variance += _LEAST_VARIANCE * variance.mean()
    sizes, axes = np.linalg.eigh(error)
    expected = ExpectedCovariance(
        slopes=slopes,
        variance=variance,
        trials=trials,
        measure=None if fitted.weighs_rows else (nodes, weights),
        tau_squared=term.misfit.tau_squared,
        shrinkage=term.misfit.shrinkage,
        error=(axes * sizes.clip(0) ** 0.5)[:, -_DIRECTIONS:],
        excess=np.asarray(_excess(fitted, term)),
        prior_precision=_prior_precision(fitted, with_prior),
    )
    return expected, node.reshape(len(settings), -1), worth.reshape(len(settings), -1)


def _nearest(points: _Points, nodes: _Points) -> Int[np.ndarray, " points"]:
    return np.linalg.norm(points[:, None] - nodes, axis=-1).argmin(axis=1)


def _representative(fitted: Fitted) -> _Points:
    """Draws at even quantiles of the posterior's longest axis, so that each mode has its share."""
    draws = fitted.flat_draws
    order = np.argsort(draws @ np.linalg.eigh(fitted.covariance)[1][:, -1])
    ranks = ((np.arange(_DRAWS) + 0.5) / _DRAWS * len(draws)).astype(int)
    return fitted.experiment.parameters.snapped(draws[order[ranks]])


def _curves_at_nodes(
    eta: Surface,
    simulator: Simulator,
    domain: Domain,
    nodes: Nodes,
    weights: AtNodes,
    best: Theta,
    theta: Thetas,
) -> tuple[
    Float[Array, "draws nodes"],
    Float[Array, "draws nodes parameters"],
    AtNodes,
    Float[Array, "nodes nodes"],
]:
    """The simulator and its slopes at each `theta`, reality, and the emulator's covariance at θ̂."""
    curve = simulator.at(nodes, weights)
    means, slopes = jax.vmap(lambda each: linearised(curve, domain, each, simulator.is_smooth))(
        theta
    )
    return means, slopes, eta(nodes), curve.covariance(best).block(slice(None))


def _excess(fitted: Fitted, term: Any) -> float:
    """The noise so far over that of independent trials, in the mean over directions."""
    if fitted.experiment.physical.clusters is None and not fitted.experiment.linked:
        return 1.0
    plain, slope = fitted.losses(clustered=False).physical, term.tangent.slope
    real, least = (each.noise.of(slope.T) for each in (term.physical, plain))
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


def _allocate(cost: _Cost, floor: _Shares, most: int) -> _Shares:
    """Shares of at least `floor`, on at most `most` settings. Each round adds the steepest one."""
    room = 1 - floor.sum()

    def at(free: _Shares) -> tuple[float, _Shares]:
        return cost(floor + room * free)

    free = _reweighted(at, floor / floor.sum(), _STEPS)
    for _ in range(2 * most):
        gain, used = -at(free)[1], (free > 0) | (floor > 0)
        best = np.argmax(gain if used.sum() < most else np.where(used, gain, -np.inf))
        if not gain[best] - free @ gain > (_NEARLY_BEST - 1) * abs(free @ gain):
            break
        free[best] += 1 / (np.count_nonzero(free) + 1)
        free = _reweighted(at, free / free.sum(), _STEPS)
    return floor + room * _reweighted(at, free, _LAST_STEPS)


def _reweighted(cost: _Cost, shares: _Shares, steps: int) -> _Shares:
    """Exponentiated gradient steps, whose length adapts."""
    (value, gradient), length = cost(shares), 0.5
    for _ in range(steps):
        exponent = -gradient / (shares @ np.abs(gradient) + 1e-300)
        tried = shares * np.exp(length * exponent.clip(-3, 3))
        found = cost(tried := tried / tried.sum())
        if found[0] < value:
            shares, (value, gradient), length = tried, found, min(1.5 * length, 8.0)
        else:
            length /= 3
    shares = np.where(shares < min(_LEAST_SHARE, shares.max()), 0.0, shares)
    return shares / shares.sum()


def _whole_numbers(shares: _Shares, total: int) -> Int[np.ndarray, " settings"]:
    """By largest remainders."""
    counts = np.floor(shares * total).astype(int)
    counts[np.argsort(counts - shares * total, kind="stable")[: total - counts.sum()]] += 1
    return counts
