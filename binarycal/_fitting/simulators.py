"""A fit's simulator in the user's units: an emulator, or the user's own function."""

import abc
import functools
from contextlib import suppress
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.emulator import FittedSurface
from binarycal._inference.simulators import Emulated, Simulator
from binarycal._inference.sizes import padded_size
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function, probe_points
from binarycal._problem.on_cube import TableSettings, TracedFunction, as_arrays, parameter_values
from binarycal._runtime.compiling import compiled, in_blocks

Points = Float[np.ndarray, "points dim"]

BLOCK = 512  # points in one call of a program
EMULATOR_DRAWS = 48


@dataclass(frozen=True)
class FittedSimulator(abc.ABC):
    experiment: Experiment
    unit: float  # of rates, in the engine

    @abc.abstractmethod
    def on_cube(self, dtype: str = "float64") -> Simulator:
        """As the engine takes it."""

    @abc.abstractmethod
    def values(self, x: Points, theta: Points, z: Float[np.ndarray, "points 3"]) -> Points:
        """At each pair of rows, when it is in error by z of its SDs."""

    @abc.abstractmethod
    def draws(self, key: np.ndarray, points: Float[np.ndarray, "a b n inputs"]) -> np.ndarray:
        """[a, b, draws, n] values, with a draw for each way in which it may be in error."""

    @property
    def only_settings(self) -> bool:
        """Whether it may be asked only at the physical table's own settings."""
        return False

    def anywhere(self) -> "FittedSimulator":
        """One that may be asked between those settings too, if that is possible."""
        return self


@dataclass(frozen=True)
class Emulation(FittedSimulator):
    surface: FittedSurface

    def on_cube(self, dtype: str = "float64") -> Simulator:
        return Emulated(self.surface)

    def values(self, x: Points, theta: Points, z: Float[np.ndarray, "points 3"]) -> Points:
        unit = self.experiment.inputs.box.to_unit(np.hstack([x, theta]))
        return self.unit * quantiles(self.surface, unit, z)

    def draws(self, key: np.ndarray, points: Float[np.ndarray, "a b n inputs"]) -> np.ndarray:
        return compiled(_drawn)(key, self.surface, self.experiment.inputs.box.to_unit(points))


@dataclass(frozen=True)
class Direct(FittedSimulator):
    function: Function
    keeps_to_table: bool

    @property
    def only_settings(self) -> bool:
        return self.keeps_to_table

    def on_cube(self, dtype: str = "float64") -> Simulator:
        function = self.function
        if (trace := function.traces.get(dtype) or function.traces.get("float32")) is None:
            raise InputError("The function works only in float64. Call numpyro.enable_x64() first.")
        return TracedFunction(
            trace=trace,
            inputs=as_arrays(function.inputs),
            ceiling=function.ceiling,
            unit=np.asarray(self.unit, float),
            settings=table_settings(self.experiment, self.only_settings),
        )

    def values(self, x: Points, theta: Points, z: Float[np.ndarray, "points 3"]) -> Points:
        return self.function(x, theta)[:, None] + 0 * z

    def draws(self, key: np.ndarray, points: Float[np.ndarray, "a b n inputs"]) -> np.ndarray:
        pairs = np.hsplit(points.reshape(-1, points.shape[-1]), [len(self.experiment.controls)])
        return self.function(*pairs).reshape(*points.shape[:2], 1, -1)

    def anywhere(self) -> "Direct":
        if self.only_settings:
            with suppress(InputError):  # it need only be defined at the table's own settings
                self.function(*probe_points(self.experiment.inputs, self.experiment.constraint))
                return replace(self, keeps_to_table=False)
        return self

    def controls_at(self, nodes: Points) -> Points:
        """In the user's units."""
        return table_settings(self.experiment, self.only_settings).at(
            self.experiment.controls, nodes
        )

    def table(self, x: Points, theta: Points) -> Float[np.ndarray, "thetas settings"]:
        """At each θ of the cube, and each x in the user's units, in multiples of `unit`."""
        values = parameter_values(self.experiment.parameters, theta, np)
        pairs = np.tile(x, (len(theta), 1)), np.repeat(values, len(x), axis=0)
        return self.function(*pairs).reshape(len(theta), len(x)) / self.unit


def table_settings(experiment: Experiment, only: bool) -> TableSettings:
    settings = experiment.physical.inputs
    return TableSettings.of(experiment.controls, settings, padded_size(len(settings)), only)


def quantiles(surface: FittedSurface, points: Points, z: Float[np.ndarray, "points 3"]) -> Points:
    """The surface at points of the cube, with its latent value moved by z of its SDs."""
    return in_blocks(functools.partial(compiled(_moved), surface), BLOCK, points, z)


def _moved(surface: FittedSurface, points: Array, z: Array) -> Array:
    sd = jnp.sqrt(surface.latent_variance(points))
    return surface.likelihood.mean(surface.latent_mean(points)[:, None] + z * sd[:, None])


def _drawn(key: PRNGKeyArray, surface: FittedSurface, design: Array) -> Array:
    keys = jax.random.split(key, EMULATOR_DRAWS)

    def at(points: Array) -> Array:
        return jax.vmap(lambda key: surface.sample(key)(points))(keys)

    return jax.lax.map(lambda batch: jax.lax.map(at, batch), design)
