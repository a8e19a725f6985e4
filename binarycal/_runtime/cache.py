"""Keep compiled programs on disk, so that only the first run ever waits for them."""

import os
import tempfile
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import platformdirs

active: Path | None = None


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later processes start sooner.

    Args:
        folder: where. The default is `$BINARYCAL_CACHE`, or else `binarycal` in the user's
            cache folder.

    Returns:
        The folder, or None if it cannot be written.
    """
    global active

    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(
        folder or os.environ.get("BINARYCAL_CACHE") or platformdirs.user_cache_dir("binarycal")
    )
    try:
        path = path.expanduser().absolute()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    _drop_damaged(path)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    active = path
    return path


def _drop_damaged(folder: Path) -> None:
    """JAX survives an entry that a kill cut short, but never replaces it. Check each one once."""
    marker = folder / "checked"
    with suppress(OSError):
        since = marker.stat().st_mtime if marker.exists() else 0.0
        marker.touch()
        for entry in folder.glob("jit_*-cache"):
            if entry.stat().st_mtime >= since and _is_cut_short(entry.read_bytes()):
                entry.unlink()


def _is_cut_short(entry: bytes) -> bool:
    if entry.startswith(b"\x28\xb5\x2f\xfd"):  # Zstandard, which JAX prefers where installed
        return False
    try:
        zlib.decompress(entry)
    except zlib.error:
        return True
    return False
