"""Output that harms nothing: not an input, and not an older result."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from binarycal._errors import InputError
from binarycal._tables.csv_output import csv_text
from binarycal._tables.files import PathLike
from binarycal._tables.sources import paths_in
from binarycal._text import printable

if TYPE_CHECKING:
    import pandas as pd

_DRAFTS: set[Path] = set()


def check_writable(path: PathLike, inputs: Iterable[object] = ()) -> Path:
    """Refuse now a path that could not be written later. Inputs that are not paths are ignored."""
    target = Path(os.path.expanduser(path))
    with _reported(target):
        for source in paths_in(inputs):
            if _same_file(target, source):
                raise _refusal(target, "it is one of the input files")
        # On Windows, `tempfile` would try new names for hours (CPython gh-66305).
        with _draft(_destination(path)) as draft:
            draft.touch(exist_ok=False)
    return target


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    with _reported(path):
        target = _destination(path)
        with _draft(target) as draft:
            with open(draft, "xb") as file:  # unlike mkstemp, this follows the umask
                with suppress(OSError):  # no older file, or a file system without modes
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    _sync_folder(target.parent)


def write_csv(frame: "pd.DataFrame", path: PathLike) -> None:
    with atomic_write(path) as file:
        file.write(csv_text(frame).encode("utf-8", "backslashreplace"))


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    _DRAFTS.add(draft)
    try:
        yield draft
    finally:
        _DRAFTS.discard(draft)
        draft.unlink(missing_ok=True)


def remove_drafts() -> None:
    """For a process that is about to end at once."""
    for draft in list(_DRAFTS):
        with suppress(OSError):
            draft.unlink()


def _destination(path: PathLike) -> Path:
    """The file that `path` leads to. Links are followed, so that replacing it keeps them."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise _refusal(path, "it is a folder")
    if not target.parent.is_dir():
        raise _refusal(path, f"the folder {printable(target.parent)} does not exist")
    if target.exists() and not target.is_file():
        raise _refusal(path, "it is not an ordinary file")
    if target.exists() and not os.access(target, os.W_OK):
        raise _refusal(path, "it is read-only")
    return target


def _same_file(target: Path, source: PathLike) -> bool:
    try:
        return target.samefile(os.path.expanduser(source))
    except OSError:
        return False


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _refusal(path: PathLike, reason: str) -> InputError:
    return InputError(f"Cannot write {printable(path)}: {reason}. Choose another path.")


@contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _refusal(path, (error.strerror or str(error)).lower()) from error
