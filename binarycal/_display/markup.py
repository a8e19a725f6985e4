"""Pieces of HTML, in which the user's text stays text."""

import html
from collections.abc import Iterable

from binarycal._text import printable

# Notebooks drop stylesheets, so these are inline; translucent colours suit light and dark themes.
_TABLE = "border-collapse:collapse;margin:.8em 0;font-variant-numeric:tabular-nums"
_CELL = "padding:.35em .7em;border-bottom:1px solid rgba(128,128,128,.35);text-align:"
_WARNING = (
    "margin:.6em 0;padding:.5em .8em;border-left:3px solid #d98200;background:rgba(217,130,0,.11)"
)


def notebook_block(parts: Iterable[str]) -> str:
    # These classes keep a notebook from reading the text between two dollars as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def warning(code: str, message: str) -> str:
    return (
        f'<p style="{_WARNING}"><strong>Warning.</strong> {_text(message)} '
        f'<small style="opacity:.75">[{_text(code)}]</small></p>'
    )


def table(rows: list[list[str]]) -> str:
    def line(kind: str, row: list[str]) -> str:
        cells = (
            f'<{kind} style="{_CELL}{"right" if index else "left"}">{_text(cell)}</{kind}>'
            for index, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>\n"

    body = "".join(line("td", row) for row in rows[1:])
    return (
        f'<div style="overflow-x:auto"><table style="{_TABLE}">\n'
        f"<thead>{line('th', rows[0])}</thead><tbody>\n{body}</tbody></table></div>"
    )


def tag(name: str, words: str) -> str:
    return f"<{name}>{_text(words)}</{name}>"


def _text(words: str) -> str:
    return html.escape(printable(words))
