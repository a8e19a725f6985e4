"""What a plot must say about its fit, and an estimate drawn only where it can be trusted."""

from typing import TYPE_CHECKING, Any

from binarycal._display.plots.canvas import GREY, ORANGE
from binarycal._display.plots.labels import set_title, shortened
from binarycal._display.summary import parameter_rows
from binarycal._text import listed
from binarycal._verdicts.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAILED = "The fit failed, so do not rely on this plot."


def has_estimate(record: Record) -> bool:
    return all(figures.estimate is not None for figures in record.parameters.values())


def has_failed(record: Record) -> bool:
    return not (has_estimate(record) and record.diagnostics.converged)


def notes(record: Record) -> list[str]:
    """For every plot of the fit."""
    lines = [str(record.note).rstrip(".") + "."] if record.note else []
    return lines + [FAILED] * has_failed(record)


def doubts(record: Record) -> list[str]:
    """For a plot that depends on the estimate."""
    lines = notes(record)
    if has_failed(record):
        return lines
    if loose := [name for name, words in _verdicts(record).items() if words == "not determined"]:
        lines.append(f"Not determined by the data: {listed(loose)}.")
    if len(record.modes) > 1:
        lines.append(f"The estimate is a point of the heaviest of {len(record.modes)} modes.")
    if record.warns("at_boundary"):
        lines.append("The best fit is at the edge of a range.")
    return lines


def is_firm(record: Record, name: str) -> bool:
    return record.parameters[name].determined and not has_failed(record)


def mark_estimate(ax: "Axes", record: Record, name: str) -> None:
    """The summary's words as a title and, if it is firm, the estimate with its interval."""
    set_title(ax, f"{shortened(name)}: {_verdicts(record)[name]}")
    figures, modes = record.parameters[name], record.modes
    if figures.estimate is None or not is_firm(record, name):
        ax.title.set(color=GREY, style="italic")
        return
    spans: list[tuple[Any, Any]]
    spans, label = [(figures.lower, figures.upper)], f"{record.level:.0%} interval"
    if len(modes) > 1:  # one interval would cover the valley between them
        spans, label = [(m.lower[name], m.upper[name]) for m in modes], f"{label} of a mode"
    ax.axvline(figures.estimate, color=ORANGE, linewidth=1.2, label="estimate")
    for span in spans:
        ax.axvspan(*span, color=ORANGE, alpha=0.13, linewidth=0, zorder=0, label=label)


def _verdicts(record: Record) -> dict[str, str]:
    rows = parameter_rows(record)[1:]
    return {name: row[1] for name, row in zip(record.parameters, rows, strict=True)}
