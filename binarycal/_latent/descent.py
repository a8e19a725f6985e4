"""Stochastic descent on a network's weights, by optax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._latent.network import Weights
from binarycal._latent.soap import Layers, scale_by_soap

WARMING = 0.1  # the rate rises for this share of the steps, then falls to zero


def descend(
    gradient: Callable[[Weights, Int[Array, ""]], Weights],
    start: Weights,
    shapes: list[tuple[int, int]],
    steps: int,
    rate: Float[Array, ""],
) -> Weights:
    """`gradient` takes the step's number. The weights are matrices of `shapes`, end to end."""
    import optax

    rows, columns = np.max(shapes, axis=0)
    real = np.stack([np.outer(np.arange(rows) < a, np.arange(columns) < b) for a, b in shapes])
    source, place = np.maximum(np.cumsum(real).reshape(real.shape) - 1, 0), np.flatnonzero(real)

    def stacked(weights: Weights) -> Layers:
        return jnp.where(real, weights[source], 0)

    def schedule(done: Int[Array, ""]) -> Float[Array, ""]:
        share = (done + 1).astype(start.dtype) / steps
        return rate * jnp.minimum(share / WARMING, (1 - share) / (1 - WARMING))

    optimiser = optax.chain(scale_by_soap(), optax.scale_by_learning_rate(schedule))

    def step(number: Int[Array, ""], old: tuple[Weights, optax.OptState]) -> tuple:
        weights, state = old
        move, state = optimiser.update(stacked(gradient(weights, number + 1)), state)
        return optax.apply_updates(weights, move.ravel()[place]), state

    return jax.lax.fori_loop(0, steps, step, (start, optimiser.init(stacked(start))))[0]
