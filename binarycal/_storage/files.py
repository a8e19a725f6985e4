"""Files that the package writes: safely, as archives, and as the checkpoint of a study.

A write harms neither an input nor an older result. An archive is a zip of one JSON document and
.npy arrays, with no pickle.
"""

import json
import math
import os
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._limits import check_bytes, check_size
from binarycal._tables.sources import decoding, paths_in
from binarycal._tables.table import PathLike, Source, csv_line, csv_text, opened
from binarycal._text import listed, printable, quoted

_DRAFTS: set[Path] = set()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk."""
    with _draft(path) as (draft, target):
        with open(draft, "xb") as file:  # unlike mkstemp, this follows the umask
            with suppress(OSError):  # no older file, or a file system without modes
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    with suppress(OSError):  # make the renaming survive a power cut, on the systems that can
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: PathLike, inputs: Iterable[object] = ()) -> Path:
    """Refuse now a path that could not be written later. Inputs that are not paths are ignored."""
    target = Path(os.path.expanduser(path))
    for source in paths_in(inputs):
        with suppress(OSError):  # one of them does not exist
            if target.samefile(source):
                raise _refusal(target, "it is one of the input files")
    # On Windows, `tempfile` would try new names for hours (CPython gh-66305).
    with _draft(path) as (draft, _):
        draft.touch(exist_ok=False)
    return target


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    with atomic_write(path) as file:
        file.write(csv_text(frame).encode("utf-8", "backslashreplace"))


def write_rows(rows: Iterable[Iterable[object]], path: PathLike) -> None:
    """As CSV, with the header first."""
    with atomic_write(path) as file:
        file.writelines(csv_line(row).encode("utf-8", "backslashreplace") for row in rows)


def remove_drafts() -> None:
    """For a process that is about to end at once."""
    for draft in list(_DRAFTS):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """A new name beside the file that `path` leads to, and that file."""
    try:
        target = _destination(path)
        draft = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
        _DRAFTS.add(draft)
        try:
            yield draft, target
        finally:
            _DRAFTS.discard(draft)
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise _refusal(path, (error.strerror or str(error)).lower()) from error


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


def _refusal(path: PathLike, reason: str) -> InputError:
    return InputError(f"Cannot write {printable(path)}: {reason}. Choose another path.")


# Archives.

_FORMAT_VERSION = 3
_DOCUMENT = "binarycal.json"
_MAX_DOCUMENT_BYTES = 64 * 2**20  # parsed, JSON takes many times its size


def write_archive(
    path: PathLike, kind: str, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write atomically. The same contents always give the same bytes."""
    contents = {"version": _FORMAT_VERSION, "kind": kind, "arrays": [*arrays], "metadata": metadata}
    document = json.dumps(contents, indent=1, default=lambda value: value.tolist()).encode()
    members = {f"{name}.npy": np.asarray(array) for name, array in arrays.items()}
    # What could not be read back is not written.
    _check_sizes(printable(path), len(document), sum(array.nbytes for array in members.values()))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for name, array in members.items():
            with archive.open(zipfile.ZipInfo(name), "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The metadata and arrays of an archive of this `kind`."""
    origin = printable(path)
    with (
        opened(path) as file,
        decoding(origin, "a file saved by binarycal"),
        zipfile.ZipFile(file) as archive,
    ):
        size = archive.getinfo(_DOCUMENT).file_size
        _check_sizes(origin, size, sum(member.file_size for member in archive.infolist()))
        with archive.open(_DOCUMENT) as document:
            contents = json.loads(document.read(size))
        if contents["version"] > _FORMAT_VERSION:
            raise InputError(
                f"{origin} was saved by a newer binarycal (format {contents['version']}; this one "
                f"reads up to {_FORMAT_VERSION}). Upgrade binarycal to open it."
            )
        if contents["kind"] != kind:
            raise InputError(
                f"{origin} holds a saved {quoted(contents['kind'])}, not a {quoted(kind)}. "
                "Check the path."
            )
        arrays = {name: _read_array(archive, f"{name}.npy") for name in contents["arrays"]}
        return dict(contents["metadata"]), arrays


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        # NumPy allocates whatever the header claims. An exact fit also means that the member is
        # read to its end, which is when its checksum is tested.
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not the size that it claims")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _check_sizes(origin: str, document: int, total: int) -> None:
    cure = "It is too large for a saved result."
    check_size(f"The description in {origin}", document, _MAX_DOCUMENT_BYTES, "bytes", cure)
    check_bytes(f"{origin}, unpacked,", total)


def kind_of(path: PathLike) -> str | None:
    """None for a file that `read_archive` would refuse anyway."""
    with (
        suppress(Exception),
        zipfile.ZipFile(os.path.expanduser(path)) as archive,
        archive.open(_DOCUMENT) as file,
    ):
        return json.loads(file.read(_MAX_DOCUMENT_BYTES))["kind"]
    return None


def is_saved_result(source: Source) -> bool:
    """Whether the file of an earlier result stands in the place of a table."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = os.path.expanduser(source)
    with suppress(OSError, zipfile.BadZipFile):
        if os.path.isfile(path):  # a pipe could be read only once
            with zipfile.ZipFile(path) as archive:
                return _DOCUMENT in archive.namelist()
    return False


class Checkpoint:
    """A study's finished chunks, one archive each, beside the settings that made them."""

    def __init__(self, folder: PathLike, settings: dict[str, Any]) -> None:
        self.folder = Path(os.path.expanduser(folder))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {printable(folder)}: {error.strerror}. Name a folder."
            ) from None
        path = check_writable(self.folder / "settings.bcal")
        if not path.exists():
            if any(self.folder.glob("chunk-*.bcal")):
                raise InputError(
                    f"{printable(folder)} has chunks but no settings. Use a new folder."
                )
            write_archive(path, "study", settings, {})
        stored, _ = read_archive(path, "study")
        if changed := changed_settings(stored, settings):
            raise InputError(
                f"{printable(folder)} holds a study with other settings ({listed(changed)}). "
                "Resume it with the same ones, or use a new folder."
            )

    def read(self, name: str) -> np.ndarray | None:
        """None if the chunk is still to do; a damaged one is simply done again."""
        try:
            return read_archive(self.folder / f"chunk-{name}.bcal", "chunk")[1]["figures"]
        except InputError:
            return None

    def write(self, name: str, figures: np.ndarray) -> None:
        write_archive(self.folder / f"chunk-{name}.bcal", "chunk", {}, {"figures": figures})


def changed_settings(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """The names of the settings that differ from those stored, as JSON would give them back."""
    return [k for k, value in json.loads(json.dumps(settings)).items() if stored.get(k) != value]
