"""The user's tables and functions, as the core wants them: on the unit cube, in padded shapes."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.emulator import Simulator, Theta
from binarycal._inference.nodes import sobol_points
from binarycal._latent.data import Data
from binarycal._tables.box import Box, Scale
from binarycal._tables.experiment import Experiment, Rows
from binarycal._tables.writing import printable
from binarycal._workflows.runtime import compiled


class Padded(NamedTuple):
    """The arrays of a `Data`, still on the host."""

    inputs: Float[np.ndarray, "rows dim"]
    outcomes: Float[np.ndarray, " rows"]
    trials: Float[np.ndarray, " rows"]

    def data(self) -> Data:
        return Data(*self)


def padded_size(rows: int) -> int:
    """Few sizes, so that tables share programs; none is near a round number."""
    size = 72
    while size < rows:
        if size >= 1152 and 1.5 * size >= rows:
            return size * 3 // 2
        size *= 2
    return size


def padded(rows: Rows, box: Box, unit: float, dispersion: float, at_least: int = 0) -> Padded:
    """Overdispersed rows count for less. Rates are in multiples of `unit`."""
    spare = padded_size(max(len(rows.trials), at_least)) - len(rows.trials)
    # Rounding gives the same bits, and so the same random choices, in any of the user's units.
    inputs = np.round(box.to_unit(rows.inputs) * 2.0**30) / 2.0**30
    return Padded(
        np.pad(inputs, [(0, spare), (0, 0)], mode="edge"),
        np.pad(rows.outcomes / dispersion, (0, spare)),
        np.pad(rows.trials * unit / dispersion, (0, spare)),
    )


def rate_unit(experiment: Experiment, family: str) -> float:
    """Counts are modelled as multiples of their mean rate, so an exposure's unit is immaterial."""
    rows = experiment.physical
    return 1.0 if family == "binomial" else max(rows.outcomes.sum(), 0.5) / rows.trials.sum()


class OnCube(eqx.Module):
    """A function of the user's units, as a function on the unit cube."""

    function: Simulator = eqx.field(static=True)
    controls: Scale
    parameters: Scale
    unit: Float[Any, ""]

    def __call__(self, x: Float[Array, " controls"], theta: Theta) -> Float[Array, ""]:
        x, theta = self.controls.from_unit(x, jnp), self.parameters.from_unit(theta, jnp)
        return jnp.asarray(self.function(x, theta)).reshape(()) / self.unit


def on_cube(function: Simulator, controls: Box, parameters: Box, unit: float = 1.0) -> OnCube:
    try:
        hash(function)
    except TypeError:  # it holds arrays, and a static field must be hashable
        function = functools.partial(function)
    return OnCube(function, controls.scale, parameters.scale, np.asarray(unit))


@compiled
def evaluate(function: Simulator, x: Array, theta: Array) -> Float[Array, " points"]:
    return jax.vmap(function)(x, theta)


def check_function(
    function: Simulator, controls: Box, parameters: Box, family: str, role: str = "simulator"
) -> np.ndarray:
    """The function's values across the box, if JAX can trace it and they are what they must be."""
    box = controls + parameters
    points = sobol_points(256, len(box))
    try:
        values = evaluate(
            on_cube(function, controls, parameters), *np.hsplit(points, [len(controls)])
        )
    except Exception as error:
        cause = printable(str(error).partition("\n")[0])
        takes, other = "one 1-D array, x,", ""
        if role == "simulator":
            takes = "two 1-D arrays, x and theta,"
            other = " For other code, give a table of its runs."
        raise InputError(
            f"The {role} function failed under JAX ({type(error).__name__}: {cause}). It must take "
            f"{takes} and give one number, with jax.numpy and no Python branch on a value.{other}"
        ) from error
    most = 1 + 1e-6 if family == "binomial" else np.finfo(float).max
    if (wrong := ~((values >= 0) & (values <= most))).any():
        point = box.from_unit(points[wrong.argmax()])
        where = ", ".join(
            f"{printable(n)} = {v:.4g}" for n, v in zip(box.names, point, strict=True)
        )
        kind = "a probability, from 0 to 1" if family == "binomial" else "a rate, 0 or more"
        raise InputError(
            f"The {role} function gives {values[wrong.argmax()]:.4g} at {where}. It must give "
            f"{kind}: clip it, or narrow the ranges."
        )
    return values
