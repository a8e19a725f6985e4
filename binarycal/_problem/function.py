"""The one way in for the user's function p(x, theta), whatever it is written in."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._inference.points import sobol_points
from binarycal._problem.box import Box
from binarycal._problem.constraint import Constraint
from binarycal._problem.inputs import Inputs
from binarycal._problem.tracing import Trace
from binarycal._text import cause_of, listed

Values = Float[np.ndarray, " points"]
Points = Float[np.ndarray, "points dim"]

PROBES = 256
INSIDE = 1e-9  # of a range: many formulas are 0/0 at its very end, which has no weight
SLACK = 1e-3  # beyond 0 or 1, from a solver's own tolerance
SAME_VALUE = 2.0**-28  # of a range: rows on the unit cube are rounded to a quarter of this


class Function:
    """The function as it is now, called in the user's units, with every value checked.

    If JAX can trace it, later changes to what it closes over do not reach this object.
    """

    def __init__(
        self,
        given: Callable[..., Any],
        inputs: Inputs,
        family: str,
        role: str = "simulator",
    ) -> None:
        self.given, self.inputs = given, inputs
        self.family, self.role = family, role
        self.calls, self.untraceable = 0, ""
        self.traces: dict[str, Trace] = {}
        for dtype in ("float64", "float32"):  # float32 constants can break a loop in float64
            try:
                self.traces[dtype] = Trace(given, self._sizes, dtype)
            except Exception as error:
                self.calls += 1
                self.untraceable = self.untraceable or cause_of(error)

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.inputs.x_columns), len(self.inputs.theta_columns)

    @property
    def trace(self) -> Trace | None:
        """The more precise one."""
        return next(iter(self.traces.values()), None)

    @property
    def is_frozen(self) -> bool:
        return self.trace is not None and not self.trace.calls_back

    def __call__(self, x: Points, theta: Points) -> Values:
        values = self.unchecked(x, theta)
        self._refuse(~np.isfinite(values), values, x, theta)
        return values.clip(0, 1 if self.family == "binomial" else None)

    def unchecked(self, x: Points, theta: Points, trace: Trace | None = None) -> Values:
        """`x` holds the values of all `inputs.controls`, and `theta` those of its parameters."""
        trace, count = trace or self.trace, self.inputs.outcomes
        self.calls += len(x) * bool(trace)
        try:
            values = (
                trace.many(*self.inputs.arguments(x, theta))
                if trace
                else self._one_by_one(x, theta)
            )
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"The {self.role} function failed ({cause_of(error)}). Mend it, or narrow the "
                "ranges."
            ) from error
        if values.size != len(x) * count:
            raise InputError(
                f"The {self.role} function gives {values[0].size} numbers at a point. It must give "
                + ("one number." if count == 1 else f"{count}: one for each outcome, in order.")
            )
        return values.reshape(len(x), count)[
            np.arange(len(x)), x[:, -1].astype(int) if count > 1 else 0
        ]

    def _one_by_one(self, x: Points, theta: Points) -> Points:
        values: list[np.ndarray] = []
        given = self.inputs.arguments(x, theta)
        # One call gives all the outcomes of a setting.
        again = np.append(False, ~np.diff(np.hstack(given), axis=0).any(axis=1))
        for row, point in enumerate(zip(x, theta, strict=True)):
            if again[row]:
                values.append(values[-1])
                continue
            self.calls += 1
            try:
                with np.errstate(all="ignore"):
                    values.append(
                        np.ravel(self.given(*(a[row].copy() for a in given))).astype(float)
                    )
            except Exception as error:
                cure = "It must take two 1-D arrays, x and theta, and give one number."
                if isinstance(error, IndexError):
                    cure = self._lengths()
                raise InputError(
                    f"The {self.role} function failed at {self._place(*point)} "
                    f"({cause_of(error)}). " + cure
                ) from error
        return np.array(values)

    def check(self, x: Points, theta: Points) -> Values:
        """Its values at these points, if it is a fixed function to probabilities or rates."""
        if self.trace is None and _needs_three_arguments(self.given):
            raise _stochastic("takes a third argument, as a stochastic simulator does")
        if self.trace and (
            complaint := self.trace.reads_past_end(*self.inputs.arguments(x[0], theta[0]))
        ):
            raise InputError(
                f"The {self.role} function reads past the end of x or theta ({complaint}). "
                + self._lengths()
            )
        values = self.unchecked(x, theta)
        most = 1 + SLACK if self.family == "binomial" else np.finfo(float).max
        if np.isfinite(values).all() and not self._repeats(values, x, theta):
            raise _stochastic("gives other values when it is called again, so it draws at random")
        self._refuse(~((values >= -SLACK) & (values <= most)), values, x, theta)
        return values

    def _repeats(self, values: Values, x: Points, theta: Points) -> bool:
        # Tracing turns a NumPy draw into a constant, so a second trace is asked.
        second = self.trace and self.trace.again(self.given)
        return bool(np.allclose(self.unchecked(x, theta, second), values, rtol=1e-6, atol=1e-9))

    def _refuse(
        self, wrong: Bool[np.ndarray, " points"], values: Values, x: Points, theta: Points
    ) -> None:
        if not wrong.any():
            return
        first = wrong.argmax()
        kind = "a probability, from 0 to 1" if self.family == "binomial" else "a rate, 0 or more"
        cure = "clip it" if np.isfinite(values[first]) else "give it a value there"
        raise InputError(
            f"The {self.role} function gives {values[first]:.4g} at "
            f"{self._place(x[first], theta[first])}. It must give {kind}: {cure}, or narrow the "
            "ranges."
        )

    def _place(self, x: Values, theta: Values) -> str:
        return self.inputs.box.describe(np.concatenate([x, theta]))

    def _lengths(self) -> str:
        x, theta = (
            self.inputs.among(c).names for c in (self.inputs.x_columns, self.inputs.theta_columns)
        )
        return (
            f"x holds {listed(x) or 'nothing'} and theta {listed(theta)}: name "
            f"every input that it reads."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Traces cannot be pickled. `Fitted` checks that the copy does the same.
        return Function, (self.given, self.inputs, self.family, self.role)


@dataclass(frozen=True)
class Direct:
    """A `Function` as a simulator on the unit cube. It gets the table's own values."""

    function: Function
    settings: Points  # of the physical table, in the user's units
    only_settings: bool  # whether nodes are to stand nowhere else
    unit: float
    constraint: Constraint | None

    def controls_at(self, nodes: Points) -> Points:
        return at_nodes(self.function.inputs.controls, self.settings, nodes, self.only_settings)

    def under(self, measure: str) -> "Direct":
        """For a distance under this measure, which may look between the table's settings."""
        if measure == "uniform" and self.only_settings:
            with suppress(InputError):  # it need only be defined at the table's own
                self.function(*probe_points(self.function.inputs, self.constraint))
                return replace(self, only_settings=False)
        return self

    def table(self, x: Points, theta: Points) -> Float[np.ndarray, "thetas settings"]:
        """At each θ of the cube, and each x in the user's units."""
        values = self.function.inputs.parameters.from_unit(theta.clip(INSIDE, 1 - INSIDE))
        pairs = np.tile(x, (len(theta), 1)), np.repeat(values, len(x), axis=0)
        return self.function(*pairs).reshape(len(theta), len(x)) / self.unit


def at_nodes(box: Box, settings: Points, nodes: Points, only_settings: bool) -> Points:
    """Nodes in the user's units, free of the rounding in the way to the cube and back."""
    padded = np.pad(settings, [(0, max(len(nodes) - len(settings), 0)), (0, 0)], mode="edge")
    if len(padded) == len(nodes) and np.abs(nodes - box.to_unit(padded)).max() < SAME_VALUE:
        return padded
    x = box.from_unit(nodes, clip=False)
    for variable, column, observed in zip(box.variables, x.T, settings.T, strict=True):
        values = np.unique(observed[observed > 0] if variable.log else observed)
        if variable.varies and len(values):
            places, own = variable.position(values), variable.position(column)
            nearest: Any = np.searchsorted((places[1:] + places[:-1]) / 2, own)
            near = only_settings | (np.abs(places[nearest] - own) < SAME_VALUE)
            near &= (column > 0) | (not variable.log)
            column[near] = values[nearest[near]]
    return x


def probe_points(inputs: Inputs, constraint: Constraint | None = None) -> tuple[Points, Points]:
    """Spread over the ranges. A saved fit knows its function by the values here."""
    x, theta = np.hsplit(
        inputs.box.place(sobol_points(PROBES, len(inputs.box))), [len(inputs.controls)]
    )
    return x, inputs.parameters.from_unit(constraint.pool[:PROBES]) if constraint else theta


def fingerprint(function: Function) -> Values:
    return function.unchecked(*probe_points(function.inputs))


def _needs_three_arguments(function: Callable[..., Any]) -> bool:
    with suppress(TypeError, ValueError):
        arguments = inspect.signature(function).parameters.values()
        return (
            sum(a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD for a in arguments) == 3
        )
    return False


def _stochastic(evidence: str) -> InputError:
    return InputError(
        f"The function {evidence}. `calibrate` needs one that gives the probability itself. Give "
        "this one to binarycal.calibrate_sequentially, as simulator(x, theta, rng)."
    )
