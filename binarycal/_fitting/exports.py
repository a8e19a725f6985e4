"""Parts of a fit as JAX functions of the user's units, which run in the user's own precision."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.emulator import Thetas
from binarycal._inference.points import sobol_points
from binarycal._inference.simulators import Simulator
from binarycal._inference.term import Term
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface
from binarycal._problem.inputs import Inputs
from binarycal._runtime.compiling import cast, compiled
from binarycal._runtime.threads import elsewhere
from binarycal._text import listed

FLAT_FROM = -25  # seven SDs
# How far single precision may move a probability, or the log term at a draw, without a warning.
MOST_ROUNDING, MOST_TERM_ROUNDING = 2e-3, 0.5


class EmulatorFunction(eqx.Module):
    """The emulator as p(x, theta). With several outcomes it gives one value for each."""

    surface: Any
    inputs: Inputs = eqx.field(static=True)
    unit: float

    @precise()
    def __call__(self, x: ArrayLike, theta: ArrayLike) -> Float[Array, "*outcomes"]:
        named = jnp.concatenate([jnp.atleast_1d(jnp.asarray(x)), _whole_theta(self.inputs, theta)])
        if len(named) != len(self.inputs.named):
            raise InputError(
                f"x and theta must hold {listed(self.inputs.named.names)} between them."
            )
        points = self.inputs.box.to_unit(self.inputs.points(named, jnp), jnp)
        values = self.unit * jax.tree.map(jnp.asarray, self.surface)(points)
        return values if self.inputs.outcomes > 1 else values[0]


def _whole_theta(inputs: Inputs, theta: ArrayLike) -> Float[Array, " theta"]:
    """Parameters that are held fixed may be given in their places, or all left out."""
    needed = f"theta must hold {listed(inputs.among(inputs.theta_columns).names)}"
    if isinstance(theta, Mapping):
        raise InputError(f"{needed}. Give an array in that order, and not a dictionary.")
    theta = jnp.atleast_1d(jnp.asarray(theta, float))
    if len(theta) == len(inputs.theta_columns):
        return theta
    if len(theta) != len(inputs.parameters):
        raise InputError(f"{needed}.")
    return inputs.arguments(inputs.controls.place(np.zeros(len(inputs.controls))), theta, jnp)[1]


def emulator_function(fitted: Fitted, key: PRNGKeyArray | None) -> EmulatorFunction:
    experiment, surface = fitted.experiment, fitted.emulator
    if experiment.simulated is None or surface is None:
        raise InputError("This fit was made from a function, so it has no emulator.")
    if not jax.config.values["jax_enable_x64"]:
        points = sobol_points(256, experiment.inputs.box.width)
        _warn_of_rounding("emulator()", _values, (surface, points), MOST_ROUNDING)
    drawn = surface if key is None else jax.tree.map(jnp.asarray, surface).sample(key)
    return EmulatorFunction(drawn, experiment.inputs, float(fitted.unit))


class LogTerm:
    """The data's term in the log posterior."""

    def __init__(self, fitted: Fitted) -> None:
        # The first use may be inside the user's own trace.
        self._fitted = fitted
        self._term, self._simulator = elsewhere(lambda: (fitted.term, fitted.simulator))

    @functools.cached_property
    def _rounding_is_checked(self) -> bool:
        draws = self._fitted.experiment.parameters.snapped(self._fitted.spread_draws(64))
        given = self._term, self._simulator.on_cube(), draws
        _warn_of_rounding("log_term", log_terms, given, MOST_TERM_ROUNDING)
        return True

    @precise()
    def __call__(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        inputs = self._fitted.experiment.inputs
        free = np.flatnonzero(np.array(inputs.theta_columns) >= len(inputs.controls))
        unit = inputs.parameters.to_unit(_whole_theta(inputs, theta)[free], jnp)
        dtype = unit.dtype.name
        parts = self._term, self._simulator.on_cube(dtype), self._fitted.domain(dtype)
        term, simulator, domain = jax.tree.map(jnp.asarray, cast(parts, dtype))
        inside = (jnp.abs(unit - 0.5) <= 0.5 + 1e-6).all() & domain.allows(unit)
        value = log_terms(term, simulator, jnp.where(inside, unit, term.best.theta)[None])[0]
        if dtype == "float32" and not term.best.is_exact and self._rounding_is_checked:
            # Rounding in the emulator's variance grows with the value, and would trap a chain
            # that starts far out. So out there the term falls only logarithmically.
            beyond = jnp.log(jnp.maximum(value / FLAT_FROM, 1))
            value = jnp.maximum(value, FLAT_FROM) + FLAT_FROM * beyond
        return jnp.where(inside, value, -jnp.inf)


def _values(surface: Surface, points: Array) -> Array:
    return surface(points)


def log_terms(term: Term, simulator: Simulator, theta: Thetas) -> Float[Array, " points"]:
    curve = simulator.at(term.loss.nodes, term.loss.weights)
    return jax.vmap(lambda each: term.parts(curve, each).value)(theta)


def _warn_of_rounding(name: str, function: Callable[..., Array], given: tuple, most: float) -> None:
    single, double = (
        elsewhere(functools.partial(compiled(function), *given, dtype=dtype))
        for dtype in ("float32", "float64")
    )
    if not (gap := np.abs(single - double).max()) <= most:
        warnings.warn(
            f"In float32, JAX's default, rounding moves {name} by up to {gap:.2g}. Call "
            "jax.config.update('jax_enable_x64', True) first. [low_precision]",
            CalibrationWarning,
            stacklevel=4,
        )
