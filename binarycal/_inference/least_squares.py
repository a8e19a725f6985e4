"""The likelihood of θ if the simulator is right, with the emulator's error integrated out.

An emulator errs by a smooth curve of a few likely shapes. The loss weighs all shapes alike; this
weighs each by its noise, so the data correct the emulator as well as locate θ.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes
from binarycal._inference.expansion import Expansion
from binarycal._inference.sandwich_axes import RANGE_PRECISION
from binarycal._inference.targets import Targets
from binarycal._latent import linalg

LEAST_VARIANCE = 0.02  # of the average trial's, added to each: near 0 and 1 it is known too roughly


class LeastSquares(eqx.Module):
    """χ² = rᵀ(noise + error)⁻¹r for the residuals r: Aitken's generalised least squares."""

    whitener: Float[Array, "nodes nodes"]  # of the physical noise plus the emulator's error at θ̂
    residual: AtNodes  # at θ̂, whitened
    excess: Float[Array, ""]  # of χ² at θ̂, over that of a typical draw
    weight: Float[Array, ""]  # in the term, from 0 to 1

    @classmethod
    def at(cls, targets: Targets, expansion: Expansion, weight: Float[Array, ""]) -> "LeastSquares":
        best, mean, slope, error = expansion.theta, expansion.mean, expansion.slope, expansion.error
        used = targets.trials > 0
        least = LEAST_VARIANCE * targets.information.sum() / targets.trials.sum()
        rounding = 100 * jnp.finfo(mean.dtype).eps * jnp.diagonal(error).max()
        added = jnp.where(used, least / jnp.where(used, targets.trials, 1.0) + rounding, 1.0)
        noise = (targets.observed_noise + error) * jnp.outer(used, used) + jnp.diag(added)
        whitener = linalg.whitener(noise) * used
        residual, slope = whitener @ (targets.observed - mean), whitener @ slope
        # θ̂ minimises the loss and not χ². One Gauss–Newton step shows how much lower that goes.
        curvature = slope.T @ slope
        ridge = RANGE_PRECISION + 100 * jnp.finfo(mean.dtype).eps * jnp.trace(curvature)
        root = linalg.whitener(curvature + ridge * linalg.identity(curvature))
        moved = slope @ ((best + root @ (residual @ slope) @ root).clip(0, 1) - best)
        excess = jnp.maximum(moved @ (2 * residual - moved) - len(best), 0.0)
        return cls(whitener, residual, excess, weight)

    def rise(self, gap: AtNodes) -> Float[Array, ""]:
        """That of χ² over a typical draw's, when the curve is `gap` from where it is at θ̂."""
        moved = self.whitener @ gap
        return moved @ (moved - 2 * self.residual) + self.excess
