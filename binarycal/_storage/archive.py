"""The container of saved results: a zip of one JSON document and .npy arrays, with no pickle."""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._limits import check_size
from binarycal._storage.writing import atomic_write
from binarycal._tables.files import PathLike, check_bytes, decoding, opened
from binarycal._tables.sources import each_source
from binarycal._tables.table import Source
from binarycal._text import printable, quoted

FORMAT_VERSION = 2

_DOCUMENT = "binarycal.json"
_MAX_DOCUMENT_BYTES = 64 * 2**20  # parsed, JSON takes many times its size


def write_archive(
    path: PathLike, kind: str, metadata: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write atomically. The same contents always give the same bytes."""
    contents = {"version": FORMAT_VERSION, "kind": kind, "arrays": [*arrays], "metadata": metadata}
    document = json.dumps(contents, indent=1, default=lambda value: value.tolist()).encode()
    members = {f"{name}.npy": np.asarray(array) for name, array in arrays.items()}
    # What could not be read back is not written.
    _check_sizes(printable(path), len(document), sum(array.nbytes for array in members.values()))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for name, array in members.items():
            with archive.open(zipfile.ZipInfo(name), "w") as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def saved_result(simulated: Source) -> PathLike | None:
    """The file of an earlier result, if that is what stands for the simulated table."""
    sources = each_source(simulated)
    found = [each for each in sources if isinstance(each, str | os.PathLike) and _is_archive(each)]
    if found and len(sources) > 1:
        raise InputError(
            f"{printable(found[0])} is a saved result, which cannot be joined with other runs. "
            "In its place, give the tables of runs that it was made from."
        )
    return found[0] if found else None


def _is_archive(path: PathLike) -> bool:
    path = os.path.expanduser(path)
    with suppress(OSError, zipfile.BadZipFile):
        if os.path.isfile(path):  # a pipe could be read only once
            with zipfile.ZipFile(path) as archive:
                return _DOCUMENT in archive.namelist()
    return False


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
        if contents["version"] > FORMAT_VERSION:
            raise InputError(
                f"{origin} was saved by a newer binarycal (format {contents['version']}; this one "
                f"reads up to {FORMAT_VERSION}). Upgrade binarycal to open it."
            )
        if contents["kind"] != kind:
            raise InputError(
                f"{origin} holds a saved {quoted(contents['kind'])}, not a {quoted(kind)}. "
                "Check the path."
            )
        arrays = {name: _read_array(archive, f"{name}.npy") for name in contents["arrays"]}
        return dict(contents["metadata"]), arrays


def _check_sizes(origin: str, document: int, total: int) -> None:
    cure = "It is too large for a saved result."
    check_size(f"The description in {origin}", document, _MAX_DOCUMENT_BYTES, "bytes", cure)
    check_bytes(f"{origin}, unpacked,", total)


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
