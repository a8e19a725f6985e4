"""`propose_physical`: the user's request, and the plan as a table that explains itself."""

import html
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from binarycal._campaign.planning import plan_trials
from binarycal._campaign.proposals import to_steer_by
from binarycal._display.report import NO_MATHS
from binarycal._display.summary import Section, section_text, two_digits
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted
from binarycal._fitting.record import Record
from binarycal._limits import MAX_COUNT, check_count
from binarycal._problem.experiment import read_points
from binarycal._problem.variables import Box, labelled
from binarycal._runtime import work
from binarycal._tables.table import Source
from binarycal._text import listed, printable, quoted

Points = Float[np.ndarray, "points inputs"]  # in the user's units

MOST_LISTED = 2048  # possible settings, for a plan
_MOVES_TARGET = (
    "Under the observed measure, new trials change the measure. Unless the simulator is right, "
    "they also move the target θ*. The uniform measure keeps it fixed."
)


def planned(
    fitted: Fitted,
    record: Record,
    trials: int,
    parameters: str | Sequence[str] | None,
    settings: Source | None,
    progress: bool,
) -> pd.DataFrame:
    inputs = fitted.experiment.inputs
    total, names = check_count("trials", trials, 1, MAX_COUNT), fitted.experiment.parameters.names
    box, wanted = inputs.among(inputs.x_columns), _wanted(parameters, names)
    places = None if settings is None or not len(box) else _possible(settings, box)
    with work.progress("Planning the trials", progress):
        fitted = to_steer_by(fitted)
        plan = plan_trials(fitted, total, wanted, places, record.settings.priors)
    table = _Explained(labelled(box, plan.settings))
    table[trials_name(fitted, fitted.settings.trials)] = plan.trials
    now = fitted.figures(LEVEL).sd
    sds = {
        "now": now,
        "proposed": np.minimum(plan.sd, now),
        "even": np.minimum(plan.even_sd, now),
    }
    hopeless = [name for name, no in zip(names, plan.hopeless, strict=True) if no]
    notes = [*_plan_notes(fitted, record, hopeless, plan.runs_first)]
    by_name = pd.DataFrame(sds, names).to_dict("index")
    table.attrs = {"sd": by_name, "undeterminable": hopeless, "notes": notes}
    if _MOVES_TARGET in notes:
        warnings.warn(_MOVES_TARGET, CalibrationWarning, stacklevel=3)
    return table


class _Explained(pd.DataFrame):
    """It prints with what to expect. Anything computed from it is a plain frame."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{explanation(self)}"

    def _repr_html_(self) -> str:
        words = html.escape(explanation(self))
        return f"{super()._repr_html_() or ''}<pre {NO_MATHS}>{words}</pre>"


def explanation(table: pd.DataFrame) -> str:
    rows = [["parameter", "sd now", "after these trials", "after an even design"]]
    for name, sds in table.attrs.get("sd", {}).items():
        now, *after = map(two_digits, sds.values())
        hopeless = name in table.attrs["undeterminable"]
        rows.append([name, now, *(["not determined"] * 2 if hopeless else after)])
    return section_text(Section("Plan", rows, table.attrs.get("notes", [])))


def _wanted(given: str | Sequence[str] | None, names: list[str]) -> Bool[np.ndarray, " names"]:
    chosen = names if given is None else [given] if isinstance(given, str) else list(given)
    if not chosen or any(name not in names for name in chosen):
        raise InputError(
            f"The parameters that matter must be among {listed(names)}, not {quoted(given)}."
        )
    return np.array([name in chosen for name in names])


def _possible(settings: Source, box: Box) -> Points:
    places = np.unique(read_points(settings, box), axis=0)
    if not 0 < len(places) <= MOST_LISTED:
        raise InputError(f"Give from 1 to {MOST_LISTED:,} possible settings, not {len(places):,}.")
    for variable, values in zip(box.variables, places.T, strict=True):
        if (beyond := np.abs(variable.position(values) - 0.5) > 0.501).any():
            raise InputError(
                f"The setting {printable(variable.name)} = {values[beyond][0]:g} lies outside the "
                "fit's range. Leave it out, or calibrate with a wider range."
            )
    return places


def _plan_notes(
    fitted: Fitted, record: Record, hopeless: list[str], runs_first: bool
) -> Iterator[str]:
    settings, emulated = fitted.settings, fitted.experiment.simulated is not None
    if hopeless:
        cure = "More simulator runs may help." if emulated else "Fix a parameter from elsewhere."
        yield f"No setting can determine {listed(hopeless)}, with any number of trials. {cure}"
    if runs_first and emulated:
        yield (
            "Simulator runs are the better buy: removing the emulator's error would narrow the "
            "answer more than these trials do."
        )
    if settings.measure == "observed" and not fitted.method.trusts_simulator:
        yield _MOVES_TARGET
    if len(record.modes) > 1:
        yield "The plan serves every mode. The SDs to expect hold once one mode is left."
    if settings.cluster is not None:
        yield (
            "The SDs are rough, and assume that the trials come from new values of "
            f"{quoted(settings.cluster)}, with as many in each as so far."
        )
    elif record.data.physical.dispersion > 1:
        yield "The SDs allow for overdispersion, if the trials come in rows as large as so far."


def trials_name(fitted: Fitted, given: str | Sequence[str] | None) -> str:
    """The user's name for the column of trials, or else one that is free."""
    name = "trials"
    while name in (*fitted.experiment.inputs.named.names, *fitted.settings.outcomes):
        name += "_"
    return given if isinstance(given, str) else name
