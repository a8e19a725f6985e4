"""Three answers to "what is the probability at x?". docs/method.md gives each in words.

    physical    η̂ alone. `band_reach` cuts its band to what the exact likelihood allows.
    simulator   p(x, θ) at posterior draws of θ, each with a draw of the `EmulatorError`.
    reality     the same curves plus a `Discrepancy`, which is fitted to the data.

A draw is a set of weights on fixed features. So it is one function, wherever it is asked, and the
cost grows only as the number of points does.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._points import sobol_points
from binarycal.core import linalg
from binarycal.core.arrays import AtNodes, AtPoints, Nodes, Points, Scalar, Square, Theta, Thetas
from binarycal.core.bayes import Term
from binarycal.core.data import Data, scattered
from binarycal.core.emulators import Curve, Emulated, FormulaCurve, Simulator
from binarycal.core.kernels import Matern
from binarycal.core.laplace import ExactBasis, Surface, find_mode, log_posterior, slopes
from binarycal.core.likelihoods import Likelihood, Values
from binarycal.core.shares import PhysicalShares

Curves = Float[Array, "draws points"]
Features = Float[Array, "points features"]
Weights = Float[Array, "draws features"]

HALVINGS = 6
MOST_SDS = 4.0  # of the noise that a draw may imply: one in another mode implies none
MARGIN = 1.25  # on a deviate, so that a band is cut only where the approximation clearly fails

# The discrepancy's prior gives equal weight to each pair of a size and a length.
SIZES = np.geomspace(0.01, 2.5, 8)  # its SD in the latent value
LENGTHS = np.array([0.175, 0.35, 0.7, 1.4])  # in spans of the data, times √controls
TAIL = 3.0  # its size grows as √(1 + (ξ / TAIL)²), since a simulator is least sure far in a tail
SOFTNESS = 0.5  # events in the whole table: a lesser probability is, to the data, zero
DIRECTIONS, LOOSEST = 24, 0.01  # of the curves that are freed again; and their least precision
WAVES = 128


def band_reach(
    surface: Surface, physical: PhysicalShares, z: Float[Array, " ends"], x: Nodes
) -> Float[Array, "points ends"]:
    """The deviates `z` at each x, cut short where the true likelihood rules them out.

    Where every trial agrees, the Laplace approximation sees almost no curvature, and allows values
    that the rows plainly reject. So the true log posterior is followed along the conditional mean
    of the rows given the value at x, as in Rue, Martino and Chopin (2009).
    """
    likelihood, latent = surface.likelihood, surface.latent_mean(physical.nodes)
    mean, one = likelihood.mean(latent), jnp.ones_like(latent)
    _, curvature = likelihood.derivatives(latent, mean, one)
    sd = jnp.sqrt(surface.latent_variance(x))
    follow = surface.latent_covariance(x, physical.nodes) / (sd[:, None] + 1e-30)

    def reach(follow: AtNodes, z: Scalar) -> Scalar:
        def at(share: Scalar) -> Float[Array, " 2"]:
            """With the deviate that the true fall of the log posterior amounts to."""
            move = z * share * follow
            normal = likelihood.log_likelihood(latent, mean, one) - move**2 * curvature / 2
            excess = normal - likelihood.log_likelihood(latent + move, mean, one)
            fall = (z * share) ** 2 + 2 * excess @ physical.trials
            return jnp.stack([share, jnp.sqrt(fall.clip(0))])

        def halve(_: Array, ends: Square) -> Square:
            middle = at(ends[:, 0].mean())
            return jnp.where((np.arange(2) == (middle[1] > limit))[:, None], middle, ends)

        limit, whole = MARGIN * abs(z), at(jnp.ones_like(z))
        ends = jax.lax.fori_loop(0, HALVINGS, halve, jnp.stack([0 * whole, whole]))
        return z * jnp.interp(limit, ends[:, 1], ends[:, 0])

    return jax.vmap(jax.vmap(reach, (None, 0)), (0, None))(follow, z)


# The calibrated simulator.


class Errorless(Simulator):
    """It stands for any function where only the error is asked for, so they share a program."""

    def at(self, nodes: Nodes, weights: AtNodes) -> Curve:
        return FormulaCurve(nodes, lambda x, theta: jnp.array(0.5))


class EmulatorError(eqx.Module):
    """That of the latent value at θ̂, as features with standard normal weights.

    They give its covariance with the `anchors` exactly. The last holds any variance that is left.
    """

    simulator: Simulator
    best: Theta
    anchors: Nodes
    whitener: Square

    @staticmethod
    def of(simulator: Simulator, best: Theta, anchors: Nodes) -> "EmulatorError":
        covariance = _latent_covariance(simulator, best, anchors)
        sd = jnp.sqrt(jnp.diagonal(covariance).clip(0) + 1e-30)  # it is far larger in a tail
        sizes, axes = linalg.eigh(covariance / sd / sd[:, None])
        roots = jnp.where(sizes > 1e-6 * sizes[-1] + 1e-30, sizes, jnp.inf) ** -0.5
        return EmulatorError(simulator, best, anchors, axes * roots @ axes.T / sd[:, None])

    @property
    def curve(self) -> Curve:
        return self.simulator.at(self.anchors, jnp.ones_like(self.anchors[:, 0]))

    def features(self, points: Points) -> Features:
        both = _latent_covariance(self.simulator, self.best, jnp.vstack([points, self.anchors]))
        known = both[: len(points), len(points) :] @ self.whitener
        whole, part = jnp.zeros_like(points[:, 0]), jnp.sum(known**2, axis=1) + 1e-30
        if isinstance(self.simulator, Emulated):  # a network bounds it, far out in a tail
            thetas = jnp.tile(self.best, (len(points), 1))
            whole = self.simulator.surface.latent_variance(jnp.hstack([points, thetas]))
        known *= jnp.sqrt(jnp.minimum(whole / part, 1))[:, None]
        return jnp.column_stack([known, jnp.sqrt((whole - part).clip(0))])

    def added(self, weights: Weights, points: Points, means: Curves) -> Curves:
        return self.curve.erred(means, weights @ self.features(points).T)

    def given(self, theta: Thetas, term: Term, normals: Weights) -> Weights:
        """Weights for each draw of θ, on which the error depends.

        A θ at which the emulator lies above the data is plausible only if the emulator is too high
        there, or the data too low. Adding the error as independent would count it twice.
        """
        tangent, score = term.tangent, term.axes.score / jnp.sqrt(term.axes.noise)[:, None]
        curve = term.curve(self.simulator)
        means = jax.lax.map(curve, theta, batch_size=128)
        implied = ((tangent.mean - means) @ score.T).clip(-MOST_SDS, MOST_SDS)
        shared = score * curve.slope(tangent.mean) @ self.features(term.loss.nodes)
        # The sandwich's axes are only roughly uncorrelated, so they could explain more than all.
        shared /= jnp.sqrt(jnp.maximum(linalg.eigh(shared @ shared.T)[0][-1], 1))
        left = linalg.identity(seen := shared.T @ shared) - seen
        return implied @ shared + normals @ linalg.square_root(left)


def _latent_covariance(simulator: Simulator, theta: Theta, points: Points) -> Square:
    curve = simulator.at(points, jnp.ones_like(points[:, 0]))
    _, slope = curve.with_slope(theta)
    return (
        curve.covariance(theta).scaled(jnp.where(slope > 1e-100, 1 / slope, 0)).block(slice(None))
    )


# Reality: ξ(x) = link p(x, θ) + the emulator's error + δ(x), as in Kennedy and O'Hagan (2001).


class _Scale(NamedTuple):
    """The link, softened so that a probability of exactly 0 or 1 is finite, and the data's span."""

    likelihood: Likelihood
    least: Scalar
    span: Float[Array, " controls"]

    def link(self, mean: Values) -> Values:
        return self.likelihood.link((mean + self.least) / self._stretch)

    def mean(self, latent: Values) -> Values:
        return self.likelihood.within(self.likelihood.mean(latent) * self._stretch - self.least)

    @property
    def _stretch(self) -> Scalar:
        return 1 + 2 * self.least / self.likelihood.ceiling

    def error(self, error: EmulatorError, points: Points, centre: AtPoints) -> Features:
        """On this scale, where the latent value is `centre`."""
        slope = self.likelihood.variance(self.likelihood.mean(centre))
        return error.features(points) * (error.curve.slope(self.mean(centre)) / slope)[:, None]

    def shapes(self, points: Points, centres: Nodes) -> Float[Array, "lengths points features"]:
        """For each length: waves with the Matérn 5/2 spectrum, and that kernel at the `centres`."""
        from scipy.special import chdtri, ndtri

        shares = sobol_points(WAVES, points.shape[1] + 1)
        frequencies = ndtri(shares[:, 1:]) * np.sqrt(5 / chdtri(5, shares[:, :1]))

        def at(length: Scalar) -> Features:
            unit = length * points.shape[1] ** 0.5 * self.span
            phase = points / unit @ frequencies.T
            waves = jnp.hstack([jnp.cos(phase), jnp.sin(phase)]) / WAVES**0.5
            return jnp.hstack([waves, Matern()(points / unit, centres / unit)])

        return jax.vmap(at)(jnp.asarray(LENGTHS, points.dtype))


class _Offset(Likelihood):
    """The `family`, with a known part in each row's latent value."""

    family: Likelihood
    offset: AtNodes
    _is_mild_: ClassVar[bool] = True

    def mean(self, latent: Values) -> Values:
        return self.family.mean(latent + self.offset)

    def variance(self, mean: Values) -> Values:
        return self.family.variance(mean)

    def log_likelihood(self, latent: Values, outcomes: Values, trials: Values) -> Values:
        return self.family.log_likelihood(latent + self.offset, outcomes, trials)

    def guess(self, outcomes: Values, trials: Values) -> Values:
        return self.family.guess(outcomes, trials) - self.offset


class Discrepancy(eqx.Module):
    """For each of the posterior's curves, a draw of what reality adds to it."""

    scale: _Scale
    error: EmulatorError
    centres: Nodes
    directions: Float[Array, "draws directions"]  # the curves' main ways to vary, as mixtures
    shifts: Float[Array, "draws directions"]  # along those
    of_error: Weights
    of_shapes: Float[Array, "lengths draws features"]

    def added(self, points: Points, means: Curves) -> Curves:
        """Reality, where the simulator's curves are `means`."""
        centre = (latent := self.scale.link(means)).mean(axis=0)
        latent += self.shifts @ (self.directions.T @ (latent - centre))
        latent += self.of_error @ self.scale.error(self.error, points, centre).T
        own = jnp.einsum("ldf,lpf->dp", self.of_shapes, self.scale.shapes(points, self.centres))
        return self.scale.mean(latent + own * jnp.hypot(1, centre / TAIL))


def learn_discrepancy(
    key: PRNGKeyArray,
    physical: PhysicalShares,
    means: Curves,
    error: EmulatorError,
    likelihood: Likelihood,
) -> Discrepancy:
    """From the posterior's curves, whose `means` are those over each of the data's cells.

    The curves have already seen the data. So the data's information is first taken out of their
    precision, which leaves a prior: vague where the data decided, and as it was where they did not.
    Each size and length of δ is then fitted by Laplace's method, and weighed by its evidence.
    """
    cells, (count, size) = physical.cells, means.shape
    totals = cells.sum(jnp.stack([physical.trials * physical.shares, physical.trials]))
    data = Data(cells.centres, *totals)
    span = jnp.ptp(jnp.where(data.trials[:, None] > 0, data.inputs, data.inputs[0]), axis=0)
    scale = _Scale(likelihood, SOFTNESS / data.trials.sum(), jnp.where(span > 1e-9, span, 1.0))
    centre = (latent := scale.link(means)).mean(axis=0)
    family, tail, gaps = _Offset(likelihood, centre), jnp.hypot(1, centre / TAIL), latent - centre

    of_error = scale.error(error, data.inputs, centre)
    others = jnp.hstack([of_error, _extra_noise(physical)])
    waves, kernels = jnp.split(scale.shapes(data.inputs, data.inputs), [2 * WAVES], axis=2)

    def basis(gram: Square) -> ExactBasis:
        return ExactBasis(Matern(), data.inputs, jnp.zeros_like(scale.least), gram)

    _, curvature = slopes(family, data, jnp.zeros_like(centre))
    seen = gaps @ basis(others @ others.T).spread(curvature).explained.T
    information, axes = (part[..., -DIRECTIONS:] for part in linalg.eigh(seen.T @ seen / count))
    axes *= jnp.sign(axes.sum(axis=0))  # the same on every device
    coordinates = seen @ axes * jnp.where(information > 1e-6, information, jnp.inf) ** -0.5
    along, precision = gaps.T @ coordinates / count, jnp.maximum(1 - information, LOOSEST)

    ends = np.cumsum([2 * WAVES, size, others.shape[1]])
    normals = jax.random.normal(key, (count, ends[-1]), jnp.float32).astype(means.dtype)
    heights, noise, of_others = jnp.split(normals, ends[:-1], axis=1)

    def fitted(pair: tuple[Scalar, Array]) -> tuple[Scalar, Weights, Weights]:
        sd, length = pair[0] * tail, pair[1]
        gram = others @ others.T + sd[:, None] * kernels[length] * sd
        whole = basis(gram + along / precision @ along.T)
        mode, _ = find_mode(whole, family, data, 1e-6, 0.0)
        _, curvature = slopes(family, data, whole.latent(mode))
        explained = basis(gram).spread(curvature).explained
        sizes, axes = linalg.eigh(jnp.diag(precision) + (seen := explained @ along).T @ seen)
        root = jnp.sqrt(curvature)
        evidence = log_posterior(whole, family, data, mode, whole.latent(mode))
        evidence += jnp.log(jnp.diagonal(explained) / root).sum() - jnp.log(sizes).sum() / 2
        # The draws keep their shape, and are stretched by what δ leaves undecided. The rest is
        # drawn from its prior, and moved to fit the data by Matheron's rule.
        stretch = coordinates @ (axes / jnp.sqrt(sizes) @ axes.T) - coordinates
        prior = heights @ waves[length].T * sd + of_others @ others.T + noise / root
        pull = mode[:-1] - (gaps + stretch @ along.T + prior) @ explained.T @ explained
        return evidence, stretch + mode[:-1] @ along / precision, pull

    grid = np.meshgrid(SIZES.astype(means.dtype), np.arange(len(LENGTHS)))
    sizes, lengths = (jnp.asarray(each.ravel()) for each in grid)
    evidence, shifts, pulls = jax.lax.map(fitted, (sizes, lengths))
    weights = jax.nn.softmax(jnp.nan_to_num(evidence, nan=-jnp.inf))
    chosen = jnp.searchsorted(jnp.cumsum(weights)[:-1], scattered(count))
    shift, pull = (part[chosen, np.arange(count)] for part in (shifts, pulls))
    sd, own = sizes[chosen, None], lengths[chosen] == np.arange(len(LENGTHS))[:, None]
    return Discrepancy(
        scale=scale,
        error=error,
        centres=data.inputs,
        directions=coordinates / count,
        shifts=shift,
        of_error=of_others[:, : of_error.shape[1]] + pull @ of_error,
        of_shapes=own[..., None] * jnp.hstack([sd * heights, sd**2 * pull * tail]),
    )


def _extra_noise(physical: PhysicalShares) -> Square:
    """A root of the latent covariance that dependent trials add to the cells."""
    cells, information = physical.cells, physical.cells.sum(physical.information)
    covariance = physical.covariance(physical.information * physical.per_trial).pooled(cells)
    scale = cells.sum(physical.trials) / jnp.sqrt(information + 1e-12)
    excess = linalg.square_root(scale[:, None] * covariance * scale - linalg.identity(covariance))
    return jnp.nan_to_num(excess) / jnp.sqrt(information + SOFTNESS)[:, None]
