"""`propose_physical`: the user's request, and the plan as a table that explains itself."""

import html
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from binarycal._api.frames import trials_name
from binarycal._campaign.planning import Plan, plan_trials
from binarycal._campaign.proposals import to_steer_by
from binarycal._display.summary import aligned, wrapped
from binarycal._errors import CalibrationWarning, InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._limits import MAX_COUNT, check_count
from binarycal._problem.experiment import read_points
from binarycal._problem.inputs import labelled
from binarycal._runtime.progress import progress
from binarycal._tables.table import Source
from binarycal._text import listed, printable, quoted
from binarycal._verdicts.record import Record

MOST_LISTED = 2048
_MOVES_TARGET = (
    "Under the observed measure, new trials change the measure. Unless the simulator is right, "
    "they also move the target θ*. The uniform measure keeps it fixed."
)


class _Explained(pd.DataFrame):
    """It prints with what to expect. Anything computed from it is a plain frame."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{explanation(self)}"

    def _repr_html_(self) -> str:
        words = html.escape(explanation(self))
        return (
            f'{super()._repr_html_() or ""}<pre class="tex2jax_ignore mathjax_ignore">{words}</pre>'
        )


def physical_plan(
    fitted: Fitted,
    record: Record,
    trials: int,
    parameters: str | Sequence[str] | None,
    settings: Source | None,
    show: bool,
) -> pd.DataFrame:
    inputs, total = fitted.experiment.inputs, check_count("trials", trials, 1, int(MAX_COUNT))
    box, names = inputs.among(inputs.x_columns), inputs.parameters.names
    wanted = _wanted(parameters, names)
    places = None if settings is None or not len(box) else _listed(fitted, settings)
    with progress("Planning the trials", show):
        fitted = to_steer_by(fitted)
        plan = plan_trials(fitted, total, wanted, places, record.settings.priors)
    column = trials_name(fitted.settings.trials, inputs, fitted.settings)
    table = _Explained(labelled(box, plan.settings).assign(**{column: plan.trials}))
    now = fitted.figures(LEVEL).sd
    sds = {"now": now, "proposed": np.minimum(plan.sd, now), "even": np.minimum(plan.even_sd, now)}
    table.attrs = {
        "sd": {
            name: {key: float(values[i]) for key, values in sds.items()}
            for i, name in enumerate(names)
        },
        "undeterminable": [name for name, no in zip(names, plan.hopeless, strict=True) if no],
        "notes": [*_notes(fitted, record, plan)],
    }
    if _MOVES_TARGET in table.attrs["notes"]:
        warnings.warn(_MOVES_TARGET, CalibrationWarning, stacklevel=3)
    return table


def explanation(table: pd.DataFrame) -> str:
    rows = [["parameter", "sd now", "after these trials", "after an even design"]]
    for name, sds in table.attrs.get("sd", {}).items():
        cells = [f"{float(f'{sd:.2g}'):g}" for sd in sds.values()]
        if name in table.attrs["undeterminable"]:
            cells[1:] = ["not determined"] * 2
        rows.append([printable(name), *cells])
    return "\n".join([aligned(rows), "", *map(wrapped, table.attrs.get("notes", []))]).rstrip()


def _wanted(given: str | Sequence[str] | None, names: list[str]) -> Bool[np.ndarray, " names"]:
    chosen = names if given is None else [given] if isinstance(given, str) else list(given)
    if not chosen or any(name not in names for name in chosen):
        raise InputError(
            f"The parameters that matter must be among {listed(names)}, not {quoted(given)}."
        )
    return np.array([name in chosen for name in names])


def _listed(fitted: Fitted, settings: Source) -> np.ndarray:
    inputs = fitted.experiment.inputs
    box = inputs.among(inputs.x_columns)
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


def _notes(fitted: Fitted, record: Record, plan: Plan) -> Iterator[str]:
    settings, emulated = fitted.settings, fitted.experiment.simulated is not None
    if plan.hopeless.any():
        names = listed(np.array(fitted.experiment.parameters.names)[plan.hopeless].tolist())
        cure = "More simulator runs may help." if emulated else "Fix a parameter from elsewhere."
        yield f"No setting can determine {names}, with any number of trials. {cure}"
    if plan.runs_first and emulated:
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
            f"The SDs are rough, and assume that the trials come from new values of "
            f"{quoted(settings.cluster)}, with as many in each as so far."
        )
    elif record.data.physical.dispersion > 1:
        yield "The SDs allow for overdispersion, if the trials come in rows as large as so far."
