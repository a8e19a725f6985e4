"""Lines and planes through the controls, and a surface drawn along them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from binarycal._display.plots.labels import position, set_axis, set_label
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.predictions import Band
from binarycal._problem.box import Box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Points = Float[np.ndarray, "points controls"]  # in the user's units

ON_A_LINE = 128
ON_A_SIDE = 40


@dataclass(frozen=True)
class View:
    """The one or two controls that a plot shows. The others are held at their middles."""

    controls: Box
    shown: list[int]

    @classmethod
    def of(cls, fitted: Fitted, along: str | None, by: str | None) -> "View":
        box = fitted.experiment.controls
        named = [None if name is None else position(box, name, "control") for name in (along, by)]
        if by is not None and (along == by or len(box) == 1):
            raise InputError("by takes a second control, other than the one the plot runs along.")
        spare = (index for index in range(len(box)) if index not in named)
        return cls(box, [next(spare) if i is None else i for i in named[: len(box)]])

    @property
    def box(self) -> Box:
        return Box(tuple(self.controls.variables[index] for index in self.shown))

    def line(self, at: float = 0.5) -> Points:
        """Along the first control, with the second `at` this share of its range."""
        points = np.full((ON_A_LINE, len(self.controls)), 0.5)
        points[:, self.shown[1:]] = at
        points[:, self.shown[0]] = np.linspace(0, 1, ON_A_LINE)
        return self.controls.from_unit(points)

    def plane(self) -> Points:
        points, side = (
            np.full((ON_A_SIDE**2, len(self.controls)), 0.5),
            np.linspace(0, 1, ON_A_SIDE),
        )
        points[:, self.shown] = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        return self.controls.from_unit(points)

    def mesh(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, "3 side side"]:
        """What `contourf` takes, for `values` on the plane."""
        coordinates = self.plane()[:, self.shown]
        return np.vstack([coordinates.T, values]).reshape(3, ON_A_SIDE, ON_A_SIDE)

    def held(self) -> list[str]:
        middle = self.controls.from_unit(np.full(len(self.controls), 0.5))
        rest = [i for i in range(len(middle)) if i not in self.shown]
        words = ", ".join(f"{self.controls.names[i]} = {middle[i]:.4g}" for i in rest)
        return [f"Held at the middle: {words}."] if rest else []

    def draw_band(self, ax: "Axes", band: Band, colour: str, **line: Any) -> None:
        x = self.line()[:, self.shown[0]]
        ax.fill_between(x, band[1], band[2], color=colour, alpha=0.18, linewidth=0)
        ax.plot(x, band[0], color=colour, linewidth=1.8, **line)
        set_axis(ax, "x", self.box.variables[0], limits=False)
        ax.margins(x=0.02)

    def frame_map(self, ax: "Axes", filled: Any, label: str) -> None:
        """Name the axes of a map, and give its colours a key."""
        set_axis(ax, "x", self.box.variables[0], limits=False)
        set_axis(ax, "y", self.box.variables[1], limits=False)
        key = ax.figure.colorbar(filled, ax=ax, pad=0.03)
        key.outline.set_visible(False)
        key.ax.tick_params(labelsize="small", length=0)
        set_label(key.ax, "y", label)


def quantity(fitted: Fitted) -> str:
    """What the surfaces measure."""
    settings = fitted.settings
    if settings.family == "binomial":
        return f"probability of {settings.outcome}"
    return f"rate of {settings.outcome}" + (f" per {settings.trials}" if settings.trials else "")
