"""Reading CSV, TSV and aligned text."""

import csv
import io
import warnings
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pandas as pd
from jaxtyping import Bool

from binarycal._errors import InputError
from binarycal._tables.body import only_rows
from binarycal._tables.cells import GAPS
from binarycal._tables.encodings import HEAD_BYTES, read_text
from binarycal._tables.headers import HEAD_ROWS, HEADER_LIMIT, is_blank
from binarycal._tables.layouts import SPACES, Layout, cut_columns, find_layout, records
from binarycal._tables.names import locate
from binarycal._tables.numerals import decimal_mark, marks_shown
from binarycal._tables.table import Cells, Request, Table
from binarycal._text import option

# Older versions of pandas get the last digit wrong unless they are asked not to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_delimited(file: BinaryIO, origin: str, request: Request) -> Table:
    text, guessed = read_text(file, origin, request)
    layout = find_layout(text[:HEAD_BYTES].decode(errors="ignore"), request.names, origin)
    found = locate(request.names, layout.names, origin)
    others = [name for i, name in enumerate(layout.names) if i not in found.values()]
    advice = f" If they look garbled, name the file's {option('encoding')}." if guessed else ""
    if not found.keys() >= set(request.names) - set(request.optional):
        advice += HEADER_LIMIT * (not found and text.count(b"\n") > HEAD_ROWS)
        # The missing column is the error to report, whatever else is wrong below.
        return Table(origin, dict.fromkeys(found, np.empty(0)), others, np.arange(0), None, advice)

    *above, text = (text + b"\n").split(b"\n", layout.lines_above)
    last = next((name for name, i in found.items() if i == len(layout.names) - 1), None)
    unfinished = None if text.endswith((b"\n\n", b"\x1a\n")) else last
    wanted = [layout.names[i].strip() for i in found.values()]
    text = only_rows(text.rstrip(b"\n\x1a"), layout, wanted, origin)
    if layout.delimiter == SPACES and text:
        text, layout = _aligned(above[-1], text, layout, origin)

    # Once the decimal mark is known pandas can convert the numbers, which is much the fastest.
    labels = [i for name, i in found.items() if name in request.labels]
    numeric = [i for i in found.values() if i not in labels]
    shown = marks_shown(row[i] for row in layout.sample[:-1] for i in numeric if i < len(row))
    decimal = request.decimal or next(shown, None)
    frame = _parse(text, layout, numeric, labels, decimal, origin)
    frame = frame[~_empty_rows(frame, text, layout)]
    columns = {name: frame[i].to_numpy() for name, i in found.items()}
    elsewhere = (
        cell for row in layout.sample[:-1] for i, cell in enumerate(row) if i not in labels
    )
    decimal = decimal or decimal_mark(columns, request, elsewhere, layout.delimiter)
    rows = frame.index.to_numpy() + layout.lines_above + 1

    def read_other(name: str) -> Cells:
        index = layout.names.index(name)
        return _parse(text, layout, [index], [], None, origin)[index].to_numpy()[frame.index]

    return Table(origin, columns, others, rows, decimal, advice, read_other, unfinished=unfinished)


def _aligned(header: bytes, text: bytes, layout: Layout, origin: str) -> tuple[bytes, Layout]:
    """Make sure that splitting at spaces gives whole rows, or else split by position."""
    width = len(layout.names)
    for index, row in enumerate(records(_lines(text), SPACES)):
        if row and len(row) != width:
            cut = cut_columns([header.decode(), *text.decode().split("\n")], layout.names)
            if cut is None:
                raise _ragged(origin, layout, index, "more or fewer", "Write NA in each gap")
            return cut, replace(layout, delimiter=";", sample=[])
    return text, layout


def _parse(
    text: bytes,
    layout: Layout,
    numeric: list[int],
    labels: list[int],
    decimal: str | None,
    origin: str,
) -> pd.DataFrame:
    """The used columns, labelled by position, with a row for every record."""
    # pandas drops surplus cells without a word, so it is given a spare column to catch them in.
    spare = len(layout.names)
    header = layout.delimiter.join(map(str, range(spare + 1))).encode()
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                io.BytesIO(b"\n".join([header, text])),
                sep=r"\s+" if layout.delimiter == SPACES else layout.delimiter,
                usecols=[*numeric, *labels, spare],
                index_col=False,
                dtype={str(i): object for i in labels} if decimal else object,
                decimal=decimal or ".",
                keep_default_na=False,
                na_values={str(i): GAPS for i in numeric}
                | {str(i): [""] for i in (*labels, spare)},
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
            ).rename(columns=int)
        if b'"' in text and len(frame) <= text.count(b"\n"):
            # Either a cell spans lines, or a stray quote has swallowed rows.
            for _ in records(_lines(text), layout.delimiter, strict=True):
                pass
    except (pd.errors.ParserError, csv.Error) as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        raise InputError(
            f'{origin} has a quote (") that is not closed where its cell ends. Close or remove it.'
        ) from error
    if len(surplus := frame.pop(spare).dropna()):
        cure = f"Put quotes round any value that holds a {layout.delimiter!r}"
        raise _ragged(origin, layout, surplus.index[0], "more", cure)
    return frame


def _empty_rows(frame: pd.DataFrame, text: bytes, layout: Layout) -> Bool[np.ndarray, " rows"]:
    """The rows with nothing in any column. One with only its used cells empty is a gap."""
    suspects = frame.isna().all(axis=1).to_numpy()
    if not suspects.any():
        return suspects
    rows = zip(suspects, records(_lines(text), layout.delimiter), strict=False)
    empty = [bool(suspect) and is_blank(row) for suspect, row in rows]
    return np.append(empty, suspects[len(empty) :]).astype(bool)


def _lines(text: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")


def _ragged(origin: str, layout: Layout, index: int, amount: str, cure: str) -> InputError:
    return InputError(
        f"{origin}, row {layout.lines_above + 1 + index}: there are {amount} cells than the "
        f"{len(layout.names)} in the header. {cure}, and give every column a name."
    )
