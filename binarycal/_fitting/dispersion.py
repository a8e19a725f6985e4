"""Rows that vary more than independent trials do: detect it, and say by how much."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._inference.weighing import Weighed
from binarycal._latent.checks import Checks
from binarycal._latent.data import scattered
from binarycal._tables.rows import Scatter

Values = Float[np.ndarray, " rows"]

# The tests' levels add up to under 2% false alarms. Replicates with weaker evidence, up to
# DOUBT_LEVEL, are widened without a warning: otherwise each miss of the test is a narrow interval.
REPLICATE_LEVEL, SURFACE_LEVEL, RUN_LEVEL, DOUBT_LEVEL = 0.009, 0.006, 0.001, 0.075
LEAST_FREEDOM = 8  # for that quiet widening, which with less would be large and mostly wrong
RUN_Z = 3.5  # of the runs' held-out scatter
MOST_SETTINGS = 256  # that are searched for scatter around the simulator
ODDS = 2.0  # in favour of a smooth misfit, where it and scatter explain the gaps equally well


class Dispersion(NamedTuple):
    ratio: float = 1.0  # the variance of the rows, over that of independent trials
    freedom: float = np.inf  # of its estimate
    is_clear: bool = False  # whether a test found it

    def times(self, other: "Dispersion") -> "Dispersion":
        return Dispersion(
            self.ratio * other.ratio,
            min(self.freedom, other.freedom),
            self.is_clear or other.is_clear,
        )


def between_replicates(scatter: Scatter | None, level: float = REPLICATE_LEVEL) -> Dispersion:
    if scatter is None or not scatter.mean:
        return Dispersion()
    freedom = max(2 * scatter.mean**2 / scatter.variance, 1.0)
    p_value = _chance(scatter.pearson, scatter.mean, scatter.variance)
    ratio = 1 + scatter.leverage * (scatter.pearson / scatter.mean - 1)
    if p_value < level:
        return Dispersion(ratio, freedom, True)
    doubtful = p_value < DOUBT_LEVEL * level / REPLICATE_LEVEL and freedom >= LEAST_FREEDOM
    return Dispersion(ratio if doubtful else 1.0)


def around_simulator(weighed: Weighed, scatter: Scatter) -> Dispersion:
    """Scatter between settings: the part of their gaps from the simulator that is not smooth."""
    term = weighed.term
    targets: Any = term.loss.targets
    used = np.flatnonzero(targets.information > 0.5)  # with fewer events, a gap says nothing
    used = used[np.sort(np.argsort(scattered(len(used)))[:MOST_SETTINGS])]
    if (freedom := len(used) - len(term.best)) < 3:
        return Dispersion()
    # η̂ follows the scatter, and so would make the most of a setting that lies near 0 or 1.
    variance = term.loss.likelihood.variance((targets.smoothed + term.best_mean) / 2)
    sd = np.sqrt(variance[used] / targets.trials[used])
    z = (targets.observed - term.best_mean)[used] / sd
    error = (
        (np.asarray(weighed.error) + np.diag(targets.moved))[np.ix_(used, used)] / sd / sd[:, None]
    )
    squares = np.sort(z**2 / (1 + np.diag(error)))
    # One wild setting among many is a local misfit, or a slip, and no scatter.
    total = squares.sum() - (len(used) > 12) * max(squares[-1] - squares[-2] - 6, 0)
    if _chance(total, freedom, 2 * freedom) > SURFACE_LEVEL:
        return Dispersion()
    ratios, evidence = _evidence(targets.nodes[used], z, np.sqrt(targets.trials[used]), error)
    if evidence[1:].mean() < ODDS * evidence[0]:
        return Dispersion()
    ratio = np.exp(np.average(np.log(ratios[1:]), weights=evidence[1:])) * len(used) / freedom
    return Dispersion(1 + scatter.leverage * (ratio - 1), freedom, True)


def _evidence(
    nodes: np.ndarray, z: Values, reach: Values, error: np.ndarray
) -> tuple[Values, Values]:
    """Ratios of dispersion from 1 up, and the likelihood of each with any smooth misfit added.

    That misfit is a GP over the settings' ranks, so smooth means that neighbours agree.
    """
    from scipy.spatial.distance import cdist

    ranks = np.column_stack(
        [np.searchsorted(np.sort(c), c) + np.searchsorted(np.sort(c), c, "right") for c in nodes.T]
    ) / (2 * len(z))
    gaps = cdist(ranks, ranks)
    spacing = np.median(np.sort(gaps, axis=1)[:, 1])
    top = 3 * max(np.mean(z**2), 2)
    ratios, sizes = (
        np.append(1, np.geomspace(1.3, top, 24)),
        np.append(np.zeros(8), np.geomspace(0.3, 10 * top, 16)),
    )
    logs = []
    for lengthscale in np.geomspace(2 * spacing, max(0.7, 3 * spacing), 4):
        far = 5**0.5 * gaps / lengthscale
        smooth = reach[:, None] * (1 + far + far**2 / 3) * np.exp(-far) * reach / np.mean(reach**2)
        values, axes = np.linalg.eigh(smooth)
        known = np.sum(axes * (error @ axes), axis=0)
        variance = ratios[:, None, None] + sizes[:, None] * values.clip(0) + known
        logs.append(-0.5 * np.sum((z @ axes) ** 2 / variance + np.log(variance), axis=-1))
    return ratios, np.exp(logs - np.max(logs)).mean(axis=(0, 2))


def _chance(statistic: float, mean: float, variance: float) -> float:
    """The upper tail of the scaled χ² with this mean and variance."""
    from scipy.special import gammaincc

    return gammaincc(mean**2 / variance, statistic * mean / variance)


def around_surface(checks: Checks, scatter: Scatter | None) -> Dispersion:
    """Scatter of the runs, from how well each is predicted by the others."""
    found = scatter is not None and checks.scatter_z > RUN_Z
    return Dispersion(float(checks.scatter), np.inf, True) if found else Dispersion()
