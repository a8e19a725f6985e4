"""The next physical trials: where to make them, and what to expect of them."""

from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from binarycal._campaign.allocation import Shares, allocate, whole_numbers
from binarycal._campaign.trial_value import Points, possible_settings, trial_value
from binarycal._fitting.fitted import Fitted
from binarycal._inference.expected_covariance import (
    ExpectedCovariance,
    expected_covariances,
    log_size,
)
from binarycal._inference.points import farthest
from binarycal._runtime.compiling import compiled

PerParameter = Float[np.ndarray, " parameters"]

SPREAD_SHARE = 0.1  # of the trials go across the range, whatever they say of θ, to show a misfit
SPREAD_SETTINGS, MOST_SETTINGS = 2, 8  # times one more than the controls' coordinates
ENDLESS, HOPELESS = 1e8, 0.5  # so many trials leave a hopeless parameter this share of its prior SD


class Plan(NamedTuple):
    """SDs are in the user's units."""

    settings: Points
    trials: Int[np.ndarray, " settings"]
    sd: PerParameter
    even_sd: PerParameter  # if the trials were spread evenly over the possible settings
    hopeless: Bool[np.ndarray, " parameters"]
    runs_first: bool  # whether an exact emulator would narrow the answer more than the trials do


def plan_trials(
    fitted: Fitted,
    total: int,
    wanted: Bool[np.ndarray, " parameters"],
    settings: Points | None,
    with_prior: Container[str],
) -> Plan:
    inputs = fitted.experiment.inputs
    settings = possible_settings(fitted) if settings is None else np.unique(settings, axis=0)
    found = trial_value(fitted, settings, with_prior)
    expected, even = found.expected, np.full(len(settings), 1 / len(settings))
    # A few trials added to many would all go to one setting. Planned as if they doubled the data,
    # they gain nearly as much, and make a sound experiment by themselves.
    planned = max(total, fitted.experiment.physical.trials.sum() / inputs.outcomes)

    def criterion(shares: Shares) -> tuple[float, Shares]:
        value, slope = compiled(log_size)(expected, found.at_nodes(planned * shares), wanted)
        return value, planned * np.sum(slope[found.node] * found.worth, axis=1)

    def variances(
        expected: ExpectedCovariance, trials: Shares
    ) -> Float[np.ndarray, "draws parameters"]:
        matrices = compiled(expected_covariances)(expected, found.at_nodes(trials))
        return np.diagonal(matrices, axis1=1, axis2=2)

    def sd(variances: np.ndarray) -> PerParameter:
        return np.sqrt(np.mean(variances * inputs.parameters.slope(found.theta) ** 2, axis=0))

    floor, most = _spread(fitted, settings)
    trials = whole_numbers(allocate(criterion, floor, most + wanted.sum()), total)
    after = variances(expected, trials)
    exact = variances(replace(expected, error=0 * expected.error), 0 * even)
    limit = variances(expected, ENDLESS / found.worth.max() * even) * expected.prior_precision
    return Plan(
        settings[trials > 0],
        trials[trials > 0],
        sd(after),
        sd(variances(expected, total * even)),
        np.median(limit, axis=0) > HOPELESS**2,
        bool(np.log(sd(exact) / sd(after))[wanted].sum() < 0),
    )


def _spread(fitted: Fitted, settings: Points) -> tuple[Shares, int]:
    """The least share of each setting, and the most settings that the table may have."""
    inputs, floor = fitted.experiment.inputs, np.zeros(len(settings))
    if len(settings) == 1:
        return floor + SPREAD_SHARE, 1
    box = inputs.among(inputs.x_columns)
    unit = box.to_unit(settings)
    chosen = [0, *farthest(unit, unit[:1], SPREAD_SETTINGS * (box.width + 1))]
    floor[chosen] = SPREAD_SHARE / len(chosen)
    return floor, MOST_SETTINGS * (box.width + 1)
