"""A simulator is a function p(x, θ). An emulator is a fitted surface in that form."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from binarycal._latent.grid import GridSurface
from binarycal._latent.network import Network
from binarycal._latent.surface import Draw, Surface

Theta = Float[Array, " parameters"]
AtNodes = Float[Array, " nodes"]
Nodes = Float[Array, "nodes controls"]
Simulator = Callable[[Float[Array, " controls"], Theta], Float[Array, ""]]


class Emulator(eqx.Module):
    """A surface over (x, θ) as the function p(x, theta) of two 1-D arrays, on the unit cube.

    Args:
        surface: a `Surface` whose inputs are x and then θ, or one of its posterior draws.
    """

    surface: Surface | Network | GridSurface | Draw

    def __call__(self, x: Float[Array, " controls"], theta: Theta) -> Float[Array, ""]:
        return self.surface(jnp.concatenate([x, theta])[None])[0]


def has_converged(simulator: object) -> Bool[Array, ""] | bool:
    return (
        getattr(simulator.surface, "converged", True) if isinstance(simulator, Emulator) else True
    )
