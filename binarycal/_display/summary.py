"""A record in words. The terminal, the notebook and the report all show these same rows."""

import math
import textwrap
from collections.abc import Iterator

from binarycal._inference.choices import DOUBT_LEVEL, MISFIT_LEVEL
from binarycal._text import IN_SHELL, for_reader, printable, quoted
from binarycal._verdicts.record import Record, TableSize

_REUSED = {
    "emulator": "The earlier result's emulator was reused. Its physical observations were not.",
    "runs": "The earlier result's runs were reused, and the emulator was fitted to them again for "
    "these options. Its physical observations were not reused.",
}


def headline(record: Record) -> str:
    settings, data = record.settings, record.data
    amount = settings.outcome_family.amount

    def size(table: TableSize) -> str:
        clusters = f" in {table.clusters:,} clusters" if table.clusters and settings.cluster else ""
        plural = "s" * (table.settings > 1)
        return f"{amount.format(table.trials)} at {table.settings:,} setting{plural}{clusters}"

    simulator = size(data.simulated) if data.simulated else "a function"
    if data.simulated and settings.deterministic:
        simulator = f"exact values at {data.simulated.settings:,} settings"
    return (
        f"Method {record.method}, {settings.measure} measure. "
        f"Physical data: {size(data.physical)}. Simulator: {simulator}."
    )


def parameter_rows(record: Record) -> list[list[str]]:
    """A header, then a row a parameter. An estimate that cannot be trusted is not a number."""
    rows = [["parameter", "estimate", "sd", f"{record.level:.0%} interval"]]
    for name, figures in record.parameters.items():
        sd, whole = figures.sd, record.settings.parameters[name][-1] == "integer"
        estimate = _number(figures.estimate, sd, whole)
        if figures.estimate is None or record.warns("no_convergence"):
            estimate = "fit failed"
        elif sd is None and not record.warns("singular"):
            estimate += " (boundary fit)"
        elif not figures.determined:
            estimate = "not determined"
        elif len(record.modes) > 1:
            estimate += f" (1 of {len(record.modes)} modes)"
        ends = " to ".join(_number(end, sd, whole) for end in (figures.lower, figures.upper))
        spread = ["none", "none"] if sd is None else [f"{float(f'{sd:.2g}'):g}", ends]
        rows.append([printable(name), estimate, *spread])
    return rows


def remarks(record: Record) -> list[str]:
    lines = [printable(record.note)] if record.note else []
    lines += [_REUSED[record.reused]] if record.reused else []
    lines += _layout(record)
    if record.l2_distance is not None:
        scale = record.settings.outcome_family.quantity
        lines.append(
            f"L2 distance {record.l2_distance:.3g} (root mean square gap in {scale})."
            + _beside_noise(record.diagnostics.misfit_p_value, record.data.physical.dispersion)
        )
    if record.function and record.function.reason:
        most = max(figures.emulator_share or 0 for figures in record.parameters.values()) + 0.005
        carried = f"The emulator's error is carried, and makes up at most {most:.0%} of a variance"
        lines.append(
            f"The function was emulated from {record.function.calls:,} calls, since "
            f"{record.function.reason}. "
            + (
                "The paper's interval leaves out the emulator's error."
                if not record.has_posterior
                else f"{carried}."
            )
        )
    if record.data.simulated is None:
        return lines
    shares = [
        f"{figures.emulator_share:.0%} for {printable(name)}"
        for name, figures in record.parameters.items()
        if figures.emulator_share is not None
    ]
    if shares:
        planner = "`binarycal propose --physical`" if IN_SHELL.get() else "propose_physical"
        lines.append(
            f"Share of the variance that more simulator runs would remove: {', '.join(shares)}. "
            f"The rest needs more physical data, which {planner} can plan."
        )
    elif not record.has_posterior:
        lines.append("The paper's interval leaves out the emulator's error, so it is too narrow.")
    return lines


def _beside_noise(p_value: float | None, dispersion: float) -> str:
    if p_value is None:
        return ""
    if p_value < MISFIT_LEVEL:
        return f" That is more than noise would give (p < {MISFIT_LEVEL})."
    verdict = "seldom gives" if p_value < DOUBT_LEVEL else "could give"
    figure = "> 0.9" if p_value > 0.9 else f"= {p_value:.2g}"  # Bonferroni's bound is often 1
    noise = "Noise, with the rows' extra scatter," if dispersion > 1 else "Noise alone"
    return f" {noise} {verdict} as much (p {figure})."


def _layout(record: Record) -> Iterator[str]:
    settings = record.settings
    if held := [
        f"{printable(n)} = {v:g}" for n, v in settings.parameters.items() if isinstance(v, float)
    ]:
        yield f"Held fixed: {', '.join(held)}."
    if settings.constraint:
        yield f"Constraint: {printable(settings.constraint)}."
    for name, stated in settings.controls.items():
        if record.function and isinstance(stated, dict):
            codes = ", ".join(
                f"{i} for {quoted(level)}" for i, level in enumerate(stated["levels"])
            )
            yield f"The function gets {printable(name)} as {codes}."
    if settings.cluster:
        yield (
            f"The estimate is for the average curve over all of {quoted(settings.cluster)}, "
            "and its "
            "interval allows any dependence within one. A single one's curve may be steeper."
        )
    elif (
        (ratio := record.data.physical.dispersion) > 1
        and not record.warns("overdispersion")
        and record.has_posterior
    ):
        yield (
            f"Replicates vary {ratio:.1f} times as much as expected. That may "
            f"be chance, but intervals allow for it."
        )


def warning_lines(record: Record) -> list[str]:
    return [f"Warning [{w.code}]: {printable(for_reader(w.message))}" for w in record.warnings]


def as_text(record: Record, warnings: bool = True) -> str:
    lines = [wrapped(headline(record)), "", aligned(parameter_rows(record)), ""]
    lines += map(wrapped, remarks(record) + (warning_lines(record) if warnings else []))
    return "\n".join(lines)


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped(line: str) -> str:
    return textwrap.fill(line, 100, subsequent_indent="  ")


def _number(value: float | None, sd: float | None, whole: bool) -> str:
    """Three digits, or enough to show the SD's second digit."""
    if value is None:
        return "none"
    if whole:
        return f"{value:.0f}"
    digits = 3
    if sd and value:
        digits = max(3, math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2)
    return f"{value:#.{min(digits, 12)}g}".rstrip(".")
