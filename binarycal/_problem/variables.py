"""One input of a simulator. It knows its own scale, its design points and its labels.

Values are floats in the user's units; a level's is its position. On the unit cube an input has
`width` coordinates. `xp` is `numpy`, or `jax.numpy` in traced code.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._limits import MAX_LEVELS
from binarycal._tables.cells import numbers
from binarycal._tables.levels import level_positions
from binarycal._tables.pitfalls import refuse_cut_line
from binarycal._tables.table import Table
from binarycal._text import listed, printable

Values = Float[Any, "..."]
Stratum = tuple[float, float]  # a stretch of the design's scale, from 0 to 1

ZERO_SHARE = 1 / 8  # of the uniform measure and of a design, for a zero on a log scale
APART = 0.5  # on the cube, between two levels, or a zero and the least dose: they share strength
MOST_STRATA = 64  # a whole number with more values is integrated as a continuous one is


def _log(end: Any) -> Any:
    """Of the end of a range, which in a compiled program is one of its inputs."""
    return math.log(end) if isinstance(end, float | int) else end.__array_namespace__().log(end)


class Levels:
    """The values of a control that is a category, such as `Levels("F", "M")`.

    No order is assumed. A function gets the level's position here, counted from 0.

    Args:
        labels: two or more texts or numbers, as the tables have them.

    Examples:
        >>> plan = bc.design({"sex": bc.Levels("F", "M"), "dose": (1, 16, "log")}, 8)
        >>> sorted(set(plan.sex))
        ['F', 'M']
    """

    def __init__(self, *labels: Any) -> None:
        if len(labels) == 1 and isinstance(labels[0], Iterable) and not isinstance(labels[0], str):
            labels = tuple(labels[0])
        self._labels = tuple(
            each.item() if isinstance(each, np.generic) else each for each in labels
        )
        plain = all(isinstance(each, str | int | float) and each == each for each in self._labels)
        if not plain or not 2 <= len(set(self._labels)) == len(labels) <= MAX_LEVELS:
            raise InputError(
                f"Levels takes from 2 to {MAX_LEVELS} different texts or numbers, not "
                f"{listed(labels) or 'none'}."
            )

    def __iter__(self) -> Iterator[Any]:
        return iter(self._labels)

    def __repr__(self) -> str:
        return f"Levels{self._labels!r}"


@dataclass(frozen=True)
class Variable:
    """A continuous input, on a linear or a log scale."""

    name: str
    low: float
    high: float
    log: bool = False
    zero: float | None = None  # on a log scale, the measure's weight at exactly 0 if that occurs

    is_ordered: ClassVar[bool] = True
    step: ClassVar[float] = 0.0  # between neighbouring values on the cube

    @property
    def width(self) -> int:
        return 1 if self.zero is None else 2

    @property
    def varies(self) -> bool:
        return True

    @property
    def stated(self) -> Any:
        """As the user would write it."""
        return [self.low, self.high, *["log"] * self.log]

    def position(self, values: Values, xp: ModuleType = np) -> Values:
        """The share of the range, on its scale."""
        if not self.log:
            return (values - self.low) / (self.high - self.low)
        logs = xp.log(xp.where(values == 0, self.low, values))
        return (logs - _log(self.low)) / (_log(self.high) - _log(self.low))

    def at(self, position: Values, xp: ModuleType = np) -> Values:
        """The inverse of `position`."""
        low, high = map(_log, (self.low, self.high)) if self.log else (self.low, self.high)
        return (xp.exp if self.log else xp.asarray)(low + (high - low) * position)

    def slope(self, position: Values) -> Values:
        """The derivative of `at`."""
        if self.log:
            return math.log(self.high / self.low) * self.at(position)
        return self.high - self.low + 0 * position

    def to_unit(self, values: Values, xp: ModuleType = np) -> list[Values]:
        return [self.position(values, xp), *[APART * (values == 0)] * (self.width - 1)]

    def from_unit(self, unit: list[Values], xp: ModuleType = np, clip: bool = True) -> Values:
        values = self.at(unit[0], xp)
        values = xp.clip(values, self.low, self.high) if clip else values
        return values if self.zero is None else xp.where(unit[1] > APART / 2, 0.0, values)

    def place(self, share: Values, xp: ModuleType = np) -> Values:
        """Evenly spread shares from 0 to 1 become values that follow the uniform measure."""
        zero = self.zero or 0.0
        values = xp.clip(self.at((share - zero) / (1 - zero), xp), self.low, self.high)
        return xp.where(share < zero, 0.0, values)

    def strata(self) -> list[Stratum]:
        """The stretches of `place` that an integral must weigh exactly."""
        return [(0.0, self.zero), (self.zero, 1.0)] if self.zero else [(0.0, 1.0)]

    def path(self, most: int) -> Values:
        """Values across the range, in order, for a plot."""
        return np.clip(self.at(np.linspace(0, 1, most)), self.low, self.high)

    def choices(self, most: int) -> Values:
        """Round values across the range, at which an experiment could be made."""
        values = self.path(most)
        digits = 1 - np.floor(np.log10(np.gradient(values))).astype(int)
        rounded = np.clip(
            [*map(round, values[1:-1].tolist(), digits[1:].tolist())], *values[[0, -1]]
        )
        return np.unique([*rounded, self.low, self.high, self.place(np.zeros(()))])

    def labels(self, values: Values) -> Any:
        """For a table."""
        return values

    def text(self, value: float) -> str:
        return f"{value:.4g}"

    def read(self, table: Table) -> Values:
        values = numbers(table, self.name)
        if self.log:
            problem = "is not positive, so it has no log. Correct it, or use a linear scale."
            table.forbid(self.name, values <= 0 if self.zero is None else values < 0, problem)
        refuse_cut_line(table, self.name, values, self.position(values))
        return values


@dataclass(frozen=True)
class TwoValued(Variable):
    """A control that was only ever at the two ends of its range, as a 0/1 covariate is."""

    step: ClassVar[float] = 1.0

    def place(self, share: Values, xp: ModuleType = np) -> Values:
        return xp.where(share < 0.5, self.low, self.high)

    def strata(self) -> list[Stratum]:
        return [(0.0, 0.5), (0.5, 1.0)]


@dataclass(frozen=True)
class Whole(Variable):
    """A whole number. Each value has an equal cell of the cube, and stands in its middle."""

    @property
    def step(self) -> float:  # type: ignore[override]
        return 1 / (self.high - self.low + 1)

    @property
    def stated(self) -> Any:
        return [self.low, self.high, "integer"]

    def position(self, values: Values, xp: ModuleType = np) -> Values:
        return (values - self.low + 0.5) * self.step

    def at(self, position: Values, xp: ModuleType = np) -> Values:
        return xp.floor(self.low + position / self.step)

    def slope(self, position: Values) -> Values:
        return 1 / self.step + 0 * position

    def strata(self) -> list[Stratum]:
        count = round(1 / self.step)
        return list(itertools.pairwise(np.linspace(0, 1, count + 1 if count <= MOST_STRATA else 2)))

    def path(self, most: int) -> Values:
        return np.unique(super().path(most))

    def labels(self, values: Values) -> Any:
        return values.astype(int)

    def read(self, table: Table) -> Values:
        values = super().read(table)
        table.forbid(
            self.name,
            values > np.floor(values),
            "is not a whole number. Correct it, or leave out 'integer'.",
        )
        return values


@dataclass(frozen=True)
class Category(Whole):
    """Levels in no order. All are equally far apart, at the corners of a simplex."""

    levels: tuple[Any, ...] = ()
    of_outcomes: bool = False  # whether it tells which outcome column a row is from

    is_ordered: ClassVar[bool] = False

    @classmethod
    def of(cls, name: str, levels: Iterable[Any], of_outcomes: bool = False) -> "Category":
        levels = tuple(levels)
        return cls(name, 0, len(levels) - 1, levels=levels, of_outcomes=of_outcomes)

    @property
    def width(self) -> int:
        return len(self.levels) if len(self.levels) > 2 else 1

    @property
    def varies(self) -> bool:
        return len(self.levels) > 1

    @property
    def stated(self) -> Any:
        return {"levels": list(self.levels)}

    def choices(self, most: int) -> Values:
        return np.arange(len(self.levels), dtype=float)

    def to_unit(self, values: Values, xp: ModuleType = np) -> list[Values]:
        if self.width == 1:
            return [APART * values]
        return [APART / 2**0.5 * (values == level) for level in range(self.width)]

    def from_unit(self, unit: list[Values], xp: ModuleType = np, clip: bool = True) -> Values:
        if self.width == 1:
            return xp.clip(xp.round(unit[0] / APART), 0, self.high)
        return 1.0 * xp.argmax(xp.stack(unit), axis=0)

    def labels(self, values: Values) -> Any:
        return pd.Series(self.levels).to_numpy()[values.astype(int)]

    def text(self, value: float) -> str:
        return printable(self.levels[int(value)])

    def read(self, table: Table) -> Values:
        return level_positions(table, self.name, self.levels)


@dataclass(frozen=True)
class Fixed(Variable):
    """A parameter that is held at `value`. It goes with the controls, as one that never changes.

    Its range is that of the runs. If they vary it, the emulator learns its effect.
    """

    value: float = 0.0
    index: int = 0  # its place in theta

    @property
    def width(self) -> int:
        return int(self.low < self.high)

    @property
    def varies(self) -> bool:
        return False

    @property
    def stated(self) -> Any:
        return self.value

    def to_unit(self, values: Values, xp: ModuleType = np) -> list[Values]:
        return [self.position(values, xp)] if self.width else []

    def from_unit(self, unit: list[Values], xp: ModuleType = np, clip: bool = True) -> Values:
        return self.value

    def place(self, share: Values, xp: ModuleType = np) -> Values:
        return self.value + 0 * share

    def read(self, table: Table) -> Values:
        given = self.name in table.columns
        return numbers(table, self.name) if given else np.full(len(table.rows), self.value)
