import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit
from support import assert_agree, codes, figures, fit, fit_of, line, observed, simulated, slope

import binarycal as bc


def slope_function(x, theta):
    return jax.nn.sigmoid(-2 + 5 * theta[0] * x[0] + x[0])


@pytest.fixture(scope="module")
def tables():
    return observed(lambda x: slope(x, 0.6)), simulated(slope)


@pytest.fixture(scope="module")
def one(tables):
    return fit(*tables)


@pytest.fixture(scope="module")
def two():
    return fit_of(line, 0.4, 0.7)


@pytest.mark.parametrize("method", ["bayes", "likelihood", "paper"])
def test_each_method_finds_the_truth_and_gives_strict_json(tables, method):
    record = fit(*tables, method=method).to_dict()
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    found = record["parameters"]["a"]
    assert record["method"] == method
    assert abs(found["estimate"] - 0.6) < 3.5 * found["sd"] < 0.12
    assert found["lower"] < found["estimate"] < found["upper"]
    assert record["minima"][0]["l2_distance"] <= record["l2_distance"] + 1e-9


def test_the_seed_decides_the_result(two):
    assert fit_of(line, 0.4, 0.7).to_dict() == two.to_dict()
    tables = observed(lambda x: line(x, 0.4, 0.7)), simulated(line, "ab", 200)
    other = fit(*tables, "ab", seed=1)
    assert not other.draws.equals(two.draws)
    assert_agree(two, other, 0.4)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(1e-3, 1e4), st.floats(-5, 5))
def test_order_grouping_and_units_change_nothing(tables, one, seed, factor, shift):
    def changed(table):
        rows = table.loc[table.index.repeat(table.n)]
        single = rows.assign(y=rows.groupby(level=0).cumcount() < rows.y, n=1)
        moved = {name: factor * (single[name] + shift) for name in ("x", "a") if name in single}
        return single.assign(**moved).sample(frac=1, random_state=seed)

    ends = (factor * shift, factor * (1 + shift))
    other = figures(fit(*map(changed, tables), controls={"x": ends}, parameters={"a": ends}))
    for key in ("estimate", "lower", "upper"):
        assert other[key] / factor - shift == pytest.approx(figures(one)[key], abs=1e-6)


def test_a_log_range_is_a_linear_range_of_the_logarithm(tables, one):
    physical, runs = tables
    other = fit(physical, runs.assign(a=10**runs.a), parameters={"a": (1, 10, "log")})
    assert np.log10(other.interval().to_numpy()) == pytest.approx(one.interval().to_numpy())
    assert figures(other)["sd"] == pytest.approx(other.draws.a.std())


@pytest.mark.parametrize(
    "prior", [None, dist.Normal(0.5, 0.02), dist.Uniform(0.0, 0.58, validate_args=False)]
)
def test_likelihood_with_a_function_is_the_ordinary_posterior(tables, prior):
    physical, grid = tables[0], np.linspace(0, 1, 20001)
    log = stats.binom.logpmf(physical.y, 50, slope(physical.x.to_numpy(), grid[:, None])).sum(1)
    if prior is not None:
        log += np.where(prior.support(grid), prior.log_prob(grid), -np.inf)
    mass = np.cumsum(np.exp(log - log.max()))
    found = fit(physical, slope_function, method="likelihood", priors=prior and {"a": prior})
    expected = np.interp([0.1, 0.9], mass / mass[-1], grid)
    assert found.interval(0.8).loc["a"].to_numpy() == pytest.approx(expected, abs=3e-4)


def test_a_prior_on_a_log_parameter_is_in_the_users_units():
    # The parameter does nothing, so the posterior is the prior.
    found = fit(
        observed(lambda x: slope(x, 0.6)),
        lambda x, theta: slope_function(x, [0.6]),
        parameters={"a": (0.01, 100, "log")},
        priors={"a": dist.Gamma(3.0, 1.0)},
    )
    assert found.interval().loc["a"].to_numpy() == pytest.approx(
        stats.gamma(3).interval(0.95), 0.01
    )
    assert "not_determined" in codes(found)


def test_few_runs_widen_the_interval_and_say_so(tables):
    exact, noisy = fit(tables[0], slope_function), fit(tables[0], simulated(slope, trials=1))
    assert figures(exact)["emulator_share"] == 0
    share = 1 - (figures(exact)["sd"] / figures(noisy)["sd"]) ** 2
    assert share > 0.7
    assert figures(noisy)["emulator_share"] == pytest.approx(share, abs=0.15)


def test_predictions_follow_the_true_surfaces(one):
    x = np.linspace(0.05, 0.95, 70)
    table = one.predict({"x": x}, level=0.999)
    for name in ("physical", "simulator"):
        assert (table[f"{name}_lower"] < slope(x, 0.6)).all()
        assert (table[f"{name}_upper"] > slope(x, 0.6)).all()
        assert (table[f"{name}_upper"] - table[f"{name}_lower"]).max() < 0.2
    elsewhere = one.predict({"x": x, "a": 0.2}).simulator
    assert elsewhere.to_numpy() == pytest.approx(slope(x, 0.2), abs=0.03)


def test_the_distance_is_the_root_mean_square_gap(one):
    table = one.predict({"x": (np.arange(200) + 0.5) / 200, "a": 0.3})
    gap = np.sqrt(np.mean((table.physical - table.simulator) ** 2))
    assert one.distance({"a": [0.3]})[0] == pytest.approx(gap, rel=1e-3)


def test_the_emulator_and_its_draws_are_differentiable_functions(one):
    x, theta = jnp.array([0.7]), jnp.array([0.4])
    true = jax.grad(slope_function, 1)(x, theta).item()
    assert jax.grad(one.emulator(), 1)(x, theta).item() == pytest.approx(true, rel=0.15)
    keys = jax.random.split(jax.random.key(0), 400)
    values = jax.jit(jax.vmap(lambda key: one.emulator(key)(x, theta)))(keys)
    band = one.predict({"x": [0.7], "a": [0.4]}).iloc[0]
    assert values.std().item() == pytest.approx(
        (band.simulator_upper - band.simulator_lower) / 3.92, 0.15
    )


def test_two_experiments_share_a_parameter_in_a_numpyro_model(one):
    import numpyro
    from numpyro.infer import MCMC, NUTS

    other = fit_of(lambda x, a: slope(1 - x, a), 0.6, seed=1)

    def model():
        a = numpyro.sample("a", dist.Uniform(0, 1))
        numpyro.factor("first", one.log_term(a))
        numpyro.factor("second", other.log_term(a))

    with jax.enable_x64(False):  # NumPyro's default
        mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1500, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws = np.asarray(mcmc.get_samples()["a"], float)
    precision = np.array([figures(f)["sd"] ** -2 for f in (one, other)])
    mean = np.average([one.estimate["a"], other.estimate["a"]], weights=precision)
    assert draws.std() == pytest.approx(precision.sum() ** -0.5, rel=0.12)
    assert draws.mean() == pytest.approx(mean, abs=0.2 * draws.std())


def test_draws_intervals_correlations_and_arviz_agree(two):
    draws = two.draws
    assert two.interval(0.5).to_numpy() == pytest.approx(draws.quantile([0.25, 0.75]).T.to_numpy())
    assert two.correlation().to_numpy() == pytest.approx(draws.corr().to_numpy())
    exported = two.to_arviz().posterior["b"]
    assert exported.shape == (4, 512)
    assert float(exported.mean()) == pytest.approx(two.estimate["b"])
    diagnostics = two.to_dict()["diagnostics"]
    assert diagnostics["r_hat"] < 1.05 and diagnostics["ess"] > 400


def test_sensitivity_matches_a_grid_integral(one):
    grid = (np.arange(300) + 0.5) / 300
    values, table = slope(grid[:, None], grid), one.sensitivity()
    first = [values.mean(axis).var() / values.var() for axis in (1, 0)]
    assert table["first"].to_numpy() == pytest.approx(first, abs=0.03)
    assert table.total.to_numpy() == pytest.approx(1 - np.array(first[::-1]), abs=0.03)


@pytest.mark.parametrize("method", ["bayes", "paper"])
def test_low_rank_agrees_with_the_exact_solver(tables, method):
    exact, low = (fit(*tables, method=method, rank=rank) for rank in ("exact", 96))
    assert exact.to_dict()["hyperparameters"]["emulator"]["centres"] == 500
    assert low.to_dict()["hyperparameters"]["emulator"]["centres"] == 96
    assert_agree(exact, low)


def test_tuning_fixes_the_papers_hyperparameters(tables):
    tuning = bc.Tuning(0.3, 0.001, [0.25, 0.002], folds=3, criterion="brier")
    chosen = fit(*tables, method="paper", tuning=tuning).to_dict()["hyperparameters"]
    assert chosen["physical"]["lengthscale"] == 0.3
    assert chosen["physical"]["amplitude"] == pytest.approx((2 * 41 * 50 * 0.001) ** -0.5)
    assert chosen["emulator"]["lengthscale"] == 0.25


def test_a_table_of_nearly_the_same_size_is_not_compiled_again(one, compiles):
    physical = observed(lambda x: slope(x, 0.4), x=np.linspace(0, 1, 44), seed=5)
    so_far = compiles()
    fit(physical, simulated(slope, size=520, seed=5), seed=3)
    assert not so_far()
    jax.jit(lambda x: x + 1)(1.0)
    assert so_far()


@pytest.mark.parametrize("method", ["bayes", "paper"])
@pytest.mark.parametrize("trials", [1, 100_000])
def test_separable_and_huge_rows_give_finite_answers(method, trials):
    def step(x, a):
        return 1.0 * (x > a)

    found = fit(
        observed(lambda x: step(x, 0.43), trials), simulated(step, trials=trials), method=method
    )
    assert found.estimate["a"] == pytest.approx(0.43, abs=0.06)
    assert np.isfinite(found.to_dict()["l2_distance"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "mle"}, "Unknown method 'mle'"),
        ({"measure": "flat"}, "Unknown measure"),
        ({"seed": -1}, "seed must be"),
        ({"draws": 10**9}, "draws must be"),
        ({"rank": "full"}, "Unknown rank"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"tuning": bc.Tuning()}, "only with method='paper'"),
        ({"method": "paper", "tuning": bc.Tuning(penalty=-1)}, "must be a positive"),
        ({"method": "paper", "tuning": bc.Tuning([[1, 2, 3]])}, "one number, or 1"),
        ({"method": "paper", "priors": {"a": dist.Normal()}}, "takes no priors"),
        ({"priors": {"aa": dist.Normal()}}, "Did you mean 'a'"),
        ({"priors": {"a": stats.norm()}}, "NumPyro distribution"),
        ({"priors": {"a": dist.Poisson(1.0)}}, "continuous"),
        ({"priors": {"a": dist.Normal(0.0, -1.0, validate_args=False)}}, "invalid"),
        ({"priors": {"a": dist.Normal(50.0, 1.0)}}, "no mass"),
    ],
)
def test_bad_options_name_the_cause(tables, options, words):
    with pytest.raises(bc.InputError, match=words):
        fit(*tables, **options)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, theta: 2 * theta[0], "from 0 to 1"),
        (lambda x, theta: jnp.log(x[0] - 2), "gives nan"),
        (lambda x, theta: jnp.zeros(3), "one number"),
    ],
)
def test_bad_functions_name_the_cause(tables, function, words):
    with pytest.raises(bc.InputError, match=words):
        fit(tables[0], function)


def test_one_class_is_refused(tables):
    with pytest.raises(bc.InputError, match="No trial in the physical table"):
        fit(tables[0].assign(y=0), tables[1], method="paper")
    with pytest.raises(bc.InputError, match="Every trial in the simulated table"):
        fit(tables[0], tables[1].assign(y=50))


def test_the_paper_method_has_no_draws(tables):
    with pytest.raises(bc.InputError, match="no posterior"):
        _ = fit(*tables, method="paper").draws


def test_predictions_keep_the_frames_index(one):
    assert list(one.predict(pd.DataFrame({"x": [0.1, 0.2]}, index=["p", "q"])).index) == ["p", "q"]


def test_the_log_term_says_how_to_give_theta():
    found = fit_of(slope, 0.6)
    with pytest.raises(bc.InputError, match=r"must hold 'a'\. Give an array"):
        found.log_term(found.estimate)
    with pytest.raises(bc.InputError, match="must hold 'a'"):
        found.log_term([0.5, 0.5])


def test_the_objective_and_the_log_term_are_pytrees_that_share_a_program():
    traces = []

    @jax.jit
    def values(objective, log_term, theta):
        traces.append(None)
        return *jax.value_and_grad(objective)(theta), log_term(theta)

    for found in fit_of(slope, 0.6), pickle.loads(pickle.dumps(fit_of(slope, 0.4))):
        square, rise, term = values(found.objective, found.log_term, 0.5)
        below, at, above = found.distance({"a": [0.4999, 0.5, 0.5001]}) ** 2
        assert (square, rise) == pytest.approx((at, (above - below) / 2e-4), rel=1e-5)
        assert term < 0 and values(found.objective, found.log_term, 1.5)[::2] == (np.inf, -np.inf)
    assert len(traces) == 1
    with pytest.raises(bc.InputError, match=r"fit\.objective"):
        jax.grad(found.distance)(0.5)


def test_a_fit_with_a_kernel_of_ones_own_is_not_saved(tables, tmp_path):
    class Line(bc.core.Kernel):
        def evaluate(self, a, b):
            return a @ b

    found = fit(*tables, method="paper", tuning=bc.Tuning(penalty=1e-5, kernel=Line(0.5)))
    assert found.to_dict()["hyperparameters"]["physical"]["lengthscale"] == 0.5
    assert np.diff(logit(found.predict({"x": [0, 0.3, 0.6]}).physical), 2) == pytest.approx(0)
    with pytest.raises(bc.InputError, match="Line cannot be saved"):
        found.save(tmp_path / "fit")
    assert not [*tmp_path.iterdir()]
