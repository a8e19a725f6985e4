"""Answers as frames, which remember what was asked so that a report or a check can take them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from binarycal._answers.question import Question, require_estimate
from binarycal._display.sections import Section, figures_section, joined
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.fitted import Fitted
from binarycal._studies.check import Check, check_section, checked_fit
from binarycal._verdicts.record import Record


class Origin(NamedTuple):
    section: Section
    fits: Sequence[Fitted]  # that it is about
    questions: Sequence[Question] = ()


class _Answer(pd.DataFrame):
    """Anything computed from it is a plain frame."""

    _origin: Origin | None = None


def as_answer(table: pd.DataFrame, origin: Origin, depth: int) -> pd.DataFrame:
    """Its warnings are raised for the caller at this `depth`."""
    answer = _Answer(table)
    answer._origin = origin  # noqa: SLF001
    answer.attrs = {"warnings": [caveat._asdict() for caveat in origin.section.caveats]}
    for code, message in origin.section.caveats:
        warnings.warn(f"{message} [{code}]", CalibrationWarning, stacklevel=depth)
    return answer


def answered(
    fitted: Fitted, record: Record, questions: Sequence[Question], index: pd.Index, level: float
) -> pd.DataFrame:
    require_estimate(fitted)
    found = [question.answer(fitted, record, level) for question in questions]
    figures = np.array([drawn.figures(level) for drawn, _ in found])
    columns = ["estimate", "sd", "lower", "upper"]
    table = pd.DataFrame(np.where(np.isfinite(figures), figures, np.nan), index, columns)
    labels = [question.label for question in questions]
    section = figures_section(labels, table, [caveats for _, caveats in found], level)
    return as_answer(table, Origin(section, [fitted], questions), depth=4)


def sections_of(fitted: Fitted, answers: Any) -> list[Section]:
    return joined([origin.section for origin in _origins(fitted, answers)])


def questions_of(fitted: Fitted, answers: Any) -> list[Question]:
    origins = _origins(fitted, answers)
    if not all(origin.questions for origin in origins):
        raise InputError("A check takes only answers from derive and crossing. Leave others out.")
    return [question for origin in origins for question in origin.questions]


def _origins(fitted: Fitted, answers: Any) -> list[Origin]:
    origins = []
    for answer in answers if isinstance(answers, list | tuple) else [answers]:
        if isinstance(answer, Check):
            origin = Origin(check_section(answer), [checked_fit(answer)])
        elif (origin := getattr(answer, "_origin", None)) is None:  # type: ignore[assignment]
            raise InputError(
                "answers takes a list of results of derive, crossing, check or compare, just as "
                f"they were returned. This {type(answer).__name__} is none of those."
            )
        if not any(_is_same(fitted, other) for other in origin.fits):
            raise InputError("One of the answers is about another fit. Ask this fit for it.")
        origins.append(origin)
    return origins


def _is_same(one: Fitted, other: Fitted) -> bool:
    """A fit is the same after saving and loading."""
    return one.experiment.inputs == other.experiment.inputs and np.array_equal(
        one.estimate, other.estimate
    )
