"""What must be noted as the package is imported: which files it is, and whether it is forked."""

import concurrent.futures.process  # these refuse to load once the main thread has ended
import concurrent.futures.thread  # noqa: F401
import os
import sys
from pathlib import Path

from binarycal._errors import InputError

PACKAGE = Path(__file__).parents[1]


def source_stamps() -> dict[Path, tuple[int, int]]:
    stamps = {path: path.stat() for path in sorted(PACKAGE.rglob("*.py"))}
    return {path: (stamp.st_mtime_ns, stamp.st_size) for path, stamp in stamps.items()}


STAMPS_AT_IMPORT = source_stamps()
_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def is_forked_from_jax() -> bool:
    return _forked_from_jax


def refuse_fork() -> None:
    """JAX's threads do not survive a fork, so its next computation would wait for ever."""
    if _forked_from_jax:
        raise InputError(
            "This process was forked from one that had started JAX, so JAX would hang in it. Give "
            "the pool mp_context=multiprocessing.get_context('spawn'), or use a Dask client."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
