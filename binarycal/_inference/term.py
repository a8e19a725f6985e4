"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4Δ, the variance being over both the physical noise and the emulator's error.
Near θ̂ this has the sandwich covariance in each principal direction, with no matrix to invert,
so it also serves on a ridge and between rival minima.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Curve, Theta
from binarycal._inference.targets import Targets
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.precision import precise

Scalar = Float[Array, ""]

# Within a hundredth of an SD of θ̂, s² is 0/0. This share of the noise blends it into the average.
NEAR_BEST = 1e-4
# Bounds on the observed Δ over the Δ of an exact fit. At a rival minimum the ratio is 0, which
# would make s² infinite and flatten the valley; a large one is noise more often than curvature.
LEAST_RATIO, MOST_RATIO = 0.02, 4.0


class Loss(eqx.Module):
    """Σ weights (values − p)² for the L2 distance, or with `deviance` the deviance a trial.

    Both are Σ weights (b(p) − 2 values c(p)), which is linear in the noisy values.
    """

    targets: Targets
    curve: Curve
    likelihood: Likelihood
    deviance: bool = eqx.field(static=True)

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

    def sensitivity(self, mean: AtNodes, values: AtNodes) -> AtNodes:
        """Half the loss's derivative with respect to the emulator's latent values."""
        slope = self.curve.slope(mean)
        if self.deviance:  # halfway, since a tiny mean would make an error look boundless
            middle = jnp.maximum((mean + values) / 2, 1e-12)
            slope = self.curve.slope(middle) / jnp.maximum(self.likelihood.variance(middle), 1e-12)
        return self.targets.weights * (mean - values) * slope


class Term(eqx.Module):
    """θ ↦ a log density on the unit cube, up to a constant."""

    loss: Loss
    best: Theta
    best_mean: AtNodes
    best_slope: Theta  # zero unless θ̂ is on the boundary
    belief: Scalar  # in a misfit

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
        if loss.deviance:
            return rise, 1 / targets.trials.sum(), emulator / expected
        gap = mean - base
        physical = jnp.maximum(gap @ targets.noise @ gap, 0.0) + tiny * jnp.trace(targets.noise)
        return rise, physical / scale, emulator / scale
