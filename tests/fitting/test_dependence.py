"""Trials that are not independent widen the interval, and the right cause is blamed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import codes, figures, fit, observed, shared, simulated, slope


def formula(x, theta):
    return jax.nn.sigmoid(-2 + 5 * theta[0] * x[0] + x[0])


def tanks(x, correlation, seed=0, trials=25):
    rng, share = np.random.default_rng(seed), slope(x, 0.6)
    share = rng.beta(share * (1 / correlation - 1), (1 - share) * (1 / correlation - 1))
    return pd.DataFrame({"x": x, "n": trials, "y": rng.binomial(trials, share)})


REPLICATED, SCATTERED = np.repeat(np.linspace(0, 1, 6), 10), np.linspace(0, 1, 60)


@pytest.mark.parametrize("x", [REPLICATED, SCATTERED])
@pytest.mark.parametrize("method", ["bayes", "likelihood"])
def test_beta_binomial_rows_widen_the_interval_by_their_dispersion(x, method):
    found = fit(tanks(x, 0.2), formula, method=method)
    plain = fit(
        pd.DataFrame({"x": x, "n": 25, "y": np.round(25 * slope(x, 0.6))}), formula, method=method
    )
    assert codes(found) == {"overdispersion"} and not plain.warnings
    assert found.to_dict()["data"]["physical"]["dispersion"] == pytest.approx(5.8, rel=0.35)
    assert figures(found)["sd"] / figures(plain)["sd"] == pytest.approx(5.8**0.5, rel=0.25)


@pytest.mark.parametrize("x", [REPLICATED, SCATTERED])
def test_the_paper_keeps_its_formula_and_warns(x):
    table = tanks(x, 0.2)
    rows = table.loc[table.index.repeat(25)]
    single = rows.assign(y=rows.groupby(level=0).cumcount() < rows.y, n=1)
    found, unaware = (fit(each, formula, method="paper") for each in (table, single))
    assert figures(found) == figures(unaware)
    assert "overdispersion" in codes(found) - codes(unaware)


@pytest.mark.parametrize("x", [REPLICATED, SCATTERED])
def test_a_smooth_misfit_is_not_called_overdispersion(x):
    found = fit(observed(lambda x: slope(x, 0.6) + 0.1 * np.cos(5 * x), 200, x), formula)
    assert codes(found) == {"simulator_misfit"}


def test_overdispersed_runs_are_blamed_and_not_the_emulator():
    runs, rng = simulated(slope), np.random.default_rng(0)
    share = slope(runs.x, runs.a)
    runs["y"] = rng.binomial(50, rng.beta(9 * share, 9 * (1 - share)))
    found = fit(observed(lambda x: slope(x, 0.6)), runs)
    assert codes(found) - {"emulator_limited"} == {"overdispersion", "scatter_of_runs"}
    assert found.to_dict()["data"]["simulated"]["dispersion"] == pytest.approx(5.9, rel=0.2)


def subjects(count):
    rng, x = np.random.default_rng(0), np.tile(np.linspace(0, 1, 8), count)
    who = np.repeat(np.arange(count), 8)
    share = 0.3 + 0.4 * x + rng.uniform(-0.25, 0.25, count)[who]
    return pd.DataFrame({"x": x, "n": 30, "y": rng.binomial(30, share), "who": who})


@pytest.mark.parametrize("count", [12, 40])
def test_clusters_give_students_interval_for_the_subjects_own_estimates(count):
    table, given = subjects(count), {"cluster": "who", "measure": "observed", "draws": 8192}
    found = fit(table, lambda x, t: jnp.clip(t[0] + t[1] * (x[0] - 0.5), 0, 1), "ab", **given)
    own = np.polyfit(np.linspace(-0.5, 0.5, 8), (table.y / 30).to_numpy().reshape(count, 8).T, 1)[
        ::-1
    ]
    half = stats.t.ppf(0.975, [count - 1, (count - 1) / 2]) * stats.sem(own, axis=1)
    ends = found.interval()
    assert ends.mean(axis=1).to_numpy() == pytest.approx(own.mean(axis=1), abs=0.004)
    assert (ends.upper - ends.lower).to_numpy() / 2 == pytest.approx(
        half, rel=0.25 if count == 12 else 0.12
    )
    assert not found.warnings


def test_the_misfit_p_value_is_uniform_for_a_right_simulator():
    tables = (observed(lambda x: slope(x, 0.6), 200, np.linspace(0, 1, 12), i) for i in range(80))
    p = [fit(table, formula).to_dict()["diagnostics"]["misfit_p_value"] for table in tables]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_stray_events_beside_a_steep_best_curve_are_no_misfit():
    """The nearest curve is a step, which forbids them, but a gentler one gives them often."""
    table = {"x": np.linspace(0, 1, 7), "n": [5] * 7, "y": [0, 1, 1, 0, 3, 5, 5]}
    found = fit(
        table,
        lambda x, t: jax.scipy.special.ndtr((x[0] - t[0]) / t[1]),
        parameters={"a": (0, 1), "b": (0.05, 1.25, "log")},
    )
    assert "simulator_misfit" not in codes(found)


def test_new_counts_scatter_as_the_tanks_do():
    widths = []
    for table in (tanks(REPLICATED, 0.2), observed(lambda x: slope(x, 0.6), 25, REPLICATED)):
        found = fit(table, formula).predict({"x": 0.5}, curve="reality", trials=25).iloc[0]
        widths.append(found.count_upper - found.count_lower)
    expected = stats.betabinom(25, 2, 2).interval(0.95), stats.binom(25, 0.5).interval(0.95)
    assert widths == pytest.approx(np.ptp(expected, axis=1), abs=2)


def test_real_tanks_get_about_the_interval_of_a_quasi_binomial_glm():
    table = pd.read_csv(shared("lamprey_tanks.csv")).query("month == 'August' and nominal_dose > 0")
    found = fit(
        table.assign(x=table.dose, y=table.response, n=table.total),
        lambda x, theta: jax.nn.sigmoid(theta[1] * jnp.log(x[0] / theta[0])),
        controls=["x"],
        parameters={"lc50": (1, 10, "log"), "slope": (1, 40, "log")},
    )
    lower, upper = found.interval().loc["lc50"]
    assert 0.8 < (upper - lower) / (4.35 - 3.65) < 1.4 and lower < 4 < upper


def test_a_row_that_the_measure_leans_on_is_named():
    rng, x = np.random.default_rng(0), np.append(np.tile(np.linspace(0, 0.5, 4), 300)[1:], 1)
    table = {"x": x, "n": 1, "y": rng.binomial(1, slope(x, 0.6)), "who": np.arange(1200) // 4}
    found = fit(pd.DataFrame(table), formula, cluster="who")
    (message,) = (each["message"] for each in found.warnings if each["code"] == "few_clusters")
    assert "x = 1," in message and "'observed'" in message


def test_too_few_clusters_are_warned_of():
    assert "few_clusters" in codes(fit(subjects(4), formula, cluster="who"))
