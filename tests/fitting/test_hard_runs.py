"""The ranges and designs that people bring: the emulator is right, or a warning says why not."""

import jax
import numpy as np
import pandas as pd
import pytest
from core_support import laplace, rbf
from scipy.special import expit, logit, ndtr
from support import UNIT, codes, figures, fit, fit_of, line, observed, simulated, slope

import binarycal as bc
from binarycal.core.checks import leave_out


def infected(x, a):
    """Ages of 2 to 60, and a rate of 0.0001 to 1."""
    return -np.expm1(-(1e-4 + a) * (2 + 58 * x))


def on_grid(p, values, names="a", trials=200, seed=0):
    """Each row of `values` at as many settings as fill the shared size of table."""
    x = np.linspace(0, 1, 500 // len(values))
    runs = pd.DataFrame(np.repeat(values, len(x), axis=0), columns=[*names])
    runs.insert(0, "x", np.tile(x, len(values)))
    return runs.assign(n=trials, y=np.random.default_rng(seed).binomial(trials, p(*runs.values.T)))


def message(result, code):
    return " ".join(each["message"] for each in result.warnings if each["code"] == code)


@pytest.mark.parametrize("flipped", [False, True])
def test_an_answer_at_the_end_of_a_wide_range_has_no_bias(flipped):
    def p(x, a):
        return infected(x, 1 - a if flipped else a)

    truth = 0.97 if flipped else 0.03
    fits = [fit_of(p, truth, seed=seed, run_trials=50) for seed in range(12)]
    errors = np.array([(each.estimate["a"] - truth) / figures(each)["sd"] for each in fits])
    assert abs(errors.mean()) < 3 / 12**0.5 and np.mean(errors**2) < 2.5
    assert not any("sparse_runs" in codes(each) for each in fits)


def test_a_coarse_grid_is_checked_by_whole_values_and_warned_of():
    physical = observed(lambda x: infected(x, 0.03))
    found = fit(physical, on_grid(infected, np.linspace(0.01, 1, 5)))
    assert "none has 'a' between 0.01 and 0.2575" in message(found, "sparse_runs")
    check = found.to_dict()["emulator_check"]
    assert (check["left_out_by"], check["settings"]) == ("a", 200)


@pytest.mark.parametrize("flipped", [False, True])
def test_a_hazard_is_not_biased_between_the_values_of_a_grid(flipped):
    """The truth is halfway between the first two of five rates. A logit link errs by 7% there."""

    def p(x, a):
        return abs(flipped + np.expm1(-(0.01 + 0.19 * a) * (2 + 38 * x)))

    grid, physical = np.linspace(0, 1, 5), observed(lambda x: p(x, 0.11), 10_000)
    fits = [fit(physical, on_grid(p, grid, trials=60, seed=seed)) for seed in range(12)]
    assert abs(np.mean([each.estimate["a"] - 0.11 for each in fits])) * 0.19 / 0.031 < 0.04


def test_a_grid_whose_first_step_holds_nearly_all_the_change_is_warned_of():
    runs = on_grid(infected, np.linspace(0, 1, 10), trials=500)
    for truth in (0.012, 0.03, 0.06):
        assert "sparse_runs" in codes(fit(observed(lambda x, a=truth: infected(x, a)), runs))


def test_a_fine_grid_of_a_smooth_simulator_is_not_warned_of():
    found = fit(observed(lambda x: slope(x, 0.55)), on_grid(slope, np.linspace(0, 1, 10)))
    assert found.warnings == [] and abs(found.estimate["a"] - 0.55) < 3 * figures(found)["sd"]


def test_one_parameter_at_a_time_is_warned_of():
    steps = np.linspace(0, 1, 5)
    values = np.unique([(a, 0.5) for a in steps] + [(0.5, b) for b in steps], axis=0)
    found = fit(observed(lambda x: line(x, 0.3, 0.8)), on_grid(line, values, "ab"), "ab")
    assert "one parameter at a time from a = 0.5, b = 0.5" in message(found, "sparse_runs")


def test_more_trials_in_a_run_never_give_a_worse_answer():
    many, most = (fit_of(slope, 0.6, run_trials=trials) for trials in (10**3, 10**8))
    assert most.warnings == [] and figures(most)["sd"] <= figures(many)["sd"]
    assert abs(most.estimate["a"] - many.estimate["a"]) < 0.5 * figures(many)["sd"]


def test_precise_runs_of_a_steep_logistic_curve_are_not_spoilt_by_the_bends():
    def steep(x, a, b):
        return expit(2 * 14**b * (x - a))

    found = fit_of(steep, 0.5, 0.4, run_trials=10**6)
    x, a, b = np.random.default_rng(0).random((3, 500))
    errors = found.predict({"x": x, "a": a, "b": b}).simulator - steep(x, a, b)
    assert np.mean(errors**2) ** 0.5 < 2e-3 and "poor_emulator" not in codes(found)


def test_the_scales_of_precise_runs_do_not_depend_on_rounding():
    physical, runs = observed(lambda x: slope(x, 0.6)), simulated(slope, trials=10**5)
    moved = (runs.assign(x=runs.x * (1 - shift)) for shift in (0, 1e-8, 2e-8, 3e-8))
    assert np.ptp([fit(physical, each)._fitted.emulator.log_evidence for each in moved]) < 5


def test_exact_probabilities_are_right_far_into_the_tail(tmp_path):
    def cracked(x, a):
        return ndtr(np.log((0.1 + x) / (0.5 + 2 * a)) / 0.6)

    runs = simulated(cracked).pipe(lambda t: t.assign(y=cracked(t.x, t.a), n=1))
    found = fit(observed(lambda x: cracked(x, 0.4)), runs, deterministic=True, rank=24)
    x, a = np.random.default_rng(0).random((2, 500)) * [[0.3], [1]]
    band, truth = found.predict({"x": x, "a": a}), cracked(x, a)
    tail = (truth > 1e-6) & (truth < 1e-4)
    assert np.median(abs(logit(band.simulator) - logit(truth))[tail]) < 0.1
    held = (band.simulator_lower < truth) & (truth < band.simulator_upper)
    assert held[tail].mean() > 0.9 and held[truth < 1e-6].mean() > 0.9
    found.save(tmp_path / "fit")
    assert np.allclose(logit(bc.load(tmp_path / "fit").predict({"x": x, "a": a})), logit(band))


def test_runs_spaced_by_logarithms_are_told_how_to_say_so():
    runs = on_grid(infected, np.geomspace(1e-4, 1, 20))
    physical = observed(lambda x: infected(x, 0.03))
    assert "(0.0001, 1, 'log')" in message(fit(physical, runs), "log_spaced_runs")
    assert not message(fit(physical, runs, parameters={"a": (1e-4, 1, "log")}), "log_spaced_runs")


def test_an_emulator_inside_a_function_is_not_taken_for_exact_in_silence():
    emulator = fit_of(slope, 0.6).emulator()
    found = fit(observed(lambda x: slope(x, 0.6)), lambda x, theta: emulator(x, theta))
    assert "emulator_as_function" in codes(found)


def test_the_luck_of_whole_runs_is_said_to_apply_to_the_observations():
    values = np.linspace(0, 1, 100)
    luck = np.repeat(np.random.default_rng(0).normal(0, 0.3, 100), 5)
    runs = on_grid(lambda x, a: expit(logit(slope(x, a)) + luck), values)
    assert "applies to the observations" in message(
        fit(observed(lambda x: slope(x, 0.6)), runs), "scatter_of_runs"
    )


def test_a_truth_on_a_bound_is_held_or_warned_of():
    fits = [fit_of(slope, 0.0, seed=seed, run_trials=10) for seed in range(30)]
    assert sum("at_boundary" in codes(each) for each in fits) >= 26


def test_a_fault_near_the_answer_is_found_and_one_far_from_it_is_not():
    def rippled(x, a):
        return expit(logit(slope(x, a)) + 0.5 * np.sin(300 * a + 90 * x) * (abs(a - 0.8) < 0.12))

    runs = simulated(rippled, trials=200)
    near, far = (fit(observed(lambda x, a=a: slope(x, a), 500), runs) for a in (0.8, 0.2))
    assert "Near the answer" in message(near, "poor_emulator")
    assert "Near the answer" not in message(far, "poor_emulator")


def test_the_check_of_a_sound_emulator_finds_the_errors_that_it_claims(tmp_path):
    found = fit_of(slope, 0.6)
    check = found.to_dict()["emulator_check"]
    assert check["left_out_by"] is None and check["settings"] == 126
    assert check["error_ratio"] == pytest.approx(1, abs=3 / (2 * 126) ** 0.5)
    assert check["error"] == pytest.approx((0.18 / 200) ** 0.5, rel=0.25)
    found.save(tmp_path / "fit.bcal")
    _, errors = bc.plot.emulator(bc.load(tmp_path / "fit.bcal"))
    z = np.vstack([points.get_offsets() for points in errors.collections])[:, 1]
    assert np.mean(z**2) ** 0.5 == pytest.approx(check["error_ratio"])


def test_leaving_out_a_whole_value_agrees_with_fitting_again():
    group = np.repeat(np.arange(5), 8)
    inputs = np.column_stack([np.tile(np.linspace(*UNIT, 8), 5), group / 4])
    trials = np.full(40, 400)
    outcomes = np.random.default_rng(0).binomial(trials, slope(*inputs.T))

    @jax.jit
    def ours(data):
        surface = bc.core.fit_gp(data, bc.core.RBF(0.5, 2.0), intercept_sd=5.0)
        return leave_out(surface, data, group, 1.0)

    _, mean, variance = map(np.asarray, ours(bc.core.Data(inputs, outcomes, trials)))
    for out in (group == 0, group == 2):
        rest = inputs[~out], outcomes[~out], trials[~out]
        again = laplace(*rest, rbf(0.5, 2.0), inputs[out], intercept_sd=5.0)
        assert variance[out] == pytest.approx(np.diag(again.covariance), rel=0.05)
        assert (abs(mean[out] - again.mean) < 0.05 * variance[out] ** 0.5).all()
