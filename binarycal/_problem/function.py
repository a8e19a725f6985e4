"""The one way in for the user's function p(x, theta), whatever it is written in."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from binarycal._errors import InputError
from binarycal._families import OUTCOME_FAMILIES
from binarycal._inference.points import sobol_points
from binarycal._problem.constraint import Constraint
from binarycal._problem.inputs import Inputs
from binarycal._problem.tracing import Trace, plain_calls, traces_of
from binarycal._text import cause_of, listed

Values = Float[np.ndarray, " points"]
Points = Float[np.ndarray, "points dim"]

PROBES = 256
UNTRUE = "its trace differs from its real calls"
REAL_CALLS = 3  # with which its trace is compared
SLACK = 1e-3  # beyond 0 or 1, from a solver's own tolerance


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
        dtype: str = "float64",
    ) -> None:
        self.given, self.inputs = given, inputs
        self.family, self.role, self.dtype = family, role, dtype
        self._plainly = plain_calls()
        self.traces, self.untraceable = traces_of(given, self._sizes)
        self.calls = 0 if self.traces else 1  # the attempt to trace it

    @property
    def _sizes(self) -> tuple[int, int]:
        return len(self.inputs.x_columns), len(self.inputs.theta_columns)

    @property
    def trace(self) -> Trace | None:
        """In the fit's precision, or in float32 if the function cannot work in float64."""
        return self.traces.get(self.dtype) or self.traces.get("float32")

    @property
    def ceiling(self) -> float:
        return OUTCOME_FAMILIES[self.family].ceiling

    @property
    def is_frozen(self) -> bool:
        return self.trace is not None and not self.trace.calls_back

    def __call__(self, x: Points, theta: Points) -> Values:
        values = self.unchecked(x, theta)
        self._refuse(~np.isfinite(values), values, x, theta)
        return values.clip(0, self.ceiling)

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
                with self._plainly():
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
        if self.trace and not self._is_true_to(self.trace, values, x, theta):
            self.traces, self.untraceable = {}, UNTRUE
            values = self.unchecked(x, theta)
        most = min(self.ceiling + SLACK, np.finfo(float).max)
        if not self.is_frozen and np.isfinite(values).all() and not self._repeats(values, x, theta):
            raise _stochastic("gives other values when it is called again, so it draws at random")
        self._refuse(~((values >= -SLACK) & (values <= most)), values, x, theta)
        return values

    def _is_true_to(self, trace: Trace, values: Values, x: Points, theta: Points) -> bool:
        """Tracing takes a fallback, skips a change in place, and turns a draw into a constant."""
        _, distinct = np.unique(values, return_index=True)  # so that few lie on a plateau
        rows = distinct[((np.arange(REAL_CALLS) + 0.5) / REAL_CALLS * len(distinct)).astype(int)]
        which = x[rows, -1].astype(int) * (self.inputs.outcomes > 1)

        def agrees(afresh: bool) -> bool:
            arguments = self.inputs.arguments(x[rows], theta[rows])
            real = trace.real_calls(self.given, *arguments, afresh=afresh)
            self.calls += REAL_CALLS
            return all(
                np.allclose(found[index], value, rtol=1e-3, atol=1e-6, equal_nan=True)
                for found, index, value in zip(real, which, values[rows], strict=True)
                if found is not None
            )

        return (agrees(afresh=False) or agrees(afresh=True)) and trace.repeats(self.given)

    def _repeats(self, values: Values, x: Points, theta: Points) -> bool:
        return bool(np.allclose(self.unchecked(x, theta), values, rtol=1e-6, atol=1e-9))

    def hides_a_slope(self, x: Points, theta: Points) -> bool:
        """Whether it changes with a parameter in which its derivative is zero, as a step does."""
        assert self.trace is not None
        columns = np.array(self.inputs.theta_columns) >= len(self.inputs.controls)
        slopes = self.trace.slopes(*self.inputs.arguments(x, theta))[..., columns]
        flat = ~slopes.reshape(-1, theta.shape[1]).any(axis=0) & (self.inputs.parameters.steps == 0)
        if not flat.any():
            return False
        moved = self.unchecked(x, np.where(flat, theta[::-1], theta))
        return not np.allclose(self.unchecked(x, theta), moved, equal_nan=True)

    def _refuse(
        self, wrong: Bool[np.ndarray, " points"], values: Values, x: Points, theta: Points
    ) -> None:
        if not wrong.any():
            return
        first = wrong.argmax()
        kind = OUTCOME_FAMILIES[self.family].values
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
        return Function, (self.given, self.inputs, self.family, self.role, self.dtype)


def probe_points(inputs: Inputs, constraint: Constraint | None = None) -> tuple[Points, Points]:
    """Spread over the ranges. A saved fit knows its function by the values here."""
    x, theta = np.hsplit(
        inputs.box.place(sobol_points(PROBES, len(inputs.box))), [len(inputs.controls)]
    )
    return x, inputs.parameters.from_unit(constraint.pool[:PROBES]) if constraint else theta


def fingerprint(function: Function) -> Values:
    return function.unchecked(*probe_points(function.inputs), function.traces.get("float64"))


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
