"""The backend of `calibrate`: searches and samplers step in NumPy, around small compiled programs.

So the user's function is never part of a large program, needs no derivative, and has each of its
values checked.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import scipy.special
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from binarycal._inference.backend import TRACED, Backend, State
from binarycal._inference.curves import Curve
from binarycal._problem.function import Direct
from binarycal._runtime.compiling import compiled, computing, in_blocks

BLOCK = 128  # values of θ in one call of a program
# Differences span a share of a search's last step, within these bounds on the unit cube. So they
# start wide enough for a solver's noise, and end narrow enough for a sharp minimum.
SPAN_SHARE, SPANS = 0.3, (1e-6, 3e-3)


class Host(Backend):
    xp, special = np, scipy.special

    def loop(
        self, proceed: Callable[[State], Any], step: Callable[[State], State], state: State
    ) -> State:
        while proceed(state):
            state = step(state)
        return state

    def uniform(self, key: Any, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Any, Any]:
        return key, key.random(shape)

    def only(self, needed: Any, function: Callable[..., Any], *rows: Any) -> Any:
        chosen = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
        source = np.maximum(np.cumsum(needed) - 1, 0)
        return jax.tree.map(lambda part: part[source], function(*(row[chosen] for row in rows)))

    def eigh(self, matrices: Any) -> tuple[Any, Any]:
        return np.linalg.eigh(matrices)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return compiled(function)(*arguments, once=True)

    def each(self, function: Callable[..., Any], fixed: PyTree) -> Callable[..., Any]:
        @functools.cache
        def program(*shapes: tuple[int, ...]) -> Callable[..., Any]:
            rows = [np.zeros((BLOCK, *shape)) for shape in shapes]
            run, structure, leaves = compiled(_mapped(function)).prepare((fixed, *rows))
            held = jax.device_put(leaves[: -len(rows)])
            return lambda *block: jax.tree.unflatten(structure, run(*held, *block))

        return lambda *rows: in_blocks(program(*(a.shape[1:] for a in rows)), BLOCK, *rows)

    def bind(self, simulator: Any, nodes: Any, weights: Any) -> tuple[Curve, Callable[..., Any]]:
        if not isinstance(simulator, Direct):
            return super().bind(simulator, nodes, weights)
        used = weights > 0
        x = simulator.controls_at(nodes)[used]

        def values(theta: np.ndarray) -> np.ndarray:
            found = np.full((len(theta), len(nodes)), 0.5)
            found[:, used] = simulator.table(x, theta)
            return found

        return Curve(nodes), values

    def derivatives(self, function: Callable[..., Any], theta: Any, reach: Any) -> tuple[Any, Any]:
        return differences(function, theta, np.clip(SPAN_SHARE * reach, *SPANS))

    def following(self, minimum: Any, gradient: Any, hessian: Any) -> Any:
        return minimum


HOST = Host()


@contextmanager
def on_host() -> Iterator[None]:
    """The samplers compute with −∞, of which NumPy would warn."""
    with computing(), np.errstate(all="ignore"):
        yield


def differences(
    function: Callable[[np.ndarray], np.ndarray],
    theta: Float[np.ndarray, "points dim"],
    span: Float[np.ndarray, " points"],
) -> tuple[Float[np.ndarray, "points dim"], Float[np.ndarray, "points dim dim"]]:
    """Gradients and Hessians by central differences that stay inside the cube."""
    (count, dim), span = theta.shape, span[:, None]
    axes, (first, second) = np.eye(dim), np.triu_indices(dim, 1)
    steps = np.vstack([axes, axes[first] + axes[second]])
    centre = theta.clip(span, 1 - span)
    points = centre[:, None] + span[..., None] * np.vstack([np.zeros(dim), steps, -steps])
    values = function(points.reshape(-1, dim)).reshape(count, -1)
    middle, up, down = np.hsplit(values, [1, 1 + len(steps)])
    bend = (up + down - 2 * middle) / span**2
    hessian = bend[:, :dim, None] * axes
    mixed = (bend[:, dim:] - bend[:, first] - bend[:, second]) / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    gradient = (up - down)[:, :dim] / (2 * span)
    return gradient + (hessian * (theta - centre)[:, None]).sum(axis=2), hessian


@functools.cache
def _mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(fixed: PyTree, *rows: Array) -> PyTree:
        return TRACED.each(function, fixed)(*rows)

    mapped.__module__, mapped.__qualname__ = function.__module__, f"each {function.__qualname__}"
    return mapped
