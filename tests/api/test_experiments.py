"""Real experiments: categories, whole numbers, zero doses, constraints and several outcomes."""

import io
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import assert_agree, codes, figures, shared

import binarycal as bc
from binarycal._cli.main import main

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


def dying(x, theta):
    return 0.1 + 0.9 * x[0] ** theta[1] / (
        x[0] ** theta[1] + (theta[0] * theta[2] ** x[1]) ** theta[1]
    )


def chance(table):
    return dying([table.dose, table.sex == "M"], [table.ld50, table.slope, table.ratio]).to_numpy(
        float
    )


def bioassay(trials=400):
    table = pd.DataFrame({"dose": np.tile(DOSES, 2), "sex": np.repeat(["F", "M"], 7), "n": trials})
    return table.assign(y=np.round(trials * chance(table.assign(slope=2.0, **TRUTH))))


def runs(**changes):
    ranges = RANGES["controls"] | {"dose": (1, 32, "log+0")} | RANGES["parameters"] | changes
    table = bc.design(ranges, 500).assign(n=400)
    return table.assign(y=np.random.default_rng(0).binomial(400, chance(table)))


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
        assert each.log_term([4.0, 2.0, 2.0]) == each.log_term([4.0, 2.0]) > -3
    assert float(emulated.emulator()([8.0, 1], [4.0, 2.0, 2.0])) == pytest.approx(0.55, abs=0.02)
    assert list(emulated.sensitivity().index) == ["dose", "sex", "ld50", "ratio"]


def test_the_zero_dose_informs_the_fit_through_an_emulator():
    ranges = {"controls": {"dose": (8, 32, "log")}, "parameters": {"floor": (0, 0.5)}}
    table = bc.design({"dose": (8, 32, "log+0"), "floor": (0, 0.5)}, 500).assign(n=400)
    table["y"] = np.random.default_rng(0).binomial(400, np.where(table.dose, 0.7, table.floor))
    found = fit({"dose": [0, 8, 16, 32], "n": [200] * 4, "y": [40, 140, 140, 140]}, table, **ranges)
    assert found.interval().loc["floor"].tolist() == pytest.approx([0.145, 0.255], abs=0.02)


def test_a_parameter_is_held_though_the_runs_vary_it(exact):
    assert_agree(exact, found := fit(bioassay(), runs(slope=(1, 3)), **RANGES), 1.5)
    assert (found.propose(20).slope == 2).all()
    with pytest.raises(bc.InputError, match="cannot be held at 2"):
        fit(bioassay(), runs(slope=3.0), **RANGES)


def test_a_column_of_words_is_a_category_in_any_order(exact):
    controls = {"dose": (1, 32, "log"), "sex": None}
    assert (
        fit(bioassay()[::-1], dying, **RANGES | {"controls": controls}).to_dict() == exact.to_dict()
    )
    controls["sex"] = bc.Levels("M", "F")
    swapped = fit(bioassay(), dying, **RANGES | {"controls": controls})
    assert swapped.estimate == pytest.approx({"ld50": 8, "ratio": 0.5}, rel=0.03)


def test_the_measure_weighs_levels_equally():
    table = {"site": list("abc"), "n": [4000, 400, 400], "y": [400, 200, 360]}
    given = {"controls": ["site"], "parameters": {"p": (0, 1)}}
    assert fit(table, lambda x, t: t[0], **given).estimate["p"] == pytest.approx(0.5, abs=0.005)
    assert fit(table, lambda x, t: t[0], **given, measure="observed").estimate[
        "p"
    ] == pytest.approx(0.2, abs=0.005)


def test_proposals_saving_and_the_report_follow_the_inputs(emulated, tmp_path):
    batch = emulated.propose(200)
    assert list(batch) == ["dose", "sex", "ld50", "slope", "ratio"] and {*batch.sex} == {"F", "M"}
    assert ((batch.dose == 0) | batch.dose.between(1, 32)).all()
    emulated.save(tmp_path / "fit")
    loaded = bc.load(tmp_path / "fit")
    assert loaded.to_dict() == emulated.to_dict() and loaded.propose(200).equals(batch)
    loaded.report(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 6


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


@pytest.mark.parametrize("constraint", ["fast + slow <= 1", lambda theta: theta.sum() <= 1])
def test_a_constraint_binds_draws_minima_and_proposals(constraint, tmp_path):
    found = fit(*corner(0.4, 0.65), **SHARES, constraint=constraint)
    assert "outside_simulated" not in codes(found)
    found.save(tmp_path / "fit")
    loaded = bc.load(tmp_path / "fit", constraint=constraint if callable(constraint) else None)
    minima = pd.DataFrame([each["parameters"] for each in found.to_dict()["minima"]])
    for table in (found.draws, minima, loaded.propose(200), pd.DataFrame([found.estimate])):
        assert (table.fast + table.slow <= 1 + 1e-8).all()
    assert found.log_term([0.6, 0.6]) == -np.inf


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


@pytest.mark.parametrize("method", ["bayes", "likelihood"])
def test_a_copy_of_an_outcome_adds_nothing_and_a_fresh_one_does(method):
    table = survey().assign(b=lambda t: t.a)
    table["c"] = 1.0 * (np.random.default_rng(1).exponential(20, 300) < table.age)
    one = fit(table, lambda x, t: antibodies(x, t)[0], outcome="a", method=method, **RATE)
    copied, fresh = (
        fit(table, antibodies, outcome=["a", other], method=method, **RATE) for other in "bc"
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


def test_the_loop_follows_levels_zeros_and_a_constraint():
    def one_run(x, theta, rng):
        assert x[1] in (0, 1) and theta[1] == 2 and theta[2] > 1
        return rng.random() < dying(x, theta)

    given = {"budget": 500, "rounds": 2, "outcome": "y", "trials": "n", "constraint": "ratio > 1"}
    found = bc.calibrate_sequentially(bioassay(), one_run, **RANGES, **given, progress=False)
    assert not found.to_dict()["failed_runs"] and (found.runs.dose == 0).any()
    assert (found.interval(0.999).lower < pd.Series(TRUTH)).all()


def test_a_study_follows_the_inputs():
    problem = bc.Problem(dying, **RANGES, truth=TRUTH)
    table = bc.study(problem, [(500, 0)], replicates=4, progress=False).table
    assert (np.abs(table.estimate - table.truth) < 4 * table.sd).all()
    assert (table.sd / table.truth).max() < 0.3


def test_frequencies_are_single_rows(exact):
    table = bioassay()
    counted = pd.concat(
        [table.assign(y=1, count=table.y), table.assign(y=0, count=table.n - table.y)]
    )
    found = fit(counted.drop(columns="n"), dying, trials=None, frequency="count", **RANGES)
    assert found.to_dict()["parameters"] == exact.to_dict()["parameters"]


def test_exact_probabilities_need_no_trials(exact):
    table = runs().drop(columns="n").assign(y=chance)
    assert_agree(exact, found := fit(bioassay(), table, deterministic=True, **RANGES), 0.3)
    assert not found.warnings
    with pytest.raises(bc.InputError, match="deterministic"):
        fit(bioassay(), table, **RANGES)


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


def test_finneys_bioassay_with_its_control_group():
    given = {
        "controls": {"dose": (2.6, 10.2, "log")},
        "parameters": {"ld50": (1, 20, "log"), "slope": (0.5, 8)},
    }
    found = fit(
        shared("rotenone_finney.csv"),
        lambda x, t: 1 / (1 + (t[0] / x[0]) ** t[1]),
        outcome="affected",
        trials="total",
        method="likelihood",
        **given,
    )
    assert (
        np.abs([*found.estimate.values()] - np.array([4.83, 3.10])) < np.array([0.25, 0.39]) / 3
    ).all()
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
    given = {
        "outcome": "Pos",
        "trials": None,
        "failures": "Neg",
        "controls": ["Age"],
        "parameters": {"a": (0.02, 0.5)},
    }
    found = fit(
        shared("rubella_uk.dat"), lambda x, t: antibodies(x, t)[0], method="likelihood", **given
    )
    assert found.estimate["a"] == pytest.approx(0.1044, abs=0.0023 / 3)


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
