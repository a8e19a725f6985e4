"""MkDocs hooks: the pages that are made from other files, and formulas as MathML.

Links are written as they stand in the repository, and are moved here to suit the site.
"""

import argparse
import base64
import html
import importlib
import inspect
import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

from binarycal._cli.parser import make_parser

ROOT = Path(__file__).parents[2]
MODULES = "binarycal", "binarycal.plot", "binarycal.core"
NOTEBOOKS = {
    f"notebooks/{path.name}": f"notebooks/{path.stem}.md"
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
}
# From a path in the repository to its path in the site.
COPIED = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CITATION.cff": "CITATION.cff"}
MOVED = COPIED | NOTEBOOKS | {"notebooks": next(iter(NOTEBOOKS.values()))}
ORIGINS = {page: source for source, page in (COPIED | NOTEBOOKS).items()}

CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|(?<=\]\()(?!\w+:)([^)#\s]+)", re.S)
FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.S)


def on_config(config):
    config.nav.insert(-1, {"Notebooks": [*NOTEBOOKS.values()]})


def on_files(files, config):
    made = {page: (ROOT / source).read_text(encoding="utf-8") for source, page in COPIED.items()}
    made |= {f"reference/{name}.md": reference(name) for name in MODULES}
    made["reference/commands.md"] = commands()
    for source, page in NOTEBOOKS.items():
        made |= notebook(ROOT / source, page)
    for path, content in made.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    origin = ORIGINS.get(here, f"docs/{here}")

    def moved(match: re.Match) -> str:
        if not match[1]:
            return match[0]
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), match[1]))
        target = MOVED.get(target) or target.removeprefix("docs/")
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return CODE_OR_LINK.sub(moved, markdown)


def on_page_content(content, page, **_):
    """Browsers draw MathML themselves, so no script has to be fetched or shipped."""
    if re.search(r"\w<em>", content):
        raise PluginError(f"In {page.file.src_uri}, a star as in θ* began italics. Write θ\\*.")

    def as_mathml(match: re.Match) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return FORMULA.sub(as_mathml, content)


def reference(name: str) -> str:
    """Every name in the module's `__all__`: its functions, and then its classes."""
    module = importlib.import_module(name)
    public = {each: getattr(module, each) for each in module.__all__}
    names = [each for each, value in public.items() if not inspect.ismodule(value)]
    names.sort(key=lambda each: inspect.isclass(public[each]))
    lead = "The examples assume `import binarycal as bc`. In Python, `help` shows the same text."
    entries = (f"::: {name}.{each}" for each in names)
    own = f"::: {name}\n    options: {{members: false, show_root_heading: false}}"
    return "\n\n".join([f"# {name}", lead, own, *entries])


def commands() -> str:
    actions = make_parser()._actions  # noqa: SLF001
    (choice,) = [each for each in actions if isinstance(each.choices, dict)]
    parts = ["# Commands", "This is what `binarycal COMMAND --help` prints."]
    for name, parser in choice.choices.items():
        parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, width=88)
        parser.color = False  # Python 3.14 would write a terminal's escapes
        parts += [f"## {name}", fenced("text", parser.format_help())]
    return "\n\n".join(parts)


def notebook(path: Path, page: str) -> dict[str, str | bytes]:
    """Its page and its pictures, from the outputs that it is stored with. Nothing is run."""
    pictures: dict[str, bytes] = {}

    def blocks(cell: dict) -> Iterator[str]:
        source = "".join(cell["source"])
        yield fenced("python", source) if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output.get("text", "")}
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures) + 1}.png"
                pictures[f"notebooks/{name}"] = base64.b64decode("".join(data["image/png"]))
                yield f"![The plot that the code above draws]({name})"
            elif "text/html" in data:
                yield f'<div class="output">{"".join(data["text/html"])}</div>'
            else:
                yield fenced("text", "".join(data["text/plain"]))

    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    parts = [block for cell in cells for block in blocks(cell)]
    parts.append(f"To run this yourself, open `notebooks/{path.name}` in a clone.")
    return {page: "\n\n".join(parts), **pictures}


def fenced(language: str, text: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"
