"""The covariance of θ* to expect after more physical trials, as a function of where they are made.

At each posterior draw it is (V S⁻¹ V + prior precision)⁻¹. V is the curvature that the fit's own
loss would then have, and S the noise in its gradient.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.emulator import AtNodes, Nodes, Scalar
from binarycal._inference.targets import balancing_weights
from binarycal._latent import linalg

Matrices = Float[Array, "draws parameters parameters"]
AtDraws = Float[Array, "draws nodes"]

RIDGE = 1e-11  # of the noise, so that a direction with no information can be inverted


class ExpectedCovariance(eqx.Module):
    slopes: Float[Array, "draws nodes parameters"]  # of the simulator
    variance: AtDraws  # of one trial
    trials: AtNodes  # so far
    measure: tuple[Nodes, AtNodes] | None  # None if the trials themselves weigh the settings
    allowance: Scalar  # τ² so far
    belief: Scalar  # in the misfit δ̂
    error: Float[Array, "nodes directions"]  # a root of the emulator's covariance
    excess: Float[ArrayLike, ""]  # of the noise, over that of independent trials
    prior_precision: Float[ArrayLike, " parameters"]

    def covariances(self, more: AtNodes) -> Matrices:
        trials = self.trials + more + 1e-6
        weights = trials / trials.sum()
        if self.measure is not None:
            nodes, masses = self.measure
            information = trials * (masses @ self.variance.mean(axis=0))
            weights = balancing_weights(nodes, information, nodes, masses)
        # τ² is R² / N, and the part of R that is a real misfit grows as N does.
        growth = trials.sum() / self.trials.sum()
        allowance = self.allowance * (1 + self.belief * (growth - 1)) ** 2 / growth

        def at_draw(slopes: Float[Array, "nodes parameters"], variance: AtNodes) -> linalg.Square:
            precision = 1 / (variance / trials + allowance / weights)
            seen = self.error.T * precision
            root = linalg.whitener((inner := seen @ self.error) + linalg.identity(inner))
            score = slopes.T * precision - (root @ (seen @ slopes)).T @ root @ seen
            moved = score @ self.error
            own = self.excess * variance / trials
            return self._covariance(score @ slopes, score * own @ score.T + moved @ moved.T)

        return jax.vmap(at_draw)(self.slopes, self.variance)

    def _covariance(self, curvature: linalg.Square, noise: linalg.Square) -> linalg.Square:
        ridge = (RIDGE * jnp.trace(noise) + 1e-100) * linalg.identity(noise)
        root = linalg.whitener(noise + ridge) @ curvature
        root = linalg.whitener(root.T @ root + jnp.diag(jnp.asarray(self.prior_precision)))
        return root.T @ root


def expected_covariances(expected: ExpectedCovariance, more: AtNodes) -> Matrices:
    return expected.covariances(more)


def log_size(
    expected: ExpectedCovariance, more: AtNodes, wanted: Bool[Array, " parameters"]
) -> tuple[Float[Array, ""], AtNodes]:
    """The mean log size of the wanted parameters' covariance, and its gradient in `more`.

    Size is midway between the determinant, which alone would accept a long thin ridge, and the
    product of the variances, which alone would ignore the correlations.
    """

    def size(more: AtNodes) -> Float[Array, ""]:
        blocks = jnp.where(
            jnp.outer(wanted, wanted), expected.covariances(more), jnp.eye(len(wanted))
        )
        marginal = jnp.log(jnp.diagonal(blocks, axis1=1, axis2=2)).sum(axis=1)
        return jnp.mean(marginal + jax.vmap(linalg.log_determinant)(blocks)) / (2 * wanted.sum())

    return jax.value_and_grad(size)(more)
