"""Sobol indices of a fit's emulator, as a table."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.sobol import SobolIndices, sobol_indices
from binarycal._latent.surface import Surface
from binarycal._runtime.compiling import compiled, key_from

EMULATOR_DRAWS = 48
POINTS = 2048


def sobol_table(fitted: Fitted, seed: int) -> pd.DataFrame:
    controls, parameters = fitted.experiment.controls, fitted.experiment.parameters
    found = _indices(key_from(seed), fitted.simulator, len(controls), len(parameters))
    if found.constant:
        raise InputError("The simulator is constant over the ranges, so it has no Sobol indices.")
    columns = {"role": np.repeat(["control", "parameter"], [len(controls), len(parameters)])}
    for name, part in (("first", found.first), ("total", found.total)):
        columns |= {name: part.estimate, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return pd.DataFrame(columns, index=pd.Index((controls + parameters).names, name="input"))


@compiled
def _indices(key: PRNGKeyArray, simulator: Simulator, controls: int, count: int) -> SobolIndices:
    draw_key, point_key = jax.random.split(key)
    if isinstance(simulator, Emulator) and isinstance(simulator.surface, Surface):
        keys = jax.random.split(draw_key, EMULATOR_DRAWS)
        surface = simulator.surface

        def function(points: Array) -> Array:
            return jax.vmap(lambda key: surface.sample(key)(points))(keys)
    else:

        def function(points: Array) -> Array:
            return jax.vmap(simulator)(points[:, :controls], points[:, controls:])

    return sobol_indices(function, controls + count, point_key, points=POINTS)
