"""Interpolation of exact values on a grid of settings x by parameter values θ."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._latent.kernels import Matern

Points = Float[Array, "points dim"]


class Stabilised(eqx.Module):
    """The link on which noise is even: p = sin²ξ, or for a rate ξ². It is finite at 0 and 1."""

    bounded: bool = eqx.field(static=True)

    def mean(self, latent: Array) -> Array:
        latent = jnp.maximum(latent, 0.0)
        return jnp.sin(jnp.minimum(latent, jnp.pi / 2)) ** 2 if self.bounded else latent**2

    def slope(self, mean: Array) -> Array:
        return 2 * jnp.sqrt(mean * (1 - self.bounded * mean) + 1e-12)


class Interpolant(eqx.Module):
    """A GP without noise along one side of the grid, of unit amplitude about a free constant."""

    points: Points
    lengthscale: Float[Array, " dim"]
    whitener: Float[Array, "points points"]  # L⁻¹, with zeros for padding

    def covariance(self, a: Points, b: Points) -> Array:
        return 1 + Matern(self.lengthscale)(a, b)

    def doubt(self, at: Points) -> Float[Array, "at at"]:
        """The covariance of the error."""
        explained = self.covariance(at, self.points) @ self.whitener.T
        return self.covariance(at, at) - explained @ explained.T


class GridSurface(eqx.Module):
    """A simulator over (x, θ), with the same ways to ask it as a `Surface`."""

    likelihood: Stabilised
    in_x: Interpolant
    in_theta: Interpolant
    level: Float[Array, " anchors"]
    weights: Float[Array, "thetas anchors"]
    error: Float[Array, "anchors anchors"]  # a root of the anchors' covariance, for a unit of doubt
    x_error: Float[Array, ""]  # the SD between anchors, for a unit of doubt

    converged: ClassVar[bool] = True  # it is made by linear algebra alone

    def at_anchors(self, theta: Float[Array, " parameters"]) -> Float[Array, " anchors"]:
        side = self.in_theta
        return self.level + side.covariance(theta[None], side.points)[0] @ self.weights

    def across(self, x: Points) -> Float[Array, "points anchors"]:
        """The anchors' weights at each x. At an anchor they are exact, even beside a jump."""
        side = self.in_x
        smooth = side.covariance(x, side.points) @ side.whitener.T @ side.whitener
        same = (jnp.abs(x[:, None] - side.points) < 1e-9 + 2 * jnp.finfo(x.dtype).eps).all(axis=2)
        first = same & (jnp.cumsum(same, axis=1) == 1)
        return jnp.where(same.any(axis=1, keepdims=True), first.astype(x.dtype), smooth)

    def __call__(self, points: Points) -> Float[Array, " points"]:
        return self.likelihood.mean(self.latent_mean(points))

    def latent_mean(self, points: Points) -> Float[Array, " points"]:
        x, theta = jnp.hsplit(points, np.array([self.in_x.points.shape[1]]))
        return jnp.sum(self.across(x) * jax.vmap(self.at_anchors)(theta), axis=1)

    def latent_variance(self, points: Points) -> Float[Array, " points"]:
        x, theta = jnp.hsplit(points, np.array([self.in_x.points.shape[1]]))
        in_x, in_theta = (
            jax.vmap(lambda point, side=side: side.doubt(point[None])[0, 0].clip(0))(at)
            for side, at in ((self.in_x, x), (self.in_theta, theta))
        )
        spread = jnp.sum((self.across(x) @ self.error) ** 2, axis=1)
        return in_theta * spread + in_x * self.x_error**2

    def sample(self, key: PRNGKeyArray) -> Callable[[Points], Float[Array, " points"]]:
        """A draw whose errors all move together, which is enough to show their size."""
        z = jax.random.normal(key, dtype=self.level.dtype)
        return lambda points: self.likelihood.mean(
            self.latent_mean(points) + z * jnp.sqrt(self.latent_variance(points))
        )
