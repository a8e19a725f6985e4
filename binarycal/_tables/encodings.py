"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import io
from collections.abc import Iterator
from typing import BinaryIO

from binarycal._errors import InputError
from binarycal._limits import check_rows
from binarycal._tables.files import check_bytes
from binarycal._tables.names import folded
from binarycal._tables.table import Request
from binarycal._text import option, quoted

HEAD_BYTES = 2**20  # the header must lie within this much of the start

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1252, 1259), 1250, 1251, 874, 932, 936, 949, 950)]
_CODE_PAGES += ["mac_roman", "cp850"]


def read_text(file: BinaryIO, origin: str, request: Request) -> tuple[bytes, bool]:
    """The text, and whether its code page had to be guessed."""
    head = file.read(HEAD_BYTES)
    encoding = _marked(head) or request.encoding or _wide(head)
    try:
        return _recode(file, origin, encoding or "utf-8", "strict"), False
    except LookupError:
        problem = f"{quoted(encoding)} is not a text encoding."
    except UnicodeError:
        if encoding is None:
            return _recode(file, origin, _code_page(head, request), "backslashreplace"), True
        problem = f"{origin} is not valid {quoted(encoding)} text."
    raise InputError(f"{problem} Name one such as 'cp1252' with {option('encoding')}.")


def _marked(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _wide(head: bytes) -> str | None:
    """UTF-16 without a mark: digits and delimiters leave every other byte zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(head: bytes, request: Request) -> str:
    """The first code page that spells the most requested names. Digits are the same in all."""
    names = [name for name in request.names if not name.isascii()]

    def spelt(page: str) -> int:
        text = folded(head[: 2**16].decode(page, "replace"))
        return sum(folded(name) in text for name in names)

    return max(_CODE_PAGES, key=spelt) if names else _CODE_PAGES[0]


def _recode(file: BinaryIO, origin: str, encoding: str, errors: str) -> bytes:
    # A first pass keeps nothing, so that a refusal needs no memory.
    lines = 0
    for block in _blocks(file, encoding, errors):
        if "\0" in block:
            raise InputError(
                f"{origin} is damaged, or is not a text table. Save it as CSV, xlsx or Parquet."
            )
        if not lines and len(block) == HEAD_BYTES and "\n" not in block:
            raise InputError(f"{origin} starts with too long a line. Give a table with a header.")
        lines += block.count("\n")
        check_rows(origin, lines - 1)
    text = io.BytesIO()
    for block in _blocks(file, encoding, errors):
        text.write(block.replace("\ufeff", "").encode())
        check_bytes(origin, text.tell())
    return text.getvalue()


def _blocks(file: BinaryIO, encoding: str, errors: str) -> Iterator[str]:
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, errors)
    try:
        while block := stream.read(HEAD_BYTES):
            yield block
    finally:
        if not file.closed:
            stream.detach()  # or it would close the file
