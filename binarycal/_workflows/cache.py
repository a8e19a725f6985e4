"""Keep compiled programs on disk, so that only the first run ever waits for them."""

import os
import re
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Turn on JAX's compilation cache, and return its folder; None if that cannot be written.

    The default is `$BINARYCAL_CACHE`, or else `binarycal` in the user's cache folder.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(
        folder or os.environ.get("BINARYCAL_CACHE") or platformdirs.user_cache_dir("binarycal")
    )
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        return None
    _drop_damaged(path)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("ignore", re.escape("Error ") + "(reading|writing) persistent compil")
    return path


def _drop_damaged(folder: Path) -> None:
    """JAX compiles again when an entry is damaged, but never replaces it."""
    with suppress(OSError):
        for entry in folder.glob("jit_*-cache"):
            if entry.stat().st_size == 0:
                entry.unlink()
