"""The band for reality holds nature where the simulator's does not, and costs little if it does."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from support import codes, fit, fit_of, observed, slope

import binarycal as bc
from binarycal._cli.main import main

GRID = pd.DataFrame({"x": np.linspace(0, 1, 41)})


def line(x, theta):
    return jax.nn.sigmoid(theta[0] + theta[1] * x[0])


def fitted(nature, seed=0):
    table = observed(nature, 200, np.linspace(0, 0.7, 12), seed)
    return fit(table, line, controls={"x": (0, 1)}, parameters={"a": (-10, 0), "b": (2, 20)})


@functools.cache
def from_runs():
    return fit_of(slope, 0.6)


def bands(nature):
    """By band: how often it holds nature at each point, and its mean width."""
    fits = [fitted(nature, seed) for seed in range(20)]
    every = pd.concat(f.predict(GRID).join(f.predict(GRID, curve="reality")) for f in fits)
    found = {}
    for name in ("reality", "simulator", "physical"):
        lower, upper, truth = every[f"{name}_lower"], every[f"{name}_upper"], nature(every.x)
        found |= {name: truth.between(lower, upper), f"{name}_width": upper - lower}
    (_, among), (_, beyond) = pd.DataFrame(found).groupby(every.x > 0.7).mean().iterrows()
    return among, beyond


def test_a_ceiling_that_the_simulator_lacks():
    among, beyond = bands(lambda x: 0.85 * expit(10 * (x - 0.4)))
    assert among.reality > 0.9 and among.simulator < 0.7
    assert beyond.reality > 0.6 and beyond.simulator < 0.1
    assert beyond.reality_width < 0.5 * beyond.physical_width


def test_a_right_simulator_lends_its_strength():
    among, beyond = bands(lambda x: expit(10 * (x - 0.4)))
    assert among.reality > 0.9 and among.reality_width < 0.75 * among.physical_width
    assert beyond.reality > 0.9 and beyond.reality_width < 0.2 * beyond.physical_width


@pytest.mark.parametrize("curve", ["simulator", "reality"])
def test_curves_are_the_draws_behind_the_band_and_the_same_in_every_call(curve):
    curves, band = from_runs().curves(GRID, curve=curve), from_runs().predict(GRID, curve=curve)
    ends = np.quantile(curves, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(ends, band[[f"{curve}_lower", f"{curve}_upper"]])
    many = from_runs().curves({"x": np.linspace(0, 1, 321)}, curve=curve)
    np.testing.assert_allclose(many[:, ::8], curves, atol=1e-6)
    assert np.corrcoef(curves[:, 20], curves[:, 21])[0, 1] > 0.9


def test_a_crossing_agrees_with_the_band():
    found = fitted(lambda x: 0.85 * expit(10 * (x - 0.4)))
    estimate, _, lower, upper = found.crossing("x", 0.6, curve="reality").iloc[0]
    band = found.predict({"x": [estimate, lower, upper]}, curve="reality")
    ends = band.reality[0], band.reality_upper[1], band.reality_lower[2]
    assert ends == pytest.approx([0.6] * 3, abs=0.002)


@pytest.mark.parametrize(("level", "beyond"), [(0.5, False), (0.98, True)])
def test_a_crossing_beyond_the_data_says_so(level, beyond):
    said = fitted(lambda x: expit(10 * (x - 0.4))).crossing("x", level).attrs["warnings"]
    assert ["extrapolates" in each["message"] for each in said] == [True] * beyond


def test_a_count_is_binomial_around_the_draws():
    points = pd.DataFrame({"x": [0.2, 0.6], "new": [30, 5000]}, index=["a", "b"])
    found = from_runs().predict(points, curve="reality", trials="new")
    assert [*found.columns[:2], *found.index] == ["x", "reality", "a", "b"]
    for (_, row), n, p in zip(
        found.iterrows(), points.new, from_runs().curves(points, curve="reality").T, strict=True
    ):
        ends = np.array([[row.count_lower], [row.count_upper]])
        below, up_to = (stats.binom.cdf(ends - step, n, p).mean(axis=1) for step in (1, 0))
        assert (below - 0.012 < [0.025, 0.975]).all() and (up_to + 0.012 > [0.025, 0.975]).all()
        assert row["count"] == pytest.approx(n * row.reality)


def test_a_saved_fit_and_the_command_give_the_same(tmp_path, capsys):
    from_runs().save(path := tmp_path / "fit.bcal")
    now = from_runs().predict(GRID, curve="reality")
    pd.testing.assert_frame_equal(bc.load(path).predict(GRID, curve="reality"), now)
    assert main(["show", str(path), "--crossing", "x=0.5", "--curve", "reality"]) == 0
    assert "x at probability 0.5, in reality" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (GRID, {"curve": "nature"}, "'simulator', 'reality'"),
        (GRID, {"trials": 2.5}, "whole number"),
        (GRID, {"trials": "tries"}, "no column 'tries'"),
        (GRID.assign(a=0.5), {"curve": "reality"}, "parameters' columns"),
    ],
)
def test_what_cannot_be_predicted_is_refused(points, options, cause):
    with pytest.raises(bc.InputError, match=cause):
        from_runs().predict(points, **options)


@pytest.mark.parametrize("reach", [2_000, 20_000])
def test_a_thin_ridge_is_one_mode_and_its_combination_is_named(reach):
    year = np.arange(2000.0, 2021)
    table = observed(lambda x: expit(0.1 * (x - 2010)), 100, year)
    found = fit(table, line, controls=["x"], parameters={"a": (-reach, reach), "b": (-1, 1)})
    design, p = np.column_stack([year**0, year - 2010]), expit(0.1 * (year - 2010))
    sd = np.linalg.inv(design.T * 100 * p * (1 - p) @ design)[1, 1] ** 0.5
    assert found.draws.b.std() == pytest.approx(sd, rel=0.15) and len(found.to_dict()["modes"]) == 1
    assert abs(found.estimate["b"] - 0.1) < 3 * sd and not codes(found)


def test_a_combination_is_named_as_a_formula():
    table = observed(lambda x: 0.5 + 0 * x, 400, [2.0, 2.001])
    found = fit(table, line, controls=["x"], parameters={"a": (-4, 4), "b": (-1, 1)})
    (message,) = (w["message"] for w in found.warnings if w["code"].startswith("combination"))
    formula = message.split("The best known is ")[1].split(", from")[0]
    assert formula == "a + 2 * b"
    assert found.derive(formula).sd.item() == pytest.approx((800 / 4) ** -0.5, rel=0.2)


@pytest.mark.parametrize("size", [1e200, 1e-200, 1e308])
def test_extreme_values_keep_their_sd(size):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        scaled = from_runs().derive(f"{size} * a")
    assert scaled.to_numpy() / size == pytest.approx(from_runs().derive("a").to_numpy())
