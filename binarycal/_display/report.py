"""A result as HTML: a table for notebooks, and a whole page that needs no other file."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import numpy as np

from binarycal._display import summary
from binarycal._display.markup import notebook_block, table, tag, warning
from binarycal._display.plots.canvas import Detached
from binarycal._display.plots.captions import FAILED, doubts
from binarycal._display.plots.comparison import comparison
from binarycal._display.plots.data import data
from binarycal._display.plots.discrepancy import discrepancy
from binarycal._display.plots.posterior import posterior
from binarycal._display.plots.profile import profile
from binarycal._display.plots.sensitivity import sensitivity
from binarycal._display.sections import Section, section_html
from binarycal._errors import InputError
from binarycal._storage.writing import atomic_write
from binarycal._tables.files import PathLike
from binarycal._verdicts.record import Record
from binarycal._verdicts.result import Result, parts

MOST_MINIMA = 8
MOST_IN_PAIRS = 6

# The browser itself refuses any script or request, should a name ever slip through unescaped.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Each plot's heading, and how to read it.
_PLOTS: dict[Callable[..., Any], tuple[str, str]] = {
    comparison: (
        "Physical data against the calibrated simulator",
        "Where the bands part, the simulator is at odds with the observations.",
    ),
    posterior: ("Posterior", "The parameter values that remain plausible, given the data."),
    data: ("Physical data", "The observations, and the smooth surface fitted to them alone."),
    discrepancy: ("Discrepancy", "What the calibrated simulator leaves unexplained."),
    profile: (
        "Distance profile",
        "A sharp dip pins a parameter down; a flat curve or a second dip does not.",
    ),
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


def summary_html(record: Record) -> str:
    """The estimates, remarks and warnings, as a fragment that carries its own style."""
    parts = [
        table(summary.parameter_rows(record)),
        tag("p", summary.headline(record)),
        *(tag("p", line) for line in summary.remarks(record)),
        *(warning(each.code, each.message) for each in record.warnings),
    ]
    return notebook_block(parts)


def write_report(fit: Result, path: PathLike, answers: Sequence[Section] = ()) -> None:
    record = parts(fit)[1]
    title = f"Calibration report: {', '.join(record.settings.outcomes)}"
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    first, *others = (_figure(fit, plot) for plot in _PLOTS)
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',  # or a browser asks the server for one
        tag("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
        tag("h1", title),
        summary_html(record),
        "" if record.warnings else tag("p", "There are no warnings."),
        first,
        *map(_answer, answers),
        *_rivals(record),
        tag("h2", "More plots"),
        *others,
        _section("Diagnostics", _diagnostics(record)),
        _section("Settings", _settings(record)),
        _section("Versions", {**record.versions, "matplotlib": version("matplotlib")}.items()),
        "</body>\n</html>\n",
    ]
    with atomic_write(path) as file:
        file.write("\n".join(page).encode())


def _answer(section: Section) -> str:
    page = tag("h2", section.heading) + section_html(section)
    if section.plot is None:
        return page
    image = _image(section.heading, functools.partial(section.plot, ax=Detached(())))
    return f"{page}<figure>{image}</figure>"


def _rivals(record: Record) -> Iterator[str]:
    """The modes and the minima, wherever there is more than one."""
    names, modes, minima = list(record.parameters), record.modes, record.minima
    if len(modes) > 1:
        yield tag("h2", "Modes of the posterior")
        yield tag("p", f"Each mode's mean, with its own {record.level:.0%} interval.")
        rows = [["mass", *(f"{mode.mass:.0%}" for mode in modes)]]
        for name in names:
            figures = (
                [_value(point[name]) for point in (m.parameters, m.lower, m.upper)] for m in modes
            )
            rows.append([name, *("{} ({} to {})".format(*three) for three in figures)])
        yield table(rows)
    if len(minima) > 1:
        shown = minima[:MOST_MINIMA]
        count = f"The best {len(shown)} of" if len(shown) < len(minima) else "There are"
        yield tag("h2", "Minima of the distance")
        yield tag("p", f"{count} {len(minima)} local minima.")
        cells = ([m.l2_distance, *m.parameters.values()] for m in shown)
        yield table([["L2 distance", *names], *([*map(_value, row)] for row in cells)])


def _figure(fit: Result, plot: Callable[..., Any]) -> str:
    (heading, words), names, options = _PLOTS[plot], list(parts(fit)[1].parameters), {}
    said = set(doubts(parts(fit)[1])) - {FAILED}  # the head of the page has them
    if plot is posterior and len(names) > MOST_IN_PAIRS:
        options["parameters"] = names[:MOST_IN_PAIRS]
        words += f" The first {MOST_IN_PAIRS} parameters are shown."
    try:
        image = _image(heading, lambda: plot(fit, ax=Detached(said), **options))
    except InputError as error:
        return f"<figure>{tag('h3', heading)}{tag('p', f'Left out. {error}')}</figure>"
    return f"<figure>{tag('h3', heading)}{tag('p', words)}{image}</figure>"


def _image(heading: str, draw: Callable[[], Any]) -> str:
    image, inches = _svg(draw)
    # As an image, the drawing can neither run a script nor clash with another's identifiers.
    source = "data:image/svg+xml;base64," + base64.b64encode(image).decode()
    size = f"width:{inches * 108:.0f}px;min-width:{inches * (50 if inches < 7 else 70):.0f}px"
    return f'<div class="plot"><img alt="{heading}" style="{size}" src="{source}"></div>'


def _svg(draw: Callable[[], Any]) -> tuple[bytes, float]:
    """A plot in matplotlib's default style, whatever the user's is, and its width in inches."""
    import matplotlib.style

    # Text stays text, so the browser supplies any letter that matplotlib's fonts lack.
    style = {"svg.fonttype": "none", "svg.hashsalt": "binarycal"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure, image = np.ravel(draw())[0].figure, io.BytesIO()
        unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(image, format="svg", dpi=170, metadata=unsigned)
    return image.getvalue(), figure.get_figwidth()


def _diagnostics(record: Record) -> Iterator[tuple[str, Any]]:
    yield from (
        (_DIAGNOSTICS.get(key, key), value) for key, value in vars(record.diagnostics).items()
    )
    for name, size in vars(record.data).items():
        if size and size.dropped:
            yield f"{name} rows left out for a gap", size.dropped
        if size and (record.settings.outcome_family.has_exposure or size.dispersion > 1):
            yield f"dispersion of the {name} rows", size.dispersion
    for name, figures in record.hyperparameters.items():
        if figures:
            yield (
                f"{name} surface",
                "; ".join(f"{k} {_value(v)}" for k, v in vars(figures).items() if v is not None),
            )


def _settings(record: Record) -> Iterator[tuple[str, Any]]:
    settings = record.settings
    for role in ("control", "parameter"):
        yield from ((f"{role} {n}", _stated(v)) for n, v in getattr(settings, f"{role}s").items())
    yield from ((f"prior of {name}", prior) for name, prior in settings.priors.items())
    yield from (
        (key, value) for key, value in vars(settings).items() if not isinstance(value, dict)
    )


def _stated(stated: Any) -> str:
    if isinstance(stated, dict):
        return f"levels {_value(stated['levels'])}"
    if not isinstance(stated, list):
        return f"held at {stated:.10g}"
    low, high, *scale = stated
    return f"{low:.10g} to {high:.10g}" + "".join(
        {"log": ", log scale", "integer": ", whole numbers"}[s] for s in scale
    )


def _section(heading: str, pairs: Iterable[tuple[str, Any]]) -> str:
    items = (tag("dt", k) + tag("dd", _value(v)) for k, v in pairs if v is not None)
    return "\n".join([tag("h2", heading), "<dl>", *items, "</dl>"])


def _value(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_value, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
