"""Dependent trials: rows that vary more than independent trials do, and clusters.

Replicates, and the scatter between settings, give a dispersion φ. The cure is that of
quasi-likelihood (Wedderburn 1974): outcomes and trials are divided by φ.

Clusters give the noise Σ r rᵀ / (1 − h), where r holds a cluster's residuals at each node and h is
its leverage on η̂ (Bell and McCaffrey 2002).

Either is an estimate, so the variance is widened to Student's for its degrees of freedom.

`Links` are known, and need no estimate: rows that count the same individuals are multinomial.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int, PyTree

from binarycal.core import linalg
from binarycal.core.arrays import (
    AtNodes,
    AtRows,
    Flag,
    NodeCovariance,
    Nodes,
    Scalar,
    Slopes,
    Vector,
)
from binarycal.core.covariances import Cells
from binarycal.core.kernels import matern_correlation, squared_gaps
from binarycal.core.transforms import refused

# The tests' levels add up to under 2% false alarms. Physical rows with weaker evidence, up to
# QUIET_LEVEL, are widened without a warning: otherwise each miss of a test is a narrow interval.
REPLICATE_LEVEL, SETTING_LEVEL, RUN_LEVEL, QUIET_LEVEL = 0.009, 0.006, 0.001, 0.075
LEAST_FREEDOM = 6  # for that quiet widening, which with less would be large and mostly wrong
RUN_Z = 3.5  # of the runs' held-out scatter
QUIET_RATIO = 1.7  # and the least ratio, between settings: below it a miss costs little
RARE = 0.1  # events: a setting that expects fewer says nothing of scatter
LONG_WAVE = 0.3  # the lengthscale that orders the waves, as a share of the settings
USUAL_LEAD = 6  # of the largest square over the next, in mean squares: about its 95% point
SMOOTHER = 4.0  # long waves whose mean square is so many times the short ones' are a misfit
GROUPS = 512  # more clusters are merged into this many, which is as valid and loses little
MOST_LEVERAGE = 0.9
POWER_STEPS = 6
# Student's 97.5% point, at these degrees of freedom.
_FREEDOM = np.array([np.inf, 30, 15, 10, 7, 5, 4, 3, 2.5, 2, 1.5, 1])
_T = np.array([1.96, 2.042, 2.131, 2.228, 2.365, 2.571, 2.776, 3.182, 3.575, 4.303, 6.017, 12.71])


def widening(freedom: Scalar) -> Scalar:
    """The factor on a variance that makes a normal 95% interval as wide as Student's."""
    logs = jnp.interp(1 / freedom, 1 / _FREEDOM, np.log(_T / _T[0]))
    return jnp.exp(2 * logs).astype(freedom.dtype)


def as_normal(t: Vector, freedom: Scalar) -> Vector:
    """The normal deviate with about the tail of Student's `t` (Wallace 1959)."""
    freedom = jnp.minimum(freedom, 1e7)
    return jnp.sign(t) * jnp.sqrt((freedom - 0.5) * jnp.log1p(t**2 / freedom))


def _tail(statistic: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """The upper tail of the scaled χ² with this mean and variance (Satterthwaite 1946)."""
    return gammaincc(mean**2 / variance, statistic * mean / variance)


class Pearson(NamedTuple):
    """Pearson's statistic between replicates, which summing them into one row would hide."""

    statistic: Scalar
    mean: Scalar  # if trials are independent; 0 if there are no replicates
    variance: Scalar
    leverage: Scalar  # of its ratio to its mean, on the variance of a setting's total

    @classmethod
    def without_replicates(cls, dtype: jnp.dtype) -> "Pearson":
        return cls(*jnp.array([0, 0, 0, 1], dtype))


class Dispersion(NamedTuple):
    ratio: Scalar  # φ: the variance of the rows, over that of independent trials
    freedom: Scalar  # of its estimate
    is_clear: Flag  # whether a test found it

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Dispersion":
        return cls(np.ones((), dtype), np.full((), np.inf, dtype), np.array(False))  # type: ignore[arg-type]

    @classmethod
    def found(cls, is_clear: Flag, ratio: Scalar, freedom: Scalar | float) -> "Dispersion":
        freedom = jnp.where(is_clear, freedom, jnp.inf).astype(ratio.dtype)
        return cls(jnp.where(is_clear, ratio, 1.0), freedom, is_clear)

    def without_derivative(self, sources: PyTree) -> "Dispersion":
        """For one that was estimated from frozen `sources`. If none was found, 0 is right."""
        return self._replace(
            ratio=jnp.where(self.ratio > 1, refused(self.ratio, sources), self.ratio)
        )

    def times(self, other: "Dispersion") -> "Dispersion":
        freedom = jnp.minimum(self.freedom, other.freedom)
        return Dispersion(self.ratio * other.ratio, freedom, self.is_clear | other.is_clear)


def by_pearson(pearson: Pearson, level: float, quiet: Scalar | float = QUIET_LEVEL) -> Dispersion:
    """The ratio of Pearson's statistic to its mean, if a test at `quiet` finds it above 1."""
    statistic, mean, variance, leverage = pearson
    freedom = jnp.maximum(2 * mean**2 / variance, 1.0)
    chance = jnp.where(mean > 0, _tail(statistic, mean, variance), 1)
    ratio = 1 + leverage * (statistic / mean - 1)
    doubtful = (chance < quiet) & (jnp.maximum(freedom, mean) >= LEAST_FREEDOM)
    is_clear = chance < level
    return Dispersion.found(is_clear | doubtful, ratio, freedom)._replace(is_clear=is_clear)


class Gaps(NamedTuple):
    """Between the data and the simulator at θ̂, where independent trials make them independent."""

    nodes: Nodes
    trials: AtNodes
    gaps: AtNodes
    variance: AtNodes  # of one trial
    error: AtNodes  # the emulator's variance
    slope: Slopes  # the directions that have been fitted


def between_settings(given: Gaps, leverage: Scalar) -> Dispersion:
    """Pearson's ratio of the gaps, less any part of them that is smooth.

    The gaps are split into waves over the settings' ranks. If the longest are clearly the
    largest, they are a misfit, and only the shorter half count.
    """
    nodes, trials, gaps, variance, error, slope = given
    events = trials * variance
    noise = (events + RARE) / jnp.where(trials > 0, trials, 1.0) ** 2 + error
    used = events > RARE
    scale, count = used / jnp.sqrt(noise), used.sum(dtype=trials.dtype)
    ranks = jnp.sum(jnp.sign(nodes[:, None] - nodes) * used[:, None], axis=1) / (2 * count + 1e-9)
    along = scale[:, None] * slope
    free = jnp.diag(1.0 * used) - along @ linalg.pseudo_inverse(along.T @ along) @ along.T
    smooth = matern_correlation(2.5, 5 * squared_gaps(ranks, ranks) / LONG_WAVE**2)
    sizes, waves = linalg.eigh(free @ smooth @ free + free)
    freedom, order = jnp.round(free.trace()), jnp.arange(len(nodes))[::-1]
    squares, short = (scale * gaps @ waves) ** 2, (order >= freedom // 2) & (order < freedom)
    long = jnp.average(squares, weights=(sizes - 1) * (order < freedom // 2))
    is_smooth = long > SMOOTHER * squares.mean(where=short).clip(1)
    kept = jnp.where(is_smooth, short, order < freedom)
    # A large misfit has a share in the short waves too.
    leak = jnp.where(is_smooth, long * (sizes - 1).clip(0) / (sizes[-1] - 1), 0.0)
    statistic, left = squares / (1 + leak) @ kept, kept.sum(dtype=trials.dtype)
    # One wild setting among many is a local misfit, or a slip, and no scatter.
    largest, second = jax.lax.top_k((scale * gaps) ** 2, 2)[0]
    lead = (largest - second) / freedom
    usual = USUAL_LEAD * jnp.maximum(statistic / left - lead, 1) / freedom
    wild = (count > 12) * jnp.maximum(lead - usual, 0) * left
    # Haldane's term: squares vary more where events are rare.
    rare = jnp.mean((1 / (events + RARE) - 1).clip(0), where=used)
    statistic = (statistic - wild) / jnp.mean(1 - RARE * (scale / trials) ** 2, where=used)
    pearson = Pearson(statistic, left * (left >= 3), left * (2 + rare), leverage)
    found = by_pearson(pearson, SETTING_LEVEL, QUIET_LEVEL * (statistic > QUIET_RATIO * left))
    return found._replace(freedom=jnp.where(found.ratio > 1, left, jnp.inf))


class Clusters(NamedTuple):
    """What each cluster adds to each row of the data. An entry with no trials is padding."""

    row: Int[Array, " entries"]
    group: Int[Array, " entries"]
    outcomes: Float[Array, " entries"]
    trials: Float[Array, " entries"]


def between_clusters(
    clusters: Clusters,
    node: Int[Array, " rows"],
    counted: Bool[Array, " rows"],
    fitted: AtRows,
    variance: AtRows,
    cells: Cells,
    latent_covariance: NodeCovariance,
    weights: AtNodes,
) -> tuple[Float[Array, "groups nodes"], Scalar]:
    """A root of the covariance of the nodes' summed residuals, and its degrees of freedom.

    η̂ follows each cluster by that cluster's leverage, and so hides as much of its noise. Its
    `latent_covariance` is between the cells, and `weights` are those that the sums will be given.
    """
    row, trials = clusters.row, clusters.trials

    def by_group(values: Array) -> Float[Array, "groups nodes"]:
        empty = jnp.zeros((GROUPS, len(weights)), weights.dtype)
        return empty.at[clusters.group, node[row]].add(jnp.where(counted[row], values, 0.0))

    residuals = by_group(clusters.outcomes - trials * fitted[row])
    information = by_group(trials * variance[row])
    by_cell = cells.sum(information)
    followed = jnp.sum(by_cell @ latent_covariance * by_cell, axis=1)
    kept = 1 - jnp.clip(followed / (information.sum(axis=1) + 1e-30), 0, MOST_LEVERAGE)
    share = information @ weights**2
    share /= share.sum()
    freedom = jnp.maximum(share @ kept / (share @ share), 1.0)
    residuals /= jnp.sqrt(kept)[:, None]
    # Beyond the main way in which clusters differ, their effects are products of others, or rest on
    # some of them. Those are skewed or less well known, and get half the degrees of freedom.
    scaled = residuals * weights
    main = scaled[:, jnp.sum(scaled**2, axis=0).argmax()]
    for _ in range(POWER_STEPS):
        main = scaled @ (main / (jnp.linalg.norm(main) + 1e-30) @ scaled)
    main /= jnp.linalg.norm(main) + 1e-30
    first, further = jnp.outer(main, main @ residuals), widening(freedom / 2) / widening(freedom)
    return first + further**0.5 * (residuals - first), freedom


class Split(NamedTuple):
    """Chains of nodes as exclusive parts, whose probabilities are linear in those of the nodes."""

    matrix: Float[Array, "parts nodes"]
    offset: Float[Array, " parts"]
    trials: Float[Array, " parts"]
    members: Float[Array, "chains parts"]

    def of(self, mean: AtNodes) -> Float[Array, " parts"]:
        """An emulator's may come out below zero."""
        parts = self.matrix @ mean + self.offset
        return jnp.where(parts < 0, 0.0, parts)


class Links(eqx.Module):
    """Chains of rows that count the same individuals.

    Attributes:
        chain: that of each row, below `chains`.
        place: of each row in its chain, if each counts all that the one before it did, as a
            cohort's dead are counted. None if they are exclusive categories.
    """

    chain: Int[Array, " rows"]
    place: Int[Array, " rows"] | None
    chains: int = eqx.field(static=True)

    def correlation(self, mean: AtNodes, trials: AtNodes) -> NodeCovariance:
        """That of the rows' shares, if these are their probabilities."""
        least = jnp.finfo(mean.dtype).eps ** 0.6
        same, mean = self._together(trials), mean.clip(least, 1 - least)
        if self.place is None:
            mean /= same @ mean + least
        both = jnp.diag(mean) if self.place is None else jnp.minimum(mean[:, None], mean)
        sd = jnp.sqrt(mean * (1 - mean))
        return same * (both - jnp.outer(mean, mean)) / jnp.outer(sd, sd)

    def split(self, trials: AtNodes) -> Split:
        """A cohort's parts are the intervals between its counts, and then all that follows."""
        own = jnp.diag(trials > 0).astype(trials.dtype)
        members = (jnp.arange(self.chains)[:, None] == self.chain) @ own
        if self.place is None:
            return Split(own, 0 * trials, trials, members)
        earlier = self._together(trials) & (self.place < self.place[:, None])
        last = jnp.where(earlier, self.place, -1).max(axis=1, keepdims=True)
        steps, exists = own - (earlier & (self.place == last)), members.max(axis=1)
        return Split(
            matrix=jnp.vstack([steps, -members @ steps]),
            offset=jnp.append(0 * trials, exists),
            trials=jnp.append(trials, (members * trials).max(axis=1)),
            members=jnp.hstack([members, jnp.diag(exists)]),
        )

    def _together(self, trials: AtNodes) -> Bool[Array, "rows rows"]:
        linked = (self.chain[:, None] == self.chain) & (trials[:, None] > 0) & (trials > 0)
        return linked | jnp.eye(len(trials), dtype=bool)
