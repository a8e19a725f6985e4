"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4Δ, the variance being over both the physical noise and the emulator's error. This
is a general-Bayes posterior (Bissiri, Holmes and Walker 2016); the temperature is ours.

It needs no matrix, so it also serves on a ridge and between rival minima. Near θ̂ it has the
sandwich covariance along each principal direction, and `SandwichAxes` gives it that between them
too. With an emulator, and while no misfit shows, the term leans towards `LeastSquares`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from binarycal._inference.curves import Curve
from binarycal._inference.emulator import AtNodes, Scalar, Theta
from binarycal._inference.expansion import Expansion
from binarycal._inference.least_squares import LeastSquares
from binarycal._inference.loss import Loss
from binarycal._inference.misfit import Misfit, belief, misfit
from binarycal._inference.newton import on_boundary
from binarycal._inference.sandwich_axes import SandwichAxes
from binarycal._inference.targets import Targets
from binarycal._latent.precision import precise

# Within a hundredth of an SD of θ̂, s² is 0/0. This share of the noise blends it into the average.
NEAR_BEST = 1e-4
# Bounds on the observed Δ over the Δ of an exact fit. At a rival minimum the ratio is 0, which
# would make s² infinite and flatten the valley; a large one is noise more often than curvature.
LEAST_RATIO, MOST_RATIO = 0.02, 4.0
# The noise may be so many times that at θ̂ before χ² is tempered, and the density lowered.
USUAL_DOUBT, IGNORANCE = 1.5, 3.0


class Parts(NamedTuple):
    value: Scalar
    rise: Scalar  # Δ
    physical: Scalar  # the shares of s² that come from the physical data and from the emulator
    emulator: Scalar


class Term(eqx.Module):
    """All of the term that is known once θ̂ is. It holds no simulator."""

    loss: Loss
    targets: Targets
    best: Expansion
    outward: Theta  # the loss's gradient at θ̂, which is zero unless θ̂ is on the boundary
    belief: Scalar  # in a misfit
    misfit: Misfit
    axes: SandwichAxes
    least_squares: LeastSquares | None  # None for an exact simulator

    def parts(self, curve: Curve, theta: Theta) -> Parts:
        loss, targets, best = self.loss, self.targets, self.best
        mean, base = curve(theta), best.mean
        gap, rise = mean - base, loss.rise(mean, base, loss.values)
        floor = NEAR_BEST * jnp.trace(targets.noise) + 1e-30
        # Δ is noisy. Until a misfit shows, s² uses what Δ would be if θ̂ fitted exactly.
        expected = jnp.maximum(loss.rise(mean, base, base), 0.0) + floor
        ratio = (rise - self.outward @ (theta - best.theta)) / expected
        scale = expected * jnp.clip(1 + self.belief * (ratio - 1), LEAST_RATIO, MOST_RATIO)
        truth = base + self.belief * (loss.values - base)
        here, there = (loss.sensitivity(curve, each, truth) for each in (mean, base))
        emulator = curve.contrast_variance(theta, here, best.theta, there) / scale
        physical = loss.rise_noise(targets, mean, base, floor) / scale
        tightening = self.axes.tightening(gap) if len(theta) > 1 else 1.0
        value = -0.5 * rise * tightening / (physical + emulator)
        if self.least_squares is not None:
            pull = self.axes.metric * gap

            def doubt(pull: AtNodes) -> Scalar:
                """The noise at θ, over what it would be with the emulator's error at θ̂."""
                usual = jnp.maximum(pull @ best.error @ pull, 0.0) / scale
                return (physical + emulator) / (physical + usual)

            # Where the emulator is far less sure, it cannot rule θ out...
            heat = jnp.maximum(doubt(pull) / USUAL_DOUBT, 1.0)
            target = -0.5 * self.least_squares.rise(gap) / heat
            value += self.least_squares.weight * (target - value)
            # ...but nor may its ignorance, on the latent scale, draw the mass there.
            steeper = curve.slope(mean) / jnp.maximum(curve.slope(base), 1e-9)
            value -= 0.5 * len(theta) * jnp.log(jnp.maximum(doubt(pull * steeper) / IGNORANCE, 1.0))
        return Parts(value, rise, physical / tightening, emulator / tightening)


class LogTerm(eqx.Module):
    """θ ↦ the data's term in the log posterior, on the unit cube and up to a constant."""

    _term: Term
    _curve: Curve

    @precise()
    def __call__(self, theta: Theta) -> Scalar:
        return self._term.parts(self._curve, theta).value


def make_term(loss: Loss, targets: Targets, best: Expansion, allow_misfit: bool) -> Term:
    """Without `allow_misfit` the simulator is taken as right, whatever the data say."""
    doubt = belief(targets, loss.values - best.mean, best.error)
    doubt = doubt if allow_misfit else jnp.zeros_like(doubt)
    bounded, gradient = on_boundary(best.theta), jax.grad(loss.of)(best.mean) @ best.slope
    axes, least_squares = SandwichAxes.at(loss, targets, best), None
    if not best.is_exact:
        least_squares = LeastSquares.at(targets, best, (1 - doubt) * axes.share_of(best.error))
    return Term(
        loss=loss,
        targets=targets,
        best=best,
        outward=jnp.where(bounded & jnp.isfinite(gradient), gradient, 0.0),
        belief=doubt,
        misfit=misfit(targets, best.mean, best.slope * ~bounded, best.error),
        axes=axes,
        least_squares=least_squares,
    )
