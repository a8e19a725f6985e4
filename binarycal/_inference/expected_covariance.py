"""The covariance of θ* to expect after more physical trials, as a function of where they are made.

At each posterior draw it is (V S⁻¹ V + prior precision)⁻¹, with the V and S of the fit's own loss.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from binarycal._inference.emulator import AtNodes, Nodes
from binarycal._inference.targets import balancing_weights
from binarycal._latent import linalg

Matrices = Float[Array, "draws parameters parameters"]
AtDraws = Float[Array, "draws nodes"]

RIDGE = 1e-11  # of the noise, so that a direction with no information can be inverted


class ExpectedCovariance(eqx.Module):
    slopes: Float[Array, "draws nodes parameters"]  # of the simulator
    variance: AtDraws  # of one trial
    trials: AtNodes  # so far
    error: Float[Array, "nodes directions"]  # a root of the emulator's covariance
    excess: Float[Array, ""]  # of the noise, over that of independent trials
    prior_precision: Float[Array, " parameters"]

    @abc.abstractmethod
    def _weighed(self, trials: AtNodes) -> tuple[AtDraws, Matrices]:
        """Each node's weight in the loss, and the physical noise in the loss's gradient."""

    def _sum(self, weights: AtDraws) -> Matrices:
        return (self.slopes * weights[..., None]).swapaxes(1, 2) @ self.slopes

    def covariances(self, more: AtNodes) -> Matrices:
        weights, noise = self._weighed(self.trials + more)
        moved = (self.slopes * weights[..., None]).swapaxes(1, 2) @ self.error
        noise = self.excess * noise + moved @ moved.swapaxes(1, 2)
        return jax.vmap(self._covariance)(self._sum(weights), noise)

    def _covariance(self, curvature: linalg.Square, noise: linalg.Square) -> linalg.Square:
        ridge = (RIDGE * jnp.trace(noise) + 1e-100) * linalg.identity(noise)
        root = linalg.whitener(noise + ridge) @ curvature
        root = linalg.whitener(root.T @ root + jnp.diag(self.prior_precision))
        return root.T @ root


class OnRows(ExpectedCovariance):
    """The loss weighs settings by their trials: the likelihood, or the observed measure."""

    contrast: AtDraws  # the loss's `contrast_slope`

    def _weighed(self, trials: AtNodes) -> tuple[AtDraws, Matrices]:
        return trials * self.contrast, self._sum(trials * self.contrast**2 * self.variance)


class OnMeasure(ExpectedCovariance):
    """The measure is fixed, and the trials change only the noise of `debiased_targets`."""

    nodes: Nodes
    weights: AtNodes
    latent: linalg.Square  # the covariance of η̂'s latent values so far

    def _weighed(self, trials: AtNodes) -> tuple[AtDraws, Matrices]:
        variance, tiny = self.variance.mean(axis=0), 1e-9
        balance = balancing_weights(self.nodes, self.weights, trials * (self.weights @ variance))
        root = jnp.sqrt((trials - self.trials) * variance + tiny)
        inner = root[:, None] * self.latent * root + linalg.identity(self.latent)
        seen = linalg.whitener(inner) @ (root[:, None] * self.latent)
        shortfall = jnp.outer(self.weights, self.weights) - jnp.outer(balance, balance)
        between = variance[:, None] * (self.latent - seen.T @ seen) * variance * shortfall
        # With few settings that part can be negative in a weak direction, which is no real gain.
        sizes, axes = jax.vmap(linalg.spectrum)(
            self.slopes.swapaxes(1, 2) @ (between @ self.slopes)
        )
        noise = axes * jnp.maximum(sizes, 0.0)[:, None] @ axes.swapaxes(1, 2)
        noise += self._sum(balance**2 * variance / (trials + tiny) + 0 * self.variance)
        return self.weights + 0 * self.variance, noise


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
