"""Real experiments: categories, whole numbers, zero doses, constraints and several outcomes.

Most fits have two parameters and three coordinates of controls, as `RANGES` has, or else one
control, so that they share their programs.
"""

import io
import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import assert_agree, codes, figures, observed, shared, simulated, slope

import binarycal as bc
from binarycal._cli.main import main
from binarycal._problem.experiment import read_experiment
from binarycal._problem.function import domain_of
from binarycal._problem.options import Options

DOSES = np.array([0, 1, 2, 4, 8, 16, 32.0])
RANGES = {
    "controls": {"dose": (1, 32, "log"), "sex": bc.Levels("F", "M")},
    "parameters": {"ld50": (1, 32, "log"), "slope": 2.0, "ratio": (0.25, 4, "log")},
}
TRUTH = {"ld50": 4.0, "ratio": 2.0}


def fit(physical, simulated, **options):
    return bc.calibrate(
        physical, simulated, **{"outcome": "y", "trials": "n", "progress": False} | options
    )


def read(physical, **options):
    return read_experiment(physical, None, Options(**{"outcome": "y", "trials": "n"} | options))


def dying(x, theta):
    ld50 = theta[0] * theta[2] ** x[1]
    return 0.1 + 0.9 * x[0] ** theta[1] / (x[0] ** theta[1] + ld50 ** theta[1])


def chance(table):
    return dying([table.dose, table.sex == "M"], [table.ld50, table.slope, table.ratio]).to_numpy(
        float
    )


def bioassay(trials=400):
    table = pd.DataFrame({"dose": np.tile(DOSES, 2), "sex": np.repeat(["F", "M"], 7), "n": trials})
    return table.assign(y=np.round(trials * chance(table.assign(slope=2.0, **TRUTH))))


def runs(trials=400, **changes):
    ranges = RANGES["controls"] | {"dose": (1, 32, "log+0")} | RANGES["parameters"] | changes
    table = bc.design(ranges, 500).assign(n=trials)
    return table.assign(y=np.random.default_rng(0).binomial(trials, chance(table)))


@pytest.fixture(scope="module")
def emulated():
    return fit(bioassay(), runs(), **RANGES)


@pytest.fixture(scope="module")
def exact():
    return fit(bioassay(), dying, **RANGES)


def test_levels_a_zero_dose_and_a_fixed_parameter(exact, emulated):
    assert exact.estimate == pytest.approx(TRUTH, rel=0.03)
    assert_agree(exact, emulated, 1.0)
    assert not exact.warnings and not emulated.warnings
    for each in (exact, emulated):
        found = each.predict({"dose": [0, 8, 8], "sex": ["M", "F", "M"]})
        assert found.simulator.to_numpy() == pytest.approx([0.1, 0.82, 0.55], abs=0.025)
        log_term = jax.jit(each.log_term)
        assert log_term(np.array([4.0, 2.0, 2.0])) == log_term(np.array([4.0, 2.0])) > -3
    value = jax.jit(lambda: emulated.emulator()([8.0, 1], [4.0, 2.0, 2.0]))()
    assert float(value) == pytest.approx(0.55, abs=0.02)
    assert list(emulated.sensitivity().index) == ["dose", "sex", "ld50", "ratio"]


def floor_and_top(physical, each=400):
    """A fit of a simulator that gives `floor` at a dose of zero, and `top` at any other."""
    controls = {"dose": (8, 32, "log"), "sex": bc.Levels("F", "M")}
    parameters = {"floor": (0, 0.5), "top": (0.2, 0.9)}
    table = bc.design(controls | {"dose": (8, 32, "log+0")} | parameters, 500).assign(n=each)
    table["y"] = np.random.default_rng(0).binomial(
        each, table.top.where(table.dose > 0, table.floor)
    )
    settings = {"dose": [0, 8, 16, 32] * 2, "sex": [*"FFFFMMMM"]}
    return fit(settings | physical, table, controls=controls, parameters=parameters)


def test_the_zero_dose_informs_the_fit_through_an_emulator():
    found = floor_and_top({"n": [100] * 8, "y": [20, 70, 70, 70] * 2})
    assert found.interval().loc["floor"].tolist() == pytest.approx([0.145, 0.255], abs=0.02)


def test_the_measure_weighs_levels_equally():
    physical = {"n": [40_000] * 4 + [4000] * 4, "y": [8000, *[12_000] * 3, 800, *[2800] * 3]}
    # So large a misfit magnifies the runs' noise, which must be well below the tolerance.
    found = floor_and_top(physical, each=40_000)
    assert found.estimate["top"] == pytest.approx(0.5, abs=0.005)
    table = {"site": list("abc"), "n": [4000, 400, 400], "y": [400, 200, 360]}
    sites = read(table, controls=["site"], parameters={"p": (0, 1)}).measured
    nodes, weights = sites.measure("uniform")
    assert np.bincount(sites.from_unit(nodes)[:, 0].astype(int), weights) == pytest.approx(1 / 3)


def test_a_parameter_is_held_though_the_runs_vary_it(exact):
    dosed = runs(10_000, dose=(1, 32, "log"), slope=(1, 3))
    assert_agree(exact, found := fit(bioassay().query("dose > 0"), dosed, **RANGES), 1.5)
    assert (found.propose(200).slope == 2).all()
    with pytest.raises(bc.InputError, match="cannot be held at 2"):
        fit(bioassay(), runs(slope=3.0), **RANGES)


def test_a_column_of_words_is_a_category_in_any_order(exact):
    controls = {"dose": (1, 32, "log"), "sex": None}
    backwards = fit(bioassay()[::-1], dying, **RANGES | {"controls": controls})
    assert backwards.to_dict() == exact.to_dict()
    controls["sex"] = bc.Levels("M", "F")
    swapped = read(bioassay(), **RANGES | {"controls": controls}).physical
    males = bioassay().query("sex == 'M'")
    assert swapped.outcomes[swapped.inputs[:, 1] == 0].tolist() == males.y.tolist()


def test_proposals_saving_and_the_report_follow_the_inputs(emulated, tmp_path):
    batch = emulated.propose(200)
    assert list(batch) == ["dose", "sex", "ld50", "slope", "ratio"] and {*batch.sex} == {"F", "M"}
    assert ((batch.dose == 0) | batch.dose.between(1, 32)).all()
    emulated.save(tmp_path / "fit")
    loaded = bc.load(tmp_path / "fit")
    assert loaded.to_dict() == emulated.to_dict() and loaded.propose(200).equals(batch)
    loaded.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 8


def test_the_shell(emulated, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in (("real", bioassay()), ("runs", runs())):
        table.assign(alive=table.n - table.y).drop(columns="n").to_csv(name, index=False)
    flags = (
        "--control dose=1:32:log --control sex=F,M --parameter ld50=1:32:log "
        "--parameter slope=2 --parameter ratio=0.25:4:log"
    )
    assert main(f"calibrate real runs --outcome y --failures alive --json {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == emulated.to_dict()["parameters"]
    ranges = "--control day=1:7:integer --parameter a=0:1 --parameter b=0:1"
    assert main([*f"design {ranges} --size 50".split(), "--constraint", "a + b <= 1"]) == 0
    plan = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert len(plan) == 50 and (plan.a + plan.b <= 1).all() and {*plan.day} == {*range(1, 8)}


def hits(x, theta):
    return 1 - (1 - jnp.exp(-theta[1] * x[0])) ** theta[0]


def test_a_whole_parameter_has_the_enumerated_posterior():
    day, count, rate = (
        np.arange(1, 9),
        np.arange(1, 13)[:, None, None],
        np.linspace(0.1, 1, 2000)[:, None],
    )
    y = np.round(150 * np.asarray(hits([day], [4, 0.5])))
    weights = special.softmax(
        stats.binom.logpmf(y, 150, np.asarray(hits([day], [count, rate]))).sum(-1)
    )
    given = {
        "controls": {"day": (1, 8, "integer")},
        "parameters": {"k": (1, 12, "integer"), "rate": (0.1, 1)},
    }
    found = fit({"day": day, "n": np.full(8, 150), "y": y}, hits, method="likelihood", **given)
    assert found.draws.k.dtype.kind == "i" and found.estimate["k"] == 4
    assert np.bincount(found.draws.k, minlength=13)[1:] / 2048 == pytest.approx(
        weights.sum(axis=1), abs=0.05
    )
    assert found.to_dict()["minima"][0]["parameters"] == pytest.approx(
        {"k": 4, "rate": 0.5}, rel=0.03
    )


SHARES = {"controls": ["dose"], "parameters": {"fast": (0, 1), "slow": (0, 1)}}


def mixture(x, theta):
    return -theta[0] * jnp.expm1(-x[0]) - theta[1] * jnp.expm1(-0.15 * x[0])


def corner(fast, slow):
    rng, dose = np.random.default_rng(0), np.linspace(0.5, 10, 20)
    table = bc.design(
        {"dose": (0.5, 10), **SHARES["parameters"]}, 500, constraint="fast + slow <= 1"
    )
    table = table.assign(
        n=20, y=rng.binomial(20, mixture([table.dose.to_numpy()], table.to_numpy().T[1:]))
    )
    return {
        "dose": dose,
        "n": np.full(20, 100),
        "y": rng.binomial(100, mixture([dose], [fast, slow])),
    }, table


def test_a_posterior_beyond_the_runs_is_warned_of():
    assert "outside_simulated" in codes(fit(*corner(0.4, 0.58), **SHARES))
    assert "outside_simulated" not in codes(fit(*corner(0.3, 0.3), **SHARES))


TOTAL = np.ones(1)


def within_total(theta):
    """The operations of "fast + slow <= 1", so that the two share their programs."""
    return jnp.stack([theta[0] + theta[1] <= jnp.asarray(float(TOTAL[0]), theta.dtype)]).all()


@pytest.mark.parametrize("constraint", ["fast + slow <= 1", within_total])
def test_a_constraint_binds_draws_minima_and_proposals(constraint, tmp_path):
    found = fit(*corner(0.4, 0.65), **SHARES, constraint=constraint)
    assert "outside_simulated" not in codes(found)
    found.save(tmp_path / "fit")
    loaded = bc.load(tmp_path / "fit", constraint=constraint if callable(constraint) else None)
    minima = pd.DataFrame([each["parameters"] for each in found.to_dict()["minima"]])
    for table in (found.draws, minima, loaded.propose(200), pd.DataFrame([found.estimate])):
        assert (table.fast + table.slow <= 1 + 1e-8).all()
    assert jax.jit(found.log_term)(np.array([0.6, 0.6])) == -np.inf


def test_an_unpickled_constraint_is_the_fits_own_or_is_asked_for(monkeypatch):
    stored = pickle.dumps(fit(*corner(0.4, 0.65), **SHARES, constraint=within_total))
    same, points = pickle.loads(stored), {"fast": [0.4, 0.6], "slow": [0.5, 0.5]}
    monkeypatch.setitem(globals(), "TOTAL", np.array([1.5]))
    assert np.isfinite(same.distance(points)).tolist() == [True, False]
    with pytest.raises(bc.InputError, match="constraint=function"):
        pickle.loads(stored).distance(points)


def test_a_constraint_sees_a_held_parameter_in_its_place():
    found = read(bioassay(), **RANGES, constraint=lambda theta: theta[2] > theta[1])
    points = found.parameters.to_unit(np.array([[4, 1.9], [4, 2.1]]))
    in_engine = jax.jit(jax.vmap(domain_of(found.inputs, found.constraint, "float64").allows))
    assert found.constraint(points).tolist() == in_engine(points).tolist() == [False, True]


def test_the_minimum_slides_along_the_constraint():
    def strict(x, theta):
        return jnp.where(theta.sum() <= 1, mixture(x, theta), jnp.nan)

    table = corner(0.55, 0.55)[0] | {"n": np.full(20, 100)}
    found = fit(table, strict, **SHARES, constraint="fast + slow <= 1", measure="observed")
    along = optimize.minimize_scalar(
        lambda a: found.distance({"fast": [a], "slow": [1 - a - 1e-9]})[0], bounds=(0, 1)
    )
    (best,) = found.to_dict()["minima"]
    assert best["parameters"]["fast"] == pytest.approx(along.x, abs=2e-3)


def antibodies(x, theta):
    return -jnp.expm1(-theta[0] * x[0] * jnp.ones(2))


def survey(people=300):
    rng = np.random.default_rng(0)
    age = rng.integers(1, 41, people)
    return pd.DataFrame({"age": age, "a": 1.0 * (rng.exponential(20, people) < age)})


RATE = {"controls": ["age"], "parameters": {"rate": (0.01, 0.3, "log")}, "trials": None}


def infections(outcome):
    """Runs of `antibodies`, so many that the emulator's error does not count."""
    table = bc.design({"age": (0, 45), "rate": (0.01, 0.3, "log")}, 500).assign(n=10**6)
    share = -np.expm1(-table.rate * table.age)
    return table.assign(**{outcome: np.random.default_rng(0).binomial(table.n, share)})


@pytest.mark.parametrize("method", ["bayes", "likelihood"])
def test_a_copy_of_an_outcome_adds_nothing_and_a_fresh_one_does(method):
    table = survey()
    other = 1.0 * (np.random.default_rng(1).exponential(20, 300) < table.age)
    one = fit(table, infections("a"), outcome="a", method=method, **RATE | {"trials": "n"})
    copied, fresh = (
        fit(table.assign(b=b), antibodies, outcome=["a", "b"], method=method, **RATE)
        for b in (table.a, other)
    )
    relative = [figures(f, "rate")["sd"] / f.estimate["rate"] for f in (one, copied, fresh)]
    assert np.divide(relative[1:], relative[0]) == pytest.approx([1, 0.5**0.5], rel=0.15)


def test_outcomes_may_have_their_own_gaps_and_come_through_the_loop(tmp_path):
    table = survey().assign(b=lambda t: t.a.where(t.index % 3 > 0))
    given = RATE | {
        "outcome": ["a", "b"],
        "budget": 280,
        "rounds": 2,
        "store": tmp_path / "runs",
        "progress": False,
    }
    found = bc.calibrate_sequentially(
        table, lambda x, t, rng: rng.exponential(1 / t[0], 2) < x[0], **given
    )
    assert (
        found.to_dict()["data"]["physical"]["trials"] == 500 and not found.to_dict()["failed_runs"]
    )
    assert abs(found.estimate["rate"] - 0.05) < 3 * figures(found, "rate")["sd"]
    assert found.predict({"age": [10]}).outcome.tolist() == ["a", "b"]
    assert bc.calibrate_sequentially(table, lambda x, t, rng: 1 / 0, **given).runs.equals(
        found.runs
    )


def test_the_loop_follows_levels_and_zeros():
    def one_run(x, theta, rng):
        assert x[1] in (0, 1) and theta[1] == 2
        return rng.random() < dying(x, theta)

    given = {"budget": 500, "rounds": 2, "outcome": "y", "trials": "n", "progress": False}
    found = bc.calibrate_sequentially(bioassay(), one_run, **RANGES, **given)
    assert not found.to_dict()["failed_runs"] and (found.runs.dose == 0).any()
    assert (found.interval(0.999).lower < pd.Series(TRUTH)).all()


def test_the_loop_follows_a_constraint():
    def one_run(x, theta, rng):
        assert theta.sum() <= 1
        return rng.random() < theta @ -np.expm1([-x[0], -0.15 * x[0]])

    given = {"budget": 500, "rounds": 2, "outcome": "y", "trials": "n", "progress": False}
    physical, constraint = corner(0.4, 0.58)[0], "fast + slow <= 1"
    found = bc.calibrate_sequentially(physical, one_run, **SHARES, **given, constraint=constraint)
    assert len(found.runs) == 500 and not found.to_dict()["failed_runs"]


def test_a_study_follows_the_inputs():
    parameters = RANGES["parameters"] | {"ld50": 4.0}
    problem = bc.Problem(dying, **RANGES | {"parameters": parameters}, truth={"ratio": 2.0})
    table = bc.study(problem, [(500, 0)], replicates=4, progress=False).table
    assert (np.abs(table.estimate - table.truth) < 4 * table.sd).all()
    assert (table.sd / table.truth).max() < 0.3


def test_frequencies_are_single_rows():
    table = bioassay()
    both = [table.assign(y=1, count=table.y), table.assign(y=0, count=table.n - table.y)]
    found = read(pd.concat(both).drop(columns="n"), trials=None, frequency="count", **RANGES)
    for part in ("inputs", "outcomes", "trials"):
        assert (
            getattr(found.physical, part) == getattr(read(table, **RANGES).physical, part)
        ).all()
    assert found.physical.scatter is None


def test_exact_probabilities_need_no_trials():
    physical, many = observed(lambda x: slope(x, 0.6)), simulated(slope, trials=10**5)
    table = many.drop(columns="n").assign(y=slope(many.x, many.a))
    ranges = {"controls": {"x": (0, 1)}, "parameters": {"a": (0, 1)}}
    found = fit(physical, table, deterministic=True, **ranges)
    assert_agree(fit(physical, many, **ranges), found, 0.3)
    assert not found.warnings
    with pytest.raises(bc.InputError, match="deterministic"):
        fit(physical, table, **ranges)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"failures": "alive"}, "Give one of them"),
        ({}, {"trials": None, "frequency": "n", "family": "poisson"}, "yes/no outcomes"),
        ({}, {"cluster": "tank", "method": "paper"}, "independent trials"),
        ({"tank": 1}, {"cluster": "tank"}, "one cluster"),
        ({}, {"cluster": "sex"}, "both cluster and control"),
        ({"sex": ["F"] * 13 + ["X"]}, {}, "row 13.*none of the levels"),
        ({"sex": "F"}, {}, "no row with sex 'M'"),
        ({"dose": [1] * 13 + ["l"]}, {"controls": ["dose", "sex"]}, "not a number"),
        ({"dose": "5 mg"}, {"controls": ["dose", "sex"]}, "not a number"),
        ({"sex": ["F", "f"] + ["M"] * 12}, {"controls": ["dose", "sex"]}, "only in case"),
        ({"dose": 1.5}, {"controls": {"dose": (0, 32, "integer"), "sex": None}}, "not a whole"),
        ({}, {"parameters": {"ld50": 4, "ratio": 2}}, "Every parameter is held"),
        ({}, {"constraint": "ld50 < 0"}, "holds at only 0"),
        ({}, {"constraint": "exit(1)"}, "cannot use 'exit"),
        ({}, {"constraint": lambda theta: theta[0] - 1}, "true or false"),
        ({}, {"constraint": lambda theta: theta[3] > 1}, "past the end"),
    ],
)
def test_what_cannot_be_meant_gets_one_clear_error(change, options, words):
    with pytest.raises(bc.InputError, match=words):
        fit(bioassay().assign(**change), runs(), **RANGES | options)


def hill(x, theta):
    return 1 / (1 + (theta[0] / x[0]) ** theta[1])


def test_a_nan_gradient_at_a_dose_of_zero_spoils_nothing():
    dose = np.array([0.0, 1, 2, 3, 4, 6, 8, 12])
    table = {"dose": dose, "n": np.full(8, 500), "y": np.round(500 * dose**2 / (dose**2 + 9))}
    parameters = {"ld50": (0.1, 100, "log"), "slope": (0.5, 8)}
    given = {"controls": {"dose": (1, 12, "log")}, "parameters": parameters}
    found = fit(table, hill, measure="observed", **given)
    assert found.interval().loc["ld50"].tolist() == pytest.approx([2.87, 3.14], abs=0.02)
    assert not found.warnings
    assert np.isfinite(jax.jit(jax.grad(found.log_term))(jnp.array([3.1, 2.0]))).all()


def test_finneys_bioassay_with_its_control_group():
    parameters = {"ld50": (1, 20, "log"), "slope": (0.5, 8)}
    given = {"controls": {"dose": (2.6, 10.2, "log")}, "parameters": parameters}
    columns = {"outcome": "affected", "trials": "total"}
    found = fit(shared("rotenone_finney.csv"), hill, method="likelihood", **columns, **given)
    assert found.estimate["ld50"] == pytest.approx(4.83, abs=0.25 / 3)
    assert found.estimate["slope"] == pytest.approx(3.10, abs=0.39 / 3)
    assert found.to_dict()["data"]["physical"]["trials"] == 292


def test_the_selenium_flies_are_overdispersed(optimised):
    def dead(x, t):
        return t[5] + (1 - t[5]) / (1 + (t[x[0].astype(int)] / x[1]) ** t[4])

    ranges = dict.fromkeys("abcd", (30, 1000, "log")) | {"slope": (0.5, 5), "floor": (0, 0.15)}
    controls = {"type": bc.Levels(1, 2, 3, 4), "conc": (5, 800, "log")}
    found = fit(
        shared("selenium_flies.csv"),
        dead,
        outcome="dead",
        trials="total",
        method="likelihood",
        controls=controls,
        parameters=ranges,
    )
    assert codes(found) == {"overdispersion"}
    assert found.to_dict()["data"]["physical"]["dispersion"] == pytest.approx(6.8, rel=0.25)
    assert "Noise, with the rows' extra scatter, could give" in " ".join(str(found).split())
    for name, value in zip(ranges, [266, 346, 122, 89, 1.76], strict=False):
        assert abs(found.estimate[name] - value) < figures(found, name)["sd"] / 3


def test_rubella_from_positives_and_negatives():
    table = infections("Pos").eval("Neg = n - Pos").drop(columns="n")
    given = RATE | {"outcome": "Pos", "failures": "Neg", "method": "likelihood"}
    found = fit(shared("rubella_uk.dat"), table, **given)
    assert found.estimate["rate"] == pytest.approx(0.1044, abs=0.0023 / 3)


@pytest.mark.parametrize("method", ["bayes", "likelihood"])
@pytest.mark.parametrize(("periods", "share", "sd"), [(4, 0.118, 0.023), (1, 0.219, 0.049)])
def test_herds_as_clusters(method, periods, share, sd):
    table = pd.read_csv(shared("pleuropneumonia_herds.csv")).query("period <= @periods")
    given = {"outcome": "incidence", "trials": "size", "controls": [], "parameters": {"a": (0, 1)}}
    found = fit(table, lambda x, t: t[0], cluster="herd", method=method, **given)
    assert figures(found)["estimate"] == pytest.approx(share, abs=sd / 3)
    assert figures(found)["sd"] == pytest.approx(sd, rel=0.2)
    assert "average curve" in str(found) and not found.warnings


def test_a_store_of_format_2_resumes(tmp_path):
    store = tmp_path / "runs"
    store.write_bytes((Path(__file__).parents[1] / "saved" / "format2_runs.sqlite").read_bytes())
    given = RATE | {"outcome": ["a", "b"], "budget": 100, "store": store, "progress": False}
    found = bc.calibrate_sequentially(
        survey().assign(b=lambda t: t.a), lambda x, t, rng: 1 / 0, **given
    )
    assert len(found.runs) == 100 and not found.to_dict()["failed_runs"]
