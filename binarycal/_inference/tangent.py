"""The posterior to second order at θ̂: the directions of the sandwich, and the noise in each."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.dependence import widening
from binarycal._inference.emulator import AtNodes
from binarycal._inference.loss import Loss
from binarycal._latent import linalg

RANGE_PRECISION = 12  # that of the uniform distribution on the cube
LEAST_NOISE = 0.005  # of the noisiest direction's: no direction is trusted to be quieter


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
        steepness, axes = linalg.spectrum(curvature)
        steepness = jnp.maximum(steepness, 1e-6 * steepness[-1] + 1e-30)
        whitener = axes.T / jnp.sqrt(steepness)[:, None]
        noise = whitener @ noise @ whitener.T
        # Where the range says more than the data, the derivatives at one point say little, so
        # such a direction's noise is not set against that of others.
        own = jnp.diagonal(noise)
        firm = 1 / (1 + (RANGE_PRECISION * own / steepness) ** 2)
        values, axes = linalg.spectrum(
            noise * jnp.sqrt(jnp.outer(firm, firm)) + jnp.diag((1 - firm) * own)
        )
        values = jnp.maximum(values, LEAST_NOISE * values[-1] + 1e-30)
        return cls(metric, axes.T @ whitener @ score, values)

    def share_of(self, error: Float[Array, "nodes nodes"]) -> Float[Array, ""]:
        """The emulator's share of the noise, on average over the directions."""
        shares = jnp.sum((self.to_score @ error) * self.to_score, axis=1) / self.noise
        return shares.clip(0, 1).mean()

    def tightening(self, gap: AtNodes) -> Float[Array, ""]:
        """The ratio of the two, fading as the curve leaves its tangent plane."""
        squares = (self.to_score @ gap) ** 2 + 1e-30
        shares = squares / squares.sum()
        within = jnp.minimum(squares.sum() / (self.metric @ gap**2 + 1e-30), 1.0)
        return 1 + ((shares @ self.noise) * (shares @ (1 / self.noise)) - 1) * within**2
