import numpy as np
import pandas as pd
import pytest
from support import UNIT, codes, figures, fit

import binarycal as bc


def rate(x, a):
    return 4 * np.exp(2 * a * x)


def tables(dispersion=1.0, repeats=1, exposure=5.0):
    rng = np.random.default_rng(0)
    x = np.tile(np.linspace(0, 1, 60), repeats)
    mean = exposure * rate(x, 0.6)
    if dispersion > 1:
        mean = rng.gamma(mean / (dispersion - 1), dispersion - 1)
    runs = bc.design({"x": UNIT, "a": UNIT}, 500).assign(n=50.0)
    physical = pd.DataFrame({"x": x, "n": exposure, "y": rng.poisson(mean)})
    return physical, runs.assign(y=rng.poisson(50 * rate(runs.x, runs.a)))


@pytest.mark.parametrize("method", ["bayes", "likelihood", "paper"])
def test_the_sd_uses_the_poisson_variance(method):
    found = fit(*tables(), family="poisson", method=method)
    x = np.linspace(0, 1, 60)
    mean, gradient = rate(x, 0.6), 2 * x * rate(x, 0.6)
    expected = np.sqrt(mean @ gradient**2 / 5) / (gradient @ gradient)
    if method == "likelihood":
        expected = (5 * gradient @ (gradient / mean)) ** -0.5
    assert figures(found)["sd"] == pytest.approx(expected, rel=0.2)
    assert figures(found)["estimate"] == pytest.approx(0.6, abs=3 * expected)
    assert "overdispersion" not in codes(found)


def test_the_unit_of_exposure_changes_only_the_rates():
    physical, runs = tables()
    first = fit(physical, runs, family="poisson")
    second = fit(physical.assign(n=5e6), runs.assign(n=5e7), family="poisson")
    assert second.interval().to_numpy() == pytest.approx(first.interval().to_numpy(), rel=1e-5)
    predicted = second.predict({"x": [0.5]}).iloc[0]
    assert 1e6 * predicted.to_numpy() == pytest.approx(rate(0.5, 0.6), rel=0.15)


@pytest.mark.parametrize("repeats", [1, 5])
def test_overdispersion_widens_the_interval(repeats):
    plain, wide = (fit(*tables(d, repeats), family="poisson") for d in (1, 6))
    assert "overdispersion" in codes(wide) - codes(plain)
    rows = tables(6, repeats)[0]
    realised = np.mean((rows.y - 5 * rate(rows.x, 0.6)) ** 2 / (5 * rate(rows.x, 0.6)))
    assert wide.to_dict()["data"]["physical"]["dispersion"] == pytest.approx(realised, rel=0.2)
    assert figures(wide)["sd"] > 1.7 * figures(plain)["sd"]


@pytest.mark.parametrize("count", [-1, 2.5])
def test_impossible_counts_are_refused(count):
    physical, runs = tables()
    with pytest.raises(bc.InputError, match="column 'y'"):
        fit(physical.assign(y=count), runs, family="poisson")


def test_an_exposure_that_one_table_lacks_is_warned_about():
    physical, runs = tables()
    assert "assumed_exposure" not in codes(fit(physical, runs, family="poisson"))
    assert "assumed_exposure" in codes(fit(physical, runs.drop(columns="n"), family="poisson"))
