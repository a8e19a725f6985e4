"""Run the examples of the manual. `python manual.py` refreshes their outputs and pictures.

A `text` block straight after a `python` block is what that block prints. A picture that a
page both saves and shows is copied to docs/.
"""

import contextlib
import io
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import matplotlib

from binarycal._cli.main import main

ROOT = Path(__file__).parents[1].resolve()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"```(?:python\n(?P<python>.*?)|sh\n(?P<shell>binarycal .*?))```"
    r"(?:\n\n```text\n(?P<output>.*?)```)?",
    re.S,
)


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return list(EXAMPLE.finditer(text_of(page)))


def run(page):
    """Run its examples in the current folder. Gives the page with their real outputs."""
    matplotlib.use("agg")
    names = {}

    def with_real_output(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if example["python"]:
                exec(example["python"], names)
            else:
                for line in example["shell"].replace("\\\n", "").splitlines():
                    assert main(shlex.split(line)[1:]) == 0, line
        if example["output"] is None:
            return example[0]
        return (
            example.string[example.start() : example.start("output")] + f"{printed.getvalue()}```"
        )

    return EXAMPLE.sub(with_real_output, text_of(page))


def refresh(page):
    matplotlib.rcParams["savefig.dpi"] = 110
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(run(page), encoding="utf-8")
        for picture in Path().glob("*.png"):
            if f"]({picture.name})" in text_of(page):
                shutil.copy(picture, page.parent)


if __name__ == "__main__":
    for page in PAGES:
        if any(example["output"] is not None for example in examples(page)):
            refresh(page)
