"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4Δ, the variance being over both the physical noise and the emulator's error.
It needs no matrix, so it also serves on a ridge and between rival minima. Near θ̂ it has the
sandwich covariance along each principal direction, and `Tangent` gives it that between them too.
With an emulator, and while no misfit shows, the term leans towards that of `Agreement`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.agreement import Agreement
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
# The noise may be so many times that at θ̂ before `Agreement` is tempered, and the density lowered.
USUAL_DOUBT, IGNORANCE = 1.5, 3.0


class Parts(NamedTuple):
    value: Scalar
    physical: Scalar  # the shares of s² that come from the physical data and from the emulator
    emulator: Scalar


class Term(eqx.Module):
    """θ ↦ a log density on the unit cube, up to a constant."""

    loss: Loss
    best: Theta
    best_mean: AtNodes
    best_slope: Theta  # zero unless θ̂ is on the boundary
    belief: Scalar  # in a misfit
    tangent: Tangent
    agreement: Agreement | None  # None for an exact simulator

    @precise()
    def __call__(self, theta: Theta) -> Scalar:
        return self.parts(theta, self.loss.curve(theta)).value

    def parts(self, theta: Theta, mean: AtNodes) -> Parts:
        """`mean` is the curve at θ."""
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
            physical = loss.excess(loss.contrast(mean, base)) / targets.trials.sum() * expected
        else:
            physical = jnp.maximum(gap @ targets.noise @ gap, 0.0) + tiny * jnp.trace(targets.noise)
        physical, emulator = physical / scale, emulator / scale
        value = -0.5 * rise * tightening / (physical + emulator)
        if (agreement := self.agreement) is not None:
            pull, noise = self.tangent.metric * gap, physical + emulator

            def doubt(pull: AtNodes) -> Scalar:
                """The noise at θ, over what it would be with the emulator's error at θ̂."""
                return noise / (physical + jnp.maximum(pull @ agreement.error @ pull, 0.0) / scale)

            # Where the emulator is far less sure, it cannot rule θ out...
            heat = jnp.maximum(doubt(pull) / USUAL_DOUBT, 1.0)
            value += agreement.weight * (-0.5 * agreement.rise(gap) / heat - value)
            # ...but nor may its ignorance, on the latent scale, draw the mass there.
            steeper = loss.curve.slope(mean) / jnp.maximum(loss.curve.slope(base), 1e-9)
            value -= 0.5 * len(theta) * jnp.log(jnp.maximum(doubt(pull * steeper) / IGNORANCE, 1.0))
        return Parts(value, physical / tightening, emulator / tightening)
