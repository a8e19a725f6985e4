"""A result as HTML: a table for notebooks, and a whole page that needs no other file."""

import base64
import functools
import html
import io
import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import numpy as np

from binarycal._answers.questions import Caveat
from binarycal._display.canvas import FAILED, Detached, doubts
from binarycal._display.emulator_plot import emulator
from binarycal._display.methods import method, question, references
from binarycal._display.parameter_plots import MOST_MINIMA, forest, posterior, profile, sensitivity
from binarycal._display.summary import Section, fit_section, groups_section, span
from binarycal._display.surface_plots import comparison, data, discrepancy
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.groups import GroupRecord, GroupResult
from binarycal._fitting.model import Fitted, Notice
from binarycal._fitting.predictions import Outlook, at_estimate
from binarycal._fitting.record import Record, Result, Stated, parts
from binarycal._storage.files import atomic_write
from binarycal._tables.table import PathLike
from binarycal._text import printable
from binarycal.core.engine import METHODS

MOST_IN_PAIRS, MOST_LISTED = 6, 40

# The browser itself refuses any script or request, should a name ever slip through unescaped.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Notebooks drop stylesheets, so these are inline; translucent colours suit light and dark themes.
_TABLE = "border-collapse:collapse;margin:.8em 0;font-variant-numeric:tabular-nums"
_CELL = "padding:.35em .7em;border-bottom:1px solid rgba(128,128,128,.35);text-align:"
_WARNING = (
    "margin:.6em 0;padding:.5em .8em;border-left:3px solid #d98200;background:rgba(217,130,0,.11)"
)
NO_MATHS = 'class="tex2jax_ignore mathjax_ignore"'  # or a notebook typesets text between dollars

_reality = functools.partial(comparison, curve="reality")
# Each plot's heading, and how to read it.
_PLOTS: dict[Callable[..., Any], tuple[str, str]] = {
    comparison: (
        "The calibrated simulator against the data",
        "The curve named physical is fitted to the observations alone. Where the two bands part, "
        "the simulator is at odds with them.",
    ),
    discrepancy: ("What the simulator leaves unexplained", "The gap between those two curves."),
    _reality: (
        "Reality against the calibrated simulator",
        "The band for reality adds a smooth discrepancy to the simulator, and is the one to quote "
        "for what will happen. The simulator's own band holds only if the simulator is right.",
    ),
    emulator: (
        "Runs against what was predicted without them",
        "The emulator is a statistical model of the simulator's runs, and stands in for it. About "
        "19 in 20 of the runs near the answer should lie inside their intervals.",
    ),
    posterior: ("Posterior", "The parameter values that remain plausible, given the data."),
    profile: (
        "Distance profile",
        "A sharp dip pins a parameter down; a flat curve or a second dip does not.",
    ),
    data: ("The observations", "With the smooth surface that is fitted to them alone."),
    sensitivity: (
        "Sensitivity",
        "How much each input moves the simulator. A parameter near zero is hard to calibrate.",
    ),
}
_DIAGNOSTICS = {
    "converged": "solvers converged",
    "draws": "posterior draws",
    "misfit_p_value": "p-value of the test for simulator misfit",
    "r_hat": "largest R-hat",
    "ess": "fewest effective draws",
    "acceptance": "acceptance rate",
    "stages": "tempering stages",
}
_CHECK = {
    "settings": "settings in the emulator's check",
    "left_out_by": "left out by whole values of",
    "error": "their RMS gap from the emulator",
    "error_ratio": "that gap, over the claimed one",
    "coverage": "their share inside the 95% interval",
}
_SCALES = {"log": ", log scale", "integer": ", whole numbers"}


def write_report(fit: Result, path: PathLike, answers: Sequence[Section]) -> None:
    fitted, record = parts(fit)
    section, figure = fit_section(record), functools.partial(_figure, fit, record)
    body = [
        *_opening(record, section),
        *map(_answer, answers),
        *_modes_and_minima(record),
        _tag("h2", "The fit to the data"),
        figure(comparison),
        figure(discrepancy),
        _tag("h2", "The prediction of reality"),
        figure(_reality),
        *_observations(fitted),
        *([_tag("h2", "The emulator's check"), figure(emulator)] if record.data.simulated else []),
        _tag("h2", "More plots"),
        *map(figure, (posterior, profile, data, sensitivity)),
    ]
    _write(path, record, body, _diagnostics(record))


def write_group_report(groups: GroupResult, path: PathLike) -> None:
    record, heading = groups._parts_[0], "Each group"
    names = [name for name in record.population if name not in record.shared]
    rows = [[record.group, *names]]
    for each in record.members:
        own = [each.parameters[name] for name in names]
        rows.append([str(each.label), *(f"{m.estimate:.3g} ({span(m)})" for m in own)])
    body = [
        *_opening(record, groups_section(record)),
        _tag("h2", heading),
        _tag("p", "An estimate is drawn towards the centre, the more so the less data it has."),
        f"<figure>{_image(heading, functools.partial(forest, groups))}</figure>",
        _table(rows),
    ]
    _write(path, record, body, ((_DIAGNOSTICS.get(k, k), v) for k, v in record.diagnostics.items()))


def _opening(record: Record | GroupRecord, section: Section) -> Iterator[str]:
    note = [record.note] if isinstance(record, Record) and record.note else []
    yield _tag("h2", "The question")
    yield from (_tag("p", words) for words in (*note, question(record), section.heading))
    yield _definitions("Ranges and priors", _ranges(record.settings))
    yield _tag("h2", "The answer")
    yield section_html(
        section._replace(remarks=[r for r in section.remarks if r not in note], caveats=())
    )
    yield _tag("h2", "Warnings")
    yield "".join(map(_warning, section.caveats)) or _tag("p", "There are no warnings.")


def _write(
    path: PathLike,
    record: Record | GroupRecord,
    body: list[str],
    diagnostics: Iterable[tuple[str, Any]],
) -> None:
    title = f"Calibration report: {', '.join(record.settings.outcomes)}"
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    settings = ((k, v) for k, v in vars(record.settings).items() if not isinstance(v, dict))
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',  # or a browser asks the server for one
        _tag("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
        _tag("h1", title),
        *body,
        _tag("h2", "Method"),
        _tag("p", method(record)),
        "<ul>" + "".join(_tag("li", each) for each in references(record)) + "</ul>",
        _definitions("Diagnostics", diagnostics),
        _definitions("Settings", settings),
        _definitions("Versions", {**record.versions, "matplotlib": version("matplotlib")}.items()),
        "</body>\n</html>\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(page).encode())


def _observations(fitted: Fitted) -> Iterator[str]:
    """A short table in full, beside what is predicted at its settings."""
    rows, box, settings = fitted.experiment.physical, fitted.experiment.controls, fitted.settings
    if len(rows.trials) > MOST_LISTED or not np.isfinite(fitted.estimate).all():
        return
    with suppress(InputError):  # the plots have said why
        simulator = at_estimate(fitted, rows.inputs, LEVEL)[0]
        reality = Outlook.of(fitted).band("reality", rows.inputs, LEVEL).T
        names = [variable.name for variable in box.variables if variable.varies]
        table = [
            [
                *names,
                "observed",
                settings.outcome_family.quantity,
                "simulator",
                f"reality ({LEVEL:.0%} interval)",
            ]
        ]
        for x, y, n, p, band in zip(
            rows.inputs, rows.outcomes, rows.trials, simulator, reality, strict=True
        ):
            place = [v.text(at) for v, at in zip(box.variables, x, strict=True) if v.varies]
            shown = f"{y:,.0f} in {n:,.10g}", f"{y / n:.3g}", f"{p:.3g}"
            table.append([*place, *shown, "{:.3g} ({:.3g} to {:.3g})".format(*band)])
        yield _table(table)


def _warning(caveat: Caveat | Notice) -> str:
    return (
        f'<p style="{_WARNING}"><strong>Warning.</strong> {_text(caveat.message)} '
        f'<small style="opacity:.75">[{_text(caveat.code)}]</small></p>'
    )


def section_html(section: Section, headed: bool = False) -> str:
    """A fragment that carries its own style."""
    # A figure stays on one line with its error.
    rows = [[cell.replace(" ± ", "\N{NBSP}±\N{NBSP}") for cell in row] for row in section.rows]
    remarks = (_tag("p", line) for line in [*[section.heading] * headed, *section.remarks])
    caveats = map(_warning, section.caveats)
    return "\n".join([f"<div {NO_MATHS}>", _table(rows), *remarks, *caveats, "</div>"])


def _answer(section: Section) -> str:
    plot = section.plot and f"<figure>{_image(section.heading, section.plot)}</figure>"
    return _tag("h2", section.heading) + section_html(section) + (plot or "")


def _modes_and_minima(record: Record) -> Iterator[str]:
    """A table of each, wherever there is more than one."""
    names, modes, minima = list(record.parameters), record.modes, record.minima
    if len(modes) > 1:
        yield _tag("h2", "Modes of the posterior")
        yield _tag("p", f"Each mode's mean, with its own {record.level:.0%} interval.")
        rows = [["mass", *(f"{mode.mass:.0%}" for mode in modes)]]
        for name in names:
            figures = ((m.parameters[name], m.lower[name], m.upper[name]) for m in modes)
            rows.append([name, *("{} ({} to {})".format(*map(_value, each)) for each in figures)])
        yield _table(rows)
    if len(minima) > 1:
        shown = minima[:MOST_MINIMA]
        count = f"The best {len(shown)} of" if len(shown) < len(minima) else "There are"
        yield _tag("h2", "Minima of the distance")
        yield _tag("p", f"{count} {len(minima)} local minima.")
        cells = ([m.l2_distance, *m.parameters.values()] for m in shown)
        yield _table([["L2 distance", *names], *([*map(_value, row)] for row in cells)])


def _figure(fit: Result, record: Record, plot: Callable[..., Any]) -> str:
    (heading, words), draw = _PLOTS[plot], functools.partial(plot, fit)
    if plot is posterior and len(record.parameters) > MOST_IN_PAIRS:
        draw = functools.partial(draw, list(record.parameters)[:MOST_IN_PAIRS])
        words += f" The first {MOST_IN_PAIRS} parameters are shown."
    try:
        image = _image(heading, draw, said=set(doubts(record)) - {FAILED})  # at the page's head
    except InputError as error:
        words, image = f"Left out. {error}", ""
    return f"<figure>{_tag('h3', heading)}{_tag('p', words)}{image}</figure>"


def _image(heading: str, draw: Callable[..., Any], said: Container[str] = ()) -> str:
    """A plot in matplotlib's default style, whatever the user's is."""
    import matplotlib.style

    # Text stays text, so the browser supplies any letter that matplotlib's fonts lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "binarycal"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, image = np.ravel(draw(ax=Detached(said)))[0].figure, io.BytesIO()
        unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(image, format="svg", dpi=170, metadata=unsigned)
    # As an image, the drawing can neither run a script nor clash with another's identifiers.
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    inches = figure.get_figwidth()
    size = f"width:{inches * 108:.0f}px;min-width:{inches * (50 if inches < 7 else 70):.0f}px"
    return f'<div class="plot"><img alt="{heading}" style="{size}" src="{source}"></div>'


def _diagnostics(record: Record) -> Iterator[tuple[str, Any]]:
    for key, value in vars(record.diagnostics).items():
        yield _DIAGNOSTICS.get(key, key), value
    if check := record.emulator_check:
        yield from ((_CHECK[key], value) for key, value in vars(check).items())
    for name, size in vars(record.data).items():
        if size and size.dropped:
            yield f"{name} rows left out for a gap", size.dropped
        if size and (record.settings.outcome_family.has_exposure or size.dispersion > 1):
            yield f"dispersion of the {name} rows", size.dispersion
    for name, figures in record.hyperparameters.items():
        if figures:
            shown = vars(figures) | {"cross_validation": None}
            known = (f"{k} {_value(v)}" for k, v in shown.items() if v is not None)
            yield f"{name} surface", "; ".join(known)
            if grids := figures.cross_validation:
                losses = [loss for row in grids["loss"] for loss in row if loss is not None]
                yield "its least cross-validation loss", min(losses, default=None)


def _ranges(settings: Stated) -> Iterator[tuple[str, Any]]:
    yield from ((f"control {name}", _stated(given)) for name, given in settings.controls.items())
    for name, given in settings.parameters.items():
        yield f"parameter {name}", _stated(given)
        if isinstance(given, list) and METHODS[settings.method].has_posterior:
            flat = "uniform in its logarithm" if given[-1] == "log" else "uniform"
            yield f"prior of {name}", settings.priors.get(name, flat)
    yield "constraint", settings.constraint


def _stated(stated: Any) -> str:
    if isinstance(stated, dict):
        return f"levels {_value(stated['levels'])}"
    if not isinstance(stated, list):
        return f"held at {stated:.10g}"
    low, high, *scale = stated
    return f"{low:.10g} to {high:.10g}" + "".join(_SCALES[each] for each in scale)


def _definitions(heading: str, pairs: Iterable[tuple[str, Any]]) -> str:
    items = (_tag("dt", k) + _tag("dd", _value(v)) for k, v in pairs if v is not None)
    return "\n".join([_tag("h2", heading), "<dl>", *items, "</dl>"])


def _value(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_value, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _table(rows: list[list[str]]) -> str:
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


def _tag(name: str, words: str) -> str:
    return f"<{name}>{_text(words)}</{name}>"


def _text(words: str) -> str:
    """The user's text stays text."""
    return html.escape(printable(words))
