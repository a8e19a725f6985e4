"""New outcomes, which scatter and cluster as a table's own do."""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from binarycal._problem.linked import Linked
from binarycal._tables.columns import Rows, Scatter, collapse
from binarycal.core.likelihoods import FAMILIES

AtRows = Float[np.ndarray, "*many rows"]

MOST_CORRELATION = 0.99
EFFECTS = 32  # nodes, for the integral over a cluster's effect
TINY = 1e-12  # the shape of a beta or gamma distribution may not be 0


@dataclass(frozen=True)
class Resampler(abc.ABC):
    """Dependence is modelled simply: a beta or gamma effect a row, or a normal one a cluster.

    Attributes:
        dispersion: the variance of a row's total, over that of independent trials.
        correlation: within a cluster, on the scale of its normal effect.
        exact: whether the outcomes are the probabilities themselves.
        linked: the rows that count the same individuals, if any do.
    """

    rows: Rows
    dispersion: float = 1.0
    correlation: float = 0.0
    exact: bool = False
    linked: Linked | None = None

    family: ClassVar[str]

    def __call__(self, rng: np.random.Generator, means: AtRows) -> Rows:
        rows = self.rows
        if self.exact:
            return replace(rows, outcomes=means * rows.trials)
        if rows.clusters is None:
            uneven = 1.0 if rows.unevenness is None else rows.unevenness
            draw = self._chained if self.linked else self.draw
            outcomes = draw(rng, means, rows.trials, self.dispersion * uneven)
            return replace(rows, outcomes=outcomes, scatter=self._scatter(rng))
        row, cluster, _, trials = rows.clusters
        effects = rng.standard_normal(cluster.max() + 1)[cluster]
        outcomes = self._outcomes(rng, self._moved(means[row], effects, self.correlation), trials)
        return collapse(rows.inputs[row], outcomes, trials, 0, self.family, cluster)

    @classmethod
    def draw(
        cls, rng: np.random.Generator, means: AtRows, trials: AtRows, dispersion: AtRows | float
    ) -> AtRows:
        if np.max(dispersion) > 1 + 1e-6:
            means = cls._dispersed(rng, means, trials, np.maximum(dispersion - 1, 1e-6))
        return cls._outcomes(rng, means, trials)

    def _chained(
        self, rng: np.random.Generator, means: AtRows, trials: AtRows, dispersion: AtRows | float
    ) -> AtRows:
        """Each part of a chain is binomial among the individuals that the earlier ones left."""
        assert self.linked is not None
        chain, place = self.linked.chains(self.rows.inputs), self.linked.places(self.rows.inputs)
        nested, outcomes = bool(self.linked.direction), np.zeros_like(means)
        means = means if nested else means / np.bincount(chain, means)[chain]
        chance, taken = np.zeros((2, chain.max() + 1))
        for rows in (np.flatnonzero(place == each) for each in range(place.max() + 1)):
            own = chain[rows]
            part = (means[rows] - nested * chance[own]).clip(0)
            among = (part / np.maximum(1 - chance[own], TINY)).clip(0, 1).round(12)
            new = self.draw(rng, among, trials[rows] - taken[own], dispersion)
            outcomes[rows] = new + nested * taken[own]
            chance[own], taken[own] = chance[own] + part, taken[own] + new
        return outcomes

    def correlated(self, means: AtRows) -> "Resampler":
        """With the correlation at which the clusters' totals vary about `means` as they do."""
        from scipy.optimize import brentq

        assert self.rows.clusters is not None
        row, cluster, outcomes, trials = self.rows.clusters
        means, count = means[row], cluster.max() + 1
        seen = np.sum(np.bincount(cluster, outcomes - trials * means) ** 2) * count / (count - 1)
        effects, weights = np.polynomial.hermite_e.hermegauss(EFFECTS)

        def expected(own: Any) -> float:
            between = np.sum(np.bincount(cluster, trials * (own - means)) ** 2)
            return between + trials @ FAMILIES[self.family].variance(own)

        def excess(correlation: float) -> float:
            spreads = [expected(self._moved(means, effect, correlation)) for effect in effects]
            return float(np.average(spreads, weights=weights) - seen)

        if excess(0.0) >= 0:
            return self
        if excess(MOST_CORRELATION) <= 0:
            return replace(self, correlation=MOST_CORRELATION)
        return replace(self, correlation=brentq(excess, 0.0, MOST_CORRELATION, xtol=1e-4))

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

    @staticmethod
    @abc.abstractmethod
    def _outcomes(rng: np.random.Generator, means: AtRows, trials: AtRows) -> AtRows: ...

    @staticmethod
    @abc.abstractmethod
    def _dispersed(
        rng: np.random.Generator, means: AtRows, trials: AtRows, extra: AtRows
    ) -> AtRows:
        """Each row's own mean, drawn about the given one, for a dispersion of 1 + `extra`."""

    @abc.abstractmethod
    def _moved(self, means: AtRows, effect: AtRows | float, correlation: float) -> AtRows:
        """A cluster's own means, given its standard normal effect. They average `means`."""


class _Trials(Resampler):
    family = "binomial"

    @staticmethod
    def _outcomes(rng: np.random.Generator, means: AtRows, trials: AtRows) -> AtRows:
        return rng.binomial(np.round(trials).astype(np.int64), means).astype(float)

    @staticmethod
    def _dispersed(
        rng: np.random.Generator, means: AtRows, trials: AtRows, extra: AtRows
    ) -> AtRows:
        # A row cannot vary more than if all its trials were one.
        size = np.maximum((trials - 1) / extra - 1, 1 - MOST_CORRELATION)
        return rng.beta(means * size + TINY, (1 - means) * size + TINY)

    def _moved(self, means: AtRows, effect: AtRows | float, correlation: float) -> AtRows:
        from scipy.special import ndtr, ndtri

        return ndtr((ndtri(means) + correlation**0.5 * effect) / (1 - correlation) ** 0.5)


class _Counts(Resampler):
    family = "poisson"

    @staticmethod
    def _outcomes(rng: np.random.Generator, means: AtRows, trials: AtRows) -> AtRows:
        return rng.poisson(means * trials).astype(float)

    @staticmethod
    def _dispersed(
        rng: np.random.Generator, means: AtRows, trials: AtRows, extra: AtRows
    ) -> AtRows:
        return rng.gamma(means * trials / extra + TINY, extra / trials)

    def _moved(self, means: AtRows, effect: AtRows | float, correlation: float) -> AtRows:
        variance = -np.log1p(-correlation)
        return means * np.exp(variance**0.5 * effect - variance / 2)


RESAMPLERS: dict[str, type[Resampler]] = {
    "binomial": _Trials,
    "poisson": _Counts,
    "multinomial": _Trials,
}
