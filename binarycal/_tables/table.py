"""What is asked of a source, and what every reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int, Shaped

from binarycal._errors import InputError
from binarycal._tables.names import suggestion
from binarycal._text import listed, option, quoted

Cells = Shaped[np.ndarray, " rows"]  # numbers, or objects where some cells hold text
Source = Any  # a path or a pattern, a pandas or Polars frame, a dict of arrays, or a list of those


class NoRowsError(InputError):
    """A source with nothing in it, which is no fault if others have rows."""


@dataclass(frozen=True)
class Request:
    """The columns to read, and the user's answers to what a file can leave open."""

    names: tuple[str, ...]
    counts: tuple[str, ...] = ()  # the names that hold whole numbers
    optional: tuple[str, ...] = ()  # the names that a table may lack
    sheet: str | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    broadcast: bool = False  # whether a single value in a dict stands for a whole column
    labels: tuple[str, ...] = ()  # the names that hold labels, which are never read as numbers

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} takes '.' or ',', not {quoted(self.decimal)}.")


@dataclass(frozen=True)
class Table:
    """The requested columns that a source has, under the names by which they were requested."""

    origin: str  # the source, as messages name it
    columns: dict[str, Cells]
    others: list[str]  # the names of the columns that were not requested
    rows: Int[np.ndarray, " rows"]  # each row's number, as the user would look it up
    decimal: str | None = None  # None if nothing in the source settles it
    advice: str = ""  # what else could explain a missing column
    read_other: Callable[[str], Cells] | None = None  # one of `others`, which is loaded on demand
    gap_advice: str = ""  # what is known to explain a gap
    unfinished: str | None = None  # the column in which a file ends with no line end
    skipped: tuple[str, ...] = ()  # on the first of several tables: the sources that had no rows

    def require(self, name: str) -> None:
        if name not in self.columns:
            has = [*self.columns, *filter(str.strip, self.others)]
            hint = suggestion(name, self.others) or suggestion(name, self.columns)
            raise InputError(
                f"{self.origin} has no column {quoted(name)}.{hint} "
                f"Its columns are: {listed(has) or 'none'}.{self.advice}"
            )

    def fault(self, name: str, index: int, problem: str) -> InputError:
        """An error about one cell."""
        return InputError(
            f"{self.origin}, row {self.rows[index]}, column {quoted(name)}: {problem}"
        )

    def forbid(self, name: str, wrong: Shaped[np.ndarray, " rows"], problem: str) -> None:
        """Refuse the first cell that is `wrong`. The problem is told after the cell's contents."""
        if wrong.any():
            index = int(wrong.argmax())
            cell = self.columns[name][index]
            shown = f"{cell:.15g}" if isinstance(cell, float) else quoted(cell)
            raise self.fault(name, index, f"{shown} {problem}")


def origin_of(tables: Sequence[Table]) -> str:
    """For a message about all of them together."""
    return tables[0].origin + f" (with {len(tables) - 1:,} more)" * (len(tables) > 1)
