"""The data's term in the posterior: a loss, divided by a temperature that depends on θ.

Let Δ be the rise in the loss from its minimum at θ̂ to θ. The term is −Δ / 2s², with
s² = Var(Δ) / 4 E(Δ), over both the physical noise and the emulator's error. This is a
general-Bayes posterior (Bissiri, Holmes and Walker 2016); the temperature is ours. For the plain
deviance it is 1, and near θ̂ it gives the sandwich covariance.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from binarycal._inference.choices import DOUBT_LEVEL
from binarycal._inference.curves import Curve
from binarycal._inference.discrepancy import Discrepancy, discrepancy
from binarycal._inference.emulator import AtNodes, Scalar, Theta
from binarycal._inference.expansion import Expansion
from binarycal._inference.loss import QuasiDeviance, secants
from binarycal._inference.misfit import Misfit, misfit
from binarycal._inference.newton import on_boundary
from binarycal._inference.scores import Scores
from binarycal._inference.targets import Targets
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.precision import precise

NEAR_BEST = 1e-4  # within a hundredth of an SD of θ̂, s² is 0/0, and blends into its average
FLATTEST = 0.02  # the least share of E(Δ) that a misfit leaves: at a rival minimum it is 0


class Parts(NamedTuple):
    value: Scalar
    rise: Scalar  # Δ, if the emulator's mean were exact
    physical: Scalar  # the shares of s² that come from the physical data and from the emulator
    emulator: Scalar
    deviance: Scalar  # Δ with τ = 0, for an exact simulator that the data do not doubt; else 0


class Term(eqx.Module):
    """All of the term that is known once θ̂ is. It holds no simulator."""

    loss: QuasiDeviance
    targets: Targets
    best: Expansion
    discrepancy: Discrepancy
    misfit: Misfit
    scores: Scores

    def parts(self, curve: Curve, theta: Theta) -> Parts:
        loss, best, misfit = self.loss, self.best, self.discrepancy.curve
        mean, usual = curve(theta), self.scores.noise.mean()
        step, lean = loss.step(mean), loss.weighed(misfit)
        size, rise = step.size + NEAR_BEST * usual, loss.rise(step)

        # A misfit bends the loss, as ∂²p does in the paper's V. Its part along the slopes, which
        # only a bound or the averaging leaves, does not.
        along = self.scores.of_gap @ misfit @ self.scores.of_gap
        expected = jnp.maximum(size - 2 * (lean - along) @ (mean - best.mean), FLATTEST * size)
        if len(theta) > 1:
            expected *= self.scores.tightening(mean - best.mean, size)

        physical = self._physical_noise(mean, step.pull) + NEAR_BEST * usual**2
        here, there = (step.pull - lean) * curve.slope(mean), -lean * curve.slope(best.mean)
        emulator = curve.contrast_variance(theta, here, best.theta, there)
        value = -0.5 * rise * expected / (physical + emulator)
        if not best.is_exact:
            # A normal's height falls as it widens: ignorance must not draw the mass to itself.
            as_at_best = jnp.maximum(step.pull @ best.error @ step.pull, 0.0)
            value -= 0.5 * len(theta) * jnp.log((physical + emulator) / (physical + as_at_best))
        plain_rise = step.plain_size - 2 * (loss.values - loss.base) @ step.contrast
        return Parts(
            value, plain_rise, physical / expected, emulator / expected, self._deviance(mean)
        )

    def _deviance(self, mean: AtNodes) -> Scalar:
        if not self.best.is_exact:
            return jnp.zeros_like(mean[0])
        plain = replace(self.loss, added=jnp.zeros_like(mean))
        dispersion = self.targets.weights @ jnp.diagonal(self.targets.dependence)
        return jnp.where(self.misfit.p_value > DOUBT_LEVEL, plain.of(mean) / dispersion, 0.0)

    def _physical_noise(self, mean: AtNodes, pull: AtNodes) -> Scalar:
        """The variance of pull · values, if the simulator's curve were `mean`."""
        targets, likelihood, misfit = self.targets, self.loss.likelihood, self.discrepancy.curve
        # That of a trial between the two curves, in the mean that makes s² = 1 for the deviance.
        ends = self.best.mean + misfit, likelihood.within(mean + misfit)
        sd = jnp.sqrt(targets.per_trial / secants(likelihood, *ends, added=0.0)[1] + 1e-30)
        return (pull * sd) @ targets.dependence @ (pull * sd)


class LogTerm(eqx.Module):
    """θ ↦ the data's term in the log posterior, on the unit cube and up to a constant."""

    _term: Term
    _curve: Curve

    @precise()
    def __call__(self, theta: Theta) -> Scalar:
        return self._term.parts(self._curve, theta).value


def make_term(
    targets: Targets, best: Expansion, likelihood: Likelihood, allow_misfit: bool
) -> Term:
    """Without `allow_misfit` the simulator is taken as right, whatever the data say."""
    found = Discrepancy.none(best.mean)
    if allow_misfit:
        found = discrepancy(targets, best.mean, best.error, likelihood)
    error = None if best.is_exact else best.error
    loss = QuasiDeviance.around(best.mean, error, targets, found.allowance, likelihood)
    noise = targets.covariance(likelihood.variance(best.mean + found.curve)) + best.error
    return Term(
        loss=loss,
        targets=targets,
        best=best,
        discrepancy=found,
        misfit=misfit(targets, best.mean, best.slope * ~on_boundary(best.theta), best.error),
        scores=Scores.at(loss, best.slope, noise),
    )
