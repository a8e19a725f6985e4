"""Rows that vary more than independent trials do: detect it, and say by how much.

The cure is that of quasi-likelihood (Wedderburn 1974): outcomes and trials are divided by the
ratio of the rows' variance to that of independent trials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float

from binarycal._inference.emulator import Scalar
from binarycal._inference.term import Term
from binarycal._latent import linalg
from binarycal._latent.checks import Checks
from binarycal._latent.data import scattered
from binarycal._latent.implicit import frozen

AtSettings = Float[Array, " settings"]
Between = Float[Array, "settings settings"]

# The tests' levels add up to under 2% false alarms. Replicates with weaker evidence, up to
# DOUBT_LEVEL, are widened without a warning: otherwise each miss of the test is a narrow interval.
REPLICATE_LEVEL, SURFACE_LEVEL, RUN_LEVEL, DOUBT_LEVEL = 0.009, 0.006, 0.001, 0.075
LEAST_FREEDOM = 8  # for that quiet widening, which with less would be large and mostly wrong
RUN_Z = 3.5  # of the runs' held-out scatter
MOST_SETTINGS = 256  # that are searched for scatter around the simulator
ODDS = 2.0  # in favour of a smooth misfit, where it and scatter explain the gaps equally well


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
    ratio: Scalar  # the variance of the rows, over that of independent trials
    freedom: Scalar  # of its estimate
    is_clear: Bool[Array, ""]  # whether a test found it

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Dispersion":
        return cls(np.ones((), dtype), np.full((), np.inf, dtype), np.array(False))  # type: ignore[arg-type]

    @classmethod
    def found(
        cls, is_clear: Bool[Array, ""], ratio: Scalar, freedom: Scalar | float
    ) -> "Dispersion":
        freedom = jnp.where(is_clear, freedom, jnp.inf).astype(ratio.dtype)
        return cls(jnp.where(is_clear, ratio, 1.0), freedom, is_clear)

    def times(self, other: "Dispersion") -> "Dispersion":
        return Dispersion(
            self.ratio * other.ratio,
            jnp.minimum(self.freedom, other.freedom),
            self.is_clear | other.is_clear,
        )


def between_replicates(pearson: Pearson, level: float) -> Dispersion:
    """The ratio of Pearson's statistic to its mean, if a test at `level` finds it above 1."""
    freedom = jnp.maximum(2 * pearson.mean**2 / pearson.variance, 1.0)
    chance = jnp.where(
        pearson.mean > 0, _tail(pearson.statistic, pearson.mean, pearson.variance), 1
    )
    ratio = 1 + pearson.leverage * (pearson.statistic / pearson.mean - 1)
    doubtful = (chance < DOUBT_LEVEL * level / REPLICATE_LEVEL) & (freedom >= LEAST_FREEDOM)
    clear = Dispersion.found(chance < level, ratio, freedom)
    return clear._replace(ratio=jnp.where(doubtful, ratio, clear.ratio))


def around_surface(checks: Checks) -> Dispersion:
    """Scatter of the runs, from how well each is predicted by the others."""
    return Dispersion.found(checks.scatter_z > RUN_Z, checks.scatter, jnp.inf)


def around_simulator(term: Term, pearson: Pearson) -> Dispersion:
    """Scatter between settings: the part of their gaps from the simulator that is not smooth."""
    targets, best = frozen((term.targets, term.best))
    telling = targets.information > 0.5  # with fewer events, a gap says nothing
    order = jnp.asarray(scattered(len(telling)), best.mean.dtype)
    rows = jnp.sort(jnp.argsort(order - telling)[:MOST_SETTINGS])
    used, trials = telling[rows], targets.trials[rows]
    count = used.sum(dtype=trials.dtype)
    freedom = count - len(best.theta)
    # η̂ follows the scatter, and so would make the most of a setting that lies near 0 or 1.
    variance = term.loss.likelihood.variance((targets.smoothed + best.mean) / 2)[rows]
    scale = jnp.where(used, jnp.sqrt(trials / variance), 0.0)
    z = (targets.values - best.mean)[rows] * scale
    error = best.error[rows][:, rows] * jnp.outer(scale, scale)
    squares = z**2 / (1 + jnp.diagonal(error))
    largest, second = jax.lax.top_k(squares, 2)[0]
    # One wild setting among many is a local misfit, or a slip, and no scatter.
    total = squares.sum() - (count > 12) * jnp.maximum(largest - second - 6, 0)
    suspect = (freedom >= 3) & (_tail(total, freedom, 2 * freedom) <= SURFACE_LEVEL)

    def weigh_evidence() -> Dispersion:
        ratios, evidence = _evidence(targets.nodes[rows], used, z, jnp.sqrt(trials) * used, error)
        ratio = jnp.exp(jnp.average(jnp.log(ratios[1:]), weights=evidence[1:])) * count / freedom
        is_clear = evidence[1:].mean() >= ODDS * evidence[0]
        return Dispersion.found(is_clear, 1 + pearson.leverage * (ratio - 1), freedom)

    return jax.lax.cond(suspect, weigh_evidence, lambda: Dispersion.none(z.dtype))


def _evidence(
    nodes: Float[Array, "settings controls"],
    used: Bool[Array, " settings"],
    z: AtSettings,
    reach: AtSettings,
    error: Between,
) -> tuple[Float[Array, " ratios"], Float[Array, " ratios"]]:
    """Ratios of dispersion from 1 up, and the likelihood of each with any smooth misfit added.

    The model is z ~ N(0, ratio I + size K + error). K is a Matérn 5/2 kernel over the settings'
    ranks, so smooth means that neighbours agree. Its size and lengthscale are summed over grids.
    """
    count, others = used.sum(dtype=z.dtype), used & ~jnp.eye(len(z), dtype=bool)
    ranks = jnp.sum(jnp.sign(nodes[:, None] - nodes) * used[:, None], axis=1) / (2 * count)
    gaps = jnp.linalg.norm(ranks[:, None] - ranks, axis=-1)
    spacing = jnp.nanmedian(jnp.where(used, jnp.where(others, gaps, jnp.inf).min(axis=1), jnp.nan))
    top = 3 * jnp.maximum(z @ z / count, 2)
    ratios = jnp.pad(_ladder(1.3, top, 24), (1, 0), constant_values=1)
    sizes = jnp.pad(_ladder(0.3, 10 * top, 16), (8, 0))

    def log_likelihood(lengthscale: Scalar) -> Float[Array, "ratios sizes"]:
        far = 5**0.5 * gaps / lengthscale
        smooth = jnp.outer(reach, reach) * (1 + far + far**2 / 3) * jnp.exp(-far)
        values, axes = linalg.eigh(smooth * count / (reach @ reach))
        known = jnp.sum(axes * (error @ axes), axis=0)
        variance = ratios[:, None, None] + sizes[:, None] * values.clip(0) + known
        padding = (len(z) - count) * jnp.log(ratios)[:, None]
        return -0.5 * (jnp.sum((z @ axes) ** 2 / variance + jnp.log(variance), axis=-1) - padding)

    logs = jax.lax.map(log_likelihood, _ladder(2 * spacing, jnp.maximum(0.7, 3 * spacing), 4))
    return ratios, jnp.exp(logs - logs.max()).mean(axis=(0, 2))


def _ladder(low: Scalar | float, high: Scalar, count: int) -> Float[Array, " count"]:
    return low * (high / low) ** jnp.asarray(np.linspace(0, 1, count), high.dtype)


def _tail(statistic: Scalar, mean: Scalar, variance: Scalar) -> Scalar:
    """The upper tail of the scaled χ² with this mean and variance (Satterthwaite 1946)."""
    return gammaincc(mean**2 / variance, statistic * mean / variance)
