"""Functions drawn from a GP prior, as sums of random waves."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._latent.kernels import Kernel, as_separable, placed

WAVES = 256


class Waves(eqx.Module):
    kernel: Kernel
    frequencies: Float[Array, "waves dim"]
    heights: Float[Array, "2 waves"]

    def __call__(self, points: Float[Array, "points dim"]) -> Float[Array, " points"]:
        phase = placed(self.kernel, points) @ self.frequencies.T
        return jnp.cos(phase) @ self.heights[0] + jnp.sin(phase) @ self.heights[1]


def sample_prior(key: PRNGKeyArray, kernel: Kernel, like: Float[Array, "rows dim"]) -> Waves:
    """Over keys, these functions have exactly the kernel's covariance."""
    separable = as_separable(kernel, getattr(kernel, "controls", 1))
    if separable is None:
        raise InputError("Posterior draws need an RBF or Separable kernel; fit with one of those.")
    dim, dtype = like.shape[1], like.dtype
    frequency_key, flat_key, height_key = jax.random.split(key, 3)
    frequencies = jax.random.normal(frequency_key, (WAVES, dim), dtype)
    # A factor's constant is a share of its spectrum at frequency zero.
    varies = jax.random.uniform(flat_key, (WAVES, 2), dtype) * (1 + separable.constants) < 1
    frequencies *= jnp.where(jnp.arange(dim) < separable.controls, varies[:, :1], varies[:, 1:])
    heights = jax.random.normal(height_key, (2, WAVES), dtype) / WAVES**0.5
    return Waves(kernel, frequencies / separable.lengthscale, heights * separable.amplitude)
