"""Lines and planes through the controls, and a surface drawn along them."""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from binarycal._display.plots.labels import drawn_at, position, set_axis, set_label, shortened
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.predictions import Band
from binarycal._problem.box import Box
from binarycal._problem.variables import Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Points = Float[np.ndarray, "points controls"]  # in the user's units

ON_A_LINE = 128
ON_A_SIDE = 40
MOST_GROUPS, SLICES = 12, 3


class Group(NamedTuple):
    """One of several curves."""

    label: str
    values: dict[int, float]  # of the controls that tell it from the others
    rows: Bool[np.ndarray, " rows"]  # the physical rows that belong with it


@dataclass(frozen=True)
class View:
    """The control along a plot, and those that split it. The others are held at their middles."""

    controls: Box
    observed: Points
    shown: list[int]

    @classmethod
    def of(cls, fitted: Fitted, along: str | None, by: str | None) -> "View":
        box = fitted.experiment.controls
        kinds = dict(enumerate(box.variables))
        varying = sorted(
            (i for i in kinds if kinds[i].varies), key=lambda i: not kinds[i].is_ordered
        )
        first, second = (
            None if name is None else position(box, name, "control") for name in (along, by)
        )
        if by is not None and (along == by or len(varying) < 2):
            raise InputError("by takes a second control, other than the one the plot runs along.")
        if first is None:
            first = next((i for i in varying if i != second), len(box) - 1)
        others = [i for i in varying if i != first]
        categories = [i for i in others if not kinds[i].is_ordered]
        split = [second] if second is not None else categories or others[:1]
        return cls(box, fitted.experiment.physical.inputs, [first, *split])

    @property
    def box(self) -> Box:
        return Box(tuple(self.controls.variables[index] for index in self.shown))

    @property
    def is_map(self) -> bool:
        return len(self.shown) == 2 and all(
            v.is_ordered and v.zero is None for v in self.box.variables
        )

    def groups(self) -> list[Group]:
        """A curve for each level of a category, or for a few values of another control."""
        variables, choices, nearest = self.box.variables[1:], [], []
        for variable, column in zip(variables, self.observed.T[self.shown[1:]], strict=True):
            choices.append(values := _slices(variable, column))
            one = Box((variable,))
            gaps = one.to_unit(column[:, None])[:, None] - one.to_unit(values[:, None])
            nearest.append(values[np.abs(gaps).sum(axis=2).argmin(axis=1)])
        belongs = np.reshape(nearest, (len(variables), len(self.observed))).T
        return [
            Group(
                ", ".join(
                    f"{shortened(v.name)} = {v.text(at)}"
                    for v, at in zip(variables, point, strict=True)
                ),
                dict(zip(self.shown[1:], point, strict=True)),
                (belongs == point).all(axis=1),
            )
            for point in itertools.islice(itertools.product(*choices), MOST_GROUPS)
        ]

    def line(self, group: Group) -> Points:
        along = self.box.variables[0]
        path = np.append([0.0] * (along.zero is not None), along.path(ON_A_LINE))
        points = np.tile(self._middle, (len(path), 1))
        points[:, [*group.values]] = [*group.values.values()]
        points[:, self.shown[0]] = path
        return points

    def plane(self) -> Points:
        sides = np.meshgrid(*(variable.path(ON_A_SIDE) for variable in self.box.variables))
        points = np.tile(self._middle, (sides[0].size, 1))
        points[:, self.shown] = np.stack(sides, axis=-1).reshape(-1, 2)
        return points

    def mesh(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, "3 side side"]:
        """What `contourf` takes, for `values` on the plane."""
        across = len(self.box.variables[0].path(ON_A_SIDE))
        return np.vstack([self.plane()[:, self.shown].T, values]).reshape(3, -1, across)

    @property
    def _middle(self) -> Float[np.ndarray, " controls"]:
        return self.controls.place(
            np.array([(1 + (v.zero or 0)) / 2 for v in self.controls.variables])
        )

    def held(self) -> list[str]:
        rest = [
            i for i, v in enumerate(self.controls.variables) if v.varies and i not in self.shown
        ]
        words = Box(tuple(self.controls.variables[i] for i in rest)).describe(self._middle[rest])
        return [f"Held at the middle: {words}."] if rest else []

    def cut_short(self) -> list[str]:
        count = math.prod(
            len(v.path(ON_A_LINE)) for v in self.box.variables[1:] if not v.is_ordered
        )
        return [f"The first {MOST_GROUPS} of {count} groups are shown."] * (count > MOST_GROUPS)

    def draw_band(
        self, ax: "Axes", band: Band, colour: Any, shift: float = 0.0, **line: Any
    ) -> None:
        """A curve, or bars where nothing lies between values. `shift` moves those at levels."""
        along = self.box.variables[0]
        x = drawn_at(along, self.line(Group("", {}, np.empty(0)))[:, self.shown[0]])
        apart = (along.zero is not None) if along.is_ordered else len(x)
        if apart:
            style: dict[str, Any] = {} if along.is_ordered else {"label": line.get("label")}
            places = x[:apart] + (0 if along.is_ordered else shift)
            ax.vlines(
                places, band[1, :apart], band[2, :apart], color=colour, alpha=0.3, linewidth=7
            )
            ax.plot(
                places,
                band[0, :apart],
                "_",
                color=colour,
                markersize=11,
                markeredgewidth=1.8,
                **style,
            )
        if along.is_ordered:
            ax.fill_between(x[apart:], *band[1:, apart:], color=colour, alpha=0.18, linewidth=0)
            ax.plot(x[apart:], band[0, apart:], color=colour, linewidth=1.8, **line)
        set_axis(ax, "x", along, limits=False)
        ax.margins(x=0.02)

    def frame_map(self, ax: "Axes", filled: Any, label: str) -> None:
        """Name the axes of a map, and give its colours a key."""
        set_axis(ax, "x", self.box.variables[0], limits=False)
        set_axis(ax, "y", self.box.variables[1], limits=False)
        key = ax.figure.colorbar(filled, ax=ax, pad=0.03)
        key.outline.set_visible(False)
        key.ax.tick_params(labelsize="small", length=0)
        set_label(key.ax, "y", label)


def _slices(
    variable: Variable, observed: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " slices"]:
    """Every level; observed values if they are few; or else the middles of equal parts."""
    if not variable.is_ordered:
        return variable.path(ON_A_LINE)
    values = np.unique(observed[np.abs(variable.position(observed) - 0.5) <= 0.5])
    if 2 <= len(values) <= 3 * SLICES:
        return values[np.unique(np.linspace(0, len(values) - 1, SLICES).astype(int))]
    return np.unique(variable.at((np.arange(SLICES) + 0.5) / SLICES))


def quantity(fitted: Fitted) -> str:
    """What the surfaces measure."""
    settings = fitted.settings
    name = settings.outcome if len(settings.outcomes) == 1 else "each outcome"
    if not settings.outcome_family.has_exposure:
        return f"probability of {name}"
    return f"rate of {name}" + (f" per {settings.trials}" if settings.trials else "")
