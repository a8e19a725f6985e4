"""Plots over the controls: the physical data, the calibrated simulator, and their gap."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from binarycal._answers.questions import read_held, require_estimate
from binarycal._answers.rivals import Rival, carried, read_rivals
from binarycal._display.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    ROUND,
    Canvas,
    Detached,
    Panels,
    colours,
    doubts,
    drawn_at,
    has_estimate,
    has_failed,
    index_of,
    ink,
    notes,
    set_axis,
    set_label,
    set_title,
    shortened,
)
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted
from binarycal._fitting.predictions import (
    CURVES,
    Band,
    Outlook,
    at_estimate,
    calibrated_band,
    physical_band,
)
from binarycal._fitting.record import Result, parts
from binarycal._problem.variables import Box, Variable
from binarycal._tables.columns import Rows, collapse
from binarycal._text import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Points = Float[np.ndarray, "points controls"]  # in the user's units

Held = Mapping[str, Any] | None

ON_A_LINE, ON_A_SIDE = 128, 40  # the points at which a curve is drawn, and a map
MOST_GROUPS, SLICES = 12, 3
# With more rows than these, neighbours are pooled.
MOST_ON_A_LINE, MOST_ON_A_MAP, CELLS_A_SIDE = 40, 500, 16
MOST_IN_A_RUG = 1000
DASHES = "-", "--", "-.", ":"  # so that a curve which lies on another still shows


class _Group(NamedTuple):
    """One of several lines through the controls."""

    label: str
    line: Points
    rows: Bool[np.ndarray, " rows"]  # the physical rows that belong with it


class _Curve(NamedTuple):
    band: Band
    label: str
    colour: Any
    shift: float  # sideways, where it is drawn at the levels of a category
    dashes: str | None = None


def comparison(
    fit: Result | Mapping[str, Result],
    along: str | None = None,
    by: str | None = None,
    *,
    at: Held = None,
    curve: str = "simulator",
    ax: Panels = None,
) -> Panels:
    """The physical surface and the calibrated simulator, with bands, along one control.

    Args:
        fit: the result of `calibrate` or `load`. With several by name, as for `compare`, the
            plot shows each simulator over the observations.
        along: the control on the horizontal axis. The default is the first.
        by: the control that differs between panels. Each lies at an observed value, and shows
            only the observations that were made there.
        at: values for any other controls. The default is an observed value near the middle.
        curve: "reality" shows that prediction in the place of the physical surface.
        ax: one Axes for each panel. There are as many as you give, and by default one for each
            level of a category, or else up to three.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.comparison(bc.example("putting"))
        >>> ax.figure.savefig("comparison.png")
    """
    check_choice("curve", curve, CURVES)
    if isinstance(fit, Mapping):
        if curve == "reality":
            raise InputError("Rivals are drawn as simulators. For reality, give one fit.")
        return rival_curves(read_rivals(fit), along, by, at=at, ax=ax)
    fitted, record = parts(fit)
    view, look = _View(fitted, along, by, at, ax), ("calibrated simulator", ORANGE)
    if curve == "reality":
        require_estimate(fitted)
    if has_failed(record):
        look = "simulator (fit failed)", GREY

    def curves(x: Points) -> Iterator[_Curve]:
        if curve == "reality":
            yield _Curve(Outlook.of(fitted).band(curve, x, LEVEL), "reality", GREEN, -0.15)
        else:
            yield _Curve(physical_band(fitted, x, LEVEL), "physical", BLUE, -0.15)
        if has_estimate(record):
            yield _Curve(calibrated_band(fitted, x, LEVEL), *look, 0.15, "--")

    return view.in_panels(ax, curves, doubts(record), [])


def rival_curves(
    rivals: list[Rival],
    along: str | None = None,
    by: str | None = None,
    *,
    at: Held = None,
    ax: Panels = None,
) -> Panels:
    """Rival simulators, over the observations that they share."""
    first, count = rivals[0].fitted, len(rivals)

    def curves(x: Points) -> Iterator[_Curve]:
        looks = zip(rivals, colours(count, BLUE), itertools.cycle(DASHES), strict=False)
        for place, ((name, fitted, _), colour, dashes) in enumerate(looks, 1):
            own = carried(x, first.experiment.inputs, fitted.experiment.inputs)
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            label, shift = f"simulator {shortened(str(name))}", 0.6 * place / (count + 1) - 0.3
            yield _Curve(calibrated_band(fitted, own, LEVEL), label, colour, shift, dashes)

    facts = dict.fromkeys(line for rival in rivals for line in notes(rival.record))
    guide = ["Each simulator is calibrated."]
    return _View(first, along, by, at, ax).in_panels(ax, curves, [*facts], guide)


def data(
    fit: Result,
    along: str | None = None,
    by: str | None = None,
    *,
    at: Held = None,
    ax: Panels = None,
) -> Panels:
    """The physical data with their fitted surface: curves, or a map of two controls.

    Args:
        fit: the result of `calibrate` or `load`.
        along: the control on the horizontal axis. The default is the first.
        by: the one on a map's vertical axis.
        at: values for any other controls. The default is an observed value near the middle.
        ax: one Axes.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.data(bc.example("putting"), along="distance")
    """
    fitted, record = parts(fit)
    view, canvas = _View(fitted, along, by, at), Canvas(ax)
    draw = _data_map if view.is_map else _data_curves
    return canvas.finish(
        notes(record) + view.facts, [draw(canvas.axes[0], fitted, view)], not view.is_map
    )


def _data_curves(ax: "Axes", fitted: Fitted, view: "_View") -> str:
    curves = view.together(functools.partial(physical_band, fitted, level=LEVEL), BLUE, "fitted")
    for group, curve in zip(view.groups, curves, strict=True):
        view.draw_curve(ax, curve)
        view.draw_observed(ax, group, curve.colour if group.label else None, curve.shift)
    rows = fitted.experiment.physical
    if _is_binary(fitted, rows) and len(rows.trials) <= MOST_IN_A_RUG and view.groups[0].rows.all():
        x = drawn_at(view.along, rows.inputs[:, view.shown[0]])
        ax.plot(x, rows.outcomes, "|", color=GREY, alpha=0.6, label="single outcomes")
    set_label(ax, "y", quantity(fitted))
    return view.guide


def _data_map(ax: "Axes", fitted: Fitted, view: "_View") -> str:
    from matplotlib.ticker import MaxNLocator

    surface = physical_band(fitted, view.plane(), LEVEL)[0]
    there = view.as_held.any()
    rows = _projected(
        fitted.experiment.physical, view.shown, view.as_held if there else slice(None)
    )
    if crowded := len(rows.trials) > MOST_ON_A_MAP:
        cells = np.clip(view.box.to_unit(rows.inputs) * CELLS_A_SIDE, 0, CELLS_A_SIDE - 1)
        rows = _pooled(rows, view.box, cells.astype(int) @ [CELLS_A_SIDE, 1])
    value = rows.outcomes / rows.trials
    # One scale for both, so that a point which matches the surface blends into it.
    reach = np.concatenate([surface, np.quantile(value, [0.02, 0.98])])
    levels = MaxNLocator(20, steps=ROUND).tick_values(reach.min(), reach.max())
    filled = ax.contourf(*view.mesh(surface), levels, cmap="YlGnBu")
    ax.contour(filled, colors="white", linewidths=0.4, alpha=0.6)
    area = np.clip(6000 / len(value), 18, 60) * np.clip(rows.trials / rows.trials.mean(), 0.3, 3)
    x, y = rows.inputs.T
    points = ax.scatter(x, y, s=area, c=value, cmap=filled.cmap)
    points.set(norm=filled.norm, edgecolor="#22272e", linewidth=0.5, zorder=3, clip_on=False)
    view.frame_map(ax, filled, quantity(fitted))
    words = "Points are observations, coloured as the fitted surface is"
    if _is_binary(fitted, rows):
        words = "Dark points are successes and light ones failures, over the fitted surface"
    words += "; neighbours are pooled." if crowded else "."
    return words + " They are shown whatever their other controls." * (not there)


def discrepancy(
    fit: Result,
    along: str | None = None,
    by: str | None = None,
    *,
    at: Held = None,
    ax: Panels = None,
) -> Panels:
    """The physical surface less the simulator at the estimate: a curve, or else a map.

    Args:
        fit: the result of `calibrate` or `load`.
        along: the control on the horizontal axis. The default is the first.
        by: the one on a map's vertical axis.
        at: values for any other controls. The default is an observed value near the middle.
        ax: one Axes.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.discrepancy(bc.example("putting"))
    """
    from matplotlib.ticker import MaxNLocator

    fitted, record = parts(fit)
    view = _View(fitted, along, by, at)
    if not has_estimate(record):
        raise InputError("The fit failed, so there is no estimate at which to take a discrepancy.")
    label, interval = f"gap in {quantity(fitted)}", f"pointwise {LEVEL:.0%} interval"
    if view.is_map:
        (gap, lower, upper), canvas = _gap(fitted, view.plane()), Canvas(ax)
        axes, reach = canvas.axes[0], np.nanmax(np.abs(gap), initial=1e-12)
        levels = MaxNLocator(16, steps=ROUND, symmetric=True).tick_values(-reach, reach)
        view.frame_map(axes, axes.contourf(*view.mesh(gap), levels, cmap="RdBu"), label)
        clearance = np.maximum(lower, -upper)
        words = f"The {interval} includes zero everywhere."
        if (clearance > 0).any():
            axes.contourf(*view.mesh(clearance), [0, np.inf], colors="none", hatches=["/"])
            axes.contour(*view.mesh(clearance), [0], colors="black", linewidths=0.6)
            words = f"In hatched areas, the {interval} leaves out zero."
    else:
        curves, canvas = view.together(functools.partial(_gap, fitted), PURPLE, "gap"), Canvas(ax)
        axes, words = canvas.axes[0], f"The band is a {interval}."
        for curve in curves:
            view.draw_curve(axes, curve)
        axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        set_label(axes, "y", label)
    guide = ["Physical less simulator, at the estimate.", words]
    return canvas.finish(doubts(record) + view.facts, guide, not view.is_map)


def _gap(fitted: Fitted, x: Points) -> Band:
    """The surfaces come from separate data, so the arms of their bands add in quadrature."""
    physical = physical_band(fitted, x, LEVEL)
    simulator = at_estimate(fitted, x, LEVEL)
    down, up = np.hypot(physical[[1, 2]] - physical[0], simulator[[2, 1]] - simulator[0])
    gap = physical[0] - simulator[0]
    return np.array([gap, gap - down, gap + up])


def quantity(fitted: Fitted) -> str:
    """What the surfaces measure."""
    settings = fitted.settings
    name = settings.outcome if len(settings.outcomes) == 1 else "each outcome"
    if not settings.outcome_family.has_exposure:
        return f"probability of {name}"
    return f"rate of {name}" + (f" per {settings.trials}" if settings.trials else "")


class _View:
    """The control along a plot, and those that split it into lines. The others are held."""

    def __init__(
        self, fitted: Fitted, along: str | None, by: str | None, at: Held, ax: Panels = None
    ) -> None:
        inputs, box, at = (
            fitted.experiment.inputs,
            fitted.experiment.controls,
            {} if at is None else at,
        )
        self._fitted, self.shown = (
            fitted,
            _shown(box, along, by, at if isinstance(at, Mapping) else ()),
        )
        self.box, observed = inputs.among(self.shown), fitted.experiment.physical.inputs
        self.along, *split = self.box.variables
        few = [
            v.zero is not None or v.step >= 1 / MOST_GROUPS or not v.is_ordered
            for v in self.box.variables
        ]
        self.is_map = len(split) == 1 and not any(few)

        rest = [i for i, v in enumerate(box.variables) if i not in self.shown and v.varies]
        self._middle = box.place(np.zeros(len(box)))
        self._middle[rest] = [_middle(box.variables[i], observed[:, i]) for i in rest]
        given = read_held(inputs.among(rest), at, each=False)
        self._middle[[i for i in rest if box.names[i] in at]] = given
        self.as_held = np.isclose(observed[:, rest], self._middle[rest], rtol=1e-9, atol=0).all(
            axis=1
        )
        held = inputs.among(rest).describe(self._middle[rest])
        self.facts = [f"Held: {held}."] * bool(held)

        self._path = np.append([0.0] * (self.along.zero is not None), self.along.path(ON_A_LINE))
        columns = observed[:, self.shown[1:]].T
        count = math.prod(len(np.unique(column)) for column in columns)
        given_axes = ax is not None and not isinstance(ax, Detached)
        wanted = np.size(ax) if given_axes else SLICES
        if isinstance(ax, Detached) and count <= MOST_GROUPS:  # a report has room for all
            wanted = count
        values = itertools.product(
            *(_slices(v, c, wanted) for v, c in zip(split, columns, strict=True))
        )
        self.groups = [
            *map(self._group, itertools.islice(values, wanted if given_axes else MOST_GROUPS))
        ]
        if len(self.groups) < count and not split[0].is_ordered:
            self.facts.append(f"The first {len(self.groups)} of {count} groups are shown.")

    def _group(self, point: Sequence[float]) -> _Group:
        pairs = zip(self.box.variables[1:], point, strict=True)
        label = ", ".join(f"{shortened(v.name)} = {v.text(at)}" for v, at in pairs)
        there = (self._fitted.experiment.physical.inputs[:, self.shown[1:]] == point).all(axis=1)
        return _Group(label, self._points(self._path, *point), there & self.as_held)

    def _shows(self, group: _Group) -> bool:
        """A line through scattered settings meets one of them, which would show nothing."""
        trials = self._fitted.experiment.physical.trials
        return bool(group.rows.sum() > (len(trials) > MOST_GROUPS * len(self.groups)))

    @property
    def guide(self) -> str:
        """For lines with their observations."""
        if not any(map(self._shows, self.groups)):
            return "No observations are drawn, since they were made at other settings than these."
        others = not np.any([group.rows for group in self.groups], axis=0).all()
        return (
            f"Bars are {LEVEL:.0%} intervals."
            + others * " Observations at other settings are not drawn."
        )

    def _points(self, *shown: Any) -> Points:
        """With these values for the controls that are shown."""
        values = np.column_stack([each.ravel() for each in np.broadcast_arrays(*shown)])
        points = np.tile(self._middle, (len(values), 1))
        points[:, self.shown] = values
        return points

    def plane(self) -> Points:
        return self._points(*self._sides())

    def mesh(self, values: Float[np.ndarray, " points"]) -> Float[np.ndarray, "3 side side"]:
        """What `contourf` takes, for `values` on the plane."""
        x, y = self._sides()
        return np.array([x, y, values.reshape(x.shape)])

    def _sides(self) -> Sequence[Float[np.ndarray, "side side"]]:
        return np.meshgrid(*(variable.path(ON_A_SIDE) for variable in self.box.variables))

    def together(self, band: Callable[[Points], Band], alone: str, label: str = "") -> list[_Curve]:
        """A curve for each group, for one panel. A single one has this colour and `label`."""
        count = len(self.groups)
        shifts = 0.6 * ((np.arange(count) + 0.5) / count - 0.5)
        looks = zip(self.groups, colours(count, alone), shifts, strict=True)
        return [_Curve(band(group.line), group.label or label, *look) for group, *look in looks]

    def in_panels(
        self, ax: Panels, curves: Callable[[Points], Iterable], facts: list[str], guide: list[str]
    ) -> Panels:
        """A panel for each group, with the `curves` along its line, and its observations."""
        found = [[*curves(group.line)] for group in self.groups]  # so an error leaves no figure
        canvas = Canvas(ax, len(found), spare=True)
        for axes, group, own in zip(canvas.axes, self.groups, found, strict=True):
            for curve in own:
                self.draw_curve(axes, curve)
            self.draw_observed(axes, group)
            if group.label:
                set_title(axes, group.label)
        canvas.share_y(quantity(self._fitted))
        return canvas.finish(facts + self.facts, [*guide, self.guide], bands=True)

    def draw_curve(self, ax: "Axes", curve: _Curve) -> None:
        """A line in a band; but bars at levels and at a zero, where nothing lies between values."""
        (band, label, colour, shift, dashes), along = curve, self.along
        x = drawn_at(along, self._path) + (0 if along.is_ordered else shift)
        apart = int(along.zero is not None) if along.is_ordered else len(x)
        if apart:
            ax.vlines(x[:apart], *band[1:, :apart], color=colour, alpha=0.3, linewidth=7)
            (named,) = ax.plot(x[:apart], band[0, :apart], "_", color=colour, ms=11, mew=1.8)
        if along.is_ordered:
            ax.fill_between(x[apart:], *band[1:, apart:], color=colour, alpha=0.18, linewidth=0)
            (named,) = ax.plot(x[apart:], band[0, apart:], color=colour, linewidth=1.8, ls=dashes)
        named.set_label(label)
        set_axis(ax, "x", along, limits=False)
        ax.margins(x=0.02)

    def draw_observed(
        self, ax: "Axes", group: _Group, colour: Any = None, shift: float = 0
    ) -> None:
        """Shares or rates with their intervals, pooled where they are too many or too noisy."""
        fitted, along, keep, label = self._fitted, self.along, group.rows, "observed"
        if not self._shows(group):
            return
        rows = _projected(fitted.experiment.physical, self.shown[:1], keep)
        binomial = not fitted.settings.outcome_family.has_exposure
        count, evidence = len(rows.trials), (rows.trials if binomial else rows.outcomes).sum()
        pools = int(np.clip(evidence**0.5 / 1.5, 4, 30))
        noisy = count > pools and evidence < 5 * count
        if along.is_ordered and (noisy or count > MOST_ON_A_LINE):
            middles = (np.cumsum(rows.trials) - rows.trials / 2) / rows.trials.sum()
            pool = np.where(along.log & (rows.inputs[:, 0] == 0), -1, (middles * pools).astype(int))
            rows, label = _pooled(rows, Box((along,)), pool), "observed, pooled"
        value = rows.outcomes / rows.trials
        # Wilson's interval, or its like for a rate. Neither collapses where no trial succeeded.
        pull = NormalDist().inv_cdf((1 + LEVEL) / 2) ** 2 / (rows.trials / fitted.divisors[0])
        half = np.sqrt(pull * value * (1 - binomial * value) + pull**2 / 4)
        ends = (value + pull / 2 + np.array([-half, half])) / (1 + binomial * pull)
        bars = {"yerr": np.abs(ends - value), "elinewidth": 0.7, "markersize": 3.5, "alpha": 0.8}
        x = drawn_at(along, rows.inputs[:, 0]) + (0 if along.is_ordered else shift)
        ax.errorbar(
            x, value, fmt="o", color=ink() if colour is None else colour, label=label, **bars
        )

    def frame_map(self, ax: "Axes", filled: Any, label: str) -> None:
        """Name the axes of a map, and give its colours a key."""
        set_axis(ax, "x", self.along, limits=False)
        set_axis(ax, "y", self.box.variables[1], limits=False)
        key = ax.figure.colorbar(filled, ax=ax, pad=0.03)
        key.outline.set_visible(False)
        key.ax.tick_params(labelsize="small", length=0)
        set_label(key.ax, "y", label)


def _shown(box: Box, along: str | None, by: str | None, held: Iterable[str]) -> list[int]:
    """The control along the plot, and then those that split it: `by`, or else every category."""
    kinds = dict(enumerate(box.variables))
    varying = sorted(
        (i for i in kinds if kinds[i].varies and kinds[i].name not in held),
        key=lambda i: not kinds[i].is_ordered,
    )
    first = None if along is None else index_of(box, along, "control")
    second = None if by is None else index_of(box, by, "control")
    if by is not None and (along == by or len(varying) < 2):
        raise InputError("by takes a second control, other than the one the plot runs along.")
    if first is None:
        first = next((i for i in varying if i != second), len(box) - 1)
    if second is not None:
        return [first, second]
    others = [i for i in varying if i != first]
    return [first, *([i for i in others if not kinds[i].is_ordered] or others[:1])]


def _slices(variable: Variable, observed: Float[np.ndarray, " rows"], count: int) -> np.ndarray:
    """Every level, or else `count` observed values."""
    if not variable.is_ordered:
        return variable.path(ON_A_LINE)
    values = np.unique(observed)
    if len(values) < count:
        return values
    ends = (
        0.5 / count * (len(values) > MOST_GROUPS or count == 1)
    )  # among many, the outermost are odd
    return values[np.round(np.linspace(ends, 1 - ends, count) * (len(values) - 1)).astype(int)]


def _middle(variable: Variable, observed: Float[np.ndarray, " rows"]) -> float:
    """The observed value nearest to the middle of the range; or that itself, among many."""
    values, middle = np.unique(observed), variable.place(np.array((1 + (variable.zero or 0)) / 2))
    if len(values) > MOST_GROUPS and values[0] < middle < values[-1]:
        return float(middle)
    return values[abs(variable.position(values) - variable.position(middle)).argmin()]


def _projected(rows: Rows, columns: list[int], keep: np.ndarray | slice = slice(None)) -> Rows:
    return collapse(rows.inputs[keep][:, columns], rows.outcomes[keep], rows.trials[keep])


def _pooled(rows: Rows, box: Box, group: Int[np.ndarray, " rows"]) -> Rows:
    """Each group as one row, at its centre of trials on the modelled scale."""
    group = np.unique(group, return_inverse=True)[1]
    trials = np.bincount(group, rows.trials)
    centres = [np.bincount(group, rows.trials * x) / trials for x in box.to_unit(rows.inputs).T]
    inputs = box.from_unit(np.transpose(centres), clip=False)
    return Rows(inputs, np.bincount(group, rows.outcomes), trials)


def _is_binary(fitted: Fitted, rows: Rows) -> bool:
    return not fitted.settings.outcome_family.has_exposure and bool((rows.trials == 1).all())
