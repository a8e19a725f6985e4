"""The conditions under which compiled code runs. They hold for a call, never globally."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from binarycal._errors import InputError


def check_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
    return name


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


def to_host(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one XLA program that returns NumPy arrays, in float64 unless told otherwise.

    Arrays are its inputs, and are cast on the way in; other arguments select the program.
    """
    program = eqx.filter_jit(function)

    @functools.wraps(function)
    def run(*arguments: Any, dtype: str = "float64") -> Any:
        with computing(dtype):
            return to_host(program(*cast(arguments, dtype)))

    return run


def cast(tree: PyTree, dtype: Any) -> PyTree:
    def convert(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "f"
        return np.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(convert, tree)


def key_from(seed: int, stream: int = 0) -> np.ndarray:
    """A raw JAX key, made without compiling anything."""
    return np.random.SeedSequence([seed, stream]).generate_state(2)
