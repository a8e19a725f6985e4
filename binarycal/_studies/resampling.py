"""A table's design with new outcomes, which scatter and cluster as its own do."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from binarycal._tables.rows import Entries, Rows, Scatter, collapse

AtRows = Float[np.ndarray, " rows"]

MOST_CORRELATION = 0.99
EFFECTS = 32  # nodes, for the integral over a cluster's effect


@dataclass(frozen=True)
class Resampler:
    """Dependence is modelled simply: a beta or gamma effect a row, or a normal one a cluster.

    Attributes:
        dispersion: the variance of a row's total, over that of independent trials.
        correlation: within a cluster, as `within_clusters` finds it.
        exact: whether the outcomes are the probabilities themselves.
    """

    rows: Rows
    family: str
    dispersion: float = 1.0
    correlation: float = 0.0
    exact: bool = False

    def __call__(self, rng: np.random.Generator, means: AtRows) -> Rows:
        rows, bounded = self.rows, self.family == "binomial"
        if self.exact:
            return replace(rows, outcomes=means * rows.trials)
        if rows.clusters is None:
            means = _scattered(rng, means, rows.trials, self.dispersion, bounded)
            outcomes = _outcomes(rng, means, rows.trials, bounded)
            return replace(rows, outcomes=outcomes, scatter=self._scatter(rng))
        row, cluster, _, trials = rows.clusters
        effects = rng.standard_normal(cluster.max() + 1)[cluster]
        own = _given_effect(means[row], effects, self.correlation, bounded)
        outcomes = _outcomes(rng, own, trials, bounded)
        return collapse(rows.inputs[row], outcomes, trials, 0, self.family, cluster)

    def _scatter(self, rng: np.random.Generator) -> Scatter | None:
        """The replicates were summed, so Pearson's statistic is drawn from its scaled χ²."""
        scatter = self.rows.scatter
        if scatter is None or not (scatter.mean > 0 and scatter.variance > 0):
            return scatter
        # Some of the dispersion may lie between settings, where replicates do not show it.
        most = 1 + (self.dispersion - 1) / scatter.leverage
        ratio = max(min(scatter.pearson / scatter.mean, most), 1)
        freedom = 2 * scatter.mean**2 / scatter.variance
        return scatter._replace(pearson=ratio * scatter.mean * rng.chisquare(freedom) / freedom)


def within_clusters(clusters: Entries, means: AtRows, family: str) -> float:
    """The correlation at which the clusters' totals would vary about `means` as they do."""
    from scipy.optimize import brentq

    row, cluster, outcomes, trials = clusters
    bounded, count = family == "binomial", cluster.max() + 1
    seen = np.sum(np.bincount(cluster, outcomes - trials * means[row]) ** 2) * count / (count - 1)
    effects, weights = np.polynomial.hermite_e.hermegauss(EFFECTS)

    def excess(correlation: float) -> float:
        def expected(effect: float) -> float:
            own = _given_effect(means[row], effect, correlation, bounded)
            between = np.sum(np.bincount(cluster, trials * (own - means[row])) ** 2)
            return between + trials @ (own * (1 - bounded * own))

        return float(np.average([*map(expected, effects)], weights=weights) - seen)

    if excess(0.0) >= 0:
        return 0.0
    if excess(MOST_CORRELATION) <= 0:
        return MOST_CORRELATION
    return brentq(excess, 0.0, MOST_CORRELATION, xtol=1e-4)


def _given_effect(
    means: AtRows, effect: AtRows | float, correlation: float, bounded: bool
) -> AtRows:
    """A cluster's own means: by a normal threshold, or a lognormal factor. They average `means`."""
    from scipy.special import ndtr, ndtri

    if bounded:
        return ndtr((ndtri(means) + correlation**0.5 * effect) / (1 - correlation) ** 0.5)
    variance = -np.log1p(-correlation)
    return means * np.exp(variance**0.5 * effect - variance / 2)


def _scattered(
    rng: np.random.Generator, means: AtRows, trials: AtRows, dispersion: float, bounded: bool
) -> AtRows:
    if dispersion <= 1:
        return means
    tiny = 1e-12  # a shape may not be 0
    if not bounded:
        return rng.gamma(means * trials / (dispersion - 1) + tiny, (dispersion - 1) / trials)
    # A row cannot vary more than if all its trials were one.
    size = np.maximum((trials - 1) / (dispersion - 1) - 1, 1 - MOST_CORRELATION)
    return rng.beta(means * size + tiny, (1 - means) * size + tiny)


def _outcomes(rng: np.random.Generator, means: AtRows, trials: AtRows, bounded: bool) -> AtRows:
    if bounded:
        return rng.binomial(np.round(trials).astype(np.int64), means).astype(float)
    return rng.poisson(means * trials).astype(float)
