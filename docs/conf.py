"""Sphinx's settings. The source is the repository's root, so the pages' links work as they are."""

import re

project = html_title = "binarycal"
extensions = [
    "myst_nb",
    "sphinx-mathjax-offline",  # or else MathJax would come from another host
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_argparse_cli",
    "sphinx_copybutton",
]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/**.rst", "notebooks/*.ipynb"]
smartquotes = False  # they would turn --flag into a dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 6
nb_execution_mode = "off"

default_role = "code"
autodoc_default_options = {"members": True, "inherited-members": "BaseException,tuple"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most of them name types that are not public
napoleon_custom_sections = [("Arguments", "params_style"), ("Attributes", "params_style")]
napoleon_use_rtype = False
add_module_names = False
maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_show_sphinx = False
copybutton_exclude = ".gp, .go"


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", as_plain_text, priority=0)  # before napoleon


def add_contents(app, page, source):
    """Here, since the README must stay plain Markdown."""
    if page == root_doc:
        source[0] += "\n```{include} docs/site/contents.md\n```\n"


def as_plain_text(app, what, name, value, options, lines):
    """Docstrings are written for `help`: only backticks are markup, not the signs in θ* or |x|."""
    prose, heading, examples = "\n".join(lines).partition("Examples:\n")
    prose = re.sub(r"(`[^`]+`)|[*|]", lambda found: found[1] or rf"\{found[0]}", prose)
    prose = re.sub(r"(?<=\w`)(?=\w)", r"\\ ", prose)  # a plural, as in `Kernel`s
    prose = prose.replace(":\n\n    ", "::\n\n    ")  # an indented block keeps its layout
    lines[:] = (prose.replace("Args:\n", "Arguments:\n") + heading + examples).split("\n")
