"""A JAX function frozen as it is now, with all that it closes over."""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from binarycal._problem.jaxprs import contents, detached, operations
from binarycal._runtime.compiling import compiled, computing, in_blocks
from binarycal._text import cause_of

Controls = Float[np.ndarray, "points controls"]
Thetas = Float[np.ndarray, "points parameters"]

BLOCK_COST = 2**20  # operations in one call of the compiled function
BLOCKS = 256, 8192  # the least and the most points in one call

# JAX remembers traces by a function's identity, in a `jit` or a `scan` inside the user's function
# too. A new value here makes it forget.
_GENERATION = jax.make_user_context()
_GENERATIONS = itertools.count()


class Trace:
    """`function(x, theta)` in one precision. Making it raises whatever tracing raises.

    Two are equal, and so share their programs, if they and their derivatives do the same
    operations on the same constants.
    """

    def __init__(self, function: Callable[..., Any], sizes: tuple[int, int], dtype: str) -> None:
        self.dtype, self._shapes = dtype, [jax.ShapeDtypeStruct((n,), dtype) for n in sizes]
        self._jaxpr, self._is_held = self._traced(function)
        if self._is_held:  # perhaps since before, in another precision
            jax.clear_caches()
            with self._letting_go():
                self._jaxpr, _ = self._traced(function)
        steps = list(operations(self._jaxpr.jaxpr))
        self._primitives = {step.primitive.name for step, _ in steps}
        self.cost = sum(n * getattr(v.aval, "size", 0) for step, n in steps for v in step.outvars)
        self.calls_back = any(name in ("pure_callback", "io_callback") for name in self._primitives)

    def _traced(self, function: Callable[..., Any]) -> tuple[ClosedJaxpr, bool]:
        """The trace, and whether JAX's caches still hold one of the user's NumPy arrays."""
        borrowed: list[weakref.ref] = []
        with computing(self.dtype), _GENERATION(next(_GENERATIONS)):
            jaxpr = detached(
                jax.make_jaxpr(lambda x, t: jnp.asarray(function(x, t), self.dtype))(*self._shapes),
                lambda array: borrowed.append(weakref.ref(array)),
            )
        return jaxpr, any(array() is not None for array in borrowed)

    @contextmanager
    def _letting_go(self) -> Iterator[None]:
        """While JAX holds a converted NumPy array, it uses that copy in every precision.

        The user's own `jit` would then fail with a type error (seen with JAX 0.10 to 0.12).
        """
        try:
            yield
        finally:
            if self._is_held:
                jax.clear_caches()

    def __call__(self, x: Array, theta: Array) -> Array:
        """At one point, under any JAX transformation that the function allows."""
        return jaxpr_as_fun(self._jaxpr)(x.astype(self.dtype), theta.astype(self.dtype))[0]

    @functools.cached_property
    def _second_derivative(self) -> tuple[Callable[..., Any] | None, Hashable]:
        for jacobian in (jax.jacfwd, jax.jacrev):
            with computing(self.dtype), suppress(Exception):
                twice = jacobian(jacobian(self.__call__, 1), 1)
                return jacobian, contents(jax.make_jaxpr(twice)(*self._shapes))
        return None, None

    @property
    def jacobian(self) -> Callable[..., Any] | None:
        """`jax.jacfwd` or `jax.jacrev`, whichever can differentiate it twice, or else None."""
        return self._second_derivative[0]

    @functools.cached_property
    def _identity(self) -> tuple[int, Hashable]:
        # What a callback does cannot be seen, so such a trace equals no other.
        whole = object() if self.calls_back else (contents(self._jaxpr), self._second_derivative)
        return hash(whole), whole

    def __hash__(self) -> int:
        return self._identity[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._identity == other._identity

    def repeats(self, function: Callable[..., Any]) -> bool:
        """Whether tracing it again gives the same. A callback is a new object each time."""
        with self._letting_go():
            return self.calls_back or contents(self._traced(function)[0]) == contents(self._jaxpr)

    def real_calls(
        self, function: Callable[..., Any], x: Controls, theta: Thetas, afresh: bool
    ) -> list[np.ndarray | None]:
        """Its values when it is simply called, with NumPy's arrays if it takes them.

        Unless `afresh`, a `jit` inside it may be out of date. But afresh, JAX compiles each of its
        operations again, and keeps them all for good.
        """

        def at(*point: np.ndarray) -> np.ndarray | None:
            for xp in (np, jnp):
                with suppress(Exception), np.errstate(all="ignore"):
                    return np.ravel(function(*(xp.array(part, self.dtype) for part in point)))
            return None

        generation = next(_GENERATIONS) if afresh else -1
        with self._letting_go(), computing(self.dtype), _GENERATION(generation):
            return [*map(at, x, theta)]

    def many(self, x: Controls, theta: Thetas) -> Float[np.ndarray, "points ..."]:
        # Padding would call the user's own code for nothing.
        size = np.clip(2 ** int(np.log2(BLOCK_COST / (self.cost + 1))), *BLOCKS)
        block = functools.partial(compiled(_at_points), self, 0, dtype=self.dtype)
        return in_blocks(block, 8 if self.calls_back else int(size), x, theta).astype(float)

    def slopes(self, x: Controls, theta: Thetas) -> Float[np.ndarray, "points ... parameters"]:
        return compiled(_at_points)(self, 1, x, theta, dtype=self.dtype)

    def reads_past_end(self, x: np.ndarray, theta: np.ndarray) -> str | None:
        """JAX's complaint, if an index is outside `x` or `theta`. Unasked, it would clamp it."""
        if not self._primitives & {"dynamic_slice", "gather"}:
            return None
        checked = jax.jit(checkify.checkify(self.__call__, checkify.index_checks))
        with computing(self.dtype), suppress(Exception):  # not every solver can be checked
            found = checked(x, theta)[0].get() or ""
            if any(f"of shape {given.shape}" in found for given in (x, theta)):
                return found.rpartition(": ")[2].strip(". ")
        return None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def derivative(trace: Trace, order: int, x: Array, theta: Array) -> Array:
    """The function, or its derivative of this order in theta, which works in either mode.

    Autodiff gives NaN where a formula is flat at a singular point, as a Hill curve is at a dose of
    0. Such an entry counts as zero, so that it spoils no other point's.
    """
    function: Callable[..., Array] = trace
    for _ in range(order):
        assert trace.jacobian is not None
        function = trace.jacobian(function, 1)
    # Under vmap over x, JAX mixes up the shapes of a custom derivative that does not depend on x.
    values = (function(x, theta) + x[:0].sum()).astype(theta.dtype)
    return jnp.where(jnp.isfinite(values), values, 0.0) if order else values


@derivative.defjvp
def _derivative_jvp(trace: Trace, order: int, point: tuple, change: tuple) -> tuple[Array, Array]:
    slope = derivative(trace, order + 1, *point)
    return derivative(trace, order, *point), jnp.sum(slope * change[1], axis=-1)


def _at_points(trace: Trace, order: int, x: Array, theta: Array) -> Array:
    if trace.calls_back:  # a callback need not have a rule for vmap
        return jax.lax.map(lambda point: trace(*point), (x, theta))
    return jax.vmap(functools.partial(derivative, trace, order))(x, theta)


def traces_of(function: Callable[..., Any], sizes: tuple[int, int]) -> tuple[dict[str, Trace], str]:
    """Its trace in each precision that it works in, and why the first attempt failed, if it did."""
    traces, failure = {}, ""
    own, other = ("float64", "float32")[:: 1 if jax.config.values["jax_enable_x64"] else -1]
    for dtype in (own, other):  # constants of one precision can break a loop in the other
        try:
            traces[dtype] = Trace(function, sizes, dtype)
        except jax.errors.JAXTypeError as error:  # it needs numbers, in any precision
            return {}, cause_of(error)
        except Exception as error:
            failure = failure or cause_of(error)
    return traces, failure


def plain_calls() -> Callable[[], AbstractContextManager[None]]:
    """The conditions for calling a function with numbers: the precision that the user has now."""
    x64, generation = jax.config.values["jax_enable_x64"], next(_GENERATIONS)

    @contextmanager
    def conditions() -> Iterator[None]:
        with jax.enable_x64(x64), _GENERATION(generation), np.errstate(all="ignore"):
            yield

    return conditions
