"""Ranges taken from the data, and whether the two tables cover the same ground."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._problem.box import Box, Variable
from binarycal._text import quoted

Values = Float[np.ndarray, " rows"]
Inputs = Float[np.ndarray, "rows dim"]


def control_box(ranges: Mapping[str, Variable | None], physical: Inputs, origin: str) -> Box:
    variables = []
    for (name, given), values in zip(ranges.items(), physical.T, strict=True):
        if given is None and values.min() == values.max():
            raise InputError(
                f"{origin} has the control {quoted(name)} at {values[0]:g} in every row, so its "
                "range is empty. Leave it out, or give it a range."
            )
        variables.append(given or _spanning(name, values))
    return Box(tuple(variables))


def parameter_box(ranges: Mapping[str, Variable | None], runs: Inputs, origin: str) -> Box:
    variables = []
    for (name, given), values in zip(ranges.items(), runs.T, strict=True):
        if values.min() == values.max():
            raise InputError(
                f"{origin} has the parameter {quoted(name)} at {values[0]:g} in every run. One "
                "that never varies cannot be calibrated: add runs at other values, or leave it out."
            )
        if given and (values.max() <= given.low or values.min() >= given.high):
            raise InputError(
                f"{origin} has the parameter {quoted(name)} {_span(values)}, which does not reach "
                f"its range, {given.low:g} to {given.high:g}. Check the range and the units."
            )
        variables.append(given or _spanning(name, values))
    return Box(tuple(variables))


def check_overlap(controls: Box, physical: Inputs, runs: Inputs, origins: list[str]) -> None:
    """Refuse tables that seem to give a control in different units."""
    for control, observed, simulated in zip(controls.variables, physical.T, runs.T, strict=True):
        scale = np.log if control.log else np.asarray
        if _is_missed(scale(observed), scale(simulated)) or (
            not control.log and _is_dwarfed(observed, simulated)
        ):
            raise InputError(
                f"The two tables hardly overlap in the control {quoted(control.name)}: "
                f"{origins[0]} has it {_span(observed)}, and {origins[1]} {_span(simulated)}. "
                "Use the same units in both, and run the simulator where the observations are."
            )


def _is_missed(observed: Values, simulated: Values) -> bool:
    """Whether the runs reach neither most observations nor a tenth of their range."""
    margin = 0.05 * np.ptp(simulated)  # a random design stops short of its ends
    low, high = simulated.min() - margin, simulated.max() + margin
    shared = min(high, observed.max()) - max(low, observed.min())
    reached = np.mean((low <= observed) & (observed <= high))
    return bool(reached <= 0.5 and shared < 0.1 * np.ptp(observed))


def _is_dwarfed(observed: Values, simulated: Values) -> bool:
    """Whether the observations huddle at zero, as seconds do on a scale of milliseconds."""
    # One or two settings may be small by chance, so they must be smaller still.
    varied = ((observed > observed.min()) & (observed < observed.max())).any()
    return bool(0 < np.abs(observed).max() * (30 if varied else 300) < np.abs(simulated).max())


def _spanning(name: str, values: Values) -> Variable:
    low, high = float(values.min()), float(values.max())
    if not math.isfinite(high - low):
        raise InputError(f"The column {quoted(name)} spans too much to compute with. Rescale it.")
    return Variable(name, low, high)


def _span(values: Values) -> str:
    return f"from {values.min():g} to {values.max():g}"
