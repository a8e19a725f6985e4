"""Answers as frames, which remember what was asked so that a report or a check can take them."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from binarycal._answers.questions import Caveat
from binarycal._display.summary import Section, joined
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.model import Fitted, Notice


def warn_of(caveats: Iterable[Caveat | Notice], depth: int) -> None:
    """`depth` is the `stacklevel` that the caller would give."""
    for each in caveats:
        warnings.warn(f"{each.message} [{each.code}]", CalibrationWarning, stacklevel=depth + 1)


class _Answer(pd.DataFrame):
    """Anything computed from it is a plain frame."""

    _section_: Section | None = None


def as_answer(table: pd.DataFrame, section: Section, depth: int) -> pd.DataFrame:
    """Its warnings are raised too, with `depth` as in `warn_of`."""
    answer = _Answer(table)
    answer._section_ = section
    answer.attrs = {"warnings": [{"code": c.code, "message": c.message} for c in section.caveats]}
    warn_of(section.caveats, depth + 1)
    return answer


def sections_of(fitted: Fitted, answers: Any) -> list[Section]:
    """To be shown."""
    return joined(each_section(fitted, answers))


def each_section(fitted: Fitted, answers: Any) -> list[Section]:
    sections = []
    for answer in answers if isinstance(answers, list | tuple) else [answers]:
        if (section := getattr(answer, "_section_", None)) is None:
            raise InputError(
                "answers takes a list of results of derive, crossing, check or compare, just as "
                f"they were returned. This {type(answer).__name__} is none of those."
            )
        # By value, since a fit is the same after saving and loading.
        alike = (f for f in section.fits if f.experiment.inputs == fitted.experiment.inputs)
        if not any(np.array_equal(each.estimate, fitted.estimate) for each in alike):
            raise InputError("One of the answers is about another fit. Ask this fit for it.")
        sections.append(section)
    return sections
