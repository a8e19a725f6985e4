"""Stochastic descent by SOAP (Vyas et al. 2024): Adam, in the axes of each layer's gradients.

Narrow layers are badly conditioned, and plain Adam needs about five times the steps on them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._latent import linalg
from binarycal._latent.network import Weights

Layers = Float[
    Array, "layers rows columns"
]  # padded to one shape, so that a step is few operations

WARMING = 0.1  # the rate rises for this share of the steps, then falls to zero
TURN_EVERY = 25  # steps between new axes
MOMENTUM, SQUARES_KEPT, AXES_KEPT = 0.9, 0.95, 0.97


class _State(NamedTuple):
    weights: Weights
    momentum: Layers
    squares: Layers
    left: Float[Array, "layers rows rows"]
    right: Float[Array, "layers columns columns"]


def descend(
    gradient: Callable[[Weights, Int[Array, ""]], Weights],
    start: Weights,
    shapes: list[tuple[int, int]],
    steps: int,
    rate: Float[Array, ""],
) -> Weights:
    """`gradient` takes the step's number. The weights are matrices of `shapes`, end to end."""
    rows, columns = np.max(shapes, axis=0)
    real = np.stack([np.outer(np.arange(rows) < a, np.arange(columns) < b) for a, b in shapes])
    source, place = np.maximum(np.cumsum(real).reshape(real.shape) - 1, 0), np.flatnonzero(real)
    turns = -(-steps // TURN_EVERY)

    def turn(number: Array, state: _State) -> _State:
        left, right = (jax.vmap(linalg.eigh)(side)[1] for side in (state.left, state.right))

        def step(index: Array, old: _State) -> _State:
            done = (number * TURN_EVERY + index + 1).astype(start.dtype)
            slope = jnp.where(real, gradient(old.weights, done.astype(int))[source], 0)
            momentum = MOMENTUM * old.momentum + (1 - MOMENTUM) * slope
            squares = SQUARES_KEPT * old.squares + (left.mT @ slope @ right) ** 2
            sd = jnp.sqrt(squares * (1 - SQUARES_KEPT) / (1 - SQUARES_KEPT**done)) + 1e-8
            # Just after a turn, `squares` still belong to the old axes and may be far too small.
            move = left @ (left.mT @ momentum @ right / sd).clip(-1, 1) @ right.mT
            return _State(
                old.weights - rate * _schedule(done / (turns * TURN_EVERY)) * move.ravel()[place],
                momentum,
                squares,
                AXES_KEPT * old.left + slope @ slope.mT,
                AXES_KEPT * old.right + slope.mT @ slope,
            )

        return jax.lax.fori_loop(0, TURN_EVERY, step, state)

    zero = jnp.zeros(real.shape, start.dtype)
    first = _State(start, zero, zero, zero @ zero.mT, zero.mT @ zero)
    return jax.lax.fori_loop(0, turns, turn, first).weights


def _schedule(share: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.minimum(share / WARMING, (1 - share) / (1 - WARMING))
