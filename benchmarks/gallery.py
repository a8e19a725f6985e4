"""Every plot, on awkward fits to simulated data, as pictures to look at in out/gallery.

python benchmarks/gallery.py [NAME ...]
"""

import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import OUT

import binarycal as bc

PLOTS = {
    name: getattr(bc.plot, name)
    for name in ("data", "comparison", "discrepancy", "emulator", "profile", "posterior")
} | {
    "sensitivity": bc.plot.sensitivity,
    "reality": lambda fit: bc.plot.comparison(fit, curve="reality"),
}


def observed(function, theta, **values):
    """Forty trials at every combination of the controls' values."""
    table = pd.DataFrame(itertools.product(*values.values()), columns=[*values])
    chances = np.atleast_2d(function(table.to_numpy(float).T, theta))
    counts = np.random.default_rng(0).binomial(40, chances)
    return table.assign(n=40, **dict(zip(("y", "z"), counts, strict=False)))


def whole_numbers():
    def infected(x, theta):
        return 1 - (1 - theta[1]) ** (theta[0] * x[0] ** 2 / (x[0] + theta[0]))

    ranges = {"contacts": (1, 8, "integer"), "risk": (0.01, 0.5, "log")}
    table = observed(infected, (3, 0.1), day=range(1, 8))
    return table, infected, {"controls": {"day": (1, 7, "integer")}, "parameters": ranges}


def levels_and_a_zero_dose():
    def dead(x, theta):
        return 0.05 + 0.95 * x[0] / (x[0] + theta[0] * theta[1] ** x[1])

    table = observed(dead, (3, 2), dose=[0, 1, 3, 10, 30], strain=range(4))
    table["strain"] = np.take(["wild", "$a$", "<b>", "résistant"], table.strain)
    controls = {"dose": (1, 30, "log"), "strain": bc.Levels(*table.strain.unique())}
    ranges = {"ld50": (0.3, 30, "log"), "ratio": (0.5, 5, "log")}
    return table, dead, {"controls": controls, "parameters": ranges}


def three_controls_from_runs():
    def failed(x, theta):
        return jax.nn.sigmoid(theta[0] * (x[0] - 0.5) + (x[1] - 20) / 8 + x[2] - theta[1])

    controls = {"load": (0, 1), "heat": (10, 40), "wet": (0, 1)}
    table = observed(failed, (5, 1), load=np.linspace(0, 1, 5), heat=[10, 15, 40], wet=[0, 1])
    runs = bc.design(controls | (ranges := {"slope": (2, 9), "offset": (0, 2)}), 400)
    inputs = runs.to_numpy().T
    runs = runs.assign(n=50, y=np.random.default_rng(1).binomial(50, failed(inputs, inputs[3:])))
    return table, runs, {"controls": controls, "parameters": ranges}


def two_outcomes_and_an_idle_parameter():
    def immune(x, theta):
        return -jnp.expm1(-jnp.stack([theta[0] * x[0], theta[0] * x[0] / 3]))

    table = observed(immune, (0.1, 0), age=np.geomspace(1, 60, 10))
    ranges = {"rate": (0.01, 1, "log"), "idle": (0, 1)}
    names = {"outcome": ["y", "z"], "controls": {"age": (1, 60, "log")}, "parameters": ranges}
    return table, immune, names


CASES = (
    whole_numbers,
    levels_and_a_zero_dose,
    three_controls_from_runs,
    two_outcomes_and_an_idle_parameter,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", bc.CalibrationWarning)
    (folder := OUT / "gallery").mkdir(parents=True, exist_ok=True)
    for case in (each for each in CASES if each.__name__ in (sys.argv[1:] or [each.__name__])):
        table, simulator, names = case()
        fit = bc.calibrate(table, simulator, **{"outcome": "y", "trials": "n"} | names)
        for name, plot in PLOTS.items():
            try:
                np.ravel(plot(fit))[0].figure.savefig(folder / f"{case.__name__}-{name}.png")
            except bc.InputError as error:
                print(case.__name__, name, error, sep=": ")
            plt.close("all")
