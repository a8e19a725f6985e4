"""The conditions under which compiled code runs. They hold for a call, never globally."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from binarycal._runtime import cache
from binarycal._runtime.traces import signature, stored_trace

MAX_PROGRAMS = 64  # of one function; each new simulator function makes another
CPU_OPTIONS: dict[str, Any] = {
    # These two nearly halve the time to compile, and the code runs as fast.
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it, kernels are 1.6 times as fast
}


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls)

    return ThreadpoolController()


@contextmanager
def computing(dtype: str = "float64") -> Iterator[None]:
    """This precision, in full on a GPU too, and one LAPACK thread: more compete with XLA's."""
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),
        _thread_pools().limit(limits=1, user_api="blas"),
    ):
        yield


@functools.cache
def _compiler_options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in CPU_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError, ValueError):  # XLA's options come and go
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one XLA program that returns NumPy arrays, in float64 unless told otherwise.

    Arrays are its inputs, and are cast on the way in; other arguments select the program.
    """

    programs: dict[Any, Callable[..., PyTree]] = {}

    @functools.wraps(function)
    def run(*arguments: Any, dtype: str = "float64") -> Any:
        arguments = cast(arguments, dtype)
        arrays, others = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = dtype, shapes, structure, tuple(jax.tree.leaves(others))

        def of_leaves(*leaves: Any) -> PyTree:
            return function(*eqx.combine(jax.tree.unflatten(structure, leaves), others))

        with computing(dtype):
            if key not in programs:
                if len(programs) >= MAX_PROGRAMS:
                    programs.pop(next(iter(programs)), None)
                described = signature(arguments)
                name = f"{function.__module__}.{function.__name__} {dtype} {described}"
                programs[key] = _program(of_leaves, leaves, name if described else None)
            return jax.device_get(programs[key](*leaves))

    return run


def _program(function: Callable[..., PyTree], leaves: list[Any], name: str | None) -> Any:
    jit = functools.partial(jax.jit, compiler_options=_compiler_options())
    if name is None or cache.active is None or jax.device_count() > 1:
        return jit(function)
    flat, structure = stored_trace(cache.active, f"{name} {_random_settings()}", function, leaves)
    program = jit(flat)
    return lambda *leaves: jax.tree.unflatten(structure, program(*leaves))


def _random_settings() -> list[Any]:
    return [value for name, value in jax.config.values.items() if "threefry" in name]


def cast(tree: PyTree, dtype: Any) -> PyTree:
    def convert(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "f"
        return np.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(convert, tree)


def key_from(seed: int, stream: int = 0) -> np.ndarray:
    """A raw JAX key, made without compiling anything."""
    return np.random.SeedSequence([seed, stream]).generate_state(2)
