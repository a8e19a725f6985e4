"""The Nyström approximation of the kernel, on centres chosen from the rows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._latent import linalg
from binarycal._latent.basis import Basis, Coefficients, Rows, Spread
from binarycal._latent.data import Data, scattered, thinned
from binarycal._latent.implicit import frozen
from binarycal._latent.kernels import Kernel

Features = Float[Array, "centres+1 block"]

# Beyond this many rows the features are rebuilt a block at a time, so memory stays bounded.
HELD_ROWS = 32768
BLOCK = 2048
CANDIDATES = 4096


class LowRank(Basis):
    """ξ = Φᵀw + b, with features Φ = L⁻¹ k(centres, rows) and w standard normal."""

    inputs: Float[Array, "rows dim"]
    whitener: Float[Array, "centres centres"]
    held: Features | None

    def __init__(self, kernel: Kernel, centres: Array, intercept_sd: Array, inputs: Array) -> None:
        self.kernel, self.centres, self.intercept_sd = kernel, centres, intercept_sd
        self.inputs = inputs
        self.whitener = linalg.whitener(ridged(kernel(centres, centres)))
        self.held = self._features(inputs) if len(inputs) <= HELD_ROWS else None

    def _features(self, inputs: Float[Array, "block dim"]) -> Features:
        constant = jnp.full((1, len(inputs)), self.has_intercept)
        return jnp.vstack([self.whitener @ self.kernel(self.centres, inputs), constant])

    def _sum(self, term: Callable[[Array, Array], Array], values: Rows) -> Array:
        """Σ over blocks of rows of `term(inputs, values)`."""
        term, blocks = jax.checkpoint(term), (_in_blocks(self.inputs), _in_blocks(values))
        start = jnp.zeros_like(jax.eval_shape(term, blocks[0][0], blocks[1][0]))
        return jax.lax.scan(lambda total, block: (total + term(*block), None), start, blocks)[0]

    def latent(self, coefficients: Coefficients) -> Rows:
        if self.held is not None:
            return coefficients @ self.held
        weights = self.weights(coefficients)
        block = jax.checkpoint(lambda inputs: self.kernel(inputs, self.centres) @ weights)
        shape = jax.lax.map(block, _in_blocks(self.inputs)).ravel()[: len(self.inputs)]
        return shape + self.has_intercept * coefficients[-1]

    def pull(self, score: Rows) -> Coefficients:
        if self.held is not None:
            return self.held @ score
        at_centres = self._sum(lambda inputs, s: self.kernel(self.centres, inputs) @ s, score)
        return jnp.append(self.whitener @ at_centres, self.has_intercept * score.sum())

    def penalty(self, coefficients: Coefficients, latent: Rows) -> Float[Array, ""]:
        return 0.5 * self.shrinkage() @ coefficients**2

    def precision(self, curvature: Rows) -> Float[Array, "centres+1 centres+1"]:
        if self.held is not None:
            information = _weighted_square(self.held, curvature)
        else:
            information = self._sum(lambda x, w: _weighted_square(self._features(x), w), curvature)
        rounding = 16 * jnp.finfo(curvature.dtype).eps * information
        return information + linalg.identity(information) * (self.shrinkage() + rounding)

    def solver(self, curvature: Rows, slack: float) -> Callable[[Coefficients], Coefficients]:
        whitener = linalg.whitener(self.precision(curvature))
        return lambda right: whitener @ right @ whitener

    def log_determinant(self, curvature: Rows) -> Float[Array, ""]:
        return linalg.log_determinant(self.precision(curvature))

    def weights(self, coefficients: Coefficients) -> Float[Array, " centres"]:
        return coefficients[:-1] @ self.whitener

    def spread(self, curvature: Rows) -> Spread:
        to_features = jax.scipy.linalg.block_diag(self.whitener, self.has_intercept)
        return Spread(self.whitener, linalg.whitener(self.precision(curvature)) @ to_features)


def _weighted_square(features: Features, weights: Float[Array, " block"]) -> linalg.Square:
    return (features * weights) @ features.T


def ridged(gram: linalg.Square) -> linalg.Square:
    return gram * (1 + linalg.jitter(len(gram), gram.dtype) * linalg.identity(gram))


def _in_blocks(array: Float[Array, "rows ..."]) -> Float[Array, "blocks block ..."]:
    padding = [(0, -len(array) % BLOCK)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(-1, BLOCK, *array.shape[1:])


def choose_centres(kernel: Kernel, data: Data, rank: int) -> Float[Array, "rank dim"]:
    """Pivoted Cholesky, each pivot drawn in proportion to the variance still unexplained.

    Always taking the largest would spend the rank on the corners of the cube. A draw is a race of
    exponential times, whose winner seldom changes with rounding, and so with the precision.
    """
    kernel, data = frozen((kernel, thinned(data, CANDIDATES)))
    inputs, real = data.inputs, data.trials > 0
    variance = jnp.asarray(kernel.amplitude, inputs.dtype) ** 2
    floor = linalg.jitter(rank, inputs.dtype) * variance
    times = jnp.asarray(np.random.RandomState(0).exponential(size=2 * CANDIDATES), inputs.dtype)

    def pivot(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (factor, left), (index, offset) = state, step
        rate = jnp.where(real, jnp.maximum(left, 1e-3 * floor), 0.0)
        row = jnp.argmax(rate / jax.lax.dynamic_slice_in_dim(times, offset, len(data)))
        column = kernel(inputs[row][None], inputs)[0] - factor[:, row] @ factor
        column = column / jnp.sqrt(jnp.maximum(left[row], 0.0) + floor)
        return (factor.at[index].set(column), (left - column**2).at[row].set(0.0)), row

    start = jnp.zeros((rank, len(data)), inputs.dtype), jnp.full(len(data), variance)
    steps = jnp.arange(rank), (scattered(rank) * CANDIDATES).astype(np.int32)
    return inputs[jax.lax.scan(pivot, start, steps)[1]]
