import json
from pathlib import Path

import matplotlib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri
from support import fit_of, slope

import binarycal as bc
from binarycal._cli.main import main
from binarycal._fitting.record import parts
from binarycal._studies.check import RESAMPLERS, verdict
from binarycal._tables.columns import Rows, collapse

matplotlib.use("agg")

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def default():
    return bc.example("example1")


def test_on_example_1_the_paper_is_flagged_and_the_default_passes(default):
    """`benchmarks/answers.py check` has enough replicates to measure the coverage."""
    flagged, passed = bc.example("example1", method="paper").check(40), default.check(30)
    assert flagged.summary().flagged.all() and "Do not trust" in str(flagged)
    assert not passed.summary().flagged.any() and "show no fault" in str(passed)
    assert isinstance(passed, bc.Study) and "wrong everywhere" in " ".join(str(passed).split())
    table = passed.table
    assert table.truth.nunique() > 15 and table.truth.isin(default.draws.theta).all()
    assert (table["rank"][table.truth < table.lower] < 0.026).all()
    assert (table["rank"][table.truth > table.estimate].mean()) > 0.5
    (bars, _) = (p for p in bc.plot.sampling(passed).patches if hasattr(p, "get_data"))
    assert bars.get_data().values.sum() == 30


def test_the_shell_gives_from_a_file_what_python_gives(default, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    default.save("fit.bcal")
    default.save("<b>.bcal")

    def printed(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    asked = ["--derive", "&i:=2 * theta", "--crossing", "x=0.4"]
    answers = [default.crossing("x", 0.4), default.derive("&i:=2 * theta")]
    shown = pd.DataFrame(printed("show", "fit.bcal", *asked)["answers"]).set_index("quantity")
    np.testing.assert_allclose(shown.astype(float), np.vstack(answers))

    printed("check", "fit.bcal", *asked, "--replicates", "2", "--output", "all.csv")
    study = default.check(2, answers=answers)
    pd.testing.assert_frame_equal(pd.read_csv("all.csv"), study.table)
    figures = study.table.set_index("parameter")[["truth", "estimate"]]
    np.testing.assert_allclose(figures.loc["&i:"], 2 * figures.loc["theta"])

    ranking = printed("compare", "fit.bcal", "<b>.bcal")["ranking"]
    assert [(row["name"], row["ruled_out"]) for row in ranking] == [("fit", False), ("<b>", False)]
    rivals = bc.compare({"fit": default, "<b>": bc.load("<b>.bcal")})
    default.report("report.html", answers=[*answers, study, rivals])
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 10 and "<b>" not in page
    for words in ("x at probability 0.4", "&amp;i:", "&lt;b&gt;", "2 simulated experiments"):
        assert words in page
    with pytest.raises(bc.InputError, match="another fit"):
        bc.load(SAVED / "format1_bayes.bcal").report("other.html", answers=answers)


def test_refits_get_the_priors_and_a_file_without_them_is_refused(tmp_path, monkeypatch):
    found = fit_of(slope, 0.6, priors={"a": dist.Normal(0.5, 0.01)})

    def stop_at_one_sd(keys, physical, runs, simulator, method, prior, dtype):
        raise LookupError(
            np.interp(0.8413, prior.marginals.cumulative[0], prior.marginals.knots[0])
        )

    monkeypatch.setattr("binarycal._studies.check._fit", stop_at_one_sd)
    with pytest.raises(LookupError) as stopped:
        found.check(1)
    assert stopped.value.args[0] == pytest.approx(0.51, abs=1e-4)
    found.save(tmp_path / "fit.bcal")
    loaded = bc.load(tmp_path / "fit.bcal")
    assert parts(loaded)[0].experiment.physical.scatter is not None
    with pytest.raises(bc.InputError, match=r"priors\. Calibrate again"):
        loaded.check()
    with pytest.raises(bc.InputError, match=r"overdispersed.*Calibrate again"):
        bc.load(SAVED / "format1_counts.bcal").check()


@pytest.mark.parametrize(
    ("coverage", "replicates", "words"),
    [
        (0.86, 200, "Do not"),
        (0.94, 20_000, "may be"),
        (0.915, 200, "may be"),
        (0.93, 200, "pass:"),
        (1.0, 200, "wider"),
        (0.9, 20, "are needed"),
    ],
)
def test_the_verdict_allows_for_chance(coverage, replicates, words):
    row = {"parameter": "a", "coverage": coverage, "replicates": replicates}
    assert words in verdict(pd.DataFrame([row]))


@pytest.mark.parametrize(("family", "variance"), [("binomial", 0.21), ("poisson", 0.3)])
def test_simulated_rows_are_as_overdispersed_as_the_real_ones(family, variance):
    count = 40_000
    rows = Rows(np.zeros((count, 1)), np.zeros(count), np.full(count, 50.0))
    drawn = RESAMPLERS[family](rows, 3.0)(np.random.default_rng(0), np.full(count, 0.3)).outcomes
    assert (drawn.mean(), drawn.var()) == pytest.approx((15, 3 * 50 * variance), rel=0.03)


def test_simulated_clusters_differ_as_much_as_the_real_ones():
    rng, means = np.random.default_rng(0), np.array([0.2, 0.5, 0.7])
    who, row = np.divmod(np.arange(3 * 4000), 3)
    own = ndtr((ndtri(means[row]) + 0.5 * rng.normal(size=4000)[who]) / 0.75**0.5)
    trials = np.full(len(row), 5.0)
    rows = collapse(1.0 * row[:, None], 1.0 * rng.binomial(5, own), trials, 0, "binomial", who)
    resampler = RESAMPLERS["binomial"](rows).correlated(means)
    assert resampler.correlation == pytest.approx(0.25, abs=0.025)
    drawn = resampler(rng, means)
    real, again = (np.bincount(r.clusters.cluster, r.clusters.outcomes) for r in (rows, drawn))
    assert again.var() == pytest.approx(real.var(), rel=0.1)
