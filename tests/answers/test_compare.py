import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import fit, observed, simulated, slope

import binarycal as bc

matplotlib.use("agg")


def bent(x, a):
    return expit(-2 + 5 * a * x**2 + x)


@pytest.fixture(scope="module")
def table():
    return observed(lambda x: slope(x, 0.6), 200)


@pytest.fixture(scope="module")
def fits(table):
    runs = {"bent": (bent, 0), "right": (slope, 0), "again": (slope, 1)}
    return {n: fit(table, simulated(p, trials=500, seed=seed)) for n, (p, seed) in runs.items()}


def test_a_wrong_simulator_is_ruled_out_and_an_equal_one_is_not(fits, table):
    found = bc.compare(fits)
    assert [*found] == ["l2_distance", "excess", "excess_sd", "ruled_out"]
    assert found.index[-1] == "bent" and [*found.ruled_out] == [False, False, True]
    assert found.l2_distance.is_monotonic_increasing
    turned = bc.compare(dict(reversed(fits.items())))
    pd.testing.assert_frame_equal(turned, found, rtol=1e-9, atol=0)
    # The same difference from the formulas, by the trapezoid rule, over many simulated tables.
    x, grid = table.x.to_numpy(), np.linspace(0, 1, 401)[:, None]
    weights = np.r_[0.5, np.ones(len(x) - 2), 0.5] / (len(x) - 1)
    shares = np.random.default_rng(0).binomial(200, slope(x, 0.6), (2000, len(x))) / 200
    shares[0] = table.y / 200
    wrong, right = (
        (p(x, grid) ** 2 @ weights - 2 * shares * weights @ p(x, grid).T).min(axis=1)
        for p in (bent, slope)
    )
    excess, sd = found.loc["bent", ["excess", "excess_sd"]]
    assert sd == pytest.approx(np.std(wrong - right), rel=0.25)
    assert excess == pytest.approx((wrong - right)[0], abs=sd)


def test_fits_that_cannot_be_compared_are_refused(fits, table):
    runs, right = simulated(slope, trials=500), fits["right"]
    for other, words in (
        (fit(table.assign(y=table.y + (table.x == 0)), runs), "different observations"),
        (fit(table, runs, controls={"x": (0, 0.9)}), "range, scale or levels of 'x'"),
        (fit(table, runs, measure="observed"), "differ in their measure"),
        ("fit.bcal", "result of calibrate or load"),
    ):
        with pytest.raises(bc.InputError, match=words):
            bc.compare({"one": right, "other": other})
    with pytest.raises(bc.InputError, match="two or more"):
        bc.compare({"one": right})


def test_the_plot_has_each_rivals_own_curve(fits):
    ax = bc.plot.comparison(fits)
    for name, found in fits.items():
        (line,) = (line for line in ax.lines if name in line.get_label())
        expected = found.predict({"x": line.get_xdata()}).simulator
        np.testing.assert_allclose(line.get_ydata(), expected)
