"""The examples on each page run, in order, in an empty folder."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest
import released

from binarycal._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    return [
        (kind, text) for kind, text in blocks if kind == "python" or text.startswith("binarycal ")
    ]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    for kind, text in examples(page):
        if kind == "python":
            exec(text, names)
        else:
            for line in text.replace("\\\n", "").splitlines():
                assert main(shlex.split(line)[1:]) == 0


def test_every_warning_is_documented():
    page = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
    assert set(released.warning_codes()) == set(re.findall(r"^\| `(\w+)`", page, re.M))


def test_the_readme_shows_what_its_example_prints(capsys):
    exec(examples(PAGES[0])[0][1], {})
    assert capsys.readouterr().out in PAGES[0].read_text(encoding="utf-8")


def test_help_names_every_argument():
    signatures = released.signatures()
    for path, value in released.public_objects():
        if callable(value):
            words = set(re.findall(r"\w+", inspect.getdoc(value) or ""))
            assert words and signatures[path].keys() - {"self"} <= words, path
