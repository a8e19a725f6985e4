"""SOAP (Vyas et al. 2024, arXiv:2409.11321) as an optax transformation.

It is Adam, in the principal axes of each layer's gradients. Narrow layers are badly conditioned,
and plain Adam needs about five times the steps on them.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from binarycal._latent import linalg

if TYPE_CHECKING:
    import optax

Layers = Float[
    Array, "layers rows columns"
]  # padded to one shape, so that a step is few operations
Sides = tuple[Float[Array, "layers rows rows"], Float[Array, "layers columns columns"]]

TURN_EVERY = 25  # steps between new axes
MOMENTUM, SQUARES_KEPT, AXES_KEPT = 0.9, 0.95, 0.97


class SoapState(NamedTuple):
    steps: Int[Array, ""]
    momentum: Layers  # in the axes
    squares: Layers  # of the gradients, in the axes
    products: Sides  # running sums of G Gᵀ and of Gᵀ G
    axes: Sides  # their eigenvectors


def scale_by_soap() -> "optax.GradientTransformation":
    """G ↦ L (m / √v) Rᵀ, for the axes L and R, and Adam's moments m and v of Lᵀ G R."""
    import optax  # late: a stored program runs without it

    def init(layers: Layers) -> SoapState:
        zero = jnp.zeros_like(layers)
        sides = zero @ zero.mT, zero.mT @ zero
        return SoapState(jnp.zeros((), jnp.int32), zero, zero, sides, sides)

    def update(
        slope: Layers, state: SoapState, _: Layers | None = None
    ) -> tuple[Layers, SoapState]:
        state = jax.lax.cond(state.steps % TURN_EVERY == 0, _turned, lambda same: same, state)
        left, right = state.axes
        in_axes = left.mT @ slope @ right
        momentum = MOMENTUM * state.momentum + (1 - MOMENTUM) * in_axes
        squares = SQUARES_KEPT * state.squares + in_axes**2
        seen = (1 - SQUARES_KEPT ** (state.steps + 1).astype(slope.dtype)) / (1 - SQUARES_KEPT)
        sd = jnp.sqrt(squares / seen) + 1e-8
        # Just after a turn, `squares` still belong to the old axes and may be far too small.
        move = left @ (momentum / sd).clip(-1, 1) @ right.mT
        products = (
            AXES_KEPT * state.products[0] + slope @ slope.mT,
            AXES_KEPT * state.products[1] + slope.mT @ slope,
        )
        return move, SoapState(state.steps + 1, momentum, squares, products, state.axes)

    return optax.GradientTransformation(init, update)


def _turned(state: SoapState) -> SoapState:
    """To the axes of the gradients so far."""
    momentum = state.axes[0] @ state.momentum @ state.axes[1].mT
    left, right = (jax.vmap(linalg.eigh)(side)[1] for side in state.products)
    return state._replace(momentum=left.mT @ momentum @ right, axes=(left, right))
