"""An answer, a comparison or a check as a small table with words, for a terminal or a page."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from binarycal._answers.question import Caveat
from binarycal._display.markup import notebook_block, table, tag, warning
from binarycal._display.summary import aligned, wrapped
from binarycal._text import for_reader, listed, printable, quoted


class Section(NamedTuple):
    heading: str
    rows: list[list[str]]  # a header first
    remarks: Sequence[str] = ()
    caveats: Sequence[Caveat] = ()
    plot: Callable[..., Any] | None = None  # it takes `ax`


def figures_section(
    labels: Sequence[str], figures: pd.DataFrame, caveats: list[list[Caveat]], level: float
) -> Section:
    """As in a fit's summary, an estimate that cannot be trusted is not a number."""
    rows = [["quantity", "estimate", "sd", f"{level:.0%} interval"]]
    for label, (estimate, sd, *ends), own in zip(labels, figures.to_numpy(), caveats, strict=True):
        words = {"not_determined": "not determined", "no_crossing": "not reached"}
        shown = next((words[c.code] for c in own if c.code in words), _number(estimate, sd))
        interval = " to ".join(_number(end, sd) for end in ends).replace("none to none", "none")
        rows.append([label, shown, _two_digits(sd), interval])
    return Section("Answers", rows, caveats=[caveat for own in caveats for caveat in own])


def ranking_section(
    ranking: pd.DataFrame, caveats: list[Caveat], plot: Callable[..., Any]
) -> Section:
    rows = [["simulator", "L2 distance", "excess", "sd", "ruled out"]]
    rows += [
        [str(name), f"{distance:.3g}", f"{excess:.3g}", _two_digits(sd), "yes" if out else "no"]
        for name, distance, excess, sd, out in ranking.itertuples()
    ]
    others, outcome = ranking.iloc[1:], []
    if others.ruled_out.any():
        outcome.append(f"rule out {listed(others.index[others.ruled_out])}")
    if not others.ruled_out.all():
        outcome.append(f"cannot tell it from {listed(others.index[~others.ruled_out])}")
    remarks = [
        f"{quoted(ranking.index[0])} is the nearest. The data {', but '.join(outcome)}.",
        "The excess is that of the squared distance over the best one's.",
    ]
    return Section("Rival simulators", rows, remarks, caveats, plot)


def section_text(section: Section, warnings: bool = True) -> str:
    lines = [*map(printable, section.remarks), *(caveat_lines(section) if warnings else [])]
    rows = [[*map(printable, row)] for row in section.rows]
    return "\n".join([aligned(rows), "", *map(wrapped, lines)]).rstrip()


def caveat_lines(section: Section) -> list[str]:
    return [f"Warning [{code}]: {printable(for_reader(text))}" for code, text in section.caveats]


def section_html(section: Section) -> str:
    remarks = (tag("p", line) for line in section.remarks)
    caveats = (warning(code, message) for code, message in section.caveats)
    # A figure stays on one line with its error.
    rows = [[cell.replace(" ± ", "\N{NBSP}±\N{NBSP}") for cell in row] for row in section.rows]
    return notebook_block([table(rows), *remarks, *caveats])


def joined(sections: Sequence[Section]) -> list[Section]:
    """Neighbouring tables of one kind become one."""
    found: list[Section] = []
    for each in sections:
        if found and not each.plot and found[-1].rows[0] == each.rows[0]:
            last = found.pop()
            caveats = [*last.caveats, *each.caveats]
            each = last._replace(rows=last.rows + each.rows[1:], caveats=caveats)
        found.append(each)
    return found


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}" if math.isfinite(value) else "none"


def _number(value: float, sd: float) -> str:
    """Three digits, or enough to show the SD's second."""
    if not math.isfinite(value):
        return "none"
    ratio = abs(value) / sd if value and sd > 0 else 1
    return f"{value:#.{min(max(math.ceil(math.log10(ratio)) + 1, 3), 12)}g}".rstrip(".")
