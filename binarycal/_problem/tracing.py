"""A JAX function frozen as it is now, with all that it closes over."""

import copy
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from binarycal._runtime.compiling import MAX_PROGRAMS, compiler_options, computing, in_blocks

LOOP_TRIPS = 50  # assumed of a loop whose length is unknown, as an adaptive solver's is
BLOCK_COST = 2**20  # operations in one call of the compiled function
BLOCKS = 256, 8192  # the least and the most points in one call

# JAX remembers traces by a function's identity, in a `jit` or a `scan` inside the user's function
# too. A new value here makes it forget.
_GENERATION = jax.make_user_context()
_GENERATIONS = itertools.count()
_EXECUTABLES: dict[str, Callable[..., Array]] = {}


class Trace:
    """`function(x, theta)` in one precision. Making it raises whatever tracing raises."""

    def __init__(
        self,
        function: Callable[..., Any],
        sizes: tuple[int, int],
        dtype: str,
        generation: int | None = None,
    ) -> None:
        self._generation = next(_GENERATIONS) if generation is None else generation
        self.dtype, self._shapes = dtype, [jax.ShapeDtypeStruct((n,), dtype) for n in sizes]
        with computing(dtype), _GENERATION(self._generation):
            traced = jax.make_jaxpr(lambda x, t: jnp.asarray(function(x, t), dtype))(*self._shapes)
        self._jaxpr = ClosedJaxpr(traced.jaxpr, [copy.copy(value) for value in traced.consts])
        steps = list(_equations(traced.jaxpr, 1))
        self._primitives = {equation.primitive.name for equation, _ in steps}
        self.cost = sum(n * getattr(v.aval, "size", 0) for step, n in steps for v in step.outvars)
        self.calls_back = any(name in ("pure_callback", "io_callback") for name in self._primitives)

    def __call__(self, x: Array, theta: Array) -> Array:
        """At one point, under any JAX transformation that the function allows."""
        return jaxpr_as_fun(self._jaxpr)(x.astype(self.dtype), theta.astype(self.dtype))[0]

    def again(self, function: Callable[..., Any]) -> "Trace":
        """A second trace of the same function, or this one if nothing differs."""
        second = Trace(
            function, (self._shapes[0].size, self._shapes[1].size), self.dtype, self._generation
        )
        return self if second.contents() == self.contents() else second

    def contents(self) -> list[Any]:
        """The operations of its own body, with their constants."""
        steps = self._jaxpr.jaxpr.eqns
        constants = [v.val for step in steps for v in step.invars if hasattr(v, "val")]
        ends = [v.val for v in self._jaxpr.jaxpr.outvars if hasattr(v, "val")]
        with suppress(TypeError):  # a random key is no array
            return [
                np.asarray(c).tobytes()
                for c in (len(steps), *constants, *ends, *self._jaxpr.consts)
            ]
        return [self]

    def many(
        self, x: Float[np.ndarray, "points controls"], theta: Float[np.ndarray, "points parameters"]
    ) -> Float[np.ndarray, "points ..."]:
        with computing(self.dtype):
            given = x.astype(self.dtype, copy=False), theta.astype(self.dtype, copy=False)
            return in_blocks(self._executable, self._block, *given).astype(float, copy=False)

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

    @property
    def _block(self) -> int:
        if self.calls_back:  # padding would call the user's code for nothing
            return 8
        return int(np.clip(2 ** int(np.log2(BLOCK_COST / (self.cost + 1))), *BLOCKS))

    @functools.cached_property
    def _executable(self) -> Callable[..., Array]:
        """Shared by all traces that lower to the same text, constants included."""

        def one(x: Array, theta: Array) -> Array:
            return self(x, theta)

        def block(x: Array, theta: Array) -> Array:
            if self.calls_back:  # a callback need not have a rule for vmap
                return jax.lax.map(lambda pair: one(*pair), (x, theta))
            return jax.vmap(one)(x, theta)

        shapes = (jax.ShapeDtypeStruct((self._block, *s.shape), s.dtype) for s in self._shapes)
        lowered = jax.jit(block).lower(*shapes)
        text = lowered.as_text()
        if "callback" in text:  # the text does not say what is called
            return lowered.compile(compiler_options())
        device = jax.config.values["jax_default_device"]
        key = hashlib.sha256(f"{text}{self._shapes}{device}".encode()).hexdigest()
        if (found := _EXECUTABLES.get(key)) is None:
            if len(_EXECUTABLES) >= MAX_PROGRAMS:
                _EXECUTABLES.pop(next(iter(_EXECUTABLES)), None)
            found = _EXECUTABLES[key] = lowered.compile(compiler_options())
        return found


def _equations(jaxpr: Jaxpr, trips: int) -> Iterator[tuple[Any, int]]:
    """Every equation, however deep, with the number of times that it runs."""
    for equation in jaxpr.eqns:
        yield equation, trips
        name = equation.primitive.name
        repeats = equation.params["length"] if name == "scan" else LOOP_TRIPS ** (name == "while")
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner := getattr(inner, "jaxpr", inner), Jaxpr):
                yield from _equations(inner, trips * repeats)
