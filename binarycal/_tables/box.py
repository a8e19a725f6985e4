"""Named ranges, and the map between the user's units and the unit cube."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Variable:
    """A control or a parameter, with the range that maps to [0, 1]."""

    name: str
    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class Box:
    """Variables in order. `xp` is `numpy`, or `jax.numpy` inside traced code."""

    variables: tuple[Variable, ...]

    def __len__(self) -> int:
        return len(self.variables)

    def __add__(self, other: "Box") -> "Box":
        return Box(self.variables + other.variables)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def to_unit(
        self, values: Float[Any, "... dim"], xp: ModuleType = np
    ) -> Float[Any, "... dim"]:
        log, start, width = self.scale()
        modelled = xp.where(log, xp.log(xp.where(log, values, 1.0)), values)
        return (modelled - start) / width

    def from_unit(
        self, unit: Float[Any, "... dim"], xp: ModuleType = np
    ) -> Float[Any, "... dim"]:
        log, start, width = self.scale()
        modelled = start + width * unit
        return xp.where(log, xp.exp(xp.where(log, modelled, 0.0)), modelled)

    def scale(self) -> tuple[np.ndarray, Float[np.ndarray, " dim"], Float[np.ndarray, " dim"]]:
        """Which variables are logged, and each one's start and width on its modelled scale."""
        log = np.array([variable.log for variable in self.variables], dtype=bool)
        ends = np.array([(v.low, v.high) for v in self.variables], dtype=float).reshape(-1, 2)
        ends[log] = np.log(ends[log])
        return log, ends[:, 0], ends[:, 1] - ends[:, 0]
