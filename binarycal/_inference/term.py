"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4Δ, the variance being over both the physical noise and the emulator's error.
It needs no matrix, so it also serves on a ridge and between rival minima. Near θ̂ it has the
sandwich covariance along each principal direction, and `Tangent` gives it that between them too.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Theta
from binarycal._inference.loss import Loss
from binarycal._inference.tangent import Tangent
from binarycal._latent.precision import precise

Scalar = Float[Array, ""]

# Within a hundredth of an SD of θ̂, s² is 0/0. This share of the noise blends it into the average.
NEAR_BEST = 1e-4
# Bounds on the observed Δ over the Δ of an exact fit. At a rival minimum the ratio is 0, which
# would make s² infinite and flatten the valley; a large one is noise more often than curvature.
LEAST_RATIO, MOST_RATIO = 0.02, 4.0


class Term(eqx.Module):
    """θ ↦ a log density on the unit cube, up to a constant."""

    loss: Loss
    best: Theta
    best_mean: AtNodes
    best_slope: Theta  # zero unless θ̂ is on the boundary
    belief: Scalar  # in a misfit
    tangent: Tangent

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
        tightening = self.tangent.tightening(gap) if len(theta) > 1 else 1.0
        if loss.deviance:
            physical = loss.excess(loss.contrast(mean, base)) / targets.trials.sum()
            return rise, physical / tightening, emulator / expected / tightening
        physical = jnp.maximum(gap @ targets.noise @ gap, 0.0) + tiny * jnp.trace(targets.noise)
        return rise, physical / scale / tightening, emulator / scale / tightening
