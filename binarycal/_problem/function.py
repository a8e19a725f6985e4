"""The user's function p(x, theta): checked, and carried to the unit cube."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.emulator import Simulator, Theta
from binarycal._inference.nodes import sobol_points
from binarycal._problem.box import Box, Scale
from binarycal._runtime.compiling import compiled
from binarycal._text import printable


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
