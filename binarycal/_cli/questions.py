"""Questions to saved fits: the flags that state them, and the printing of their answers."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import binarycal as bc
from binarycal._text import quoted

if TYPE_CHECKING:
    import pandas as pd

    from binarycal._display.sections import Section


def asked(fit: "bc.Calibration", options: dict[str, Any]) -> list["pd.DataFrame"]:
    """The answers to --crossing and --derive, which it takes out of `options`."""
    crossings, held = options.pop("crossing", []), options.pop("at", [])
    if held and not crossings:
        raise bc.InputError("--at holds the other controls of a crossing. Add --crossing.")
    controls = [*fit.to_dict()["settings"]["controls"], "outcome"]
    at = dict(_pair("--at", text, controls, "sex=F") for text in held)
    if len(at) < len(held):
        raise bc.InputError("--at names a control twice. Ask for one of its values at a time.")
    answers = []
    for text in crossings:
        control, levels = _pair("--crossing", text, controls, "dose=0.5,0.9")
        answers.append(fit.crossing(control, _numbers(levels), at=at))
    return answers + [fit.derive(formula) for formula in options.pop("derive", [])]


def _pair(flag: str, text: str, names: Sequence[str], example: str) -> tuple[str, str]:
    """Both a name and a level may hold an equals sign, so the fit's names are tried first."""
    known = [name for name in names if text.startswith(f"{name}=")]
    name = max(known, key=len) if known else text.partition("=")[0]
    if not (value := text[len(name) + 1 :]):
        raise bc.InputError(
            f"{flag} takes a name and a value, as in {example}, not {quoted(text)}."
        )
    return name, value


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise bc.InputError(
            f"--crossing takes numbers, as in dose=0.5,0.9, not {quoted(text)}."
        ) from None


def by_name(paths: Sequence[str]) -> dict[str, str]:
    """Each file under its stem or, if two share one, under its path."""
    if len(set(paths)) < max(len(paths), 2):
        raise bc.InputError("Give two or more different files that were written by --save.")
    stems = [Path(path).stem for path in paths]
    return dict(zip(stems if len(set(stems)) == len(stems) else paths, paths, strict=True))


def sections(fit: "bc.Calibration", answers: Sequence[Any]) -> list["Section"]:
    from binarycal._api.answers import sections_of  # these load JAX
    from binarycal._verdicts.result import parts

    return sections_of(parts(fit)[0], answers)


def print_sections(found: Sequence["Section"], json: bool) -> None:
    """Beside JSON, only their warnings."""
    from binarycal._display.sections import caveat_lines, section_text

    if found and not json:
        print("\n\n".join(section_text(each, warnings=False) for each in found), flush=True)
    for line in (line for each in found for line in caveat_lines(each)):
        print(line, file=sys.stderr)


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """For strict JSON."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def answers_json(fit: "bc.Calibration", answers: Sequence["pd.DataFrame"]) -> dict[str, Any]:
    labels = [row[0] for each in sections(fit, answers) for row in each.rows[1:]]
    rows = (row for answer in answers for row in records(answer))
    return {
        "answers": [{"quantity": label} | row for label, row in zip(labels, rows, strict=True)],
        "answer_warnings": [each for answer in answers for each in answer.attrs["warnings"]],
    }
