"""Fits, answers and checks in words. The terminal, the notebook and the report show the same."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from binarycal._answers.questions import Caveat, Question
from binarycal._choices import DOUBT_LEVEL, MISFIT_LEVEL
from binarycal._fitting.groups import GroupRecord, Member
from binarycal._fitting.model import Fitted, Notice
from binarycal._fitting.record import Record, TableSize
from binarycal._text import IN_SHELL, for_reader, listed, printable, quoted
from binarycal.core.engine import METHODS

MUCH_SHARPER = 0.6  # the width of the likelihood's interval, over ours
_REUSED = {
    "emulator": "The earlier result's emulator was reused. Its physical observations were not.",
    "runs": "The earlier result's runs were reused, and the emulator was fitted again. Its "
    "physical observations were not reused.",
}
_NO_NUMBER = {"not_determined": "not determined", "no_crossing": "not reached"}  # by warning code


class Section(NamedTuple):
    """A small table with words. Whatever a report can take as an answer has one as `_section_`."""

    heading: str
    rows: list[list[str]]  # a header first
    remarks: Sequence[str] = ()
    caveats: Sequence[Caveat | Notice] = ()
    plot: Callable[..., Any] | None = None  # it takes `ax`
    fits: Sequence[Fitted] = ()  # that it is about
    questions: Sequence[Question] = ()  # that it answers, which a check can ask again


def fit_section(record: Record) -> Section:
    rows = [["parameter", "estimate", "sd", f"{record.level:.0%} interval"]]
    for name, figures in record.parameters.items():
        ends = " to ".join(_number(record, name, end) for end in (figures.lower, figures.upper))
        spread = ["none", "none"] if figures.sd is None else [_sd(record, name), ends]
        rows.append([name, estimate_words(record, name), *spread])
    factors = " An sd with × is a factor." * any(row[2].startswith("×") for row in rows)
    remarks = [meaning(record.method) + factors, *_setting(record), *_quality(record)]
    return Section(_headline(record), rows, remarks, record.warnings)


def meaning(method: str) -> str:
    if METHODS[method].trusts_simulator:
        return "Intervals hold only if the simulator is right."
    return (
        "Intervals are for the value that fits best: nature's own only if the simulator is right."
    )


def _sd(record: Record, name: str) -> str:
    """On a log scale it is a factor, which an older file lacks."""
    figures = record.parameters[name]
    if record.settings.parameters[name][-1] != "log":
        return two_digits(figures.sd or 0)
    return f"×{1 + float(two_digits(figures.sd_factor - 1)):.12g}" if figures.sd_factor else "-"


def groups_section(record: GroupRecord) -> Section:
    level, members, logs = f"{record.level:.0%} interval", record.members, []
    rows = [["parameter", "centre", level, "spread", level]]
    for name, own in record.population.items():
        estimate = _figure(own.estimate, own.sd) if own.determined else "not determined"
        spread = [
            two_digits(own.spread),
            " to ".join(map(two_digits, (own.spread_lower, own.spread_upper))),
        ]
        rows.append(
            [name, estimate, span(own), *(["shared", "-"] if name in record.shared else spread)]
        )
        logs += [name] * (
            record.settings.parameters[name][-1] == "log" and name not in record.shared
        )
    amount = record.settings.outcome_family.amount.format(sum(each.trials for each in members))
    heading = (
        f"Method {record.method}, {record.settings.measure} measure. Physical data: {amount} in "
        f"{len(members):,} groups, by {quoted(record.group)}."
    )
    of_logs = f" For {listed(logs)} it is that of the logarithm." * bool(logs)
    remarks = [f"The spread is the SD between groups.{of_logs}", meaning(record.method)]
    return Section(heading, rows, remarks, record.warnings)


def span(figures: Member) -> str:
    return " to ".join(_figure(end, figures.sd) for end in (figures.lower, figures.upper))


def estimate_words(record: Record, name: str) -> str:
    """An estimate that cannot be trusted is not a number."""
    figures = record.parameters[name]
    number = _number(record, name, figures.estimate)
    if figures.estimate is None or record.warns("no_convergence"):
        return "fit failed"
    if figures.sd is None and not record.warns("singular"):
        return f"{number} (boundary fit)"
    if not figures.determined:
        return "not determined"
    return f"{number} (1 of {len(record.modes)} modes)" if len(record.modes) > 1 else number


def _headline(record: Record) -> str:
    settings, data = record.settings, record.data
    amount, each = settings.outcome_family.amount, len(settings.outcomes)

    def size(table: TableSize) -> str:
        clusters = f" in {table.clusters:,} clusters" if table.clusters and settings.cluster else ""
        # The record has a row for each outcome.
        count, trials = -(-table.settings // each), table.trials / each
        words = amount.format(round(trials) if each > 1 else trials)
        if settings.cumulative and table is data.physical:
            words = f"{trials:,.0f} inspections of individuals"
        return f"{words} at {count:,} setting{'s' * (count > 1)}{clusters}"

    simulator = size(data.simulated) if data.simulated else "a function"
    if data.simulated and settings.deterministic:
        simulator = f"exact values at {data.simulated.settings // each:,} settings"
    return (
        f"Method {record.method}, {settings.measure} measure. "
        f"Physical data: {size(data.physical)}. Simulator: {simulator}."
    )


def _setting(record: Record) -> Iterator[str]:
    """What was calibrated, where that is not the usual."""
    settings, ratio = record.settings, record.data.physical.dispersion
    if record.note:
        yield record.note
    if record.reused:
        yield _REUSED[record.reused]
    if held := [f"{n} = {v:g}" for n, v in settings.parameters.items() if isinstance(v, float)]:
        yield f"Held fixed: {', '.join(held)}."
    if settings.constraint:
        yield f"Constraint: {settings.constraint}."
    for name, stated in settings.controls.items():
        if record.function and isinstance(stated, dict):
            codes = (f"{i} for {quoted(level)}" for i, level in enumerate(stated["levels"]))
            yield f"The function gets {name} as {', '.join(codes)}."
    if settings.cluster:
        yield (
            f"The estimate is for the average curve over all of {quoted(settings.cluster)}, and "
            "its interval allows any dependence within one. A single one's curve may be steeper."
        )
    elif ratio > 1 and record.has_posterior and not record.warns("overdispersion"):
        yield (
            f"Rows vary {ratio:.1f} times as much as expected. That may be chance, but "
            "intervals allow for it."
        )


def _quality(record: Record) -> Iterator[str]:
    """How near the simulator comes, and what the emulator's error adds."""
    shares = {name: figures.emulator_share for name, figures in record.parameters.items()}
    left_out = "The paper's interval leaves out the emulator's error"
    if record.l2_distance is not None:
        scale = record.settings.outcome_family.quantity
        noise = _beside_noise(record.diagnostics.misfit_p_value, record.data.physical.dispersion)
        yield f"L2 distance {record.l2_distance:.3g} (root mean square gap in {scale}).{noise}"
    if record.function and record.function.reason:
        most = max(share or 0 for share in shares.values()) + 0.005
        carried = f"The emulator's error is carried, and makes up at most {most:.0%} of a variance"
        yield (
            f"The function was emulated from {record.function.calls:,} calls, since "
            f"{record.function.reason}. {carried if record.has_posterior else left_out}."
        )
    known = [f"{share:.0%} for {name}" for name, share in shares.items() if share is not None]
    if record.data.simulated and known:
        planner = "binarycal propose --physical" if IN_SHELL.get() else "propose_physical"
        yield (
            f"Share of the variance that more simulator runs would remove: {', '.join(known)}. "
            f"The rest needs more physical data, which {planner} can plan."
        )
    elif record.data.simulated and not record.has_posterior:
        yield f"{left_out}, so it is too narrow."
    widths = {name: figures.likelihood_width or 1 for name, figures in record.parameters.items()}
    if sharper := [name for name, width in widths.items() if width < MUCH_SHARPER]:
        yield (
            f"Method 'likelihood' would be up to {1 / min(widths.values()):.2g} times as sharp for "
            f"{listed(sharper)}, but would be wrong if the simulator is, even where the data "
            "cannot show it."
        )
    if record.tuning:
        chosen = (
            f"{symbol} = {', '.join(f'{value:.3g}' for value in np.ravel(values))}"
            for own in filter(None, record.hyperparameters.values())
            for symbol, values in (("λ", own.penalty), ("ρ", own.rho), ("φ", own.phi))
            if values is not None
        )
        yield f"The paper's hyperparameters, on the unit cube: {'; '.join(chosen)}."


def _beside_noise(p_value: float | None, dispersion: float) -> str:
    if p_value is None:
        return ""
    test = " The test of misfit takes the gaps from the data, averaged over nearby settings."
    if p_value < MISFIT_LEVEL:
        return f"{test} They are more than noise would give (p < {MISFIT_LEVEL})."
    verdict = "seldom gives" if p_value < DOUBT_LEVEL else "could give"
    noise = "Noise, with the rows' extra scatter," if dispersion > 1 else "Noise alone"
    return f"{test} {noise} {verdict} as much (p = {p_value:.2g})."


def answers_section(
    questions: Sequence[Question], figures: pd.DataFrame, caveats: list[list[Caveat]], level: float
) -> Section:
    """As in a fit's summary, an estimate that cannot be trusted is not a number."""
    rows = [["quantity", "estimate", "sd", f"{level:.0%} interval"]]
    for asked, (estimate, sd, *ends), own in zip(questions, figures.values, caveats, strict=True):
        words = (_NO_NUMBER[caveat.code] for caveat in own if caveat.code in _NO_NUMBER)
        interval = " to ".join(_figure(end, sd) for end in ends).replace("none to none", "none")
        rows.append([asked.label, next(words, _figure(estimate, sd)), two_digits(sd), interval])
    return Section("Answers", rows, (), [c for own in caveats for c in own], questions=questions)


def ranking_section(ranking: pd.DataFrame, caveats: list[Caveat]) -> Section:
    rows = [["simulator", "L2 distance", "excess", "sd", "ruled out"]]
    rows += [
        [str(name), f"{distance:.3g}", f"{excess:.3g}", two_digits(sd), "yes" if out else "no"]
        for name, distance, excess, sd, out in ranking.itertuples()
    ]
    others, out = ranking.index[1:], ranking.ruled_out.to_numpy()[1:]
    fates = {"rule out": others[out], "cannot tell it from": others[~out]}
    outcome = (f"{fate} {listed(names)}" for fate, names in fates.items() if len(names))
    remarks = [
        f"{quoted(ranking.index[0])} is the nearest. The data {', but '.join(outcome)}.",
        "The excess is that of the squared distance over the best one's.",
    ]
    return Section("Rival simulators", rows, remarks, caveats)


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


# As plain text, in which the user's own words are made harmless to a terminal.


def with_heading(section: Section, warnings: bool = True) -> str:
    return f"{_wrapped(section.heading)}\n\n{section_text(section, warnings)}"


def section_text(section: Section, warnings: bool = True) -> str:
    rows = [[*map(printable, row)] for row in section.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    lines = [*section.remarks, *(caveat_lines(section) if warnings else [])]
    return "\n".join([*table, "", *map(_wrapped, lines)]).rstrip()


def caveat_lines(section: Section) -> list[str]:
    return [f"Warning [{c.code}]: {printable(for_reader(c.message))}" for c in section.caveats]


def _wrapped(line: str) -> str:
    return textwrap.fill(printable(line), 100, subsequent_indent="  ")


def two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}" if math.isfinite(value) else "none"


def _number(record: Record, name: str, value: float | None) -> str:
    """A parameter's value: three digits, or enough to reach the second digit of its SD."""
    if value is None:
        return "none"
    if record.settings.parameters[name][-1] == "integer":
        return f"{value:.0f}"
    sd, digits = record.parameters[name].sd, 3
    if sd and value:
        digits = max(3, math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2)
    return f"{value:#.{min(digits, 12)}g}".rstrip(".")


def _figure(value: float, sd: float) -> str:
    """An answer's value: three digits, or more where it is over 100 times its SD."""
    if not math.isfinite(value):
        return "none"
    ratio = abs(value) / sd if value and sd > 0 else 1
    return f"{value:#.{min(max(math.ceil(math.log10(ratio)) + 1, 3), 12)}g}".rstrip(".")
