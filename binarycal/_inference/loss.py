"""The losses that a simulator's curve can have against values at nodes."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.curves import Curve
from binarycal._inference.dependence import widening
from binarycal._inference.emulator import AtNodes, Matrix, Nodes, Scalar, Slopes
from binarycal._inference.targets import Targets
from binarycal._latent.likelihoods import Likelihood


class Loss(eqx.Module):
    """Σ weights (b(p) − 2 values c(p)), less the same at p = `base`.

    It is linear in the noisy `values`, so its own noise is known. A base near the values keeps the
    sum small, and so precise.
    """

    nodes: Nodes
    weights: AtNodes
    values: AtNodes
    base: AtNodes
    likelihood: Likelihood

    def of(self, mean: AtNodes) -> Scalar:
        return self.rise(mean, self.base, self.values)

    @abc.abstractmethod
    def rise(self, mean: AtNodes, base: AtNodes, values: AtNodes) -> Scalar:
        """The loss of predicting `mean`, less that of predicting `base`."""

    @abc.abstractmethod
    def contrast_slope(self, mean: AtNodes) -> AtNodes:
        """c′(p). To second order, the loss rises by Σ weights c′ gap²."""

    @abc.abstractmethod
    def sensitivity(self, curve: Curve, mean: AtNodes, values: AtNodes) -> AtNodes:
        """Half the loss's derivative with respect to the emulator's latent values."""

    @abc.abstractmethod
    def rise_noise(self, targets: Targets, mean: AtNodes, base: AtNodes, floor: Scalar) -> Scalar:
        """A quarter of the variance of `rise` over the physical data.

        It is that of a rise of at least `floor`, so that it does not vanish at `base`.
        """

    def score_noise(self, targets: Targets, mean: AtNodes, slope: Slopes) -> Matrix:
        """A quarter of the covariance of the loss's gradient: the paper's W / n."""
        contrasts = slope.T * self.contrast_slope(mean)
        return contrasts @ targets.noise @ contrasts.T


class SquaredError(Loss):
    """Σ weights (values − p)²: b(p) = p² and c(p) = p."""

    def rise(self, mean: AtNodes, base: AtNodes, values: AtNodes) -> Scalar:
        return self.weights @ ((mean - base) * (mean + base - 2 * values))

    def contrast_slope(self, mean: AtNodes) -> AtNodes:
        return jnp.ones_like(mean)

    def sensitivity(self, curve: Curve, mean: AtNodes, values: AtNodes) -> AtNodes:
        return self.weights * (mean - values) * curve.slope(mean)

    def rise_noise(self, targets: Targets, mean: AtNodes, base: AtNodes, floor: Scalar) -> Scalar:
        gap = mean - base
        return jnp.maximum(gap @ targets.noise @ gap, 0.0) + floor * jnp.trace(targets.noise)


class Deviance(Loss):
    """−2 log likelihood a trial: c is the family's link, and b twice its cumulant there."""

    def _contrast(self, mean: AtNodes, base: AtNodes) -> AtNodes:
        return self.likelihood.link(mean) - self.likelihood.link(base)

    def rise(self, mean: AtNodes, base: AtNodes, values: AtNodes) -> Scalar:
        after, before = (self.likelihood.cumulant(self.likelihood.link(m)) for m in (mean, base))
        return 2 * self.weights @ (after - before - values * self._contrast(mean, base))

    def contrast_slope(self, mean: AtNodes) -> AtNodes:
        return 1 / jnp.maximum(self.likelihood.variance(mean), 1e-6)

    def sensitivity(self, curve: Curve, mean: AtNodes, values: AtNodes) -> AtNodes:
        middle = jnp.maximum(
            (mean + values) / 2, 1e-12
        )  # a tiny mean makes an error look boundless
        slope = curve.slope(middle) / jnp.maximum(self.likelihood.variance(middle), 1e-12)
        return self.weights * (mean - values) * slope

    def rise_noise(self, targets: Targets, mean: AtNodes, base: AtNodes, floor: Scalar) -> Scalar:
        """The simulator is taken as right, so that an exact one gives Bayes' rule."""
        expected = jnp.maximum(self.rise(mean, base, base), 0.0) + floor
        return self._excess(targets, self._contrast(mean, base)) * expected / targets.trials.sum()

    def _excess(self, targets: Targets, contrast: Float[Array, " nodes"]) -> Scalar:
        """The variance of the rise, over that for independent trials whose noise is known."""
        return widening(targets.freedom)

    def score_noise(self, targets: Targets, mean: AtNodes, slope: Slopes) -> Matrix:
        curvature = slope.T * self.weights * self.contrast_slope(mean) @ slope
        return curvature * widening(targets.freedom) / targets.trials.sum()


class ClusteredDeviance(Deviance):
    """The deviance, with the noise that the clusters show in place of the likelihood's own."""

    def _excess(self, targets: Targets, contrast: Float[Array, " nodes"]) -> Scalar:
        plain = targets.information / targets.trials.sum() ** 2
        tiny = 1e-12  # at θ̂ it is 0/0, and blends into the average
        noise = contrast @ targets.noise @ contrast + tiny * jnp.trace(targets.noise)
        return noise / ((contrast**2 + tiny) @ plain)

    def score_noise(self, targets: Targets, mean: AtNodes, slope: Slopes) -> Matrix:
        return Loss.score_noise(self, targets, mean, slope)
