"""Where the calibrated simulator reaches a probability, along one control."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._answers.question import (
    Caveat,
    Drawn,
    Means,
    Question,
    Thetas,
    inherited_caveats,
    plausible,
)
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.calibrated_curves import heights_above
from binarycal._latent.likelihoods import FAMILIES, Likelihood
from binarycal._problem.box import Box
from binarycal._problem.experiment import read_points
from binarycal._problem.variables import Variable
from binarycal._runtime.compiling import compiled
from binarycal._tables.names import suggestion
from binarycal._text import listed, option, quoted
from binarycal._verdicts.record import Record

Path = Float[np.ndarray, " path"]  # of the control, in the user's units
Heights = Float[np.ndarray, "curves path"]  # above the level

PATH, CURVES = 128, 2048
PASSES, FINE_ENOUGH = 3, 16  # the path is refined until the crossings span so many of its steps
OFTEN = 0.1  # of the plausible curves: so many must cross more than once for that to be said


class _Located(NamedTuple):
    first: Float[np.ndarray, " curves"]  # ±∞ for one that would lie beyond that end of the range
    counts: Int[np.ndarray, " curves"]
    central: Float[np.ndarray, " crossings"]  # all those of the first curve


@dataclass(frozen=True, eq=False)
class Crossing(Question):
    label: str
    level: float  # a probability, or a rate
    controls: Box
    column: int  # of the control that moves
    held: Float[np.ndarray, " controls"]

    @property
    def limits(self) -> tuple[float, float]:
        return self._variable.low, self._variable.high

    @property
    def _variable(self) -> Variable:
        return self.controls.variables[self.column]

    def drawn(self, fitted: Fitted) -> Drawn:
        first = self._located(fitted, _spread(fitted)).first
        return Drawn(first[0], first[1:])

    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        thetas = np.tile(fitted.experiment.parameters.from_unit(theta), (PATH, 1))

        def heights(path: Path) -> Heights:
            values = np.append(means(np.hstack([self._points(path), thetas])), self.level)
            linked = compiled(_linked)(FAMILIES[fitted.settings.family], values)
            return linked[None, :-1] - linked[-1]

        return _locate(self._variable, heights).first[0]

    def answer(self, fitted: Fitted, record: Record, level: float) -> tuple[Drawn, list[Caveat]]:
        found = self._located(fitted, theta := _spread(fitted))
        drawn = Drawn(found.first[0], found.first[1:])
        inherited = inherited_caveats(self.label, record, theta, drawn.values)
        return drawn, [*inherited, *self._caveats(found, drawn.figures(level))]

    def _points(self, path: Path) -> Float[np.ndarray, "path controls"]:
        points = np.tile(self.held, (len(path), 1))
        points[:, self.column] = path
        return points

    def _located(self, fitted: Fitted, theta: Thetas) -> _Located:
        """The first curve is the simulator at the estimate. The others are draws."""
        simulator = fitted.simulator.anywhere()
        if simulator.only_settings:
            raise InputError(
                "The function works only at the table's own settings, so it has no curve to "
                "follow. Define it between them too, or use derive."
            )
        box = fitted.experiment.parameters
        thetas = box.snapped(np.vstack([fitted.estimate, theta]))
        normals = np.random.default_rng(fitted.settings.seed).standard_normal((len(thetas), PATH))

        def heights(path: Path) -> Heights:
            plain, with_error = compiled(heights_above)(
                level=np.asarray(self.level / fitted.unit),
                path=self.controls.to_unit(self._points(path)),
                theta=thetas,
                normals=normals,
                simulator=simulator.on_cube(),
                term=fitted.term,
            )
            if np.isnan(plain).all(axis=1).any():
                raise InputError(
                    "The function gives NaN all along this curve. Define it at these settings."
                )
            return np.vstack([plain[:1], with_error[1:]])

        return _locate(self._variable, heights)

    def _caveats(self, found: _Located, figures: Float[np.ndarray, " 4"]) -> Iterator[Caveat]:
        variable, (estimate, _, *ends) = self._variable, figures
        span = f"{quoted(variable.name)} = {variable.low:g} to {variable.high:g}"
        cure = "If it may do so outside, calibrate with a wider range."
        if not np.isfinite(estimate):
            message = f"The calibrated simulator does not reach {self.level:g} from {span}."
            yield Caveat("no_crossing", f"{message} {cure}")
        elif np.isinf(ends).any():
            missed = np.isinf(found.first[1:]).mean()
            side = " or ".join(np.array(["lower", "upper"])[np.isinf(ends)])
            yield Caveat(
                "open_interval",
                f"In {missed:.0%} of plausible cases the simulator does not reach {self.level:g} "
                f"from {span}, so the interval has no {side} end. {cure}",
            )
        if len(found.central) > 1:
            places = ", ".join(map(variable.text, found.central[:6]))
            yield Caveat(
                "several_crossings",
                f"The calibrated simulator crosses {self.level:g} {len(found.central)} times: at "
                f"{quoted(variable.name)} = {places}{', ...' * (len(found.central) > 6)}. The "
                "figures are for the first.",
            )
        elif (share := np.mean(found.counts > 1)) > OFTEN:
            yield Caveat(
                "several_crossings",
                f"In {share:.0%} of plausible cases the simulator crosses {self.level:g} more "
                f"than once from {span}. The figures are for the first crossing.",
            )


def _linked(likelihood: Likelihood, means: Float[Array, " path"]) -> Float[Array, " path"]:
    return likelihood.link(means)


def _spread(fitted: Fitted) -> Thetas:
    """A fixed number of draws, so that all fits of one shape share a program."""
    theta = plausible(fitted)
    return theta[np.linspace(0, len(theta) - 1, CURVES * bool(len(theta))).astype(int)]


def _locate(variable: Variable, heights_on: Callable[[Path], Heights]) -> _Located:
    """Each curve's first crossing in the direction of the first curve's, by interpolation.

    After the first pass, half of the path goes to the stretch in which the crossings lie.
    """
    scale, back = (np.log, np.exp) if variable.log else (np.asarray, np.asarray)
    shares = np.linspace(0, 1, PATH)
    for _ in range(PASSES):
        path = np.clip(variable.at(shares), variable.low, variable.high)
        heights = _without_gaps(heights_on(path))
        steps = np.diff((heights >= 0).astype(int), axis=1)
        own = np.flatnonzero(steps[0])
        rising = steps[0, own[0]] > 0 if len(own) else heights[0, -1] >= heights[0, 0]
        wanted = steps == (1 if rising else -1)
        crosses, cell = wanted.any(axis=1), wanted.argmax(axis=1)
        if not crosses.any() or np.ptp(cell[crosses]) >= FINE_ENOUGH:
            break
        # A step more on each side, since the emulator's error is drawn anew on the next path.
        low, high = shares[np.clip([cell[crosses].min() - 1, cell[crosses].max() + 2], 0, PATH - 1)]
        shares = np.sort(np.append(np.linspace(0, 1, PATH // 2), np.linspace(low, high, PATH // 2)))

    def within(curve: Int[np.ndarray, " n"], cell: Int[np.ndarray, " n"]) -> np.ndarray:
        before, after = heights[curve, cell], heights[curve, cell + 1]
        share = before / np.where(before == after, 1, before - after)
        return back(scale(path)[cell] + np.diff(scale(path))[cell] * share.clip(0, 1))

    beyond = np.where((heights[:, 0] >= 0) == rising, -np.inf, np.inf)
    first = np.where(crosses, within(np.arange(len(cell)), cell), beyond)
    return _Located(first, np.count_nonzero(steps, axis=1), within(0 * own, own))


def _without_gaps(heights: Heights) -> Heights:
    """A formula may be 0/0 at the very end of a range. Such a point takes its neighbour's value."""
    known = ~np.isnan(heights)
    if known.all():
        return heights
    places = np.where(known, np.arange(PATH), known.argmax(axis=1)[:, None])
    return np.take_along_axis(heights, np.maximum.accumulate(places, axis=1), axis=1)


def read_crossings(
    fitted: Fitted, control: str, probability: Any, at: Mapping[str, Any] | None
) -> list[Crossing]:
    inputs, family = fitted.experiment.inputs, fitted.settings.outcome_family
    box, names = inputs.controls, inputs.among(inputs.x_columns).names
    if not isinstance(control, str) or control not in names:
        raise InputError(
            f"There is no control {quoted(control)}.{suggestion(str(control), names)} This fit has "
            f"{listed(names) or 'none, so it has no curve to follow'}."
        )
    if not box.variables[column := box.names.index(control)].is_ordered:
        raise InputError(
            f"{quoted(control)} is a category, so nothing lies between its levels. Follow another "
            f"control, and choose the level with {option('at')}."
        )
    try:
        levels = np.array(probability, float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < family.ceiling)).all():
        bounds = "above 0" if family.has_exposure else "between 0 and 1, as 0.9 is"
        raise InputError(f"Each {family.quantity} must be {bounds}, not {quoted(probability)}.")
    others = [i for i, v in enumerate(box.variables) if v.varies and i != column]
    held, rest = box.place(np.zeros(len(box))), inputs.among(others)
    held[others] = _read_held(rest, {} if at is None else at)
    where = f" ({rest.describe(held[others])})" if others else ""
    return [
        Crossing(f"{control} at {family.quantity} {level:g}{where}", level, box, column, held)
        for level in levels.tolist()
    ]


def _read_held(box: Box, at: Mapping[str, Any]) -> Float[np.ndarray, " controls"]:
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise InputError("at takes a dict with one value for each other control: {'sex': 'F'}.")
    if spare := [name for name in at if name not in box.names]:
        raise InputError(
            f"{option('at')} names {listed(spare)}, but the other controls are "
            f"{listed(box.names) or 'none'}. Leave that out."
        )
    if missing := [name for name in box.names if name not in at]:
        raise InputError(
            f"The crossing depends on {listed(missing)}. Give a value for each with {option('at')}."
        )
    values = read_points(dict(at), box)[0] if at else np.empty(0)
    for variable, value in zip(box.variables, values, strict=True):
        if abs(variable.position(value) - 0.5) > 0.501:
            raise InputError(
                f"{quoted(variable.name)} = {value:g} lies outside the fit's range, "
                f"{variable.low:g} to {variable.high:g}. Choose a value within it."
            )
    return values
