"""Awkward names in legends and in ArviZ, and predictions far from the data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from support import fit, line, observed, simulated

import binarycal as bc

GROUP, OUTCOMES = "treatment\x1b[31m group", ["antibodies to measles", "antibodies to mumps"]
LEVELS = "vaccinated as a child", "never \x1b[2Jvaccinated"


def chances(x, theta):
    return jax.nn.sigmoid(x[0] - theta[0] + x[1] - jnp.arange(2))


@pytest.fixture(scope="module")
def survey():
    rng, x = np.random.default_rng(0), np.array([np.tile(range(1, 9), 2), np.repeat([0, 1], 8)])
    table = {"age": x[0], GROUP: np.take(LEVELS, x[1]), "n": [50] * 16}
    for index, name in enumerate(OUTCOMES):
        table[name] = rng.binomial(50, 1 / (1 + np.exp(4 - x[0] - x[1] + index)))
    ranges = {"controls": ["age", GROUP], "parameters": {"half": (2, 6)}}
    return bc.calibrate(table, chances, outcome=OUTCOMES, trials="n", progress=False, **ranges)


@pytest.mark.parametrize("name", ["data", "discrepancy", "comparison"])
def test_a_legend_fits_and_holds_only_text(survey, name):
    pyplot.switch_backend("agg")
    figure = np.ravel(getattr(bc.plot, name)(survey))[0].figure
    figure.draw_without_rendering()
    pyplot.close(figure)
    box = figure.legends[0].get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    words = " ".join(text.get_text() for text in figure.findobj(Text))
    assert "\x1b" not in words
    assert r"\x1b[31m" in words and ("observed" in words) == (name != "discrepancy")


@pytest.mark.parametrize("age", [100, -20])
def test_a_prediction_far_beyond_the_data_is_warned_of(survey, age):
    with pytest.warns(bc.CalibrationWarning, match=rf"'age' = {age} .* 1 to 8") as caught:
        survey.predict({"age": [4, age], GROUP: LEVELS[0]})
    assert caught[0].filename == __file__


def test_a_prediction_near_the_data_is_not(survey):
    with warnings.catch_warnings(action="error", category=bc.CalibrationWarning):
        survey.predict({"age": [0, 10], GROUP: LEVELS})
        survey.predict({"age": [0, 10], GROUP: LEVELS, "half": 50})  # a function is exact


def test_parameters_with_the_names_of_arviz_dimensions():
    pytest.importorskip("arviz")
    names = ["draw", "chain"]
    found = fit(observed(lambda x: line(x, 0.4, 0.7)), simulated(line, names), names)
    posterior = found.to_arviz().posterior
    for name, estimate in found.estimate.items():
        assert float(posterior[f"{name}_"].mean()) == pytest.approx(estimate, rel=0.02)
