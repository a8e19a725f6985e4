"""The controls and the parameters together, and where each stands for the user."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._problem.box import Box
from binarycal._problem.variables import Category, Fixed, Variable

Points = Float[Any, "... dim"]


@dataclass(frozen=True)
class Inputs:
    """A point is the values of `controls`, then those of `parameters`.

    `controls` ends with what is the same for the model but no control for the user: parameters
    that are held fixed, and which outcome a row is from. `parameters` are those to be found.
    """

    controls: Box
    parameters: Box

    @classmethod
    def of(
        cls, x: Iterable[Variable], theta: Iterable[Variable], outcomes: Sequence[str] = ("",)
    ) -> "Inputs":
        x, theta = tuple(x), tuple(theta)
        if not (free := tuple(v for v in theta if v.varies)):
            raise InputError("Every parameter is held fixed. Give a range for at least one.")
        held: tuple[Variable, ...] = tuple(
            replace(v, index=i) for i, v in enumerate(theta) if isinstance(v, Fixed)
        )
        if len(outcomes) > 1 or not x:  # with no control, this gives the surfaces their one point
            held += (Category.of("outcome", outcomes, of_outcomes=True),)
        return cls(Box(x + held), Box(free))

    @functools.cached_property
    def box(self) -> Box:
        return self.controls + self.parameters

    @functools.cached_property
    def x_columns(self) -> list[int]:
        own = enumerate(self.controls.variables)
        return [i for i, v in own if not (isinstance(v, Fixed) or getattr(v, "of_outcomes", False))]

    @functools.cached_property
    def theta_columns(self) -> list[int]:
        columns = list(range(len(self.controls), len(self.box)))
        for column, variable in enumerate(self.controls.variables):
            if isinstance(variable, Fixed):
                columns.insert(variable.index, column)
        return columns

    @property
    def outcomes(self) -> int:
        """How many there are. If several, the last control tells them apart."""
        last = self.controls.variables[-1]
        return len(last.levels) if isinstance(last, Category) and last.of_outcomes else 1

    def among(self, columns: list[int]) -> Box:
        return Box(tuple(self.box.variables[i] for i in columns))

    @property
    def named(self) -> Box:
        """What the user named, in the user's order."""
        return self.among(self.x_columns + self.theta_columns)

    def stated(self, columns: list[int]) -> dict[str, Any]:
        return {variable.name: variable.stated for variable in self.among(columns).variables}

    def arguments(
        self, controls: Points, parameters: Points, xp: ModuleType = np
    ) -> tuple[Points, Points]:
        """The `x` and `theta` that the user's function takes."""
        if len(self.x_columns) == len(self.controls):
            return controls, parameters
        point = xp.concatenate([controls, parameters], axis=-1)
        x = controls[..., np.array(self.x_columns)] if self.x_columns else controls[..., :0]
        return x, point[..., np.array(self.theta_columns)]

    def points(self, named: Points, xp: ModuleType = np) -> Points:
        """From the values of `named` to points, with a new last axis but one for the outcomes."""
        order = self.x_columns + self.theta_columns
        which = xp.arange(self.outcomes) + 0 * named[..., :1]
        columns = (
            named[..., order.index(i), None] + 0 * which if i in order else which
            for i in range(len(self.box))
        )
        return xp.stack([*columns], axis=-1)

    def frame(self, points: Points) -> pd.DataFrame:
        return labelled(self.named, points[:, self.x_columns + self.theta_columns])


def labelled(box: Box, values: Points) -> pd.DataFrame:
    pairs = zip(box.variables, values.T, strict=True)
    return pd.DataFrame({variable.name: variable.labels(column) for variable, column in pairs})
