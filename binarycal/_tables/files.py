"""Opening a user's file, and saying what is wrong when that fails."""

import glob
import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import BinaryIO

from binarycal._errors import InputError
from binarycal._limits import MAX_FILE_BYTES, check_size
from binarycal._tables.names import suggestion
from binarycal._text import printable

PathLike = str | os.PathLike[str]


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """The file at `path`, if it is within the limit on size."""
    origin, path = printable(path), os.path.expanduser(path)
    try:
        with open(path, "rb") as file:
            check_bytes(origin, os.fstat(file.fileno()).st_size)
            yield file
    except FileNotFoundError:
        if glob.has_magic(path):
            raise InputError(f"No file matches {origin}. Check the pattern.") from None
        folder, name = os.path.split(path)
        try:
            hint = suggestion(name, os.listdir(folder or "."))
        except OSError:
            hint = ""
        raise InputError(f"The file {origin} does not exist.{hint or ' Check the path.'}") from None
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise InputError(f"Cannot read {origin}: {reason}. Check the path.") from error
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read {origin}. Free some, or use a smaller file."
        ) from None


def check_bytes(subject: str, size: int) -> None:
    check_size(subject, size, MAX_FILE_BYTES, "bytes", "Keep only the data that are needed.")


@contextmanager
def decoding(origin: str, form: str) -> Iterator[None]:
    """Report a decoder's failure as damage. On bad bytes they raise errors of nearly any type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{origin} is damaged, cut short or not {form} ({printable(str(error)[:120])}). "
            "Copy or save it again."
        ) from error


def optional_module(name: str, extra: str, origin: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"Reading {origin} needs an extra: pip install '.[{extra}]' in binarycal's folder. "
            "Or save the table as CSV."
        ) from None
