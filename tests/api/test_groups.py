"""A population of groups, against the exact hierarchy on a real table, and with an emulator."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtr
from matplotlib.figure import Figure
from support import UNIT, codes, fit, observed, shared, simulated, slope

import binarycal as bc
from binarycal._cli.main import main

pytestmark = pytest.mark.usefixtures("optimised")

NAMES = {"outcome": "y", "trials": "n", "controls": {"x": UNIT}, "parameters": {"a": UNIT}}
TRUTHS = dict(zip(["<b>", "$x$", *"cdefgh"], np.linspace(0.56, 0.64, 8), strict=True))


def test_nine_real_subjects():
    """The expected intervals are those of the exact likelihood, by NumPyro's NUTS."""
    groups = bc.calibrate_groups(
        pd.read_csv(shared("tactile_speed.csv")).eval("shaken = vibration / 32"),
        lambda x, theta: ndtr((x[0] - theta[0]) / (theta[1] * theta[2] ** x[1])),
        group="subject",
        outcome="faster",
        failures="slower",
        controls=["speed", "shaken"],
        parameters={"pse": (6, 11), "noise": (1, 10, "log"), "ratio": (0.4, 4, "log")},
        method="likelihood",
    )
    table, noise = groups.population(), groups.members().xs("noise", level="parameter").estimate
    ours = np.vstack([table[["lower", "upper"]], table.loc["noise", "spread_lower":]])
    exact = np.array([(8.26, 8.74), (3.66, 5.10), (1.08, 1.38), (0.11, 0.40)])
    assert (abs(ours - exact) <= 0.1 * np.diff(exact)).all() and not groups.warnings
    assert [noise.min(), noise.max()] == pytest.approx([3.03, 5.10], abs=0.1)


def table():
    x = np.linspace(0, 1, 8)
    parts = [
        observed(lambda x, a=a: slope(x, a), 2000, x, seed).assign(who=who)
        for seed, (who, a) in enumerate(TRUTHS.items())
    ]
    odd = pd.DataFrame({"x": [0.5, 0, 0.1], "n": 3, "y": [2, 0, 0], "who": ["one", "nil", "nil"]})
    return pd.concat([*parts, odd])


@functools.cache
def from_runs():
    return bc.calibrate_groups(
        table(), simulated(slope, trials=5), group="who", draws=1024, **NAMES
    )


def test_the_emulator_errs_for_all_groups_at_once():
    """So the centre is no surer than one group is, but groups are told apart far more finely."""
    alone = fit(table().query("who == 'e'"), simulated(slope, trials=5)).draws.a.std()
    centre, members = from_runs().population().loc["a"], from_runs().to_arviz().posterior["a"]
    assert centre.sd > 0.8 * alone and centre.lower < 0.6 < centre.upper
    difference = members.sel(group="h") - members.sel(group="<b>")
    assert difference.std() < 0.6 * alone and abs(difference.mean() - 0.08) < 3 * difference.std()
    assert not codes(from_runs()) & {"divergences", "poor_mixing", "simulator_misfit"}


def test_a_group_with_next_to_no_data_gets_the_population():
    centre, members = from_runs().population().loc["a"], from_runs().members()
    for who in ("one", "nil"):
        own = members.loc[(who, "a")]
        assert abs(own.estimate - centre.estimate) < 0.3 * own.sd and own.sd > centre.sd


def test_saving_the_plot_and_the_command(tmp_path, capsys):
    from_runs().save(path := tmp_path / "groups.bcal")
    members = from_runs().members()
    assert bc.load(path).members().equals(members)
    assert main(["show", str(path), "--json", "--report", str(tmp_path / "page.html")]) == 0
    assert json.loads(capsys.readouterr().out) == from_runs().to_dict()
    assert "&lt;b&gt;" in (page := (tmp_path / "page.html").read_text()) and "<b>" not in page
    assert main(["show", str(path), "--derive", "a"]) == 2
    ax = bc.plot.forest(from_runs(), ax=Figure().subplots())
    np.testing.assert_allclose(ax.containers[0][0].get_xdata().astype(float), members.estimate)
    assert [each.get_text() for each in ax.get_yticklabels()] == [*TRUTHS, "one", "nil"]


def test_the_command_gives_the_same(tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("real.csv", "runs.csv")]
    table().to_csv(files[0], index=False)
    simulated(slope, trials=5).to_csv(files[1], index=False)
    flags = (
        "--outcome y --trials n --control x=0:1 --parameter a=0:1 --group who --draws 1024 --json"
    )
    assert main(["calibrate", *files, *flags.split()]) == 0
    centre = json.loads(capsys.readouterr().out)["population"]["a"]
    assert centre["estimate"] == pytest.approx(from_runs().population().estimate["a"], abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"group": "whom"}, "Did you mean 'who'"),
        ({"group": "lab"}, "has one 'lab'"),
        ({"shared": "b"}, "names 'b'"),
        ({"method": "paper"}, "'bayes' or 'likelihood'"),
        ({"parameters": {"a": (0, 3, "integer")}}, "continuous parameters"),
    ],
)
def test_what_has_no_population_is_refused(options, cause):
    with pytest.raises(bc.InputError, match=cause):
        bc.calibrate_groups(
            table().assign(lab=1), lambda x, t: t[0], **({"group": "who"} | NAMES | options)
        )
