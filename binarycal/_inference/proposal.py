"""The Metropolis–Hastings proposals of the sampler, tuned to a population of particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._inference.domain import uniform
from binarycal._inference.emulator import Matrix, Scalar, Theta, Thetas
from binarycal._latent import linalg

HOP_SHARE = 0.15  # of the steps go between minima, and as many take a whole difference of particles
APART = 0.01  # minima closer than this are one
STEP = 1.7  # 2.38 / √2, the best scale for a normal target, before 1 / √dim
SHORTEST = 0.1  # steps vary down to this share of that, for curved ridges
WIDENING = 1.1  # of the fitted normal, so that it covers the tails
JITTER = 0.01  # of the particles' SD, so that copies of one particle can part


class Proposal(NamedTuple):
    """Three kinds of move.

    - A fresh draw from a normal fit to the particles' probits soon mixes a simple shape. The
      uniform distribution is one of these normals.
    - A step along the difference of two particles follows a ridge (ter Braak 2006). It wraps
      around the cube, so it is symmetric and wastes nothing on a flat parameter.
    - A hop from one known minimum to another reaches a narrow mode that no particle has found.
    """

    population: Thetas
    minima: Float[Array, "minima parameters"]
    mean: Theta
    sd: Theta
    axes: Matrix

    @classmethod
    def fitted_to(cls, population: Thetas, minima: Float[Array, "minima parameters"]) -> "Proposal":
        z = _probit(population)
        centred = z - (mean := z.mean(axis=0))
        variances, axes = linalg.eigh(centred.T @ centred / len(z))
        return cls(population, minima, mean, WIDENING * jnp.sqrt(abs(variances) + 1e-24), axes)

    @jax.jit
    def draw(
        self, key: PRNGKeyArray, theta: Thetas, fresh_share: Scalar
    ) -> tuple[Thetas, Bool[Array, " points"]]:
        """A proposal for each particle, and whether it is a fresh draw."""
        count, dim = theta.shape
        random = uniform(key, (count, 4 + dim), theta.dtype)
        one, other = (random[:, :2] * count).astype(jnp.int32).T
        kind, fresh, levels = random[:, 2:3], random[:, 3] < fresh_share, random[:, 4:]
        size = jnp.where(kind > 1 - HOP_SHARE, 1.0, STEP / dim**0.5 * SHORTEST**kind)
        gap = self.population[one] - self.population[other]
        step = size * (gap + JITTER * self.population.std(axis=0) * (2 * levels - 1))
        hop = self.minima[one % len(self.minima)] - self.minima[other % len(self.minima)]
        hops = (kind < HOP_SHARE) & (abs(hop).max(axis=1, keepdims=True) > APART)
        drawn = ndtr(self.mean + (_probit(levels) * self.sd) @ self.axes.T)
        return jnp.where(fresh[:, None], drawn, (theta + jnp.where(hops, hop, step)) % 1), fresh

    @jax.jit
    def log_fresh_density(self, theta: Theta) -> Scalar:
        """On the cube, up to a constant."""
        z = _probit(theta)
        return 0.5 * jnp.sum(z**2 - ((z - self.mean) @ self.axes / self.sd) ** 2)


@jax.jit
def _probit(theta: Float[Array, "..."]) -> Float[Array, "..."]:
    margin = jnp.finfo(theta.dtype).eps
    return ndtri(jnp.clip(theta, margin, 1 - margin))
