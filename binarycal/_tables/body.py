"""The lines below a text table's header that are not rows: comments, rules and further headers."""

import csv
import re
from contextlib import suppress

from binarycal._errors import InputError
from binarycal._tables.headers import COMMENT
from binarycal._tables.layouts import Layout, records

_RULE = rb"[-=+|: ]*[-=]{3}[-=+|: ]*"  # a line drawn under the header


def only_rows(text: bytes, layout: Layout, wanted: list[str], origin: str) -> bytes:
    """Other lines are blanked, so that rows keep their numbers."""
    text = _without_headers(re.sub(rb"\A" + _RULE + rb"(?=\n)", b"", text), layout, wanted, origin)
    if b"#" not in text and b"```" not in text:
        return text
    text = re.sub(rf"(?m)^(?:#+ .*|#[^{layout.delimiter}\n]*|```)$".encode(), b"", text)
    # #N/A is a gap, and #12 is a label where the other rows have such labels too.
    marked = list(re.finditer(rb"(?m)^#(?!(?i:N/A|[A-Z/0]+[!?]))", text))
    if marked and 2 * len(re.findall(rb"(?m)^#", text)) < len(re.findall(rb"(?m)^[^\n]", text)):
        raise InputError(
            f"{_place(origin, layout, text, marked[0].start())} starts with #, so it may be a row "
            "or a comment. Put a space after the # to leave it out, or take the # away to keep it."
        )
    return text


def _without_headers(text: bytes, layout: Layout, wanted: list[str], origin: str) -> bytes:
    """Files that were joined end to end repeat the header."""
    names = [name.strip() for name in layout.names if name.strip()]
    if not wanted or (mark := max(wanted, key=len).encode()) not in text:
        return text

    def blanked(line: re.Match[bytes]) -> bytes:
        words = re.sub(rf"^{COMMENT.pattern}", "", line[0].decode())
        for delimiter in (layout.delimiter, ","):
            with suppress(csv.Error):
                cells = [
                    c.strip() for c in next(records(iter([words]), delimiter), []) if c.strip()
                ]
                if cells == names:
                    return b""
                if {*wanted} <= {*cells} and len(cells) <= len(names) + 1:
                    raise InputError(
                        f"{_place(origin, layout, text, line.start())} is a second header, with "
                        "other columns or in another order. Give the parts as separate files, in a "
                        "list or a pattern."
                    )
        return line[0]

    return re.sub(rb"(?m)^.*" + re.escape(mark) + rb".*$", blanked, text)


def _place(origin: str, layout: Layout, text: bytes, position: int) -> str:
    return f"{origin}, row {layout.lines_above + 1 + text.count(10, 0, position)},"
