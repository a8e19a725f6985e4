"""Small pieces of linear algebra on symmetric positive definite matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Square = Float[Array, "n n"]


def identity(like: Square) -> Square:
    return jnp.eye(len(like), dtype=like.dtype)


def cholesky(matrix: Square) -> Square:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@jax.custom_jvp
def whitener(matrix: Square) -> Square:
    """L⁻¹, where LLᵀ is the matrix. Products with it are much faster than triangular solves."""
    return jax.scipy.linalg.solve_triangular(cholesky(matrix), identity(matrix), lower=True)


@whitener.defjvp
def _whitener_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = whitener(*primals)
    change = inverse @ tangents[0] @ inverse.T
    return inverse, -(jnp.tril(change) - 0.5 * identity(change) * change) @ inverse


@jax.custom_jvp
def log_determinant(matrix: Square) -> Float[Array, ""]:
    return 2 * jnp.log(jnp.diagonal(cholesky(matrix))).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Array, Array]:
    inverse = whitener(*primals)
    return log_determinant(*primals), jnp.sum((inverse.T @ inverse) * tangents[0])


def jitter(size: int, dtype: jnp.dtype) -> float:
    """The relative ridge that keeps a kernel matrix positive definite.

    Float64 could take less, but a surface fitted in it must still be usable in float32.
    """
    return max(1e-6, 6 * size**0.5 * float(jnp.finfo(dtype).eps))
