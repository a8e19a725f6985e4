"""A fit as an archive, and back. The names written here are the format: see docs/files.md."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.emulator import Formula
from binarycal._latent.basis import Spread
from binarycal._latent.grid import GridSurface, Interpolant, Stabilised
from binarycal._latent.kernels import RBF, Matern, PowerExponential, Separable, Warped
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface, spread_of
from binarycal._problem.box import Box
from binarycal._problem.constraint import A_FUNCTION, read_constraint
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function
from binarycal._problem.inputs import Inputs
from binarycal._problem.options import Settings
from binarycal._problem.ranges import fixed_box
from binarycal._problem.variables import Category, Fixed, Variable, Whole
from binarycal._storage.archive import read_archive, write_archive
from binarycal._tables.files import PathLike
from binarycal._tables.rows import Entries, Rows, Scatter
from binarycal._text import printable
from binarycal._verdicts.record import Notice, Record, TableSize, from_json, to_json

_KIND = "calibration"
_KERNELS = {kind.__name__: kind for kind in (RBF, Separable, Warped, Matern, PowerExponential)}
_POSTERIOR = ("estimate", "best", "covariance", "draws", "log_density")
_ROWS = ("inputs", "outcomes", "trials")
_SURFACE = ("centres", "weights", "intercept", "log_evidence", "converged")
_GRID = ("level", "weights", "error", "x_error")
_NETWORK = ("centre", "spread", "members", "root", "prior_sd", "converged")
_SIDE = ("points", "lengthscale", "whitener")
_VARIABLES = {kind.__name__: kind for kind in (Variable, Whole, Category, Fixed)}

Arrays = dict[str, Any]


def save(path: PathLike, fitted: Fitted, record: Record) -> None:
    experiment = fitted.experiment
    arrays, kernels = _take("fit", fitted, _POSTERIOR), {}
    for name, rows, surface in (
        ("physical", experiment.physical, fitted.eta),
        ("simulated", experiment.simulated, fitted.emulator),
    ):
        if rows is not None:
            arrays |= _take(name, rows, _ROWS)
            if rows.scatter is not None:
                arrays[f"{name}.scatter"] = np.array(rows.scatter, float)
        if isinstance(surface, Network):
            arrays |= _take("network", surface, _NETWORK)
        if isinstance(surface, Surface):
            arrays |= _take(name, surface, _SURFACE)
            arrays |= _take(name, spread_of(surface), ("explained", "uncertain"))
            kernel = dataclasses.asdict(surface.kernel)
            kernels[name] = {"kind": type(surface.kernel).__name__, **kernel}
            if type(surface.kernel) not in _KERNELS.values():
                raise InputError("A fit with a kernel of your own cannot be saved; use to_dict().")
    if experiment.physical.clusters is not None:
        arrays |= _take("clusters", experiment.physical.clusters, Entries._fields)
    if isinstance(grid := fitted.emulator, GridSurface):
        arrays |= _take("grid", grid, _GRID) | _take("grid.x", grid.in_x, _SIDE)
        arrays |= _take("grid.theta", grid.in_theta, _SIDE)
    if experiment.failed is not None:
        arrays["simulated.failed"] = experiment.failed
    if fitted.function_values is not None:
        arrays["function.values"] = fitted.function_values
    metadata = {
        "record": to_json(record),
        "of_runs": [warning.of_runs for warning in record.warnings],
        "unit": fitted.unit,
        "kernels": kernels,
        "controls": [_described(variable) for variable in experiment.controls.variables],
        "parameters": [_described(variable) for variable in experiment.parameters.variables],
        "divisors": fitted.divisors,
        "width": getattr(fitted.emulator, "width", None),
        "joint_band": fitted.joint_band,
        "freedom": fitted.freedom if np.isfinite(fitted.freedom) else None,
    }
    write_archive(path, _KIND, metadata, arrays)


def load(
    path: PathLike, given: Formula | None, constraint: Callable[..., Any] | None
) -> tuple[Fitted, Record]:
    metadata, arrays = read_archive(path, _KIND)
    try:
        record = _record(metadata)
        fitted = _rebuild(
            record,
            _from_format_1(record) | metadata if "controls" not in metadata else metadata,
            arrays,
        )
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{printable(path)} is damaged: a part of it is missing or wrong ({printable(error)}). "
            "Use another copy, or calibrate again."
        ) from None
    fitted = _constrained(fitted, constraint)
    experiment = fitted.experiment
    if given is not None and experiment.simulated is not None:
        raise InputError(f"{printable(path)} holds its own emulator. Leave out `simulator`.")
    if given is None or fitted.function_values is None:  # an emulated function is not needed again
        return fitted, record
    function = Function(
        given, experiment.inputs, fitted.settings.family, dtype=fitted.settings.dtype
    )
    if not fitted.recognises(function):
        raise InputError(
            f"This function is not the one that {printable(path)} was fitted with: its values "
            "differ. Give that one, or calibrate again."
        )
    return replace(fitted, function=function), record


def _record(metadata: dict[str, Any]) -> Record:
    record = from_json(metadata["record"])
    marks = metadata.get("of_runs") or map(_was_of_runs, record.warnings)
    warnings = [replace(w, of_runs=mark) for w, mark in zip(record.warnings, marks, strict=True)]
    return replace(record, warnings=warnings, saved=metadata["record"])


def _was_of_runs(warning: Notice) -> bool:
    """In a file that does not say. The wording of those files is fixed for good."""
    named = re.search("^The simulated |the simulated (rows|table)", warning.message)
    return bool(named) or warning.code in ("poor_emulator", "repeated_runs", "failed_runs")


def _constrained(fitted: Fitted, given: Callable[..., Any] | None) -> Fitted:
    text = fitted.settings.constraint
    if given is not None and text != A_FUNCTION:
        raise InputError("The saved fit needs no constraint to be given again. Leave it out.")
    constraint = read_constraint(given if text == A_FUNCTION else text, fitted.experiment.inputs)
    if constraint and given and not constraint(fitted.flat_draws).all():
        raise InputError(
            "This constraint is not the one that the fit was made with: it rules out its draws."
        )
    return replace(fitted, experiment=replace(fitted.experiment, constraint=constraint))


def _described(variable: Variable) -> dict[str, Any]:
    return {"kind": type(variable).__name__, **dataclasses.asdict(variable)}


def _variable(described: dict[str, Any]) -> Variable:
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in described.items()}
    return _VARIABLES[fields.pop("kind")](**fields)  # type: ignore


def _from_format_1(record: Record) -> dict[str, Any]:
    """What format 2 added to the metadata. Every input was continuous."""
    stated, (physical, simulated) = record.settings, vars(record.data).values()
    boxes = {role: fixed_box(getattr(stated, role), role) for role in ("controls", "parameters")}
    added = {role: [*map(_described, box.variables)] for role, box in boxes.items()}
    return added | {
        "divisors": [physical.dispersion, simulated.dispersion if simulated else 1.0],
        "freedom": None,
    }


def _take(prefix: str, source: object, names: tuple[str, ...]) -> Arrays:
    return {f"{prefix}.{name}": getattr(source, name) for name in names}


def _give(prefix: str, arrays: Arrays, names: tuple[str, ...]) -> list[Any]:
    return [arrays[f"{prefix}.{name}"] for name in names]


def _rebuild(record: Record, metadata: dict[str, Any], arrays: Arrays) -> Fitted:
    stored, data = record.settings, record.data
    settings = Settings.among(vars(stored))

    def rows(name: str, size: TableSize) -> Rows:
        inputs, outcomes, trials = _give(name, arrays, _ROWS)
        kept = arrays.get(f"{name}.scatter")  # older files lack it
        scatter = None if kept is None else Scatter(*kept.tolist())
        return Rows(inputs, outcomes, trials, size.dropped, scatter)

    boxes = (Box(tuple(map(_variable, metadata[role]))) for role in ("controls", "parameters"))
    physical = rows("physical", data.physical)
    if "clusters.row" in arrays:
        physical = replace(physical, clusters=Entries(*_give("clusters", arrays, Entries._fields)))

    def surface(name: str) -> Surface:
        scales = dict(metadata["kernels"][name])
        kernel = _KERNELS[scales.pop("kind")](**scales)
        spread = Spread(*_give(name, arrays, ("explained", "uncertain")))
        return Surface(kernel, FAMILIES[settings.family], *_give(name, arrays, _SURFACE), spread)  # type: ignore

    runs = rows("simulated", data.simulated) if data.simulated else None
    emulator: Surface | Network | GridSurface | None = None
    if "network.members" in arrays:
        emulator = Network(
            FAMILIES[settings.family], metadata["width"], *_give("network", arrays, _NETWORK)
        )
    elif runs:
        emulator = surface("simulated")
    elif record.function and record.function.reason:
        sides = (Interpolant(*_give(name, arrays, _SIDE)) for name in ("grid.x", "grid.theta"))
        link = Stabilised(not settings.outcome_family.has_exposure)
        emulator = GridSurface(link, *sides, *_give("grid", arrays, _GRID))  # type: ignore[arg-type]
    return Fitted(
        experiment=Experiment(
            Inputs(*boxes), physical, runs, failed=arrays.get("simulated.failed")
        ),
        settings=settings,
        unit=metadata["unit"],
        divisors=tuple(metadata["divisors"]),
        freedom=metadata["freedom"] or np.inf,
        eta=surface("physical"),
        emulator=emulator,
        function=None,
        joint_band=metadata.get("joint_band", False),
        function_values=arrays.get("function.values") if emulator else arrays["function.values"],
        **{name: arrays[f"fit.{name}"] for name in _POSTERIOR},
    )
