"""Plots over the parameters: the posterior, the profile, the groups and the sensitivity."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from binarycal._display.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Panels,
    chosen_parameters,
    doubts,
    folded,
    ink,
    is_firm,
    literal,
    mark_estimate,
    notes,
    set_axis,
    set_label,
    set_title,
    shortened,
)
from binarycal._display.surface_plots import quantity
from binarycal._errors import InputError
from binarycal._fitting.groups import GroupResult
from binarycal._fitting.predictions import least_distances, sobol_table
from binarycal._fitting.record import Record, Result, parts
from binarycal._problem.variables import Box, Variable, fixed_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS = 2000  # in the panel of a pair
MOST_MINIMA = 8
POINTS_ALONE, POINTS_AMONG_OTHERS = 256, 48  # of a profile; among others, each is a search

_BESIDE: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "usetex": False}


def posterior(
    fit: Result, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """The posterior's histograms on the diagonal, and below it the draws of each pair.

    Args:
        fit: the result of `calibrate` or `load`.
        parameters: the names to show. The default is all.
        ax: a square array, with a row and a column for each parameter shown.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> ax = bc.plot.posterior(bc.example("putting"), parameters="sigma")
    """
    fitted, record = parts(fit)
    box, unit = fitted.experiment.parameters, fitted.with_posterior().flat_draws
    chosen = chosen_parameters(box, parameters)
    count, draws = len(chosen), box.from_unit(unit).T[chosen]
    points = box.from_unit(fitted.spread_draws(min(len(unit), MOST_POINTS))).T[chosen]
    windows = _windows(box, unit, record)

    canvas = Canvas(ax, count**2, count, panel=(2.1, 1.9) if count > 2 else (3.3, 2.6))
    ticks = 6 if count < 3 else 4
    for (row, column), axes in zip(np.ndindex(count, count), canvas.axes, strict=True):
        across, up = windows[chosen[column]], windows[chosen[row]]
        if column > row:
            axes.set_visible(False)
            continue
        set_axis(axes, "x", across, ticks)
        if column == row:
            _histogram(axes, draws[row], across, record)
        else:
            dots = axes.scatter(points[column], points[row], s=5, color=BLUE, linewidths=0)
            dots.set(alpha=0.22, rasterized=True)
            axes.scatter([], [], s=8, color=BLUE, label="posterior draws")  # one is too faint
            set_axis(axes, "y", up, ticks)
            _mark_modes(axes, record, across.name, up.name)
        if row < count - 1:
            axes.tick_params(labelbottom=False)  # which hides their common factor too
            axes.set_xlabel("")
        if column > 0:
            axes.tick_params(labelleft=False)
            axes.set_ylabel("")
    set_label(canvas.axes[0], "y", "density")
    panels = canvas.finish(doubts(record))
    return panels if count == 1 else np.reshape(panels, (count, count))


def _windows(box: Box, unit: Float[np.ndarray, "draws dim"], record: Record) -> list[Variable]:
    """Close in on the draws, but show a parameter that is not determined across its range."""
    ends = np.quantile(unit, [0.001, 0.999], axis=0)
    margin = 0.15 * np.ptp(ends, axis=0) + 1e-9
    low, high = box.from_unit(ends + np.array([-margin, margin]))
    return [
        replace(variable, low=low[i], high=high[i]) if is_firm(record, variable.name) else variable
        for i, variable in enumerate(box.variables)
    ]


def _histogram(
    ax: "Axes", draws: Float[np.ndarray, " draws"], window: Variable, record: Record
) -> None:
    """Bins are equal on the modelled scale, so that a flat prior looks flat."""
    modes = record.modes
    bins = int(np.clip(len(draws) ** 0.5 * 0.7, 12, 50)) * min(max(len(modes), 1), 2)
    edges = window.at(np.linspace(0, 1, bins + 1))
    if window.step:  # each bin holds whole values
        stride = math.ceil(1 / window.step / bins)
        edges = np.arange(window.low - 0.5, window.high + stride, stride)
    heights = np.histogram(window.position(draws), window.position(edges), density=True)[0]
    colour = BLUE if is_firm(record, window.name) else GREY
    ax.stairs(heights, edges, fill=True, color=colour, alpha=0.6, linewidth=0, label="posterior")
    mark_estimate(ax, record, window.name)
    ax.set(yticks=[], ylim=(0, 1.25 * heights.max()))
    if len(modes) > 1 and is_firm(record, window.name):
        for rank, mode in enumerate(modes):  # staggered, since modes may agree in this parameter
            place = mode.parameters[window.name], 0.99 - 0.08 * rank
            ax.annotate(f"{mode.mass:.0%}", place, (3, -8), ax.get_xaxis_transform(), **_BESIDE)


def _mark_modes(ax: "Axes", record: Record, across: str, up: str) -> None:
    modes = record.modes
    if not (is_firm(record, across) and is_firm(record, up)):
        return
    style: dict[str, Any] = {"markeredgecolor": "white", "markersize": 6.5}
    if len(modes) == 1:
        point: Any = [record.parameters[name].estimate for name in (across, up)]
        ax.plot(*point, "D", color=ORANGE, label="estimate, in a pair", **style)
        return
    for mode in modes:
        place = mode.parameters[across], mode.parameters[up]
        ax.plot(*place, "s", color=ink(), label="a mode's mean, with its mass", **style)
        ax.annotate(f"{mode.mass:.0%}", place, (6, 6), **_BESIDE)


def profile(
    fit: Result, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """The L2 distance along each parameter, minimised over the others, with its local minima.

    Args:
        fit: the result of `calibrate` or `load`.
        parameters: the names to show. The default is all.
        ax: one Axes for each parameter shown.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> figure, ax = plt.subplots()
        >>> bc.plot.profile(bc.example("putting"), ax=ax) is ax
        True
    """
    fitted, record = parts(fit)
    box = fitted.experiment.parameters
    chosen = chosen_parameters(box, parameters)
    found = [m for m in record.minima if m.l2_distance is not None]
    minima = np.reshape([[*m.parameters.values()] for m in found[:MOST_MINIMA]], (-1, len(box)))
    depths = np.array([m.l2_distance for m in found[:MOST_MINIMA]])
    # The minima are among the points, or the curve would cut the corner of a sharp one.
    count = (POINTS_ALONE if len(box) == 1 else POINTS_AMONG_OTHERS) - len(minima)
    dots: dict[str, Any] = {"color": ink(), "markersize": 5.5, "clip_on": False, "zorder": 3}

    fitted.simulator, fitted.domain()  # a loaded fit that lacks either is refused before any figure
    canvas = Canvas(ax, len(chosen))
    for axes, index in zip(canvas.axes, chosen, strict=True):
        variable = box.variables[index]
        grid = variable.position(np.append(minima[:, index], variable.path(count)))
        least = least_distances(fitted, index, grid)
        least[: len(minima)] = np.minimum(least[: len(minima)], depths)
        x, order = variable.from_unit([grid]), np.argsort(grid)
        axes.plot(x[order], least[order], color=BLUE, linewidth=1.8, label="profile")
        firm = int(is_firm(record, variable.name))
        best, others = np.split(np.column_stack([minima[:, index], depths]), [firm])
        if len(best):
            axes.plot(*best.T, "o", label="least distance", **dots)
        if len(others):
            axes.plot(*others.T, "o", label="local minimum", markerfacecolor="none", **dots)
        mark_estimate(axes, record, variable.name)
        set_axis(axes, "x", variable)
        set_label(axes, "y", "L2 distance")
        axes.set_ylim(bottom=0)
    guide = []
    if len(box) > 1:
        guide.append("At each value, the other parameters are chosen to minimise the distance.")
    if len(found) > MOST_MINIMA:
        guide.append(f"The best {MOST_MINIMA} of {len(found)} minima are marked.")
    return canvas.finish(doubts(record), guide)


def forest(
    groups: GroupResult, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """Each group's estimate and interval, beside the centre of their population.

    Args:
        groups: the result of `calibrate_groups`.
        parameters: the names to show. The default is all that are not shared.
        ax: one Axes for each parameter shown.

    Returns:
        The axes that were drawn on.
    """
    if not isinstance(groups, GroupResult):
        raise InputError(
            f"This plot takes the result of calibrate_groups, not a {type(groups).__name__}."
        )
    record = groups._parts_[0]
    box = fixed_box(
        {name: record.settings.parameters[name] for name in record.population}, "parameter"
    )
    own = [name for name in box.names if name not in record.shared] or None
    chosen = [
        box.variables[i] for i in chosen_parameters(box, own if parameters is None else parameters)
    ]
    rows, height = np.arange(len(record.members)), 1.3 + 0.17 * max(len(record.members), 10)
    canvas = Canvas(ax, len(chosen), min(len(chosen), 3), panel=(2.6, height - 0.7), height=height)
    for place, (axes, variable) in enumerate(zip(canvas.axes, chosen, strict=True)):
        centre, members = (
            record.population[variable.name],
            [m.parameters[variable.name] for m in record.members],
        )
        estimate, lower, upper = np.array([(m.estimate, m.lower, m.upper) for m in members]).T
        level, colour = f"{record.level:.0%} interval", BLUE if centre.determined else GREY
        axes.errorbar(
            estimate,
            rows,
            xerr=abs(np.array([lower, upper]) - estimate),
            fmt="o",
            color=colour,
            markersize=4,
            elinewidth=1.1,
            label=f"a group, with its {level}",
        )
        if centre.determined:
            axes.axvline(centre.estimate, color=ORANGE, linewidth=1.2, label="centre")
            axes.axvspan(
                centre.lower,
                centre.upper,
                color=ORANGE,
                alpha=0.13,
                linewidth=0,
                label=f"its {level}",
            )
        else:
            set_title(axes, "not determined")
        set_axis(axes, "x", replace(variable, low=lower.min(), high=upper.max()), 5, limits=False)
        axes.set_yticks(rows, [shortened(str(m.label)) * (place % 3 == 0) for m in record.members])
        axes.set_ylim(len(rows) - 0.4, -0.6)
        for name in axes.get_yticklabels():
            literal(name)
    set_label(canvas.axes[0], "y", record.group)
    doubted = {"poor_mixing", "divergences"} & {warning.code for warning in record.warnings}
    return canvas.finish(["The sampler had trouble, so these are rough."] * bool(doubted))


def sensitivity(fit: Result, *, ax: Panels = None) -> Panels:
    """First-order and total Sobol indices of the simulator, as in `fit.sensitivity()`.

    Args:
        fit: the result of `calibrate` or `load`.
        ax: one Axes.

    Returns:
        The axes that were drawn on.
    """
    fitted, record = parts(fit)
    table = sobol_table(fitted, 0)
    canvas = Canvas(ax, height=1.7 + 0.42 * len(table))
    axes, rows = canvas.axes[0], np.arange(len(table))
    for kind, label, shift, colour, marker in (
        ("first", "first order: alone", -0.14, BLUE, "o"),
        ("total", "total: with its interactions", 0.14, ORANGE, "s"),
    ):
        axes.hlines(rows + shift, table[f"{kind}_lower"], table[f"{kind}_upper"], color=colour)
        axes.plot(table[kind], rows + shift, marker, color=colour, markersize=5, label=label)
    axes.set_yticks(rows, [folded(name, 24) for name in table.index])
    axes.tick_params(axis="y", length=0, labelsize="medium")
    for name in axes.get_yticklabels():
        literal(name)
    controls = int((table["role"] == "control").sum())
    axes.axhspan(-0.5, controls - 0.5, color=GREY, alpha=0.1, linewidth=0)
    for role, row in (("controls", 0), ("parameters", controls))[not controls :]:
        beside = axes.get_yaxis_transform()
        axes.text(1.01, row, role, va="center", fontsize="small", color=GREY, transform=beside)
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    axes.set_ylim(len(table) - 0.5, -0.5)
    set_label(axes, "x", f"share of the variance in {quantity(fitted)}", 60)
    words = "Lines are 95% intervals. Every input varies uniformly over its range, on its scale."
    return canvas.finish(notes(record), [words])
