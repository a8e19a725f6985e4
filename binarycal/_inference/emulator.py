"""A simulator is a function p(x, θ). An emulator is a fitted surface in that form."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._latent.grid import GridSurface
from binarycal._latent.network import Network
from binarycal._latent.surface import Draw, Surface

Scalar = Float[Array, ""]
Theta = Float[Array, " parameters"]
Thetas = Float[Array, "points parameters"]
Matrix = Float[Array, "parameters parameters"]
Nodes = Float[Array, "nodes controls"]
AtNodes = Float[Array, " nodes"]
Slopes = Float[Array, "nodes parameters"]
NodeCovariance = Float[Array, "nodes nodes"]
Formula = Callable[[Float[Array, " controls"], Theta], Scalar]
FittedSurface = Surface | Network | GridSurface


class Emulator(eqx.Module):
    """A surface over (x, θ) as the function p(x, theta) of two 1-D arrays, on the unit cube.

    Args:
        surface: a `Surface` whose inputs are x and then θ, or one of its posterior draws.
    """

    surface: FittedSurface | Draw

    def __call__(self, x: Float[Array, " controls"], theta: Theta) -> Scalar:
        return self.surface(jnp.concatenate([x, theta])[None])[0]
