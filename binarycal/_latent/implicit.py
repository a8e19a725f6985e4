"""Implicit differentiation, for the Newton optimum and for the arg-min."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from binarycal._latent.precision import precise

Vector = Float[Array, " size"]
Map = Callable[[Vector], Vector]


def frozen(tree: PyTree) -> PyTree:
    """The same tree, with no derivative flowing through its arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def implicit_root(residual: Map, root: Vector, inverse_jacobian: Map) -> Vector:
    """`root`, with the derivatives of every order that `residual(root) = 0` implies."""

    @precise()
    def tangent_solve(jacobian: Map, right: Vector) -> Vector:
        return jax.lax.custom_linear_solve(
            jacobian,
            right,
            solve=lambda _, b: inverse_jacobian(b),
            transpose_solve=lambda _, b: jax.linear_transpose(inverse_jacobian, b)(b)[0],
        )

    return jax.lax.custom_root(residual, frozen(root), lambda _, found: found, tangent_solve)


@jax.custom_jvp
def moving_with(value: Array, change: Array) -> Array:
    """`value`, with the first derivatives of `change`, which is computed only for their sake."""
    return value


@moving_with.defjvp
def _moving_with_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    return moving_with(*primals), tangents[1]
