"""Tables as CSV text in which no name reads as a spreadsheet's formula."""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# Text that already starts with apostrophes gets one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^[\s#%]|\s$')


def csv_text(frame: "pd.DataFrame") -> str:
    """The columns of `frame` as CSV, at full precision, with no text that reads as a formula."""
    cells = frame.astype(object).where(frame.notna(), "")
    rows = [map(str, frame.columns), *cells.itertuples(index=False, name=None)]
    return "".join(",".join(map(_field, row)) + "\n" for row in rows)


def unguarded(text: str) -> str:
    """Undo the apostrophe that `csv_text` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _field(value: object) -> str:
    if isinstance(value, int | float):
        return str(value)
    text = str(value)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
