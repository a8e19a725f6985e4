"""Traced programs on disk.

JAX's own cache spares the compiling, but a new process must still trace a program to find it
there, and import all that it calls. That is most of a short run, so traces are kept as well.
"""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "blackjax", "scipy")


def signature(value: Any) -> str | None:
    """All that selects a program, or None if that includes code which is not ours."""
    if value is None or isinstance(value, bool | int | float | str):
        return repr(value)
    if eqx.is_array(value):
        return f"{value.dtype}{value.shape}"
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("binarycal."):
        parts = [signature(getattr(value, field.name)) for field in dataclasses.fields(value)]
    elif isinstance(value, tuple | list):
        parts = [signature(item) for item in value]
    else:
        return None
    return None if None in parts else f"{type(value).__name__}{parts}"


def stored_trace(
    folder: Path, name: str, function: Callable[..., PyTree], leaves: list[Any]
) -> tuple[Callable[..., list[Any]], Any]:
    """`function` of `leaves` as a function to flat outputs, and the structure of those outputs."""
    path = folder / f"trace-{hashlib.sha256((_release() + name).encode()).hexdigest()}"
    with suppress(Exception):  # whatever is wrong with the file, tracing again mends it
        contents = path.read_bytes()
        if hashlib.sha256(contents[32:]).digest() == contents[:32]:
            return _unpacked(contents[32:])
    skeletons = []  # Equinox's modules can be pickled, but their tree structures cannot

    def flat(*arguments: Any) -> list[Any]:
        outputs, structure = jax.tree.flatten(function(*arguments))
        skeletons.append(jax.tree.unflatten(structure, [0] * len(outputs)))
        return outputs

    program = jax.export.export(jax.jit(flat))(*leaves).serialize()
    packed = pickle.dumps((program, skeletons[0]))
    with suppress(OSError):  # the checksum exposes a file that is cut short
        path.write_bytes(hashlib.sha256(packed).digest() + packed)
    return _unpacked(packed)


def _unpacked(packed: bytes) -> tuple[Callable[..., list[Any]], Any]:
    # Like the machine code beside it, this is trusted: the cache folder is the user's own.
    program, skeleton = pickle.loads(packed)
    return jax.export.deserialize(program).call, jax.tree.structure(skeleton)


@functools.cache
def _release() -> str:
    """Changes with any line of the package, and with the libraries that traces pass through."""
    digest = hashlib.sha256(repr([*map(version, _LIBRARIES), jax.default_backend()]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
