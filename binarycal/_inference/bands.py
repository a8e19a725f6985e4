"""How far a GP's band may reach, where the normal approximation to its posterior fails."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import Nodes
from binarycal._inference.targets import Targets
from binarycal._latent.surface import Surface

STEPS = 64
MARGIN = 1.25  # on a deviate, so that a band is cut only where the approximation clearly fails


def band_reach(
    surface: Surface, targets: Targets, z: Float[Array, " ends"], x: Nodes
) -> Float[Array, "points ends"]:
    """The deviates `z` at each x, cut short where the true likelihood rules them out.

    Where every trial agrees, the Laplace approximation sees almost no curvature, and allows values
    that the rows plainly reject. So the true log posterior is followed along the conditional mean
    of the rows given the value at x, as in Rue, Martino and Chopin (2009).
    """
    likelihood, latent = surface.likelihood, surface.latent_mean(targets.nodes)
    mean = likelihood.mean(latent)
    sd = jnp.sqrt(surface.latent_variance(x))
    follow = surface.latent_covariance(x, targets.nodes) / (sd[:, None] + 1e-30)
    shares = jnp.linspace(0, 1, STEPS + 1, dtype=x.dtype)

    def reach(follow: Float[Array, " nodes"], z: Float[Array, ""]) -> Float[Array, ""]:
        move = z * shares[:, None] * follow
        normal = likelihood.cumulant(latent) + move * (mean + move * likelihood.variance(mean) / 2)
        fall = (z * shares) ** 2 + 2 * (
            likelihood.cumulant(latent + move) - normal
        ) @ targets.trials
        return z * jnp.interp(MARGIN * abs(z), jax.lax.cummax(jnp.sqrt(fall.clip(0))), shares)

    return jax.vmap(jax.vmap(reach, (None, 0)), (0, None))(follow, z)
