"""The figures of a calibration, in the user's units. None stands where one does not exist.

The field names are the keys of `to_dict()` and of a saved file, so each is kept for good.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, get_args, get_origin

import numpy as np

from binarycal._errors import InputError
from binarycal._fitting.model import Fitted, Notice, Route
from binarycal._problem.options import Settings
from binarycal._problem.variables import Inputs
from binarycal.core.engine import METHODS

Point = dict[str, float]


@dataclass(frozen=True)
class Parameter:
    estimate: float | None
    sd: float | None
    lower: float | None
    upper: float | None
    determined: bool
    emulator_share: float | None
    sd_factor: float | None = None  # on a log scale: exp of the logarithm's SD
    likelihood_width: float | None = None  # that method's over ours, if the simulator fits


@dataclass(frozen=True)
class Minimum:
    parameters: Point
    l2_distance: float | None


@dataclass(frozen=True)
class ModeFigures:
    mass: float
    parameters: Point
    lower: Point
    upper: Point


@dataclass(frozen=True)
class Diagnostics:
    converged: bool
    sampler: str | None = None
    draws: int | None = None
    misfit_p_value: float | None = None
    r_hat: float | None = None
    ess: float | None = None
    acceptance: float | None = None
    stages: int | None = None


@dataclass(frozen=True)
class TableSize:
    settings: int
    trials: float
    dropped: int
    dispersion: float
    clusters: int | None = None


@dataclass(frozen=True)
class Tables:
    physical: TableSize
    simulated: TableSize | None


@dataclass(frozen=True, kw_only=True)
class Stated(Settings):
    controls: dict[str, Any]
    parameters: dict[str, Any]
    priors: dict[str, str]

    @classmethod
    def of(cls, settings: Settings, inputs: Inputs, priors: dict[str, str]) -> "Stated":
        x, theta = inputs.stated(inputs.x_columns), inputs.stated(inputs.theta_columns)
        return cls(**vars(settings), controls=x, parameters=theta, priors=priors)


@dataclass(frozen=True)
class Hyperparameters:
    lengthscale: float | list[float] | None
    amplitude: float | None
    mean: float | None
    centres: int | None
    kind: str = "gp"
    prior_sd: list[float] | None = None  # of a network's weights: from each input, then each layer
    # For the paper's method: its λ, ρ and φ, and the grids that they came from, with their losses.
    penalty: float | None = None
    rho: float | list[float] | None = None
    phi: float | list[float] | None = None
    cross_validation: dict[str, Any] | None = None


@dataclass(frozen=True)
class EmulatorCheck:
    """The runs nearest to the answer, against what the emulator predicts without them."""

    settings: int
    left_out_by: str | None  # the parameter whose whole values were left out, on a grid
    error: float  # the RMS gap, with the runs' own noise
    error_ratio: float  # the RMS of each gap over its claimed SD
    coverage: float  # of the 95% intervals


@dataclass(frozen=True)
class FailedRun:
    inputs: dict[str, Any]
    error: str


@dataclass(frozen=True)
class Record:
    method: str
    parameters: dict[str, Parameter]
    level: float
    l2_distance: float | None
    minima: list[Minimum]
    modes: list[ModeFigures]
    warnings: list[Notice]
    diagnostics: Diagnostics
    data: Tables
    settings: Stated
    hyperparameters: dict[str, Hyperparameters | None]
    versions: dict[str, str]
    function: Route | None = None
    emulator_check: EmulatorCheck | None = None
    tuning: dict[str, Any] | None = None  # the keywords of a `Tuning` that fixes what it chose
    note: str | None = None  # from a built-in example
    failed_runs: list[FailedRun] | None = None  # from the sequential loop
    reused: str | None = None  # what an earlier result lent: its "emulator", or only its "runs"
    saved: Any = None  # the document that it was loaded from, which stays just as it was

    @property
    def has_posterior(self) -> bool:
        return METHODS[self.method].has_posterior

    def warns(self, code: str) -> bool:
        return any(warning.code == code for warning in self.warnings)


class Result:
    """A finished fit, as the layers below `Calibration` see it."""

    def __init__(self, fitted: Fitted, record: Record) -> None:
        self._fitted, self._record = fitted, record

    @property
    def _parts_(self) -> tuple[Fitted, Record]:
        """For the package, as `_repr_html_` is for notebooks, and no part of the public class."""
        return self._fitted, self._record


def parts(result: Result) -> tuple[Fitted, Record]:
    if not isinstance(result, Result):
        raise InputError(
            f"This plot takes the result of calibrate or load, not a {type(result).__name__}."
        )
    return result._parts_


def to_json(record: Record) -> dict[str, Any]:
    """Plain values, which strict JSON can hold."""
    document = plain(dataclasses.asdict(record))
    document["warnings"] = [warning.shown() for warning in record.warnings]
    document |= document.pop("saved") or {}
    absent = [key for key in ("tuning", "note", "failed_runs", "reused") if document[key] is None]
    return {key: value for key, value in document.items() if key not in absent}


def from_json(value: Any, kind: Any = Record) -> Any:
    """The inverse of `to_json`, led by the fields' types."""
    inner = get_args(kind)
    if value is None:
        return None
    if dataclasses.is_dataclass(kind):
        given = (f for f in dataclasses.fields(kind) if f.name in value)
        return kind(**{f.name: from_json(value[f.name], f.type) for f in given})  # type: ignore[operator]
    if get_origin(kind) is list:
        return [from_json(item, inner[0]) for item in value]
    if get_origin(kind) is dict:
        return {key: from_json(item, inner[1]) for key, item in value.items()}
    return from_json(value, inner[0]) if inner[1:] == (type(None),) else value


def plain(value: Any) -> Any:
    """With Python's own numbers and lists, and None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
