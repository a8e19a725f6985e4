"""Inputs in order, and the map between the user's units and the unit cube."""

import functools
import itertools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._inference.points import Measure, Quadrature, sobol_points
from binarycal._problem.variables import Variable
from binarycal._text import printable

Points = Float[Any, "... dim"]

LEAST_NODES = 16  # in each stratum, for the continuous controls
NODE_COUNTS = 128, 256, 512  # the sizes that nodes are padded to


@dataclass(frozen=True)
class Box:
    variables: tuple[Variable, ...]

    def __len__(self) -> int:
        return len(self.variables)

    def __add__(self, other: "Box") -> "Box":
        return Box(self.variables + other.variables)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def width(self) -> int:
        """The number of coordinates on the cube."""
        return sum(variable.width for variable in self.variables)

    @property
    def steps(self) -> Float[np.ndarray, " dim"]:
        return np.array([variable.step for variable in self.variables])

    def snapped(self, unit: Points) -> Points:
        """With each whole number at the middle of its cell."""
        return np.where(self.steps > 0, self.to_unit(self.from_unit(unit)), unit)

    def describe(self, point: Float[np.ndarray, " dim"]) -> str:
        """A point in the user's units, for a message."""
        pairs = zip(self.variables, point, strict=True)
        return ", ".join(f"{printable(v.name)} = {v.text(value)}" for v, value in pairs if v.varies)

    def to_unit(self, values: Points, xp: ModuleType = np) -> Points:
        columns = (v.to_unit(values[..., i], xp) for i, v in enumerate(self.variables))
        return xp.stack([*itertools.chain(*columns)], axis=-1)

    def from_unit(self, unit: Points, xp: ModuleType = np, clip: bool = True) -> Points:
        """With `clip`, rounding never takes a point out of its range."""
        unit = np.asarray(unit, float) if xp is np else unit
        columns = (unit[..., i] for i in range(self.width))
        values = [
            v.from_unit([*itertools.islice(columns, v.width)], xp, clip) for v in self.variables
        ]
        return xp.stack([value + xp.zeros_like(unit[..., 0]) for value in values], axis=-1)

    def place(self, shares: Points, xp: ModuleType = np) -> Points:
        """Evenly spread points, with a share for each input, as a design in the user's units."""
        return xp.stack(
            [v.place(shares[..., i], xp) for i, v in enumerate(self.variables)], axis=-1
        )

    def slope(self, unit: Points) -> Points:
        """Of each parameter's value, with respect to its coordinate."""
        return np.stack([v.slope(unit[..., i]) for i, v in enumerate(self.variables)], axis=-1)

    def measure(self, name: str) -> Measure:
        """For the core, which by itself knows only the uniform measure on the whole cube."""
        plain = all(v.width == 1 and v.varies and not v.step for v in self.variables)
        return name if plain or name == "observed" else _quadrature(self)


@functools.lru_cache(32)
def _quadrature(box: Box) -> Quadrature:
    """Sobol points in each combination of strata; where those are too many, across them all."""
    strata = [variable.strata() for variable in box.variables]
    count = math.prod(map(len, strata))
    smooth = [
        v.varies and (len(s) == 1 or not v.step) for v, s in zip(box.variables, strata, strict=True)
    ]
    each = max(2 ** int(math.log2(NODE_COUNTS[1] / count)), LEAST_NODES) if any(smooth) else 1
    if count * each <= NODE_COUNTS[-1]:
        ends, inner = np.array(list(itertools.product(*strata))), np.full((each, len(box)), 0.5)
        inner[:, smooth] = sobol_points(each, len(box))[:, : sum(smooth)]
        sides = ends[..., 1] - ends[..., 0]
        shares = (ends[:, None, :, 0] + sides[:, None] * inner).reshape(-1, len(box))
        weights = np.repeat(sides.prod(axis=1), each)
    else:
        shares, weights = sobol_points(NODE_COUNTS[-1], len(box)), np.ones(NODE_COUNTS[-1])
        for own, column in [
            *zip(strata, shares.T, strict=True)
        ] * 4:  # raked, so each has its weight
            low, high = np.transpose(own)
            stratum = np.searchsorted(high, column)
            weights = weights * (high - low)[stratum] / np.bincount(stratum, weights)[stratum]
    nodes, node = np.unique(box.to_unit(box.place(shares)), axis=0, return_inverse=True)
    weights = np.bincount(node.ravel(), weights) / weights.sum()
    spare = next(size for size in NODE_COUNTS if size >= len(nodes)) - len(nodes)
    return Quadrature(np.pad(nodes, [(0, spare), (0, 0)], mode="edge"), np.pad(weights, (0, spare)))
