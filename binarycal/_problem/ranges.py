"""The `controls` and `parameters` arguments: names, each with a range or without."""

import math
from collections.abc import Iterable, Mapping, Set
from numbers import Real
from typing import Any

from binarycal._errors import InputError
from binarycal._limits import MAX_INPUTS, MAX_LEVELS_IN_ALL, check_size
from binarycal._problem.box import Box
from binarycal._problem.variables import ZERO_SHARE, Category, Fixed, Levels, Variable, Whole
from binarycal._text import quoted

RangeSpec = str | Iterable[str] | Mapping[str, Any]


def parse_ranges(spec: RangeSpec, role: str) -> dict[str, Variable | None]:
    """Each name in order, with its range, or None where the data are to give it.

    `role` is "control" or "parameter", for messages.
    """
    role = role.removesuffix("s")
    if isinstance(spec, str):
        spec = [spec]
    # A set has no order, and the order is how a simulator function tells its inputs apart.
    if not isinstance(spec, Iterable) or (isinstance(spec, set | frozenset) and len(spec) > 1):
        raise InputError(
            f"Give the {role}s as a list of names, or a dict from name to (low, high), "
            f"not as {type(spec).__name__}."
        )
    ranges: dict[str, Variable | None] = {}
    for name in spec:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Each {role} needs a name, as text; {quoted(name)} is not one.")
        if name in ranges:
            raise InputError(f"The {role} {quoted(name)} is named twice. Name it once.")
        ends = spec[name] if isinstance(spec, Mapping) else None
        ranges[str(name)] = None if ends is None else _variable(str(name), ends, role)
        check_inputs(len(ranges))
    if not ranges and role != "control":
        raise InputError(f"No {role} is named. Name at least one.")
    return ranges


def fixed_box(spec: RangeSpec, role: str) -> Box:
    """The box of a `spec` that gives every range."""
    return whole_box(parse_ranges(spec, role), role)


def whole_box(ranges: Mapping[str, Variable | None], role: str) -> Box:
    role = role.removesuffix("s")
    for name, variable in ranges.items():
        if variable is None:
            raise InputError(
                f"The {role} {quoted(name)} needs a range, as there is no table to take it from. "
                f"Give {role}s={{{quoted(name)}: (low, high)}} (--{role} NAME=LOW:HIGH)."
            )
    return Box(tuple(filter(None, ranges.values())))


def check_inputs(count: int) -> None:
    cure = "Hold the least important ones fixed."
    check_size("The number of inputs", count, MAX_INPUTS, "controls plus parameters", cure)


def check_levels(controls: Box) -> None:
    count = sum(len(v.levels) for v in controls.variables if isinstance(v, Category) and v.varies)
    subject = "The number of levels, over all categories and outcomes,"
    cure = "Group some levels, or leave out a category."
    check_size(subject, count, MAX_LEVELS_IN_ALL, "levels", cure)


def _variable(name: str, ends: Any, role: str) -> Variable:
    subject = f"The range of the {role} {quoted(name)}"
    if isinstance(ends, Levels):
        if role == "parameter":
            raise InputError(
                f"The parameter {quoted(name)} cannot be a category. Number its values, and "
                "give (low, high, 'integer')."
            )
        return Category.of(name, ends)
    if role != "control" and (isinstance(ends, Real) or getattr(ends, "shape", None) == ()):
        if not math.isfinite(value := float(ends)):
            raise InputError(f"The {role} {quoted(name)} is held at {value}. Give a finite number.")
        return Fixed(name, value, value, value=value)
    try:
        if isinstance(ends, str | bytes | Set | Mapping):
            raise TypeError
        low, high, *scale = ends
        low, high = float(low), float(high)
        if scale not in ([], ["log"], ["integer"]) and (scale != ["log+0"] or role == "parameter"):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{subject} must be (low, high) or (low, high, 'log'), not {quoted(ends)}. For whole "
            "numbers give (low, high, 'integer'), and for a category binarycal.Levels(...)."
        ) from None
    subject += f", {low:g} to {high:g},"
    if not math.isfinite(high - low):
        raise InputError(f"{subject} is not finite. Give two finite ends.")
    if low == high:
        raise InputError(f"{subject} is empty. Give a low end below the high end.")
    if low > high:
        raise InputError(f"{subject} is reversed. Give the low end first.")
    if scale == ["integer"]:
        if not (low.is_integer() and high.is_integer()):
            raise InputError(f"{subject} is for whole numbers. Give it whole ends.")
        return Whole(name, low, high)
    if scale and low <= 0:
        raise InputError(
            f"{subject} must be positive on a log scale. Raise its low end; a control's rows "
            "at exactly 0 are kept all the same."
        )
    return Variable(name, low, high, bool(scale), ZERO_SHARE if scale == ["log+0"] else None)
