"""The posterior to second order at θ̂: the directions of the sandwich, and the noise in each."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes
from binarycal._inference.expansion import Expansion
from binarycal._inference.loss import Loss
from binarycal._inference.targets import Targets
from binarycal._latent import linalg

RANGE_PRECISION = 12  # that of the uniform distribution on the cube
LEAST_NOISE = 0.005  # of the noisiest direction's: no direction is trusted to be quieter


class SandwichAxes(eqx.Module):
    """The sandwich at θ̂, V⁻¹ S V⁻¹, as a correction of the temperature.

    For a step a, the plain term is (aᵀVa)² / aᵀSa. By Cauchy–Schwarz that is less than the
    sandwich's aᵀV S⁻¹ Va, and far less where the noise is uneven.
    """

    metric: AtNodes  # the loss rises by Σ metric gap², to second order
    to_score: Float[Array, "parameters nodes"]  # whitened by V
    noise: Float[Array, " parameters"]  # the eigenvalues of S, in the same axes

    @classmethod
    def at(cls, loss: Loss, targets: Targets, best: Expansion) -> "SandwichAxes":
        metric = loss.weights * loss.contrast_slope(best.mean)
        score = best.slope.T * metric
        curvature = score @ best.slope
        noise = loss.score_noise(targets, best.mean, best.slope) + score @ best.error @ score.T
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
