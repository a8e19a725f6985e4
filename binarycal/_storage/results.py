"""A fit as an archive, and back. The names written here are the format: see docs/files.md."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._fitting.groups import GroupRecord
from binarycal._fitting.model import Fitted, Notice
from binarycal._fitting.record import Record, TableSize, from_json, to_json
from binarycal._problem.constraint import A_FUNCTION, read_constraint
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function
from binarycal._problem.linked import Linked
from binarycal._problem.options import Settings
from binarycal._problem.variables import Box, Category, Fixed, Inputs, Variable, Whole, fixed_box
from binarycal._storage.files import read_archive, write_archive
from binarycal._tables.columns import Entries, Rows, Scatter
from binarycal._tables.table import PathLike
from binarycal._text import printable
from binarycal.core.emulators import Formula
from binarycal.core.groups import Chain
from binarycal.core.interpolation import GridSurface, Interpolant, Stabilised
from binarycal.core.kernels import RBF, Matern, PowerExponential, Separable, Stretched, Warped
from binarycal.core.laplace import Spread, Surface
from binarycal.core.likelihoods import FAMILIES, Bent, Tailed
from binarycal.core.network import Architecture, Network
from binarycal.core.surfaces import Weighing

Arrays = dict[str, Any]
Kinds = dict[str, tuple[type, tuple[str, ...]]]

_KIND, GROUPS = "calibration", "groups"
# Each kind with its fields, as files name them, so that no rename in the code can change a file.
_SCALES = ("lengthscale", "amplitude")
_KERNELS: Kinds = {
    "RBF": (RBF, _SCALES),
    "Separable": (Separable, (*_SCALES, "constants", "controls")),
    "Warped": (Warped, (*_SCALES, "constants", "controls", "warps")),
    "Stretched": (Stretched, (*_SCALES, "constants", "controls", "poles", "roughness")),
    "Matern": (Matern, (*_SCALES, "nu", "product")),
    "PowerExponential": (PowerExponential, (*_SCALES, "power")),
}
_RANGE = ("name", "low", "high", "log", "zero")
_VARIABLES: Kinds = {
    "Variable": (Variable, _RANGE),
    "Whole": (Whole, _RANGE),
    "Category": (Category, (*_RANGE, "levels", "of_outcomes")),
    "Fixed": (Fixed, (*_RANGE, "value", "index")),
}
_ROLES = ("controls", "parameters")
_POSTERIOR = ("estimate", "best", "covariance", "draws", "log_density")
_ROWS = ("inputs", "outcomes", "trials")
_SURFACE = ("centres", "weights", "intercept", "log_evidence", "converged")
_GRID = ("level", "weights", "error", "x_error")
_STANDARD = ("centre", "spread")
_NETWORK = ("members", "root", "prior_sd", "converged")
_SIDE = ("points", "lengthscale", "whitener")
_ENTRIES = ("row", "cluster", "outcomes", "trials")
_WEIGHING = ("trials", "factor")
_CHAINS = ("centre", "spread", "members", "log_density", "diverged")
_SPREAD = ("explained", "uncertain")


def save(path: PathLike, fitted: Fitted, record: Record) -> None:
    experiment = fitted.experiment
    arrays, kernels, layers = _take("fit", fitted, _POSTERIOR), {}, {}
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
            arrays |= _take("network", surface.forward, _STANDARD)
            layers = {"width": surface.forward.width, "stretches": surface.forward.stretches}
        if isinstance(surface, Surface):
            arrays |= _take(name, surface, _SURFACE)
            arrays |= _take(name, surface.spread, _SPREAD)
            kernels[name] = _described(surface.kernel, _KERNELS)
            if isinstance(surface.likelihood, Bent):
                arrays[f"{name}.bends"] = surface.likelihood.bends
    if experiment.physical.unevenness is not None:
        arrays["physical.unevenness"] = experiment.physical.unevenness
    if experiment.physical.clusters is not None:
        arrays |= _take("clusters", experiment.physical.clusters, _ENTRIES)
    if isinstance(grid := fitted.emulator, GridSurface):
        arrays |= _take("grid", grid, _GRID) | _take("grid.x", grid.in_x, _SIDE)
        arrays |= _take("grid.theta", grid.in_theta, _SIDE) | {"grid.anchors": grid.anchors}
        if grid.bounds is not None:
            arrays["grid.bounds"] = grid.bounds
    if fitted.weighing is not None:
        arrays |= _take("weighing", fitted.weighing, _WEIGHING)
    if experiment.failed is not None:
        arrays["simulated.failed"] = experiment.failed
    if fitted.function_values is not None:
        arrays["function.values"] = fitted.function_values
    metadata = {
        "record": to_json(record),
        "of_runs": [warning.of_runs for warning in record.warnings],
        "unit": fitted.unit,
        "kernels": kernels,
        "controls": _described_box(experiment.controls),
        "parameters": _described_box(experiment.parameters),
        "divisors": fitted.divisors,
        **layers,
        "tailed": isinstance(getattr(fitted.emulator, "likelihood", None), Tailed),
        "nodes": fitted.nodes,
        "linked": experiment.linked,
        "joint_band": fitted.joint_band,
        "freedom": fitted.freedom if np.isfinite(fitted.freedom) else None,
    }
    write_archive(path, _KIND, metadata, arrays)


def load(
    path: PathLike, given: Formula | None, constraint: Callable[..., Any] | None
) -> tuple[Fitted, Record]:
    metadata, arrays = read_archive(path, _KIND)
    with _undamaged(path):
        record = _record(metadata)
        added = {} if "controls" in metadata else _from_format_1(record)
        fitted = _rebuild(record, added | metadata, arrays)
    fitted = _constrained(fitted, constraint)
    experiment = fitted.experiment
    if given is not None and experiment.simulated is not None:
        raise InputError(f"{printable(path)} holds its own emulator. Leave out `simulator`.")
    if given is None or fitted.function_values is None:  # an emulated function is not needed again
        return fitted, record
    settings = fitted.settings
    function = Function(given, experiment.inputs, settings.family, dtype=settings.dtype)
    if not fitted.recognises(function):
        raise InputError(
            f"This function is not the one that {printable(path)} was fitted with: its values "
            "differ. Give that one, or calibrate again."
        )
    return replace(fitted, function=function), record


def save_groups(path: PathLike, document: dict[str, Any], chains: Chain) -> None:
    write_archive(path, GROUPS, {"record": document}, _take("chains", chains, _CHAINS))


def load_groups(path: PathLike) -> tuple[GroupRecord, Chain]:
    metadata, arrays = read_archive(path, GROUPS)
    with _undamaged(path):
        return from_json(metadata["record"], GroupRecord), Chain(*_give("chains", arrays, _CHAINS))


@contextmanager
def _undamaged(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{printable(path)} is damaged: a part of it is missing or wrong ({printable(error)}). "
            "Use another copy, or calibrate again."
        ) from None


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


def _described(value: object, kinds: Kinds) -> dict[str, Any]:
    for name, (kind, fields) in kinds.items():
        if type(value) is kind:
            return {"kind": name} | {field: getattr(value, field) for field in fields}
    raise InputError(
        f"A fit whose kernel is a {type(value).__name__} cannot be saved, since a file holds no "
        "code. Use to_dict() or report(), or calibrate with one of the built-in kernels alone."
    )


def _described_box(box: Box) -> list[dict[str, Any]]:
    return [_described(variable, _VARIABLES) for variable in box.variables]


def _made(described: dict[str, Any], kinds: Kinds) -> Any:
    fields = {key: tuple(v) if isinstance(v, list) else v for key, v in described.items()}
    return kinds[str(fields.pop("kind"))][0](**fields)


def _from_format_1(record: Record) -> dict[str, Any]:
    """What format 2 added to the metadata. Every input was continuous."""
    stated, (physical, simulated) = record.settings, vars(record.data).values()
    boxes = {role: fixed_box(getattr(stated, role), role) for role in _ROLES}
    added = {role: _described_box(box) for role, box in boxes.items()}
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
    likelihood = FAMILIES[settings.family]

    def rows(name: str, size: TableSize) -> Rows:
        inputs, outcomes, trials = _give(name, arrays, _ROWS)
        kept = arrays.get(f"{name}.scatter")  # older files lack it
        scatter = None if kept is None else Scatter(*kept.tolist())
        return Rows(inputs, outcomes, trials, size.dropped, scatter)

    inputs = Inputs(
        *(Box(tuple(_made(each, _VARIABLES) for each in metadata[role])) for role in _ROLES)
    )
    physical = replace(
        rows("physical", data.physical), unevenness=arrays.get("physical.unevenness")
    )
    if "clusters.row" in arrays:
        physical = replace(physical, clusters=Entries(*_give("clusters", arrays, _ENTRIES)))

    def surface(name: str) -> Surface:
        kernel = _made(metadata["kernels"][name], _KERNELS)
        spread = Spread(*_give(name, arrays, _SPREAD))
        bends = arrays.get(f"{name}.bends")
        link = likelihood if bends is None else Bent(likelihood, bends)
        return Surface(kernel, link, *_give(name, arrays, _SURFACE), spread)  # type: ignore

    runs = rows("simulated", data.simulated) if data.simulated else None
    emulator: Surface | Network | GridSurface | None = None
    if "network.members" in arrays:
        centre, spread = _give("network", arrays, _STANDARD)
        forward = Architecture(metadata["width"], centre, spread, metadata.get("stretches", False))
        emulator = Network(likelihood, forward, *_give("network", arrays, _NETWORK))
    elif runs:
        emulator = surface("simulated")
        if metadata.get("tailed"):
            emulator = replace(emulator, likelihood=Tailed(likelihood))
    elif record.function and record.function.reason:
        sides = (Interpolant(*_give(name, arrays, _SIDE)) for name in ("grid.x", "grid.theta"))
        link = Stabilised(likelihood.ceiling == 1)
        reach = arrays.get("grid.anchors", arrays["grid.x.points"]), arrays.get("grid.bounds")
        parts: Any = *sides, *_give("grid", arrays, _GRID), *reach
        emulator = GridSurface(link, *parts)
    weighed = "weighing.trials" in arrays
    linked = Linked(*metadata["linked"]) if metadata.get("linked") else None
    return Fitted(
        experiment=Experiment(inputs, physical, runs, None, arrays.get("simulated.failed"), linked),
        settings=settings,
        unit=metadata["unit"],
        divisors=tuple(metadata["divisors"]),
        freedom=metadata["freedom"] or np.inf,
        eta=surface("physical"),
        emulator=emulator,
        function=None,
        weighing=Weighing(*_give("weighing", arrays, _WEIGHING)) if weighed else None,
        nodes=metadata.get("nodes"),
        joint_band=metadata.get("joint_band", False),
        function_values=arrays.get("function.values") if emulator else arrays["function.values"],
        **{name: arrays[f"fit.{name}"] for name in _POSTERIOR},
    )
