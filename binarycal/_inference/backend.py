"""Where the minimiser and the samplers run. They are written once, on whole batches of θ.

This backend makes them part of one traced program. `calibrate` has another, which steps on the
host and so can call any function, and compiles only the evaluations.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from binarycal._inference.curves import Curve, curve_at
from binarycal._inference.emulator import AtNodes, Nodes, Theta
from binarycal._latent import linalg
from binarycal._latent.implicit import frozen, moving_with

Thetas = Float[Any, "batch parameters"]  # a JAX or a NumPy array
OfBatch = Callable[[Thetas], Float[Any, "batch ..."]]
State = TypeVar("State")


class Backend:
    xp: ModuleType = jnp
    special: ModuleType = jax.scipy.special
    steps: Any = 0.0  # between the values of each parameter that is a whole number

    def snapped(self, theta: Thetas) -> Thetas:
        """With each whole number at the middle of its cell."""
        return theta

    def admitted(self, theta: Thetas) -> Thetas:
        """With a possible point in the place of each that is not."""
        return theta

    def refined(
        self, objective: OfBatch, ends: tuple[Thetas, Any, Any], pinned: Any = False
    ) -> tuple[Thetas, Any, Any]:
        """The ends of a search, after the moves that Newton's method cannot make."""
        return ends

    def loop(
        self, proceed: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        """The last state, through which no derivative flows."""
        return frozen(jax.lax.while_loop(proceed, step, state))

    def uniform(self, key: Any, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Any, Array]:
        """The key to go on with, and numbers that are the same in either precision."""
        key, used = jax.random.split(key)
        return key, jax.random.uniform(used, shape, jnp.float32).astype(dtype)

    def only(self, needed: Bool[Array, " batch"], function: Callable[..., Any], *rows: Any) -> Any:
        """`function(*rows)`, of which the rows that are not needed may hold anything."""
        return function(*rows)

    def eigh(self, matrices: Float[Array, "batch n n"]) -> tuple[Array, Array]:
        return jax.vmap(linalg.eigh)(matrices)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The result of a JAX function."""
        return function(*arguments)

    def each(self, function: Callable[..., Any], fixed: PyTree) -> Callable[..., Any]:
        """The JAX function of (fixed, *rows), as a function of batches of rows."""
        return jax.vmap(functools.partial(function, fixed))

    def bind(self, simulator: Any, nodes: Nodes, weights: AtNodes) -> tuple[Curve, OfBatch]:
        """The simulator's curve at the nodes, which knows its error, and its values for many θ."""
        curve = self.call(curve_at, simulator, nodes)
        return curve, self.each(values_at, curve)

    def derivatives(self, function: OfBatch, theta: Thetas, reach: Array) -> tuple[Array, Array]:
        """Each gradient and Hessian. Differences would span about `reach`."""
        slope = jax.grad(lambda point: function(point[None])[0])
        hessian, gradient = jax.vmap(jax.jacfwd(lambda t: (slope(t),) * 2, has_aux=True))(theta)
        return gradient, hessian

    def following(self, minimum: Theta, gradient: Theta, hessian: Array) -> Theta:
        """`minimum`, moving with the data so that the gradient stays zero, but not off a bound."""
        free = (minimum > 0) & (minimum < 1)
        inverse = linalg.pseudo_inverse(jnp.nan_to_num(hessian) * jnp.outer(free, free))
        return moving_with(minimum, -inverse @ jnp.where(free, gradient, 0.0))


TRACED = Backend()


def values_at(curve: Curve, theta: Theta) -> AtNodes:
    return curve(theta)
