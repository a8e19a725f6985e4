"""Named ranges, and the map between the user's units and the unit cube."""

import functools
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from binarycal._text import printable

Points = Float[Any, "... dim"]


@dataclass(frozen=True)
class Variable:
    """A control or a parameter, with the range that maps to [0, 1]."""

    name: str
    low: float
    high: float
    log: bool = False


class Scale(NamedTuple):
    """A box without its names: a pytree, so that other ranges need no new compilation.

    `xp` is `numpy`, or `jax.numpy` inside traced code.
    """

    log: Bool[Any, " dim"]
    start: Float[Any, " dim"]
    width: Float[Any, " dim"]

    def to_unit(self, values: Points, xp: ModuleType = np) -> Points:
        modelled = xp.where(self.log, xp.log(xp.where(self.log, values, 1.0)), values)
        return (modelled - self.start) / self.width

    def from_unit(self, unit: Points, xp: ModuleType = np) -> Points:
        modelled = self.start + self.width * unit
        return xp.where(self.log, xp.exp(xp.where(self.log, modelled, 0.0)), modelled)

    def slope(self, unit: Points, xp: ModuleType = np) -> Points:
        """The derivative of `from_unit`."""
        return self.width * xp.where(self.log, self.from_unit(unit, xp), 1.0)


@dataclass(frozen=True)
class Box:
    """Variables in order."""

    variables: tuple[Variable, ...]

    def __len__(self) -> int:
        return len(self.variables)

    def __add__(self, other: "Box") -> "Box":
        return Box(self.variables + other.variables)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def ranges(self) -> dict[str, list[Any]]:
        """As the user would write them."""
        return {v.name: [v.low, v.high, *["log"] * v.log] for v in self.variables}

    @functools.cached_property
    def ends(self) -> Float[np.ndarray, "2 dim"]:
        return np.array([(v.low, v.high) for v in self.variables], dtype=float).T

    @functools.cached_property
    def scale(self) -> Scale:
        log, ends = np.array([variable.log for variable in self.variables]), self.ends.copy()
        ends[:, log] = np.log(ends[:, log])
        return Scale(log, ends[0], ends[1] - ends[0])

    def describe(self, point: Float[np.ndarray, " dim"]) -> str:
        """A point in the user's units, for a message."""
        pairs = zip(self.names, point, strict=True)
        return ", ".join(f"{printable(name)} = {value:.4g}" for name, value in pairs)

    def to_unit(self, values: Points) -> Points:
        return self.scale.to_unit(values)

    def from_unit(self, unit: Points) -> Points:
        """Points of the cube in the user's units; rounding never takes one out of its range."""
        return np.clip(self.scale.from_unit(np.asarray(unit, float)), *self.ends)
