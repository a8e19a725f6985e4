"""What follows from a fit: a function of its parameters, or where its curve crosses a level.

Each is worked out at the estimate and at plausible draws, which give its SD and its interval.
"""

import abc
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from binarycal._errors import InputError
from binarycal._fitting.estimates import sd_of
from binarycal._fitting.model import UNDETERMINED, Fitted
from binarycal._fitting.predictions import Outlook
from binarycal._fitting.record import Record
from binarycal._points import sobol_points
from binarycal._problem.constraint import evaluated
from binarycal._problem.experiment import read_points
from binarycal._problem.variables import Box, Variable
from binarycal._runtime.compiling import compiled, computing
from binarycal._tables.table import suggestion
from binarycal._text import cause_of, listed, option, quoted
from binarycal.core.likelihoods import FAMILIES, Likelihood

Thetas = Float[np.ndarray, "draws parameters"]  # on the unit cube
Values = Float[np.ndarray, " draws"]
Figures = Float[np.ndarray, " 4"]  # the estimate, the SD, and the lower and the upper end
Path = Float[np.ndarray, " path"]  # of the control that moves, in the user's units
Heights = Float[np.ndarray, "curves path"]  # above the level that is to be crossed
# From points of controls and parameters, in the user's units, to the mean outcome at each.
Means = Callable[[Float[np.ndarray, "points inputs"]], Float[np.ndarray, " points"]]

MOST_EXPLAINED = 0.5  # of a quantity's variance in rank, by a parameter that is not determined
ACROSS_RANGES = 512  # points, which show how far a quantity could vary
PATH = 128  # values of the control
# How far beyond the data, in their span, an answer says that it extrapolates; and a band, whose
# points the user chose.
BEYOND, FAR_BEYOND = 0.02, 0.5
PASSES, FINE_ENOUGH = 3, 16  # the path is refined until the crossings span so many of its steps
OFTEN = 0.1  # of the plausible curves: so many must cross more than once for that to be said

_NAMED = re.compile(r"""([^=<>!'"]+)=(?!=)(.*)""", re.S)


class Caveat(NamedTuple):
    """A warning about an answer. It is no part of the fit's own record."""

    code: str
    message: str


class Answer(NamedTuple):
    figures: Figures
    draws: Values  # NaN is undefined, and ±∞ beyond what is known
    caveats: Iterator[Caveat]  # lazy, since a check reads none


class Question(abc.ABC):
    """It can be put to a fit, to each refit of a check, and to the truth behind that refit."""

    label: str
    limits = -np.inf, np.inf  # of the values that it can report

    @abc.abstractmethod
    def answer(self, fitted: Fitted, record: Record, level: float) -> Answer: ...

    @abc.abstractmethod
    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        """Its value if `theta`, on the cube, and the simulator `means` are the true ones."""


def require_estimate(fitted: Fitted) -> None:
    if not np.isfinite(fitted.estimate).all():
        raise InputError("This fit failed, so it has no estimate. Its warnings say what to try.")


def _figures(central: float, draws: Values, level: float) -> Figures:
    """`central` is the value at the estimate. Undefined draws are left out, if they are few."""
    tail, known = (1 - level) / 2, draws[~np.isnan(draws)]
    if not len(known) or len(known) < (1 - tail) * len(draws):
        return np.array([central, np.nan, np.nan, np.nan])
    # Without interpolation, which an infinite neighbour would turn into NaN.
    lower, median, upper = np.quantile(known, [tail, 0.5, 1 - tail], method="nearest")
    sd = sd_of(known[np.isfinite(known)]) if np.isfinite([lower, upper]).all() else np.nan
    return np.array([central if lower <= central <= upper else median, sd, lower, upper])


def _inherited(label: str, record: Record, theta: Thetas, values: Values) -> Iterator[Caveat]:
    """What the fit's own troubles mean for a quantity with these `values` at draws `theta`."""
    if not record.diagnostics.converged:
        yield Caveat("no_convergence", f"The fit failed, so {quoted(label)} cannot be trusted.")
    elif not len(theta):
        yield Caveat(
            "no_interval",
            f"The fit has no standard error, so {quoted(label)} has no interval. Calibrate with "
            "method 'bayes'.",
        )
    elif loose := [
        name
        for (name, figures), column in zip(record.parameters.items(), theta.T, strict=True)
        if not figures.determined and _explained(column, values) > MOST_EXPLAINED
    ]:
        yield Caveat(
            "not_determined",
            f"{quoted(label)} rests on {listed(loose)}, which the data do not determine. Do not "
            "quote the estimate.",
        )


def _explained(by: Values, values: Values) -> float:
    """The square of Spearman's correlation."""
    known = ~np.isnan(values)
    ranks = [np.searchsorted(np.sort(each[known]), each[known]) for each in (by, values)]
    return float(np.corrcoef(ranks)[0, 1] ** 2) if all(each.any() for each in ranks) else 0.0


class Derived(Question):
    """Such as an LD90: a formula, which may begin with `name =`, or a function of theta."""

    def __init__(self, quantity: str | Callable[..., Any]) -> None:
        if callable(quantity):
            name = str(getattr(quantity, "__name__", ""))
            self.label = name if name.isidentifier() else "derived"
        elif not isinstance(quantity, str):
            raise InputError(
                "derive takes one formula, such as 'a / b', or one function of theta, not a "
                f"{type(quantity).__name__}."
            )
        elif named := _NAMED.fullmatch(quantity.strip()):
            self.label, quantity = named[1].strip(), named[2]
        else:
            self.label = quantity.strip()
        self._quantity = quantity

    def answer(self, fitted: Fitted, record: Record, level: float) -> Answer:
        theta = fitted.plausible()
        values = self._at(fitted, np.vstack([fitted.estimate, theta]))
        figures, draws = _figures(values[0], values[1:], level), values[1:]

        def caveats() -> Iterator[Caveat]:
            yield from (inherited := [*_inherited(self.label, record, theta, draws)])
            if not inherited and self._spread_left(fitted, draws) >= UNDETERMINED:
                yield Caveat(
                    "not_determined",
                    f"The data do not determine {quoted(self.label)}: its uncertainty is nearly "
                    "that of the ranges you gave. Do not quote the estimate.",
                )
            if undefined := np.isnan(values).sum():
                fate = "so it has no interval" if np.isnan(figures[-1]) else "which were left out"
                yield Caveat(
                    "not_finite",
                    f"{quoted(self.label)} is infinite or undefined at {undefined:,} of "
                    f"{len(values):,} plausible values of the parameters, {fate}. Look for a "
                    "division by zero, or a log or root of a negative number.",
                )

        return Answer(figures, draws, caveats())

    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        return self._at(fitted, theta[None])[0]

    def _spread_left(self, fitted: Fitted, values: Values) -> float:
        """Its SD as a share of that over the ranges, in ranks, which no transformation changes."""
        anywhere = fitted.admitted(sobol_points(ACROSS_RANGES, len(fitted.estimate)))
        try:
            possible = self._at(fitted, anywhere)
        except InputError:  # a function need only work where the posterior is
            return 0.0
        possible, values = np.sort(possible[~np.isnan(possible)]), values[~np.isnan(values)]
        if not (len(values) and (own := np.searchsorted(possible, possible)).any()):
            return 0.0
        return float(np.searchsorted(possible, values).std() / own.std())

    def _at(self, fitted: Fitted, unit: Thetas) -> Values:
        """NaN where it is not finite."""
        inputs = fitted.experiment.inputs
        held = inputs.controls.place(np.zeros((len(unit), len(inputs.controls))))
        theta = inputs.arguments(held, inputs.parameters.from_unit(unit))[1]
        names = inputs.among(inputs.theta_columns).names
        with np.errstate(all="ignore"):
            if isinstance(self._quantity, str):
                values = evaluated(self._quantity, names, theta.T, is_constraint=False)
            else:
                values = _called(self._quantity, names, theta)
        return np.where(np.isfinite(values), values, np.full(len(unit), np.nan))


def _called(
    function: Callable[..., Any], names: list[str], theta: Float[np.ndarray, "draws names"]
) -> Values:
    """One point at a time, so that it may be written in anything."""
    cure = f"It must take theta, an array of {listed(names)}, and give one number."
    values, errors = np.full(len(theta), np.nan), []
    with computing():
        for index, point in enumerate(theta):
            try:
                found = function(point)
            except Exception as error:
                # Python's `math` raises these where NumPy gives NaN.
                errors.append(error)
                if isinstance(error, ArithmeticError | ValueError) and len(errors) < len(theta):
                    continue
                raise InputError(f"The function failed ({cause_of(error)}). {cure}") from error
            if np.size(found) != 1 or np.asarray(found).dtype.kind not in "fiub":
                raise InputError(f"The function gave {quoted(found)}. {cure}")
            values[index] = np.asarray(found).item()
    return values


class _Located(NamedTuple):
    first: Float[np.ndarray, " curves"]  # ±∞ for one that would lie beyond that end of the range
    counts: Int[np.ndarray, " curves"]
    central: Float[np.ndarray, " crossings"]  # all those of the first curve


class Crossing(Question):
    """Where a `curve` reaches `height`, along one `column` of the controls that are `held`."""

    def __init__(
        self, label: str, curve: str, height: float, box: Box, column: int, held: np.ndarray
    ) -> None:
        self.label, self.height, self._curve, self._held = label, height, curve, held
        self._variable, self._moves = box.variables[column], np.arange(len(box)) == column
        self.limits = self._variable.low, self._variable.high

    def answer(self, fitted: Fitted, record: Record, level: float) -> Answer:
        outlook = Outlook.of(fitted)
        found, count = self._located(outlook), outlook.count * bool(len(fitted.plausible()))
        draws = found.first[1 : 1 + count]
        figures = _figures(found.first[0], draws, level)

        def caveats() -> Iterator[Caveat]:
            yield from _inherited(self.label, record, outlook.theta[:count], draws)
            yield from self._caveats(found, figures)
            if np.isfinite(figures[0]):
                yield from extrapolation(fitted, self._points(figures[:1]), self._curve, BEYOND)

        return Answer(figures, draws, caveats())

    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        thetas = np.tile(fitted.experiment.parameters.from_unit(theta), (PATH, 1))

        def heights(path: Path) -> Heights:
            return self._heights(fitted, means(np.hstack([self._points(path), thetas]))[None])

        return _locate(self._variable, heights).first[0]

    def _heights(self, fitted: Fitted, curves: Heights) -> Heights:
        link = functools.partial(compiled(_linked), FAMILIES[fitted.settings.family])
        return link(curves) - link(np.array(self.height))

    def _points(self, path: Path) -> Float[np.ndarray, "path controls"]:
        return np.where(self._moves, path[:, None], self._held)

    def _located(self, outlook: Outlook) -> _Located:
        """The first curve is the simulator at the estimate, or reality's median. Draws follow."""
        fitted = outlook.fitted
        if fitted.simulator.anywhere().only_settings:
            raise InputError(
                "The function works only at the table's own settings, so it has no curve to "
                "follow. Define it between them too, or use derive."
            )

        def heights(path: Path) -> Heights:
            curves = outlook.curves(self._curve, x := self._points(path))
            if np.isnan(curves).all(axis=1).any():
                raise InputError(
                    "The function gives NaN all along this curve. Define it at these settings."
                )
            if self._curve == "reality":
                central = np.median(curves, axis=0)
            else:
                central = fitted.unit * fitted.simulator.curves(x, fitted.estimate[None])
            return self._heights(fitted, np.vstack([central, curves]))

        return _locate(self._variable, heights)

    def _caveats(self, found: _Located, figures: Figures) -> Iterator[Caveat]:
        variable, (estimate, _, *ends) = self._variable, figures
        span = f"{quoted(variable.name)} = {variable.low:g} to {variable.high:g}"
        subject = "reality" if self._curve == "reality" else "the calibrated simulator"
        cure = "If it may do so outside, calibrate with a wider range."
        if not np.isfinite(estimate):
            message = f"{subject.capitalize()} does not reach {self.height:g} from {span}."
            yield Caveat("no_crossing", f"{message} {cure}")
        elif np.isinf(ends).any():
            missed = np.isinf(found.first[1:]).mean()
            side = " or ".join(np.array(["lower", "upper"])[np.isinf(ends)])
            yield Caveat(
                "open_interval",
                f"In {missed:.0%} of plausible cases {subject} does not reach {self.height:g} "
                f"from {span}, so the interval has no {side} end. {cure}",
            )
        if len(found.central) > 1:
            places = ", ".join(map(variable.text, found.central[:6]))
            yield Caveat(
                "several_crossings",
                f"{subject.capitalize()} crosses {self.height:g} {len(found.central)} times: at "
                f"{quoted(variable.name)} = {places}{', ...' * (len(found.central) > 6)}. The "
                "figures are for the first.",
            )
        elif (share := np.mean(found.counts > 1)) > OFTEN:
            yield Caveat(
                "several_crossings",
                f"In {share:.0%} of plausible cases {subject} crosses {self.height:g} more "
                f"than once from {span}. The figures are for the first crossing.",
            )


def _linked(likelihood: Likelihood, means: Float[Array, " path"]) -> Float[Array, " path"]:
    return likelihood.link(means)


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
        low, high = shares[[cell[crosses].min(), cell[crosses].max() + 1]]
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
    places = np.where(known, np.arange(PATH), known.argmax(axis=1)[:, None])
    return np.take_along_axis(heights, np.maximum.accumulate(places, axis=1), axis=1)


def read_crossings(
    fitted: Fitted, control: str, probability: Any, at: Mapping[str, Any] | None, curve: str
) -> list[Crossing]:
    """The arguments of `Calibration.crossing`, as a question for each probability."""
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
    held[others] = read_held(rest, {} if at is None else at)
    where = f" ({rest.describe(held[others])})" if others else ""
    where += ", in reality" * (curve == "reality")
    return [
        Crossing(
            f"{control} at {family.quantity} {level:g}{where}", curve, level, box, column, held
        )
        for level in levels.tolist()
    ]


def read_held(box: Box, at: Mapping[str, Any], each: bool = True) -> Float[np.ndarray, " controls"]:
    """The values in `at`, in the order of the `box`. It may have to name `each` control."""
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise InputError("at takes a dict with one value for each other control: {'sex': 'F'}.")
    if spare := [name for name in at if name not in box.names]:
        raise InputError(
            f"{option('at')} names {listed(spare)}, but the other controls are "
            f"{listed(box.names) or 'none'}. Leave that out."
        )
    if each and (missing := [name for name in box.names if name not in at]):
        raise InputError(
            f"The crossing depends on {listed(missing)}. Give a value for each with {option('at')}."
        )
    box = Box(tuple(variable for variable in box.variables if variable.name in at))
    values = read_points(dict(at), box)[0] if at else np.empty(0)
    for variable, value in zip(box.variables, values, strict=True):
        if abs(variable.position(value) - 0.5) > 0.501:
            raise InputError(
                f"{quoted(variable.name)} = {value:g} lies outside the fit's range, "
                f"{variable.low:g} to {variable.high:g}. Choose a value within it."
            )
    return values


def extrapolation(
    fitted: Fitted, x: np.ndarray, curve: str, margin: float, theta: np.ndarray | None = None
) -> Iterator[Caveat]:
    """For an answer at controls `x`, and perhaps parameters, that lie beyond the data."""
    experiment, runs = fitted.experiment, fitted.experiment.simulated
    if far := _beyond(experiment.controls, x, experiment.physical.inputs, margin):
        doubt = (
            "The interval assumes that the simulator is as good there as among the data."
            if curve == "reality"
            else "Nothing shows that the simulator is right there, and its interval assumes so. "
            f"{option('curve', quoted('reality'))} allows for a discrepancy."
        )
        yield Caveat("outside_range", f"{far} in the observations, so this extrapolates. {doubt}")
    if theta is not None and fitted.emulator is not None:
        box = experiment.parameters
        seen = box.place(np.outer([0, 1], np.ones(len(box)))) if runs is None else runs.inputs
        if far := _beyond(box, theta, seen[:, -len(box) :], margin):
            doubt = "There the emulator can only guess, and its band may not hold."
            yield Caveat("outside_simulated", f"{far} in the simulator's runs. {doubt}")


def _beyond(box: Box, points: np.ndarray, rows: np.ndarray, margin: float) -> str | None:
    """Words for the first input in which the `points` lie beyond the `rows`, if any."""
    for variable, asked, seen in zip(box.variables, points.T, rows.T, strict=True):
        if not (variable.varies and variable.is_ordered):
            continue
        known, wanted = variable.position(seen), variable.position(asked)
        beyond = np.maximum(known.min() - wanted, wanted - known.max())
        if beyond.max() > margin * (np.ptp(known) or 1):
            value, low, high = map(variable.text, (asked[beyond.argmax()], seen.min(), seen.max()))
            return f"{quoted(variable.name)} = {value} is beyond the range of {low} to {high}"
    return None
