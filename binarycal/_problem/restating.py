"""An earlier result's runs, under the ranges that a new calibration states."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._problem.coverage import found_among, held_among
from binarycal._problem.experiment import Experiment
from binarycal._problem.inputs import Inputs
from binarycal._problem.options import Options
from binarycal._problem.ranges import RangeSpec, parse_ranges
from binarycal._problem.variables import Fixed, Variable
from binarycal._tables.rows import setting_numbers
from binarycal._text import listed, quoted

Points = Float[np.ndarray, "points inputs"]

ORIGIN = "The earlier result"


def restated(earlier: Experiment, options: Options) -> Experiment:
    """An input that is only named keeps its earlier range. If all do, this is `earlier` itself."""
    old, runs = earlier.inputs, earlier.simulated
    assert runs is not None
    several = old.outcomes > 1 and old.controls.variables[-1].stated["levels"]
    if old.outcomes != len(options.outcomes) or (several and several != options.outcomes):
        raise InputError(f"{ORIGIN} has other outcomes. Name the same, in the same order.")
    x = [_control(*pair) for pair in _paired(old, old.x_columns, options.controls, "control")]
    pairs = _paired(old, old.theta_columns, options.parameters, "parameter")
    theta = [
        _parameter(*pair, runs.inputs[:, i])
        for pair, i in zip(pairs, old.theta_columns, strict=True)
    ]
    if [*x, *theta] == [*old.named.variables]:
        return earlier
    new = Inputs.of(x, theta, options.outcomes)

    def moved(points: Points) -> Points:
        which = points[:, len(old.controls) - 1].astype(int) * (old.outcomes > 1)
        return new.points(points[:, old.x_columns + old.theta_columns])[
            np.arange(len(points)), which
        ]

    order = np.argsort(setting_numbers(points := moved(runs.inputs)))
    runs = replace(
        runs, inputs=points[order], outcomes=runs.outcomes[order], trials=runs.trials[order]
    )
    failed = None if earlier.failed is None else moved(earlier.failed)
    return replace(earlier, inputs=new, simulated=runs, failed=failed)


def _paired(
    old: Inputs, columns: list[int], spec: RangeSpec, role: str
) -> list[tuple[Variable, Variable | None]]:
    """Each earlier input with its new range, or with None if that is the same."""
    before, given = old.among(columns), parse_ranges(spec, role)
    if [*given] != before.names:
        raise InputError(
            f"{ORIGIN} has the {role}s {listed(before.names) or 'none'}. Name the same, "
            "in that order."
        )
    pairs = zip(before.variables, given.values(), strict=True)
    return [(was, now if now and now.stated != was.stated else None) for was, now in pairs]


def _control(was: Variable, now: Variable | None) -> Variable:
    if now and (type(now), now.log, now.is_ordered) != (type(was), was.log, True):
        raise InputError(
            f"{ORIGIN} has the control {quoted(was.name)} as {quoted(was.stated)}. Only the ends "
            "of its range can change: give the same, or only its name."
        )
    return replace(was, low=now.low, high=now.high) if now else was


def _parameter(was: Variable, now: Variable | None, values: Float[np.ndarray, " runs"]) -> Variable:
    if now is None:
        return was
    if isinstance(now, Fixed):
        return held_among(now, values, ORIGIN)
    if now.log and values.min() <= 0:
        raise InputError(
            f"{ORIGIN} has runs at which {quoted(now.name)} has no log. Use a linear scale."
        )
    return found_among(now, values, ORIGIN)
