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
from binarycal._latent.precision import precise

Points = Float[Array, "points dim"]
AtPoints = Float[Array, " points"]


class Surface(eqx.Module):
    """ξ(u) = intercept + Σ weightsᵢ k(u, centresᵢ), from `fit_gp`, `fit_klr` or `learn_gp`.

    Calling it on [points, dim] gives g(ξ) at each point, which is the paper's estimate.

    Attributes:
        kernel: k, with the scales that were used.
        likelihood: the family, which gives g.
        centres: the rows, or the chosen few of a low-rank fit.
        weights: one for each centre.
        intercept: the constant mean.
        log_evidence: the Laplace log marginal likelihood, up to a constant.
        converged: whether Newton's method reached the mode.
        _spread: the factors of the Laplace covariance, which are internal.
    """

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

    @precise()
    def latent_mean(self, points: Points) -> AtPoints:
        """The mode of ξ at each row of `points`."""

        def at(point: Array) -> Array:
            return self.kernel(point[None], self.centres)[0] @ self.weights

        return self.intercept + jax.lax.map(at, points, batch_size=BLOCK)

    @precise()
    def latent_variance(self, points: Points) -> AtPoints:
        """The Laplace variance of ξ at each row of `points`."""

        def at(point: Array) -> Array:
            explained, uncertain = factors(self, point[None])
            prior = jnp.asarray(self.kernel.amplitude, point.dtype) ** 2
            return jnp.maximum(prior - jnp.sum(explained**2), 0.0) + jnp.sum(uncertain**2)

        return jax.lax.map(at, points, batch_size=BLOCK)

    @precise()
    def latent_covariance(self, a: Points, b: Float[Array, "m dim"]) -> Float[Array, "points m"]:
        """The Laplace covariance of ξ at each row of `a` with ξ at each row of `b`."""
        (explained_a, uncertain_a), (explained_b, uncertain_b) = factors(self, a), factors(self, b)
        return self.kernel(a, b) - explained_a @ explained_b.T + uncertain_a @ uncertain_b.T

    @precise()
    def probability(self, points: Points) -> AtPoints:
        """E g(ξ) at each row of `points`: the mean outcome, over the latent uncertainty."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(64)
        sd = jnp.sqrt(self.latent_variance(points))
        latent = self.latent_mean(points)[:, None] + sd[:, None] * jnp.asarray(nodes, sd.dtype)
        return self.likelihood.mean(latent) @ jnp.asarray(weights / weights.sum(), sd.dtype)

    @precise()
    def sample(self, key: PRNGKeyArray) -> "Draw":
        """The posterior draw for this `key`, as a function from points to g(ξ).

        It is a sum of random Fourier features, conditioned by Matheron's rule.
        """
        prior_key, noise_key, shift_key = jax.random.split(key, 3)
        explained, uncertain = self._spread.explained, self._spread.uncertain
        prior = sample_prior(prior_key, self.kernel, self.centres)
        # The noise of the pseudo-observations, which the exact solver has and low rank has not.
        unseen = linalg.identity(explained) - explained @ factors(self, self.centres)[0]
        values, vectors = linalg.eigh(unseen)
        noise = jax.random.normal(noise_key, values.shape, values.dtype)
        seen = explained @ prior(self.centres) + vectors @ (jnp.sqrt(values.clip(0)) * noise)
        shift = jax.random.normal(shift_key, (len(uncertain),), values.dtype) @ uncertain
        moved = self.weights - seen @ explained + shift[:-1], self.intercept + shift[-1]
        return Draw(prior, eqx.tree_at(lambda s: (s.weights, s.intercept), self, moved))


def spread_of(surface: Surface) -> Spread:
    """A function and not an attribute, so that it is no part of the public class."""
    return surface._spread  # noqa: SLF001


def factors(surface: Surface, points: Points) -> tuple[Array, Array]:
    """E kₐ and U [kₐ; 1] of `Spread`, with a row for each point a."""
    cross, spread = surface.kernel(points, surface.centres), spread_of(surface)
    return cross @ spread.explained.T, cross @ spread.uncertain[:, :-1].T + spread.uncertain[:, -1]


class Draw(eqx.Module):
    """A function drawn from a surface's posterior. It is differentiable, and a pytree."""

    _prior: Waves
    _update: Surface

    @precise()
    def __call__(self, points: Points) -> AtPoints:
        return self._update.likelihood.mean(self._prior(points) + self._update.latent_mean(points))
