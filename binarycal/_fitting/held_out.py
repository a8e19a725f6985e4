"""The emulator's check near the answer: runs against what it predicts without them.

`core.checks.leave_out` has the formula. Here the runs are chosen, grouped and pooled.
"""

from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit, logit

from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted
from binarycal._fitting.record import EmulatorCheck
from binarycal._problem.variables import Box
from binarycal._runtime.compiling import compiled, in_blocks
from binarycal.core.checks import leave_out
from binarycal.core.data import Data

Values = Float[np.ndarray, " rows"]
Numbers = Int[np.ndarray, " rows"]

NEAR_SHARE, MOST_NEAR = 0.25, 1024  # of the runs, which are checked
LEAST_REACH = 0.05  # on the cube, added to each SD in judging which are near
BLOCKS = 128, 1024  # rows that are left out in one call; a larger group is cut to its nearest
LEAST_EVENTS = 4  # in a point: with fewer, runs of like predictions are pooled
Z = NormalDist().inv_cdf((1 + LEVEL) / 2)


class HeldOut(NamedTuple):
    """Points are runs, or pools of them. Their values are in the user's units."""

    observed: Values
    predicted: Values
    lower: Values  # of the interval for what is observed
    upper: Values
    z: Values
    doubt: float  # the RMS error of the predictions, in SDs of one trial
    settings: int
    groups: int  # that were left out in turn: one for each value of a parameter
    parameter: int  # of that parameter, whose values lie farthest apart around the estimate
    around: Float[np.ndarray, " 2"]  # those two values, on the cube
    is_grid: bool  # whether several settings share a value

    def figures(self, parameters: Box) -> EmulatorCheck:
        return EmulatorCheck(
            settings=self.settings,
            left_out_by=parameters.names[self.parameter] if self.is_grid else None,
            error=float(np.mean((self.observed - self.predicted) ** 2) ** 0.5),
            error_ratio=float(np.mean(self.z**2) ** 0.5),
            coverage=float(np.mean(abs(self.z) <= Z)),
        )


def held_out(fitted: Fitted) -> HeldOut | None:
    """None without an emulator of runs, or without an answer."""
    experiment, runs, weighing = fitted.experiment, fitted.experiment.simulated, fitted.weighing
    if runs is None or weighing is None or not np.isfinite(fitted.estimate).all():
        return None
    points, estimate = experiment.inputs.box.to_unit(runs.inputs), fitted.estimate
    theta = points[:, experiment.controls.width :]
    sd = np.nan_to_num(np.sqrt(np.diag(fitted.covariance))) + 1e-12
    below = np.where(theta <= estimate, theta, theta.min(axis=0)).max(axis=0)
    above = np.where(theta > estimate, theta, theta.max(axis=0)).min(axis=0)
    index = int(np.argmax((above - below - experiment.parameters.steps) / sd))
    value, around = theta[:, index], np.array([below[index], above[index]])
    distance = np.linalg.norm((theta - estimate) / (sd + LEAST_REACH), axis=1)
    count = min(int(NEAR_SHARE * len(theta)), MOST_NEAR - 1)
    near = distance <= np.partition(distance, count)[count]
    for side in around:
        near |= (value == side) & (distance == distance[value == side].min())

    rows, group, block = _in_groups(value, distance, near)
    shares, trials = (
        runs.outcomes[rows] / runs.trials[rows] / fitted.unit,
        np.asarray(weighing.trials)[rows],
    )
    how = {"dtype": fitted.settings.dtype, "optimise": None}
    step = partial(compiled(_left_out), fitted.emulator, weighing.factor, **how)  # type: ignore
    found = in_blocks(step, block, points[rows], shares, trials * (group >= 0), group)
    kept = near[rows] & (group >= 0)
    *values, z, doubt = _compared(fitted, shares[kept], trials[kept], *found[kept].T.astype(float))
    settings, groups = int(kept.sum()), len(np.unique(group[kept]))
    is_grid = np.bincount(group[group >= 0]).max() > experiment.inputs.outcomes
    return HeldOut(*values, z, doubt, settings, groups, index, around, is_grid)  # type: ignore


def _in_groups(
    value: Values, distance: Values, near: Bool[np.ndarray, " rows"]
) -> tuple[Numbers, Numbers, int]:
    """The rows that share a near one's `value`; their groups, or −1 for padding; and the length
    of a block, within which each group lies whole.
    """
    rows = np.flatnonzero(np.isin(value, value[near]))
    rows = rows[np.lexsort((distance[rows], value[rows]))]
    _, first, sizes = np.unique(value[rows], return_index=True, return_counts=True)
    block = BLOCKS[int(sizes.max() > BLOCKS[0])]
    laid: list[tuple[int, int]] = []
    for group in np.argsort(distance[rows[first]]):
        size, room = min(sizes[group], block), -len(laid) % block
        laid += [(0, -1)] * (room if size > room else 0)
        laid += [(row, group) for row in rows[first[group] :][:size]]
        if len(laid) >= 2 * MOST_NEAR:
            break
    return *np.transpose(laid + [(0, -1)] * (-len(laid) % block)), block  # type: ignore


def _left_out(
    surface: Any, factor: Array, points: Array, shares: Array, trials: Array, group: Array
) -> Float[Array, "rows 5"]:
    """As logits: the fit and its error's SD; the prediction without it, and that ± an SD."""
    fit, latent, variance = leave_out(surface, Data(points, shares * trials, trials), group, factor)
    plain, sd = surface.likelihood._plain_, jnp.sqrt(variance)
    without = plain(latent[:, None] + sd[:, None] * np.array([0, -1, 1], sd.dtype))
    return jnp.column_stack([*jax.jvp(plain, (fit,), (sd,)), without])


def _compared(
    fitted: Fitted,
    shares: Values,
    trials: Values,
    fit: Values,
    error: Values,
    latent: Values,
    *ends: Values,
) -> tuple[Values, Values, Values, Values, Values, float]:
    """The first fields of `HeldOut`, from the latent values with the rows and without them."""
    bounded = fitted.settings.outcome_family.ceiling == 1
    mean, link = (expit, logit) if bounded else (np.exp, np.log)
    slope = mean(fit) * (1 - bounded * mean(fit))
    events, pool, number, gathered = trials * slope, np.zeros(len(fit), int), 0, 0.0
    for row in np.argsort(latent):
        pool[row], gathered = number, gathered + events[row]
        if gathered >= LEAST_EVENTS:
            number, gathered = number + 1, 0.0
    total = partial(np.bincount, np.minimum(pool, max(number - 1, 0)))  # the rest join the last
    amount, information = total(trials), total(events) + 1e-30
    observed, expected = total(trials * shares), total(trials * mean(latent))
    seen, centre = (link((count + 0.5) / (amount + bounded)) for count in (observed, expected))
    noise = 0 if fitted.settings.deterministic else information
    sd = np.sqrt(total((events * error) ** 2) + noise) / information + 1e-9
    values = observed / amount, expected / amount, mean(centre - Z * sd), mean(centre + Z * sd)
    # On this scale one trial has an SD of 1, even if a prediction lies far from its row.
    roots = mean([fit, *ends]) ** 0.5
    even = 2 * (np.arcsin(roots) if bounded else roots)
    doubt = np.mean((even[1:] - even[0]) ** 2) ** 0.5
    return *fitted.unit * np.array(values), (seen - centre) / sd, doubt  # type: ignore
