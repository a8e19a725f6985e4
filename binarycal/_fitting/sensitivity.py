"""Sobol indices of a fit's emulator, as a table."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import HOST
from binarycal._inference.sobol import indices_from, sobol_design
from binarycal._latent.surface import Surface
from binarycal._problem.function import Direct
from binarycal._runtime.compiling import key_from

EMULATOR_DRAWS = 48
POINTS = 2048


def sobol_table(fitted: Fitted, seed: int) -> pd.DataFrame:
    controls, parameters = fitted.experiment.controls, fitted.experiment.parameters
    box, simulator = controls + parameters, fitted.simulator
    design = HOST.call(sobol_design, key_from(seed), len(box), POINTS)
    if isinstance(simulator, Direct):
        points = np.hsplit(box.from_unit(design.reshape(-1, len(box))), [len(controls)])
        values = simulator.function(*points).reshape(*design.shape[:2], 1, -1)
    else:
        values = HOST.call(_drawn_values, key_from(seed, 1), simulator.surface, design)
    found = HOST.call(indices_from, values)
    if found.constant:
        raise InputError("The simulator is constant over the ranges, so it has no Sobol indices.")
    columns = {"role": np.repeat(["control", "parameter"], [len(controls), len(parameters)])}
    for name, part in (("first", found.first), ("total", found.total)):
        columns |= {name: part.estimate, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return pd.DataFrame(columns, index=pd.Index(box.names, name="input"))


def _drawn_values(key: PRNGKeyArray, surface: Surface, design: Array) -> Array:
    keys = jax.random.split(key, EMULATOR_DRAWS)

    def at(points: Array) -> Array:
        return jax.vmap(lambda key: surface.sample(key)(points))(keys)

    return jax.lax.map(lambda batch: jax.lax.map(at, batch), design)
