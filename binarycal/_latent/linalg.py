"""Small pieces of linear algebra on symmetric positive definite matrices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from binarycal._latent.precision import precise

Square = Float[Array, "n n"]

LAPACK_ROWS = 288  # a larger matrix is split, so that most of the work is in matrix products


def identity(like: Square) -> Square:
    return jnp.eye(len(like), dtype=like.dtype)


def _in_turn(routine: Callable[[Square], Any], matrix: Square) -> Any:
    """Under vmap on a CPU, one matrix after another.

    A batched LAPACK call blocks a thread of XLA's pool while it waits for work on that same pool.
    On two cores, two such calls at once never return (seen with jaxlib 0.10).
    """
    return jax.lax.platform_dependent(matrix, cpu=sequential_vmap(routine), default=routine)


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Eigenvalues and eigenvectors, with no derivatives."""
    return _in_turn(lambda m: tuple(jnp.linalg.eigh(m)), jax.lax.stop_gradient(matrix))


@jax.custom_jvp
def spectrum(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """`eigh` with derivatives. Axes whose eigenvalues are equal do not turn into each other."""
    return eigh(matrix)


@spectrum.defjvp
@precise()
def _spectrum_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    values, axes = spectrum(*primals)
    change, gaps = axes.T @ tangents[0] @ axes, values - values[:, None]
    apart = jnp.abs(gaps) > jnp.finfo(gaps.dtype).eps ** 0.5 * jnp.abs(values).max()
    turning = jnp.where(apart, 1 / jnp.where(apart, gaps, 1.0), 0.0)
    return (values, axes), (jnp.diagonal(change), axes @ (turning * change))


def pseudo_inverse(matrix: Square) -> Square:
    """Of any square matrix, with no derivatives."""
    return _in_turn(lambda m: jnp.linalg.pinv(m), jax.lax.stop_gradient(matrix))


def _inverse_factor(matrix: Square) -> Square:
    # LAPACK stores by columns, so the transpose costs no copy.
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, identity(matrix), lower=True)


@jax.custom_jvp
def whitener(matrix: Square) -> Square:
    """L⁻¹, where LLᵀ is the matrix. Products with it are much faster than triangular solves."""
    # In float32, the rounding in a split could leave the second block indefinite.
    if len(matrix) <= LAPACK_ROWS or matrix.dtype != jnp.float64:
        return _in_turn(_inverse_factor, matrix)
    half = len(matrix) // 2
    first = whitener(matrix[:half, :half])
    below = matrix[half:, :half] @ first.T
    second = whitener(matrix[half:, half:] - below @ below.T)
    return jnp.block([[first, jnp.zeros_like(below.T)], [-second @ (below @ first), second]])


@whitener.defjvp
@precise()
def _whitener_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = whitener(*primals)
    change = inverse @ tangents[0] @ inverse.T
    return inverse, -(jnp.tril(change) - 0.5 * identity(change) * change) @ inverse


@jax.custom_jvp
def log_determinant(matrix: Square) -> Float[Array, ""]:
    return -2 * jnp.log(jnp.diagonal(whitener(matrix))).sum()


@log_determinant.defjvp
@precise()
def _log_determinant_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Array, Array]:
    inverse = whitener(*primals)
    return log_determinant(*primals), jnp.sum((inverse.T @ inverse) * tangents[0])


def row_argmax(matrix: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """`argmax` along rows, as two plain reductions: on a CPU they are several times faster."""
    columns = jnp.arange(matrix.shape[1], dtype=matrix.dtype)
    highest = matrix >= matrix.max(axis=1, keepdims=True)
    return jnp.where(highest, columns, columns[-1]).min(axis=1).astype(int)


def jitter(size: int, dtype: jnp.dtype) -> float:
    """The relative ridge that keeps a kernel matrix positive definite.

    Float64 could take less, but a surface fitted in it must still be usable in float32.
    """
    return max(1e-6, 6 * size**0.5 * float(jnp.finfo(dtype).eps))
