"""Grades and cohorts. The real tables' intervals are those of the exact likelihood, by NUTS."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from support import codes, shared

import binarycal as bc
from binarycal._fitting.resampling import RESAMPLERS
from binarycal._problem.experiment import read_experiment
from binarycal._problem.options import Options

MINERS = {
    "outcome": ["normal", "mild", "severe"],
    "family": "multinomial",
    "controls": ["years"],
    "parameters": {"slope": (0.5, 6), "onset": (25, 70), "delay": (1, 3)},
}
GRADES = pd.DataFrame({"years": [10, 30], "normal": [8, 3], "mild": [1, 4], "severe": [1, 3]})
DAYS = np.arange(1.0, 9)
COHORT = {"outcome": "y", "trials": "n", "controls": ["day"], "parameters": {"rate": (0.02, 1)}}
COHORT |= {"cumulative": "day"}


def grades(x, theta):
    ill, severe = (1 / (1 + (theta[1] * delay / x[0]) ** theta[0]) for delay in (1, theta[2]))
    return jnp.array([1 - ill, ill - severe, severe])


def dead(x, theta):
    return -jnp.expm1(-theta[0] * x[0])


def cohort(count, nature=lambda day: -np.expm1(-0.2 * day)):
    """With no noise but rounding, so that nothing can be taken for scatter."""
    return pd.DataFrame({"day": DAYS, "n": count, "y": np.round(count * nature(DAYS))})


def assert_like(fit, exact, share):
    exact = np.array(exact)
    assert (abs(fit.interval() - exact) <= share * np.diff(exact)).all(axis=None), fit


@pytest.mark.parametrize(("method", "share"), [("likelihood", 0.1), ("bayes", 0.15)])
def test_real_grades(method, share):
    fit = bc.calibrate(shared("coal_miners.csv"), grades, method=method, **MINERS)
    assert_like(fit, [(1.80, 3.27), (37.3, 50.4), (1.28, 1.76)], share)
    assert not fit.warnings and "371 trials at 8 settings" in str(fit)


def test_a_long_table_of_single_grades_fits_a_right_simulator():
    rng, truth = np.random.default_rng(0), np.array([2.5, 42, 1.5])
    years = rng.uniform(5, 50, 400)
    counts = rng.multinomial(1, np.asarray(grades([years], truth)).T)
    fit = bc.calibrate(
        pd.DataFrame(counts, columns=MINERS["outcome"]).assign(years=years), grades, **MINERS
    )
    assert (abs(fit.draws.mean() - truth) < 3 * fit.draws.std()).all() and not fit.warnings


def test_real_shrimp():
    def alive(x, theta):
        (conc, day), (kd, z, kk, hb) = x, theta
        damage = -conc * jnp.expm1(-kd * day * (jnp.arange(64) + 0.5) / 64)
        return jnp.exp(-day * (hb + kk * jnp.maximum(damage - z, 0).mean()))

    table = pd.read_csv(shared("gammarus_survival.csv"))
    ranges = {"kd": (0.3, 10), "z": (5, 30), "kk": (0.01, 1), "hb": (0.003, 0.2)}
    fit = bc.calibrate(
        table.assign(n=table.groupby("replicate").Nsurv.transform("first")),
        alive,
        outcome="Nsurv",
        trials="n",
        controls=["conc", "time"],
        parameters={name: (*ends, "log") for name, ends in ranges.items()},
        cumulative="time",
        method="likelihood",
    )
    assert_like(fit, [(1.60, 3.61), (15.6, 18.8), (0.079, 0.187), (0.013, 0.051)], 0.1)


@functools.cache
def followed(method):
    return bc.calibrate(cohort(60), dead, method=method, **COHORT)


def test_the_term_of_a_cohort_is_the_multinomial_likelihood():
    new, rates = np.diff([0, *cohort(60).y, 60]), np.array([0.1, 0.2, 0.4])
    exact = [stats.multinomial.logpmf(new, 60, -np.diff([1, *np.exp(-r * DAYS), 0])) for r in rates]
    ours = [followed("likelihood").log_term(rate) for rate in rates]
    assert np.diff(ours) == pytest.approx(np.diff(exact), rel=2e-3)
    sds = [followed(method).draws.rate.std() for method in ("bayes", "likelihood")]
    assert 0.9 < sds[0] / sds[1] < 1.2


def test_a_wrong_simulator_aims_at_the_shares_that_the_user_sees():
    def nature(day):
        return -np.expm1(-((day / 5) ** 3))

    fit = bc.calibrate(cohort(10**6, nature), dead, measure="observed", **COHORT)
    gaps = minimize_scalar(lambda r: np.sum((nature(DAYS) + np.expm1(-r * DAYS)) ** 2), (0.1, 0.3))
    assert fit.estimate["rate"] == pytest.approx(gaps.x, rel=0.005) and codes(fit)


def test_a_saved_cohort_is_still_one(tmp_path):
    followed("bayes").save(tmp_path / "fit.bcal")
    loaded = bc.load(tmp_path / "fit.bcal", simulator=dead)
    assert loaded.log_term(0.3) == pytest.approx(followed("bayes").log_term(0.3))


@pytest.mark.parametrize(("table", "names"), [(GRADES, MINERS), (cohort(60), COHORT)])
def test_a_check_simulates_the_same_dependence(table, names):
    found, rng = read_experiment(table, None, Options(**names)), np.random.default_rng(0)
    rows, n = found.physical, found.physical.trials[0]
    p, resample = rows.outcomes / n, RESAMPLERS["binomial"](rows, linked=found.linked)
    draws = np.array([resample(rng, p).outcomes[:3] for _ in range(3000)])
    both = np.minimum.outer(p, p) if "cumulative" in names else np.diag(p)
    assert np.cov(draws.T) / n == pytest.approx((both - np.outer(p, p))[:3, :3], abs=0.02)


@pytest.mark.parametrize(
    ("table", "simulator", "names", "cause"),
    [
        (GRADES.assign(n=[10, 11]), grades, MINERS | {"trials": "n"}, "row 1.* 10, and not 11"),
        (GRADES, lambda x, t: jnp.array([0.5, 0.4, 0.2]), MINERS, "add up to 1.1, and not 1"),
        (GRADES, grades, MINERS | {"outcome": "mild"}, "column of counts for each"),
        (
            GRADES,
            GRADES.assign(slope=[1, 2], onset=[30, 40], delay=[1, 2]),
            MINERS | {"deterministic": True},
            "not 1",
        ),
        (cohort(60).replace({"y": {cohort(60).y[4]: 1}}), dead, COHORT, r"falls .* row 3 .* row 4"),
        (cohort(60).assign(n=60 + DAYS), dead, COHORT, "trials change from 61 in row 0"),
        (cohort(60), lambda x, t: 1 - dead(x, t), COHORT, "function falls .* only rises"),
        (cohort(60), dead, COHORT | {"cumulative": "week"}, "'week' is no such control"),
        (cohort(60), dead, COHORT | {"method": "paper"}, "nor cumulative"),
    ],
)
def test_what_cannot_be_linked_is_refused(table, simulator, names, cause):
    with pytest.raises(bc.InputError, match=cause):
        bc.calibrate(table, simulator, **names)
