"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4Δ, the variance being over both the physical noise and the emulator's error.
It needs no matrix, so it also serves on a ridge and between rival minima. Near θ̂ it has the
sandwich covariance along each principal direction, and `Tangent` gives it that between them too.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.dependence import widening
from binarycal._inference.emulator import AtNodes, Curve, Theta
from binarycal._inference.targets import Targets
from binarycal._latent import linalg
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.precision import precise

Scalar = Float[Array, ""]

# Within a hundredth of an SD of θ̂, s² is 0/0. This share of the noise blends it into the average.
NEAR_BEST = 1e-4
# Bounds on the observed Δ over the Δ of an exact fit. At a rival minimum the ratio is 0, which
# would make s² infinite and flatten the valley; a large one is noise more often than curvature.
LEAST_RATIO, MOST_RATIO = 0.02, 4.0
RANGE_PRECISION = 12  # that of the uniform distribution on the cube
LEAST_NOISE = 0.005  # of the noisiest direction's: no direction is trusted to be quieter


class Loss(eqx.Module):
    """Σ weights (values − p)² for the L2 distance, or with `deviance` the deviance a trial.

    Both are Σ weights (b(p) − 2 values c(p)), which is linear in the noisy values.
    """

    targets: Targets
    curve: Curve
    likelihood: Likelihood
    deviance: bool = eqx.field(static=True)
    clustered: bool = eqx.field(static=True)

    def of(self, mean: AtNodes) -> Scalar:
        """The loss of predicting `mean`, up to a constant."""
        return self.targets.weights @ self.rise(mean, self.targets.smoothed, self.targets.values)

    def contrast(self, mean: AtNodes, base: AtNodes) -> AtNodes:
        """c(mean) − c(base)."""
        return (
            self.likelihood.link(mean) - self.likelihood.link(base)
            if self.deviance
            else mean - base
        )

    def rise(self, mean: AtNodes, base: AtNodes, values: AtNodes) -> AtNodes:
        """The loss at each node of predicting `mean`, less that of predicting `base`."""
        if not self.deviance:
            return (mean - base) * (mean + base - 2 * values)
        after, before = (self.likelihood.cumulant(self.likelihood.link(m)) for m in (mean, base))
        return 2 * (after - before - values * self.contrast(mean, base))

    def excess(self, contrast: AtNodes) -> Scalar:
        """The variance of the deviance's rise, over that for independent trials."""
        targets = self.targets
        if not self.clustered:
            return widening(targets.freedom)
        plain = targets.information / targets.trials.sum() ** 2
        tiny = 1e-12  # at θ̂ it is 0/0, and blends into the average
        noise = contrast @ targets.noise @ contrast + tiny * jnp.trace(targets.noise)
        return noise / ((contrast**2 + tiny) @ plain)

    def sensitivity(self, mean: AtNodes, values: AtNodes) -> AtNodes:
        """Half the loss's derivative with respect to the emulator's latent values."""
        slope = self.curve.slope(mean)
        if self.deviance:  # halfway, since a tiny mean would make an error look boundless
            middle = jnp.maximum((mean + values) / 2, 1e-12)
            slope = self.curve.slope(middle) / jnp.maximum(self.likelihood.variance(middle), 1e-12)
        return self.targets.weights * (mean - values) * slope


class Tangent(eqx.Module):
    """The sandwich at θ̂, V⁻¹ S V⁻¹, as a correction of the temperature.

    For a step a, the plain term is (aᵀVa)² / aᵀSa. By Cauchy–Schwarz that is less than the
    sandwich's aᵀV S⁻¹ Va, and far less where the noise is uneven.
    """

    metric: AtNodes  # the loss rises by Σ metric gap², to second order
    to_score: Float[Array, "parameters nodes"]  # whitened by V
    noise: Float[Array, " parameters"]  # the eigenvalues of S, in the same axes

    @classmethod
    def at(
        cls, loss: Loss, mean: AtNodes, slope: Float[Array, "nodes parameters"], error: Array
    ) -> "Tangent":
        """`slope` is the curve's derivative at θ̂, and `error` its covariance there."""
        targets = loss.targets
        contrast = jnp.ones_like(mean)
        if loss.deviance:
            contrast /= jnp.maximum(loss.likelihood.variance(mean), 1e-6)
        metric = targets.weights * contrast
        score, contrasts = slope.T * metric, slope.T * contrast
        curvature, noise = score @ slope, contrasts @ targets.noise @ contrasts.T
        if loss.deviance and not loss.clustered:  # so that an exact simulator gives Bayes' rule
            noise = curvature * widening(targets.freedom) / targets.trials.sum()
        noise += score @ error @ score.T
        steepness, axes = linalg.eigh(curvature)
        steepness = jnp.maximum(steepness, 1e-6 * steepness[-1] + 1e-30)
        whitener = axes.T / jnp.sqrt(steepness)[:, None]
        noise = whitener @ noise @ whitener.T
        # Where the range says more than the data, the derivatives at one point say little, so
        # such a direction's noise is not set against that of others.
        own = jnp.diagonal(noise)
        firm = 1 / (1 + (RANGE_PRECISION * own / steepness) ** 2)
        values, axes = linalg.eigh(
            noise * jnp.sqrt(jnp.outer(firm, firm)) + jnp.diag((1 - firm) * own)
        )
        values = jnp.maximum(values / (values[-1] + 1e-30), LEAST_NOISE)
        return cls(metric, axes.T @ whitener @ score, values)

    def tightening(self, gap: AtNodes) -> Scalar:
        """The ratio of the two, fading as the curve leaves its tangent plane."""
        squares = (self.to_score @ gap) ** 2 + 1e-30
        shares = squares / squares.sum()
        within = jnp.minimum(squares.sum() / (self.metric @ gap**2 + 1e-30), 1.0)
        return 1 + ((shares @ self.noise) * (shares @ (1 / self.noise)) - 1) * within**2


class Term(eqx.Module):
    """θ ↦ a log density on the unit cube, up to a constant."""

    loss: Loss
    best: Theta
    best_mean: AtNodes
    best_slope: Theta  # zero unless θ̂ is on the boundary
    belief: Scalar  # in a misfit
    tangent: Tangent | None  # None for one parameter, which has no direction between others

    @precise()
    def __call__(self, theta: Theta) -> Scalar:
        return self.given(theta, self.loss.curve(theta))

    def given(self, theta: Theta, mean: AtNodes) -> Scalar:
        rise, physical, emulator = self.parts(theta, mean)
        return -0.5 * rise / (physical + emulator)

    def parts(self, theta: Theta, mean: AtNodes) -> tuple[Scalar, Scalar, Scalar]:
        """Δ, and the shares of s² that come from the physical data and from the emulator.

        `mean` is the curve at θ.
        """
        loss, targets, base = self.loss, self.loss.targets, self.best_mean
        rise = targets.weights @ loss.rise(mean, base, targets.values)
        tiny = NEAR_BEST * jnp.trace(targets.noise) + 1e-30
        # Δ is noisy. Until a misfit shows, s² uses what Δ would be if θ̂ fitted exactly.
        expected = jnp.maximum(targets.weights @ loss.rise(mean, base, base), 0.0) + tiny
        ratio = (rise - self.best_slope @ (theta - self.best)) / expected
        scale = expected * jnp.clip(1 + self.belief * (ratio - 1), LEAST_RATIO, MOST_RATIO)
        truth = base + self.belief * (targets.values - base)
        emulator = loss.curve.contrast_variance(
            theta, loss.sensitivity(mean, truth), self.best, loss.sensitivity(base, truth)
        )
        gap = mean - base
        tightening = self.tangent.tightening(gap) if self.tangent else 1.0
        if loss.deviance:
            physical = loss.excess(loss.contrast(mean, base)) / targets.trials.sum()
            return rise, physical / tightening, emulator / expected / tightening
        physical = jnp.maximum(gap @ targets.noise @ gap, 0.0) + tiny * jnp.trace(targets.noise)
        return rise, physical / scale / tightening, emulator / scale / tightening
