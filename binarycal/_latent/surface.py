"""A fitted latent function: its predictions, its Laplace uncertainty and its posterior draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._latent import linalg
from binarycal._latent.basis import Spread
from binarycal._latent.fourier import Waves, sample_prior
from binarycal._latent.kernels import Kernel
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.lowrank import BLOCK

Points = Float[Array, "points dim"]
AtPoints = Float[Array, " points"]


class Surface(eqx.Module):
    """ξ(u) = intercept + Σ weightsᵢ k(u, centresᵢ). Calling it gives g(ξ), the paper's estimate."""

    kernel: Kernel
    likelihood: Likelihood
    centres: Float[Array, "centres dim"]
    weights: Float[Array, " centres"]
    intercept: Float[Array, ""]
    log_evidence: Float[Array, ""]
    converged: Bool[Array, ""]
    _spread: Spread

    def __call__(self, points: Points) -> AtPoints:
        return self.likelihood.mean(self.latent_mean(points))

    def latent_mean(self, points: Points) -> AtPoints:
        def at(point: Array) -> Array:
            return self.kernel(point[None], self.centres)[0] @ self.weights

        return self.intercept + jax.lax.map(at, points, batch_size=BLOCK)

    def latent_variance(self, points: Points) -> AtPoints:
        def at(point: Array) -> Array:
            explained, uncertain = self._factors(point[None])
            prior = jnp.asarray(self.kernel.amplitude, point.dtype) ** 2
            return jnp.maximum(prior - jnp.sum(explained**2), 0.0) + jnp.sum(uncertain**2)

        return jax.lax.map(at, points, batch_size=BLOCK)

    def latent_covariance(self, a: Points, b: Float[Array, "m dim"]) -> Float[Array, "points m"]:
        (explained_a, uncertain_a), (explained_b, uncertain_b) = self._factors(a), self._factors(b)
        return self.kernel(a, b) - explained_a @ explained_b.T + uncertain_a @ uncertain_b.T

    def probability(self, points: Points) -> AtPoints:
        """The class probability (or mean count), averaged over the latent uncertainty."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(64)
        sd = jnp.sqrt(self.latent_variance(points))
        latent = self.latent_mean(points)[:, None] + sd[:, None] * jnp.asarray(nodes, sd.dtype)
        return self.likelihood.mean(latent) @ jnp.asarray(weights / weights.sum(), sd.dtype)

    def sample(self, key: PRNGKeyArray) -> "Draw":
        """One posterior draw: random Fourier features, conditioned by Matheron's rule."""
        prior_key, noise_key, shift_key = jax.random.split(key, 3)
        explained, uncertain = self._spread.explained, self._spread.uncertain
        prior = sample_prior(prior_key, self.kernel, self.centres)
        # The noise of the pseudo-observations, which the exact solver has and low rank has not.
        unseen = linalg.identity(explained) - explained @ self._factors(self.centres)[0]
        values, vectors = linalg.eigh(unseen)
        noise = jax.random.normal(noise_key, values.shape, values.dtype)
        seen = explained @ prior(self.centres) + vectors @ (jnp.sqrt(values.clip(0)) * noise)
        shift = jax.random.normal(shift_key, (len(uncertain),), values.dtype) @ uncertain
        moved = self.weights - seen @ explained + shift[:-1], self.intercept + shift[-1]
        return Draw(prior, eqx.tree_at(lambda s: (s.weights, s.intercept), self, moved))

    def _factors(self, points: Points) -> tuple[Array, Array]:
        cross, uncertain = self.kernel(points, self.centres), self._spread.uncertain
        return cross @ self._spread.explained.T, cross @ uncertain[:, :-1].T + uncertain[:, -1]


class Draw(eqx.Module):
    """A function drawn from a surface's posterior. It is differentiable, and a pytree."""

    _prior: Waves
    _update: Surface

    def __call__(self, points: Points) -> AtPoints:
        return self._update.likelihood.mean(self._prior(points) + self._update.latent_mean(points))
