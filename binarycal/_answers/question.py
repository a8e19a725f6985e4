"""A quantity that follows from a fit, and its estimate and interval from draws."""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.points import sobol_points
from binarycal._text import listed, quoted
from binarycal._verdicts.record import Record

Thetas = Float[np.ndarray, "draws parameters"]  # on the unit cube
Values = Float[np.ndarray, " draws"]
# From points of controls and parameters, in the user's units, to the mean outcome at each.
Means = Callable[[Float[np.ndarray, "points inputs"]], Float[np.ndarray, " points"]]

NORMAL_DRAWS = 4096
MOST_EXPLAINED = 0.5  # of a quantity's variance in rank, by a parameter that is not determined


class Caveat(NamedTuple):
    """A warning about an answer. It is no part of the fit's own record."""

    code: str
    message: str


class Drawn(NamedTuple):
    """A quantity at the estimate and at draws. NaN is undefined, and ±∞ beyond what is known."""

    central: float
    values: Values

    def figures(self, level: float) -> Float[np.ndarray, " 4"]:
        """The estimate, SD, lower and upper end. Undefined draws are left out, if they are few."""
        tail, known = (1 - level) / 2, self.values[~np.isnan(self.values)]
        if not len(known) or len(known) < (1 - tail) * len(self.values):
            return np.array([self.central, np.nan, np.nan, np.nan])
        # Without interpolation, which an infinite neighbour would turn into NaN.
        lower, median, upper = np.quantile(known, [tail, 0.5, 1 - tail], method="nearest")
        with np.errstate(over="ignore", invalid="ignore"):
            sd = known[np.isfinite(known)].std() if np.isfinite(upper - lower) else np.nan
        estimate = self.central if lower <= self.central <= upper else median
        return np.array([estimate, sd, lower, upper])


class Question(abc.ABC):
    """It can be put to a fit, to each refit of a check, and to the truth behind that refit."""

    label: str

    @abc.abstractmethod
    def drawn(self, fitted: Fitted) -> Drawn: ...

    @abc.abstractmethod
    def answer(self, fitted: Fitted, record: Record, level: float) -> tuple[Drawn, list[Caveat]]:
        """With what its reader must know."""

    @abc.abstractmethod
    def truth(self, fitted: Fitted, theta: Float[np.ndarray, " parameters"], means: Means) -> float:
        """Its value if `theta`, on the cube, and the simulator `means` are the true ones."""

    @property
    def limits(self) -> tuple[float, float]:
        """Of the values that it can report."""
        return -np.inf, np.inf


def plausible(fitted: Fitted) -> Thetas:
    """The posterior's draws, or else points from the paper's normal. There may be none."""
    if fitted.draws.size or not np.isfinite(fitted.covariance).all():
        return fitted.flat_draws
    from scipy.special import ndtri

    sizes, axes = np.linalg.eigh(fitted.covariance)
    normals = ndtri(sobol_points(NORMAL_DRAWS, len(sizes)))
    theta = (fitted.estimate + normals @ (axes * np.sqrt(sizes.clip(0))).T).clip(0, 1)
    constraint = fitted.experiment.constraint
    return theta[constraint(theta)] if constraint else theta


def require_estimate(fitted: Fitted) -> None:
    if not np.isfinite(fitted.estimate).all():
        raise InputError("This fit failed, so it has no estimate. Its warnings say what to try.")


def inherited_caveats(
    label: str, record: Record, theta: Thetas, values: Values
) -> Iterator[Caveat]:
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
