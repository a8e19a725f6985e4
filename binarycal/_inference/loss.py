"""The loss of a curve against the physical targets."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.curves import Curve
from binarycal._inference.dependence import widening
from binarycal._inference.emulator import AtNodes
from binarycal._inference.targets import Targets
from binarycal._latent.likelihoods import Likelihood


class Loss(eqx.Module):
    """Σ weights (values − p)² for the L2 distance, or with `deviance` the deviance a trial.

    Both are Σ weights (b(p) − 2 values c(p)), which is linear in the noisy values.
    """

    targets: Targets
    curve: Curve
    likelihood: Likelihood
    deviance: bool = eqx.field(static=True)
    clustered: bool = eqx.field(static=True)

    def of(self, mean: AtNodes) -> Float[Array, ""]:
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

    def excess(self, contrast: AtNodes) -> Float[Array, ""]:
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
