"""The user's function and constraint as the engine takes them: pure, and on the unit cube."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from binarycal._inference.curves import Curve, FormulaCurve
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import AtNodes, Nodes, Scalar, Theta
from binarycal._inference.simulators import Simulator
from binarycal._problem.box import Box
from binarycal._problem.constraint import Constraint
from binarycal._problem.inputs import Inputs
from binarycal._problem.tracing import Trace, derivative
from binarycal._problem.variables import Category, Fixed, Variable, Whole

Points = Float[Any, "points controls"]  # NumPy's or JAX's

INSIDE = 1e-9  # of a range: many formulas are 0/0 at its very end, which has no weight
SAME_VALUE = 2.0**-28  # of a range: rows on the unit cube are rounded to a quarter of this

# The ends of the ranges are inputs of a program, so that other ranges do not compile it again.
for _kind, _numbers in (
    (Variable, ["low", "high"]),
    (Whole, ["low", "high"]),
    (Category, []),
    (Fixed, ["value"]),
    (Box, ["variables"]),
    (Inputs, ["controls", "parameters"]),
):
    _others = [each.name for each in dataclasses.fields(_kind) if each.name not in _numbers]
    jax.tree_util.register_dataclass(_kind, _numbers, _others)


def as_arrays(inputs: Inputs) -> Inputs:
    return jax.tree.map(lambda end: np.asarray(end, float), inputs)


def parameter_values(box: Box, theta: Float[Any, "*points parameters"], xp: ModuleType) -> Any:
    """In the user's units, and never at the very end of a range."""
    margin = max(INSIDE, float(xp.finfo(theta.dtype).eps))
    return box.from_unit(margin + (1 - 2 * margin) * theta, xp)


class TableSettings(NamedTuple):
    """The physical table's controls in the user's units, so that a function gets those values."""

    rows: Points
    ordered: Points  # each column sorted, without the zeros of a log scale
    only: Bool[Any, ""]  # whether nodes are to stand nowhere else

    @classmethod
    def of(cls, box: Box, settings: Points, size: int, only: bool) -> "TableSettings":
        rows = np.pad(settings, [(0, size - len(settings)), (0, 0)], mode="edge")
        zeros = (rows == 0) & np.array([variable.log for variable in box.variables])
        return cls(rows, np.sort(np.where(zeros, rows.max(axis=0), rows), axis=0), np.array(only))

    def at(self, box: Box, nodes: Points, xp: ModuleType = np) -> Points:
        """Nodes in the user's units, free of the rounding in the way to the cube and back."""
        same, columns = max(SAME_VALUE, 4 * float(xp.finfo(nodes.dtype).eps)), []
        rounded = box.from_unit(nodes, xp, clip=False).T
        for variable, column, values in zip(box.variables, rounded, self.ordered.T, strict=True):
            if variable.varies:
                places, own = variable.position(values, xp), variable.position(column, xp)
                nearest = xp.searchsorted((places[1:] + places[:-1]) / 2, own)
                near = self.only | (abs(places[nearest] - own) < same)
                near &= (column > 0) | (not variable.log)
                column = xp.where(near, values[nearest], column)
            columns.append(column)
        x = xp.stack(columns, axis=1)
        if len(nodes) != len(self.rows):
            return x
        return xp.where(abs(nodes - box.to_unit(self.rows, xp)).max() < same, self.rows, x)


class TracedFunction(Simulator):
    """A function that JAX can differentiate. It gives rates in multiples of `unit`."""

    trace: Trace = eqx.field(static=True)
    inputs: Inputs
    ceiling: float = eqx.field(static=True)  # a solver may stray past it, or below 0
    unit: Float[ArrayLike, ""]
    settings: TableSettings | None = None

    def at(self, nodes: Nodes, weights: AtNodes) -> Curve:
        box = self.inputs.controls
        x = self.settings.at(box, nodes, jnp) if self.settings else box.from_unit(nodes, jnp, False)
        # A node with no weight takes the place of one with, since the function may be NaN there.
        return FormulaCurve(jnp.where(weights[:, None] > 0, x, x[weights.argmax()]), self)

    def __call__(self, x: Float[Array, " controls"], theta: Theta) -> Scalar:
        """`x` is in the user's units."""
        inputs = self.inputs
        point = inputs.arguments(x, parameter_values(inputs.parameters, theta, jnp), jnp)
        values = derivative(self.trace, 0, *point).ravel()
        value = values[x[-1].astype(jnp.int32) if inputs.outcomes > 1 else 0]
        value = jnp.where(jnp.isfinite(value), value, jnp.nan)
        return (
            jnp.where(value < 0, 0, jnp.where(value > self.ceiling, self.ceiling, value))
            / self.unit
        )


class TracedConstraint(eqx.Module):
    trace: Trace = eqx.field(static=True)
    inputs: Inputs

    def __call__(self, theta: Theta) -> Bool[Array, ""]:
        controls, values = (
            self.inputs.controls,
            parameter_values(self.inputs.parameters, theta, jnp),
        )
        held = controls.place(jnp.zeros(len(controls), theta.dtype), jnp)
        return self.trace(theta[:0], self.inputs.arguments(held, values, jnp)[1]) > 0


def domain_of(inputs: Inputs, constraint: Constraint | None, dtype: str) -> Domain:
    steps = tuple(inputs.parameters.steps.tolist())
    if constraint is None:
        return Domain(steps)
    return Domain(steps, TracedConstraint(constraint.traces[dtype], as_arrays(inputs)))
