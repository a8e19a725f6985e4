"""The key of a stored program. Whatever could change the program changes its key."""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import equinox as eqx
import jax
import numpy as np

from binarycal._runtime import process

_LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "optax", "numpy", "scipy")
_HARMLESS = re.compile("cache|log_|logging|dump|traceback|explain")  # among JAX's settings


def signature(value: Any, static: bool = False) -> str | None:
    """All of `value` that selects a program, or None if that includes code which is not ours.

    An array is an input, so only its shape counts; in a static field it is part of the program.
    """
    if eqx.is_array(value):
        contents = np.asarray(value).tobytes().hex() if static else ""
        return f"{value.dtype}{value.shape}{contents}"
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    kind = type(value)
    ours = kind.__module__.startswith("binarycal.")
    if ours and isinstance(value, eqx.Module):
        parts = [
            signature(getattr(value, each.name), static or each.metadata.get("static", False))
            for each in dataclasses.fields(value)
        ]
    elif isinstance(value, tuple | list) and (ours or kind in (tuple, list)):
        parts = [signature(item, static) for item in value]
    elif kind is dict:
        parts = [signature(pair, static) for pair in sorted(value.items())]
    else:
        return None
    return None if None in parts else f"{kind.__module__}.{kind.__qualname__}{parts}"


def program_key(function: Callable[..., Any], arguments: tuple[Any, ...]) -> str | None:
    """None for a program that must not be stored, or looked for."""
    described, release = signature(arguments), _release()
    own = function.__module__.startswith("binarycal.") and "<" not in function.__qualname__
    if not (own and described and release) or jax.device_count() > 1:
        return None
    settings = [
        (name, value)
        for name, value in sorted(jax.config.values.items())
        if not _HARMLESS.search(name)
    ]
    parts = release, function.__module__, function.__qualname__, described, settings
    return hashlib.sha256(repr((parts, os.environ.get("XLA_FLAGS"))).encode()).hexdigest()


def is_unchanged() -> bool:
    """Whether the code on disk is still the code that runs. An upgrade may come at any time."""
    try:
        return process.source_stamps() == process.STAMPS_AT_IMPORT and all(
            getattr(sys.modules.get(name), "__version__", found) == found
            for name, found in _versions().items()
        )
    except OSError:
        return False


@functools.cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


@functools.cache
def _release() -> str | None:
    """Changes with any line of the package, with its libraries and with the machine."""
    device = jax.devices()[0]
    machine = platform.machine(), _processor(), device.device_kind, device.client.platform_version
    digest = hashlib.sha256(repr((_versions(), sys.version, machine)).encode())
    try:
        for source in process.STAMPS_AT_IMPORT:
            digest.update(source.read_bytes())
    except OSError:
        return None
    # A package in a zip file, or a frozen one, has no source files to know it by.
    return digest.hexdigest() if process.STAMPS_AT_IMPORT and is_unchanged() else None


def _processor() -> str:
    """Machine code needs the instructions that it was made for, and a cluster shares its homes."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()
