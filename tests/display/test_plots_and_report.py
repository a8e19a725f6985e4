"""The plots and the report show the fit's own numbers, under the user's names and scales.

They are in one file so that one process makes the fits. Two of those are from functions, whose
bands and Sobol indices take a tenth of the time of an emulator's.
"""

import base64
import dataclasses
import functools
import html
import os
import re
import shutil
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import support
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import special, stats

import binarycal as bc
from binarycal._examples import catalogue
from binarycal._fitting.record import from_json
from binarycal._problem.variables import Box, Variable
from binarycal._tables.columns import collapse

PLOTS = ["data", "comparison", "discrepancy", "profile", "posterior", "sensitivity"]
DOSE, HEAT, ACID, SIGN = r"$\dose$ (µg)", "_жар<script>", "pH\x07\n", "</td>$a_{$"
CONTROLS = {DOSE: (1, 100, "log"), HEAT: (10, 40), ACID: (5, 9)}
PARAMETERS = {SIGN: (-2, 2), "b": (0.1, 10, "log")}
NOTE = "The physical data are simulated"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def calibrate(*tables, **options):
    with warnings.catch_warnings(action="ignore", category=bc.CalibrationWarning):
        return bc.calibrate(*tables, progress=False, **options)


@functools.cache
def putts():
    ranges = {"controls": catalogue.CONTROLS, "parameters": catalogue.PARAMETERS}
    runs = catalogue.simulated_putts(0)
    return calibrate(catalogue.TABLE, runs, outcome="holed", trials="tries", **ranges)


def rate(x, theta):
    shape = 0.3 * jnp.log(x[0]) * theta[1] ** 0.3 - ((x[1] - 25) / 15) ** 2
    return jnp.exp(1 + theta[0] ** 2 / 2 + shape)


@functools.cache
def counts():
    """Three controls, awkward names, and two modes, since only the square of one parameter acts."""
    table = bc.design(CONTROLS, 64, seed=2).assign(hours=2)
    table["hits"] = np.random.default_rng(0).poisson(2 * rate(table.to_numpy().T, [1, 1]))
    ranges = {"controls": CONTROLS, "parameters": PARAMETERS}
    return calibrate(table, rate, outcome="hits", trials="hours", family="poisson", **ranges)


def logistic(x, theta):
    return jax.nn.sigmoid(theta[0] * (x[0] - x[1]))


def from_function(tuning=None):
    return by_the_paper.__wrapped__(tuning) if tuning else by_the_paper(None)


@functools.cache
def by_the_paper(tuning):
    """On single outcomes at two controls."""
    ranges = {"controls": {"u": (0, 1), "v": (0, 1)}, "parameters": {"slope": (0.5, 20, "log")}}
    table = bc.design(ranges["controls"], 64)
    table["y"] = np.random.default_rng(0).binomial(1, special.expit(4 * (table.u - table.v)))
    return calibrate(table, logistic, outcome="y", method="paper", tuning=tuning, **ranges)


def altered(fit, record=(), **fitted):
    return bc.Calibration(
        dataclasses.replace(fit._fitted, **fitted), from_json(fit.to_dict() | dict(record))
    )


def failed(fit):
    """As a fit stands when its sampler has failed."""
    blank = dict.fromkeys(["estimate", "sd", "lower", "upper", "emulator_share"])
    blank["determined"] = False
    record = {"parameters": dict.fromkeys(fit.estimate, blank), "modes": [], "l2_distance": None}
    count = len(fit.estimate)
    return altered(fit, record, estimate=np.full(count, np.nan), draws=np.empty((0, 0, count)))


def with_rows(fit, inputs, outcomes):
    rows = collapse(inputs, outcomes, np.ones(len(inputs)))
    return altered(fit, experiment=dataclasses.replace(fit._fitted.experiment, physical=rows))


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def words(axes):
    """All the text of the figure, after drawing it: that is when bad mathematics would raise."""
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_data()


def labels(ax):
    return ax.get_legend_handles_labels()[1]


def band(collection):
    corners = pd.DataFrame(collection.get_paths()[0].vertices).groupby(0)[1]
    return np.column_stack([corners.min(), corners.max()])


def test_data_shows_the_surface_its_band_and_each_group():
    ax, table = bc.plot.data(putts()), pd.read_csv(catalogue.TABLE, comment="#")
    x, y = line(ax, "fitted")
    expected = putts().predict({"distance": x})
    np.testing.assert_allclose(y, expected.physical)
    np.testing.assert_allclose(band(ax.collections[0]), expected.filter(like="physical_"))
    points, _, (bars,) = ax.containers[0]
    np.testing.assert_allclose(points.get_ydata().astype(float), table.holed / table.tries)
    # Wilson's interval ends where the score is 1.96, and these rows are overdispersed.
    ends, ratio = bars.get_segments()[0][:, 1], putts().to_dict()["data"]["physical"]["dispersion"]
    score = (table.holed[0] - table.tries[0] * ends) / stats.binom.std(table.tries[0], ends)
    np.testing.assert_allclose(score / ratio**0.5, stats.norm.ppf([0.975, 0.025]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance", "probability of holed")


@pytest.mark.parametrize("rows", [200, 100_000])
def test_single_outcomes_are_pooled_along_a_curve(rows):
    x = np.linspace(2, 20, rows)[:, None]
    ax = bc.plot.data(with_rows(putts(), x, np.arange(rows) % 2.0))
    shares = ax.containers[0][0].get_ydata().astype(float)
    assert 4 <= len(shares) <= 30 and np.abs(shares - 0.5).max() < 0.03
    assert ("single outcomes" in labels(ax)) == (rows == 200)


def test_many_rows_are_pooled_on_a_map():
    x = np.random.default_rng(0).random((100_000, 2))
    ax = bc.plot.data(with_rows(from_function(), x, 1.0 * (x[:, 0] > 0.5)))
    points = ax.collections[-1]
    np.testing.assert_array_equal(points.get_array(), points.get_offsets()[:, 0] > 0.5)
    assert len(points.get_offsets()) == 256 and "pooled" in words(ax)


def test_a_map_runs_over_the_chosen_controls():
    ax = bc.plot.data(counts(), HEAT, DOSE)
    assert (ax.get_xlabel(), ax.get_xscale()) == (HEAT, "linear")
    assert (ax.get_ylabel(), ax.get_yscale()) == (DOSE, "log")
    contours = ax.collections[1]
    middle = len(contours.levels) // 2
    heat, dose = contours.get_paths()[middle].vertices.T
    on_contour = counts().predict({DOSE: dose, HEAT: heat, ACID: 7}).physical
    np.testing.assert_allclose(on_contour, contours.levels[middle], rtol=0.01)
    assert "rate of hits per hours" in words(ax) and r"pH\x07\n = 7" in words(ax)
    assert "probability" not in words(ax)


def test_comparison_matches_predict_in_every_slice():
    panels = bc.plot.comparison(counts(), by=ACID)
    observed = np.sort(bc.design(CONTROLS, 64, seed=2)[ACID])
    for ax, acid in zip(panels, observed[[10, 32, 52]], strict=True):
        assert not ax.containers  # no observation was made on this line
        x, physical = line(ax, "physical")
        expected = counts().predict({DOSE: x, HEAT: 25, ACID: acid})
        np.testing.assert_allclose(physical, expected.physical)
        np.testing.assert_allclose(line(ax, "calibrated simulator")[1], expected.simulator)
        np.testing.assert_allclose(band(ax.collections[1]), expected.filter(like="simulator_"))
        assert ax.get_title().endswith(f"= {acid:.4g}") and ax.get_xscale() == "log"
        assert ax.get_ylim() == panels[0].get_ylim()


def test_a_control_with_two_values_is_sliced_at_them():
    x = np.column_stack([np.linspace(0, 1, 40), np.tile([0.2, 0.9], 20)])
    panels = bc.plot.comparison(with_rows(from_function(), x, np.tile([1.0, 0.0], 20)))
    assert [ax.get_title() for ax in panels] == ["v = 0.2", "v = 0.9"]
    assert [set(ax.containers[0][0].get_ydata()) for ax in panels] == [{1}, {0}]


def on_a_grid():
    """Each of four values of v has its own share of successes, at every u."""
    u, v, copy = (x.ravel() for x in np.meshgrid([0, 0.5, 1], [0, 0.2, 0.6, 1], np.arange(5)))
    return with_rows(from_function(), np.column_stack([u, v]), 1.0 * (copy < 5 * v))


@pytest.mark.parametrize(("axes", "values"), [(0, [0, 0.6, 1]), (4, [0, 0.2, 0.6, 1]), (2, [0, 1])])
def test_a_panel_holds_only_the_observations_at_its_value(axes, values):
    panels = bc.plot.comparison(on_a_grid(), ax=Figure().subplots(axes) if axes else None)
    assert [ax.get_title() for ax in panels] == [f"v = {v}" for v in values]
    for ax, v in zip(panels, values, strict=True):
        assert set(ax.containers[0][0].get_ydata()) == {v}


def test_at_holds_a_control_and_keeps_its_observations():
    ax = bc.plot.comparison(fit := on_a_grid(), at={"v": 0.2})
    u, y = line(ax, "calibrated simulator")
    np.testing.assert_allclose(y, fit.predict({"u": u, "v": 0.2}).simulator)
    assert set(ax.containers[0][0].get_ydata()) == {0.2} and "v = 0.2" in words(ax)
    with pytest.raises(bc.InputError, match="'w'"):
        bc.plot.data(fit, at={"w": 1})


def test_reality_is_drawn_as_it_is_predicted_and_the_legend_covers_nothing():
    ax = bc.plot.comparison(putts(), curve="reality", ax=Figure().subplots())
    x, y = line(ax, "reality")
    expected = putts().predict({"distance": x}, curve="reality")
    np.testing.assert_allclose(y, expected.reality)
    np.testing.assert_allclose(band(ax.collections[0]), expected.filter(like="reality_"))
    assert "95% band" in words(ax) and ax.get_legend().get_window_extent().y0 >= ax.bbox.y1


def test_a_pair_marks_the_estimate_itself():
    found = support.fit_of(support.line, 0.4, 0.7)
    moved = {n: f | {"estimate": f["upper"]} for n, f in found.to_dict()["parameters"].items()}
    pair = bc.plot.posterior(altered(found, {"parameters": moved}))[1, 0]
    assert [*np.ravel(line(pair, "estimate, in a pair"))] == [f["upper"] for f in moved.values()]


def test_the_paper_reports_what_it_chose_and_takes_it_back():
    record = from_function().to_dict()
    own, tuning = record["hyperparameters"]["physical"], record["tuning"]
    grids = own["cross_validation"]
    row, column = np.unravel_index(np.argmin(grids["loss"]), np.shape(grids["loss"]))
    assert own["rho"] == pytest.approx(2**0.5 * grids["lengthscale"][row]) and own["centres"] == 64
    assert tuning["penalty"] == grids["penalty"][column] and "λ = " in str(from_function())
    assert from_function(bc.Tuning(**tuning)).estimate == pytest.approx(from_function().estimate)


def test_discrepancy_is_physical_less_simulator():
    ax = bc.plot.discrepancy(putts())
    x, gap = ax.lines[0].get_data()
    at = putts().predict({"distance": x, **putts().estimate})
    np.testing.assert_allclose(gap, at.physical - at.simulator, atol=1e-9)
    down = np.hypot(at.physical - at.physical_lower, at.simulator_upper - at.simulator)
    np.testing.assert_allclose(band(ax.collections[0])[:, 0], gap - down, atol=1e-9)


def test_profile_of_one_parameter_is_the_distance():
    ax, best = bc.plot.profile(putts()), putts().to_dict()["minima"][0]
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, putts().distance({"sigma": x}), rtol=1e-6)
    marked = np.ravel(line(ax, "least distance"))
    np.testing.assert_allclose(marked, [best["parameters"]["sigma"], best["l2_distance"]])
    assert line(ax, "estimate")[0][0] == putts().estimate["sigma"]


@pytest.mark.parametrize(
    ("name", "other", "values"),
    [(SIGN, "b", np.geomspace(0.1, 10, 400)), ("b", SIGN, np.linspace(-2, 2, 400))],
)
def test_profile_minimises_over_the_other_parameter(name, other, values):
    x, y = bc.plot.profile(counts(), name).lines[0].get_data()
    by_grid = [counts().distance({name: value, other: values}).min() for value in x]
    np.testing.assert_allclose(y, by_grid, rtol=0.01)


def test_profile_of_an_emulator_minimises_too():
    found = support.fit_of(support.line, 0.4, 0.7)
    x, y = (values[::8] for values in bc.plot.profile(found, "a").lines[0].get_data())
    by_grid = [found.distance({"a": value, "b": np.linspace(0, 1, 400)}).min() for value in x]
    np.testing.assert_allclose(y, by_grid, rtol=0.01)


def test_posterior_shows_the_draws_and_both_modes():
    panels, modes = bc.plot.posterior(counts()), counts().to_dict()["modes"]
    pair = panels[1, 0]
    assert panels.shape == (2, 2) and not panels[0, 1].get_visible()
    assert (pair.get_xlabel(), pair.get_xscale(), pair.get_yscale()) == (SIGN, "linear", "log")
    assert np.isin(pair.collections[0].get_offsets()[:, 1], counts().draws["b"]).all()
    assert [mark.get_xdata()[0] for mark in pair.lines] == [m["parameters"][SIGN] for m in modes]
    assert [text.get_text() for text in pair.texts] == [f"{m['mass']:.0%}" for m in modes]
    assert "1 of 2 modes" in panels[0, 0].get_title()


def test_sensitivity_shows_the_table():
    ax, table = bc.plot.sensitivity(from_function()), from_function().sensitivity()
    assert [name.get_text() for name in ax.get_yticklabels()] == ["u", "v", "slope"]
    for index, kind in enumerate(["first", "total"]):
        np.testing.assert_allclose(ax.lines[index].get_xdata(), table[kind])
        ends = np.array(ax.collections[index].get_segments())[..., 0]
        np.testing.assert_allclose(ends, table.filter(like=f"{kind}_"))


@pytest.mark.parametrize("name", PLOTS)
def test_names_stay_text_and_the_note_stands_on_every_plot(name):
    draw, fit = getattr(bc.plot, name), altered(counts(), {"note": NOTE})
    made = draw(fit)
    assert NOTE in words(made) and (SIGN if name[0] == "p" else DOSE) in words(made)
    assert "\x07" not in words(made)
    given = Figure().subplots(*np.shape(made))
    assert np.all(draw(fit, ax=given) == given) and NOTE in words(given)
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize("draw", [bc.plot.profile, bc.plot.posterior])
def test_a_parameter_that_is_not_determined_has_no_estimate(draw):
    loose = {"sigma": putts().to_dict()["parameters"]["sigma"] | {"determined": False}}
    ax = draw(altered(putts(), {"parameters": loose}))
    assert ax.get_title() == "sigma: not determined" and ax.get_xlim() == (0.5, 4)
    assert not {"estimate", "least distance"} & set(labels(ax))


@pytest.mark.parametrize("name", PLOTS)
def test_a_failed_fit_says_so(name):
    draw = getattr(bc.plot, name)
    if name in ("discrepancy", "posterior"):
        with pytest.raises(bc.InputError, match="failed"):
            draw(failed(putts()))
    else:
        ax = draw(failed(from_function() if name == "sensitivity" else putts()))
        assert "The fit failed" in words(ax)
        assert not {"estimate", "calibrated simulator"} & set(labels(ax))


def test_a_loaded_fit_needs_its_function_again(tmp_path):
    from_function().save(path := tmp_path / "fit")
    assert "Dark points are successes" in words(bc.plot.data(bc.load(path)))
    with pytest.raises(bc.InputError, match="simulator=function"):
        bc.plot.comparison(bc.load(path))
    u, y = line(bc.plot.comparison(bc.load(path, simulator=logistic))[1], "calibrated simulator")
    v = np.sort(bc.design({"u": (0, 1), "v": (0, 1)}, 64).v)[32]
    np.testing.assert_allclose(y, special.expit(from_function().estimate["slope"] * (u - v)))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: bc.plot.posterior(from_function()), "no posterior"),
        (lambda: bc.plot.data(putts(), "distanse"), "Did you mean 'distance'"),
        (lambda: bc.plot.comparison(putts(), by="distance"), "second control"),
        (lambda: bc.plot.discrepancy(counts(), DOSE, DOSE), "second control"),
        (lambda: bc.plot.profile(putts(), ["distance"]), "no parameter 'distance'"),
        (lambda: bc.plot.profile(putts(), []), "empty"),
        (lambda: bc.plot.posterior(counts(), ax=Figure().subplots()), "array of 4"),
        (lambda: bc.plot.data(putts().to_dict()), "not a dict"),
        (lambda: bc.plot.sampling(putts()), "result of study"),
    ],
)
def test_a_plot_that_does_not_apply_names_the_cause_and_opens_no_figure(draw, cause):
    with pytest.raises(bc.InputError, match=cause):
        draw()
    assert not pyplot.get_fignums()


def study_of(truth, estimate, sd, log=False):
    columns = {"physical": 50, "simulated": 0, "method": "paper", "parameter": SIGN}
    figures = {"truth": truth, "estimate": estimate, "asymptotic_sd": sd}
    table = pd.DataFrame(columns | figures | {"failed": np.isnan(estimate)})
    problem = Box((Variable(SIGN, 0.1, 10, log),))
    return bc.Study(problem, table.assign(replicate=table.index))


def test_sampling_shows_estimates_under_the_normal_and_counts_failures():
    estimate = np.append(np.random.default_rng(0).normal(3, 0.1, 197), [np.nan] * 3)
    ax = bc.plot.sampling(study_of(3.0, estimate, 0.1))
    x, density = line(ax, "asymptotic")
    np.testing.assert_allclose(density, stats.norm.pdf(x, 3, 0.1))
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.histogram(estimate[:197], edges, density=True)[0])
    assert ax.get_xlabel() == SIGN and ax.get_title() == "n = 50, exact simulator"
    assert "3 of 200 for paper" in words(ax)


def test_sampling_shows_errors_where_the_truth_varies():
    truth, noise = np.linspace(1, 5, 100), np.random.default_rng(0).normal(0, 0.1, 100)
    ax = bc.plot.sampling(study_of(truth, truth + noise, np.nan))
    assert "estimate − truth" in words(ax) and "asymptotic" not in labels(ax)
    np.testing.assert_allclose(ax.get_xlim(), [noise.min(), noise.max()])
    ax = bc.plot.sampling(study_of(truth, truth * np.exp(noise), 0.1 * truth, log=True))
    x, density = line(ax, "asymptotic")
    np.testing.assert_allclose(density, stats.norm.pdf(np.log(x), 0, 0.1))
    assert "estimate / truth" in words(ax) and ax.get_xscale() == "log"
    assert "every replicate failed" in words(bc.plot.sampling(study_of(truth, truth * np.nan, 1)))


def test_importing_the_plots_loads_no_matplotlib():
    code = "import sys, binarycal.plot; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


# The report is one page that needs nothing else, and names in it stay text.


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.texts = source, [], [], []
        self.feed(source)
        self.text = " ".join(self.texts)
        self.plots = [
            base64.b64decode(x.split(",")[1]).decode() for x in self.links if "svg" in x[:20]
        ]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def report(fit, folder):
    fit.report(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report with every plot, made where pyplot cannot be loaded."""
    fit = altered(counts(), {"note": NOTE})
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        patch.delattr(matplotlib, "pyplot")
        return report(fit, tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return report(from_function(), tmp_path_factory.mktemp("report"))


def test_the_notebook_table_has_the_summary_rows_as_text():
    page, record = Page(counts()._repr_html_()), counts().to_dict()
    rows = str(counts()).split("\n\n")[1].splitlines()
    cells = [cell for row in rows for cell in re.split(" {3,}", row)]
    assert SIGN in cells and len(cells) == 12 and set(cells) <= set(page.texts)
    assert page.tags.count("td") == 8 and "style" not in page.tags
    assert all(warning["message"] in page.text for warning in record["warnings"])


def test_the_report_holds_every_part(awkward):
    record = counts().to_dict()
    parts = ["Modes of the posterior", "Minima of the distance", "Diagnostics", "largest R-hat"]
    figures = [f"{record['modes'][1]['mass']:.0%}", f"{record['minima'][1]['l2_distance']:.4g}"]
    parts += ["The question", "The prediction of reality", "Method", "uniform in its logarithm"]
    assert "arXiv:1806.01453" in awkward.text and "fits best" in awkward.text
    assert re.search(r"\nb +\S+( \(.*\))? +×1\.", str(counts()))
    settings = [NOTE, "1 to 100, log scale", "poisson", record["versions"]["jax"]]
    assert {*parts, *figures, *settings} <= set(awkward.texts)
    assert len(awkward.plots) == 7 and "Left out" not in awkward.text


def test_names_stay_text_on_the_page_and_in_its_plots(awkward):
    assert "script" not in awkward.tags and "\x07" not in awkward.source
    assert f"control {HEAT}" in awkward.texts
    drawn = [list(ElementTree.fromstring(plot).itertext()) for plot in awkward.plots]
    assert {DOSE, HEAT} <= set(drawn[1])
    assert awkward.text.count(NOTE) == 1 and not any(NOTE in " ".join(texts) for texts in drawn)


def test_nothing_is_asked_of_the_outside(awkward):
    assert all(link.startswith("data:") for link in awkward.links)
    assert not re.search(r"https?:|url\(|@import", awkward.source)
    for plot in awkward.plots:
        assert "<script" not in plot
        assert set(re.findall(r'(?:href="|url\()(#|data:|.)', plot)) <= {"#", "data:"}


def test_a_plot_that_does_not_apply_gives_way_to_its_reason(plain, tmp_path):
    from_function().save(tmp_path / "fit")
    page = report(bc.load(tmp_path / "fit"), tmp_path)
    assert len(page.plots) == 1 and page.text.count("Left out.") == 6
    assert "has no posterior" in page.text and "made from a function" in page.text
    assert len(plain.plots) == 6


def test_a_failed_fit_still_has_a_report(tmp_path):
    page = report(failed(from_function()), tmp_path)
    assert "fit failed" in page.texts and len(page.plots) == 4
    assert all("The fit failed" in plot for plot in page.plots)


def test_an_interrupted_report_leaves_the_older_one(tmp_path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    (path := tmp_path / "report.html").write_text("older")
    monkeypatch.setattr("binarycal._display.surface_plots.calibrated_band", interrupt)
    with pytest.raises(KeyboardInterrupt):
        putts().report(path)
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]


def test_the_users_style_neither_changes_the_report_nor_is_changed(plain, tmp_path):
    pyplot.switch_backend("pdf")
    with matplotlib.rc_context({"text.usetex": True, "text.color": "white"}):
        assert report(from_function(), tmp_path).source == plain.source
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"
    assert matplotlib.get_backend() == "pdf"


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_chromium_draws_every_plot_within_a_narrow_screen(awkward, tmp_path):
    # The report forbids scripts, so a page around it does the measuring.
    (tmp_path / "frame.html").write_text(
        f'<meta charset="utf-8"><iframe width="360" srcdoc="{html.escape(awkward.source)}" '
        'onload="const page = this.contentDocument, root = page.documentElement;'
        "document.title = [[...page.images].filter(image => image.naturalWidth).length,"
        'page.scripts.length, root.scrollWidth <= root.clientWidth]"></iframe>',
        encoding="utf-8",
    )
    off = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in off)]
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # it will not start as root otherwise
        flags.append("--no-sandbox")
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    command = [CHROMIUM, *flags, (tmp_path / "frame.html").as_uri()]
    done = subprocess.run(command, capture_output=True, check=True, timeout=180)
    assert b"<title>7,0,true</title>" in done.stdout
