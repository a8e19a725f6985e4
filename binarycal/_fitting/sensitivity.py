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
    if fitted.settings.constraint:
        raise InputError(
            "Sobol indices need inputs that vary independently, and this fit has a constraint."
        )
    inputs, simulator = fitted.experiment.inputs, fitted.simulator
    box, varying = inputs.box, np.array([variable.varies for variable in inputs.box.variables])
    design = HOST.call(sobol_design, key_from(seed), int(varying.sum()), POINTS)
    shares = np.zeros((*design.shape[:-1], len(box)))
    shares[..., varying] = design
    points = box.place(shares)
    if isinstance(simulator, Direct):
        pairs = np.hsplit(points.reshape(-1, len(box)), [len(inputs.controls)])
        values = simulator.function(*pairs).reshape(*design.shape[:2], 1, -1)
    else:
        values = HOST.call(_drawn_values, key_from(seed, 1), simulator.surface, box.to_unit(points))
    found = HOST.call(indices_from, values)
    if found.constant:
        raise InputError("The simulator is constant over the ranges, so it has no Sobol indices.")
    roles = np.repeat(["control", "parameter"], [len(inputs.controls), len(inputs.parameters)])
    columns = {"role": roles[varying]}
    for name, part in (("first", found.first), ("total", found.total)):
        columns |= {name: part.estimate, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return pd.DataFrame(columns, index=pd.Index(box.names, name="input")[varying])


def _drawn_values(key: PRNGKeyArray, surface: Surface, design: Array) -> Array:
    keys = jax.random.split(key, EMULATOR_DRAWS)

    def at(points: Array) -> Array:
        return jax.vmap(lambda key: surface.sample(key)(points))(keys)

    return jax.lax.map(lambda batch: jax.lax.map(at, batch), design)
