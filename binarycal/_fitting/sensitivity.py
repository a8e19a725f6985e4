"""Sobol indices of a fit's emulator, as a table."""

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.sobol import indices_from, sobol_design
from binarycal._runtime.compiling import compiled, key_from

POINTS = 2048


def sobol_table(fitted: Fitted, seed: int) -> pd.DataFrame:
    if fitted.settings.constraint:
        raise InputError(
            "Sobol indices need inputs that vary independently, and this fit has a constraint."
        )
    inputs, simulator = fitted.experiment.inputs, fitted.simulator
    box, varying = inputs.box, np.array([variable.varies for variable in inputs.box.variables])
    design = compiled(sobol_design)(key_from(seed), int(varying.sum()), POINTS)
    shares = np.zeros((*design.shape[:-1], len(box)))
    shares[..., varying] = design
    found = compiled(indices_from)(simulator.draws(key_from(seed, 1), box.place(shares)))
    if found.constant:
        raise InputError("The simulator is constant over the ranges, so it has no Sobol indices.")
    roles = np.repeat(["control", "parameter"], [len(inputs.controls), len(inputs.parameters)])
    columns = {"role": roles[varying]}
    for name, part in (("first", found.first), ("total", found.total)):
        columns |= {name: part.estimate, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return pd.DataFrame(columns, index=pd.Index(box.names, name="input")[varying])
