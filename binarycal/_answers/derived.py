"""Any function of the parameters, such as an LD90 or a ratio of potencies."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._answers.question import (
    Caveat,
    Drawn,
    Means,
    Question,
    Thetas,
    Values,
    inherited_caveats,
    plausible,
)
from binarycal._errors import InputError
from binarycal._fitting.diagnosis import UNDETERMINED
from binarycal._fitting.fitted import Fitted
from binarycal._inference.points import sobol_points
from binarycal._problem.expressions import evaluated
from binarycal._runtime.compiling import computing
from binarycal._text import cause_of, listed, quoted
from binarycal._verdicts.record import Record

ACROSS_RANGES = 512  # points, which show how far the quantity could vary
_NAMED = re.compile(r"""([^=<>!'"]+)=(?!=)(.*)""", re.S)


class Derived(Question):
    """A formula, which may begin with `name =`, or a function of theta."""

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

    def drawn(self, fitted: Fitted) -> Drawn:
        values = self._at(fitted, np.vstack([fitted.estimate, plausible(fitted)]))
        return Drawn(values[0], values[1:])

    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        return self._at(fitted, theta[None])[0]

    def answer(self, fitted: Fitted, record: Record, level: float) -> tuple[Drawn, list[Caveat]]:
        drawn = self.drawn(fitted)
        caveats = [*inherited_caveats(self.label, record, plausible(fitted), drawn.values)]
        if not caveats and self._spread_left(fitted, drawn.values) >= UNDETERMINED:
            message = (
                f"The data do not determine {quoted(self.label)}: its uncertainty is nearly that "
                "of the ranges you gave. Do not quote the estimate."
            )
            caveats.append(Caveat("not_determined", message))
        undefined = np.isnan([drawn.central, *drawn.values])
        if undefined.any():
            has_ends = not np.isnan(drawn.figures(level)[-1])
            message = (
                f"{quoted(self.label)} is infinite or undefined at {undefined.sum():,} of "
                f"{len(undefined):,} plausible values of the parameters, "
                f"{'which were left out' if has_ends else 'so it has no interval'}. Look for a "
                "division by zero, or a log or root of a negative number."
            )
            caveats.append(Caveat("not_finite", message))
        return drawn, caveats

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
