"""The loss's gradient at θ̂ as a function of the residuals, in the axes of the sandwich."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, NodeCovariance, Scalar, Slopes
from binarycal._inference.loss import QuasiDeviance
from binarycal._latent import linalg

RANGE_PRECISION = 12  # that of the uniform distribution on the cube
LEAST_NOISE = 0.005  # of the noisiest direction's: no direction is trusted to be quieter


class Scores(eqx.Module):
    """Axes in which the loss's curvature V is the identity, and its gradient's noise S diagonal."""

    of_gap: Float[Array, "parameters nodes"]  # from a gap at the nodes to the gradient
    noise: Float[Array, " parameters"]  # the eigenvalues of S

    @classmethod
    def at(cls, loss: QuasiDeviance, slope: Slopes, noise: NodeCovariance) -> "Scores":
        """`noise` is the covariance of the residuals."""
        score = loss.weighed(slope.T)
        steepness, axes = linalg.spectrum(score @ slope)
        # A parameter may have no effect at all.
        steepness = jnp.maximum(steepness, 1e-6 * steepness[-1] + 1e-30)
        score = axes.T @ score / jnp.sqrt(steepness)[:, None]
        noise = score @ noise @ score.T
        # Where the range says more than the data, the derivatives at one point say little, so
        # such a direction's noise is not set against that of others.
        own = jnp.diagonal(noise)
        firm = 1 / jnp.sqrt(1 + (RANGE_PRECISION * own / steepness) ** 2)
        values, axes = linalg.spectrum(
            noise * jnp.outer(firm, firm) + jnp.diag((1 - firm**2) * own)
        )
        return cls(axes.T @ score, jnp.maximum(values, LEAST_NOISE * values[-1] + 1e-12))

    def tightening(self, gap: AtNodes, size: Scalar) -> Scalar:
        """The factor on a term whose curve has moved by `gap`, and whose loss by `size`.

        For a step a, the plain term is (aᵀa)² / aᵀSa. That is less than the sandwich's aᵀS⁻¹a, and
        far less where the noise is uneven, as with clusters. This is their ratio, fading as the
        curve leaves its tangent plane.
        """
        squares = (self.of_gap @ gap) ** 2 + 1e-30
        shares, within = squares / squares.sum(), jnp.minimum(squares.sum() / size, 1.0)
        return 1 + ((shares @ self.noise) * (shares @ (1 / self.noise)) - 1) * within**2
