"""What all the mathematics shares: the names of shapes, and a few ways to handle arrays."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from binarycal._choices import NARROW

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
Points = Float[Array, "points dim"]
AtPoints = Float[Array, " points"]
AtRows = Float[Array, " rows"]
Theta = Float[Array, " parameters"]
Thetas = Float[Array, "points parameters"]
Matrix = Float[Array, "parameters parameters"]
Nodes = Float[Array, "nodes controls"]  # the values of x at which data and simulator are compared
AtNodes = Float[Array, " nodes"]
Slopes = Float[Array, "nodes parameters"]
NodeCovariance = Float[Array, "nodes nodes"]


def select(condition: Bool[Array, "*lanes"], chosen: PyTree, other: PyTree) -> PyTree:
    """`jnp.where` on whole trees. The condition runs along their first axes."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a.T, b.T).T, chosen, other)


def blocked(array: Float[Array, "rows ..."], size: int) -> Float[Array, "blocks size ..."]:
    """The rows in blocks, the last of which is filled with zeros."""
    padding = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(-1, size, *array.shape[1:])


def mapped(function: Callable[[Array], PyTree], width: int) -> Callable[[Array], PyTree]:
    """`vmap`, but in batches if each call works on so many values that memory would run short."""
    if width <= NARROW:
        return jax.vmap(function)
    return partial(jax.lax.map, function, batch_size=2 ** max(17 - width.bit_length(), 0))


def without_shortcuts(subclass: type, base: type, names: tuple[str, ...]) -> None:
    """A user's `subclass` may change the formula, so it gets the general way, and no fast one."""
    if not subclass.__module__.startswith("binarycal."):
        for name in {*names} - vars(subclass).keys():
            setattr(subclass, name, vars(base)[name])
