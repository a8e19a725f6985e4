"""The report is one page that needs nothing else, and names in it stay text."""

import base64
import html
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import pytest
from test_plots import DOSE, HEAT, NOTE, SIGN, altered, counts, failed, from_function, putts

import binarycal as bc
from binarycal._display import summary
from binarycal._verdicts.record import from_json

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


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
    return report(altered(counts(), {"note": NOTE}), tmp_path_factory.mktemp("report"))


def test_the_notebook_table_has_the_summary_rows_as_text():
    page, record = Page(counts()._repr_html_()), counts().to_dict()
    cells = [cell for row in summary.parameter_rows(from_json(record)) for cell in row]
    assert SIGN in cells and set(cells) <= set(page.texts)
    assert page.tags.count("td") == 8 and "style" not in page.tags
    assert all(warning["message"] in page.text for warning in record["warnings"])


def test_the_report_holds_every_part(awkward):
    record = counts().to_dict()
    parts = ["Modes of the posterior", "Minima of the distance", "Diagnostics", "largest R-hat"]
    figures = [f"{record['modes'][1]['mass']:.0%}", f"{record['minima'][1]['l2_distance']:.4g}"]
    settings = [NOTE, "1 to 100, log scale", "poisson", record["versions"]["jax"]]
    assert {*parts, *figures, *settings} <= set(awkward.texts)
    assert len(awkward.plots) == 6 and "Left out" not in awkward.text


def test_names_stay_text_on_the_page_and_in_its_plots(awkward):
    assert "script" not in awkward.tags and "\x07" not in awkward.source
    assert f"control {HEAT}" in awkward.texts
    drawn = [list(ElementTree.fromstring(plot).itertext()) for plot in awkward.plots]
    assert {DOSE, HEAT} <= set(drawn[2])
    assert awkward.text.count(NOTE) == 1 and not any(NOTE in " ".join(texts) for texts in drawn)


def test_nothing_is_asked_of_the_outside(awkward):
    assert all(link.startswith("data:") for link in awkward.links)
    assert not re.search(r"https?:|url\(|@import", awkward.source)
    for plot in awkward.plots:
        assert "<script" not in plot
        assert set(re.findall(r'(?:href="|url\()(#|data:|.)', plot)) <= {"#", "data:"}


def test_a_plot_that_does_not_apply_gives_way_to_its_reason(tmp_path):
    from_function().save(tmp_path / "fit")
    page = report(bc.load(tmp_path / "fit"), tmp_path)
    assert len(page.plots) == 1 and page.text.count("Left out.") == 5
    assert "has no posterior" in page.text and "made from a function" in page.text
    assert len(report(from_function(), tmp_path).plots) == 5


def test_a_failed_fit_still_has_a_report(tmp_path):
    page = report(failed(putts()), tmp_path)
    assert "fit failed" in page.texts and len(page.plots) == 4
    assert all("The fit failed" in plot for plot in page.plots)


def test_an_interrupted_report_leaves_the_older_one(tmp_path, monkeypatch):
    def interrupt(*args, **options):
        raise KeyboardInterrupt

    (path := tmp_path / "report.html").write_text("older")
    monkeypatch.setattr("binarycal._display.plots.comparison.calibrated_band", interrupt)
    with pytest.raises(KeyboardInterrupt):
        putts().report(path)
    assert path.read_text() == "older" and list(tmp_path.iterdir()) == [path]


def test_the_users_style_neither_changes_the_report_nor_is_changed(tmp_path):
    plain = report(putts(), tmp_path).source
    with matplotlib.rc_context({"text.usetex": True, "text.color": "white"}):
        assert report(putts(), tmp_path).source == plain
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["svg.fonttype"] == "path"


def test_the_report_loads_no_pyplot_and_keeps_the_backend(tmp_path):
    putts().save(tmp_path / "fit")
    code = (
        "import sys, binarycal as bc, matplotlib; bc.enable_cache(); matplotlib.use('pdf');"
        "bc.load(sys.argv[1]).report(sys.argv[1] + '.html');"
        "assert 'matplotlib.pyplot' not in sys.modules and matplotlib.get_backend() == 'pdf'"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "fit"], check=True)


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
    assert b"<title>6,0,true</title>" in done.stdout
