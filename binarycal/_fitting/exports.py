"""Parts of a fit as JAX functions of the user's units, which run in the user's own precision."""

import functools
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import on_host
from binarycal._inference.emulator import Emulator
from binarycal._inference.points import sobol_points
from binarycal._inference.term import Term
from binarycal._latent.network import Network
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface
from binarycal._problem.function import Direct
from binarycal._problem.inputs import Inputs
from binarycal._runtime.compiling import compiled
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
    if experiment.simulated is None or not isinstance(surface, Surface | Network):
        raise InputError("This fit was made from a function, so it has no emulator.")
    if not jax.config.values["jax_enable_x64"]:
        points = sobol_points(256, experiment.inputs.box.width)
        _warn_of_rounding("emulator()", _values, (surface, points), MOST_ROUNDING)
    drawn = surface if key is None else jax.tree.map(jnp.asarray, surface).sample(key)
    return EmulatorFunction(drawn, experiment.inputs, float(fitted.unit))


class LogTerm:
    """The data's term in the log posterior."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._term = fitted, _outside_any_trace(lambda: _term_of(fitted))

    @functools.cached_property
    def _rounding_is_checked(self) -> bool:
        given = self._term, self._fitted.backend.snapped(self._fitted.spread_draws(64))
        _warn_of_rounding("log_term", _terms, given, MOST_TERM_ROUNDING)
        return True

    @precise()
    def __call__(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        simulator, term = self._fitted.simulator, jax.tree.map(jnp.asarray, self._term)
        inputs, constraint = self._fitted.experiment.inputs, self._fitted.experiment.constraint
        free = np.flatnonzero(np.array(inputs.theta_columns) >= len(inputs.controls))
        unit = inputs.parameters.to_unit(values := _whole_theta(inputs, theta)[free], jnp)
        inside = (jnp.abs(unit - 0.5) <= 0.5 + 1e-6).all() & (
            constraint.traced(values) if constraint else True
        )
        unit = jnp.where(inside, unit, term.best)
        if isinstance(simulator, Direct):
            mean = self._function_values(
                simulator, inputs.parameters.from_unit(unit, jnp, clip=False)
            )
        else:
            mean = term.loss.curve(unit)
        value = term.parts(unit, mean).value
        if (
            value.dtype == jnp.float32
            and isinstance(simulator, Emulator)
            and self._rounding_is_checked
        ):
            # Rounding in the emulator's variance grows with the value, and would trap a chain
            # that starts far out. So out there the term falls only logarithmically.
            beyond = jnp.log(jnp.maximum(value / FLAT_FROM, 1))
            value = jnp.maximum(value, FLAT_FROM) + FLAT_FROM * beyond
        return jnp.where(inside, value, -jnp.inf)

    def _function_values(self, exact: Direct, theta: Array) -> Float[Array, " nodes"]:
        targets, traces = self._term.loss.targets, exact.function.traces
        trace = traces.get(theta.dtype.name) or traces.get("float32")
        if trace is None:
            raise InputError("The function works only in float64. Call numpyro.enable_x64() first.")
        # A node with no weight takes the place of one with, since the function may be NaN there.
        used = np.where(
            targets.weights > 0, np.arange(len(targets.weights)), targets.weights.argmax()
        )
        x = jnp.asarray(exact.controls_at(np.asarray(targets.nodes))[used], theta.dtype)
        inputs = exact.function.inputs

        def at(x: Array, theta: Array) -> Array:
            values = trace(*inputs.arguments(x, theta, jnp)).ravel()
            return values[x[-1].astype(int) if inputs.outcomes > 1 else 0]

        return with_finite_slope(jax.vmap(at, (0, None)), x, theta) / exact.unit


def with_finite_slope(function: Callable[[Array, Array], Array], x: Array, theta: Array) -> Array:
    """`function(x, theta)`, with differences in θ wherever JAX has no derivative, or a NaN one."""

    @jax.custom_jvp
    def values(theta: Array) -> Array:
        return function(x, theta).astype(theta.dtype)

    @values.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        (theta,) = primals
        span = jnp.finfo(theta.dtype).eps ** (1 / 3) * jnp.where(theta == 0, 1.0, jnp.abs(theta))
        up, down = (
            jax.vmap(function, (None, 0), 1)(x, theta + s * jnp.diag(span)) for s in (1, -1)
        )
        slope = jnp.nan_to_num((up - down) / (2 * span))
        with suppress(TypeError):  # a custom_vjp has no forward mode
            exact = jax.jacfwd(function, 1)(x, theta)
            slope = jnp.where(jnp.isfinite(exact), exact, slope)
        return values(theta), slope.astype(theta.dtype) @ tangents[0]

    return values(theta)


def _term_of(fitted: Fitted) -> Term:
    with on_host():
        return fitted.weighed(fitted.best).term


def _values(surface: Surface, points: Array) -> Array:
    return surface(points)


def _terms(term: Term, theta: Array) -> Array:
    return jax.vmap(term)(theta)


def _warn_of_rounding(name: str, function: Callable[..., Array], given: tuple, most: float) -> None:
    single, double = (
        _outside_any_trace(functools.partial(compiled(function), *given, dtype=dtype))
        for dtype in ("float32", "float64")
    )
    if not (gap := np.abs(single - double).max()) <= most:
        warnings.warn(
            f"In float32, JAX's default, rounding moves {name} by up to {gap:.2g}. Call "
            "jax.config.update('jax_enable_x64', True) first. [low_precision]",
            CalibrationWarning,
            stacklevel=4,
        )


def _outside_any_trace(compute: Callable[[], Any]) -> Any:
    """The first use may be inside the user's trace, which another thread does not see."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(compute).result()
