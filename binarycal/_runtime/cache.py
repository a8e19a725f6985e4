"""Compiled programs on disk, so that a later process neither traces nor compiles them."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import platformdirs

MAX_BYTES = 2**30  # past this, the programs that were used longest ago go

active: Path | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later processes start sooner.

    The folder is held to 1 GiB. JAX's own cache and settings are left alone.

    Args:
        folder: where. The default is `$BINARYCAL_CACHE`, or else `binarycal` in the user's
            cache folder.

    Returns:
        The folder, or None if it cannot be written.
    """
    global active
    path = Path(
        folder or os.environ.get("BINARYCAL_CACHE") or platformdirs.user_cache_dir("binarycal")
    )
    try:
        path = path.expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        probe = path / f"probe-{os.urandom(6).hex()}"
        probe.touch()
        probe.unlink()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    active = path
    return path


def read(key: str) -> bytes | None:
    """What was written under this key, if it is there and whole."""
    if active is not None:
        with suppress(OSError):
            contents = (path := active / f"program-{key}").read_bytes()
            if hashlib.sha256(contents[32:]).digest() == contents[:32]:
                with suppress(OSError):
                    path.touch()
                return contents[32:]
    return None


def write(key: str, contents: bytes) -> None:
    if active is None:
        return
    with suppress(OSError):  # the checksum exposes a file that is cut short
        (active / f"program-{key}").write_bytes(hashlib.sha256(contents).digest() + contents)
        entries = [(path.stat(), path) for path in active.glob("program-*")]
        total = 0
        for stamp, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            total += stamp.st_size
            if total > MAX_BYTES:
                path.unlink()
