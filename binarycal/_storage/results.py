"""A fit as an archive, and back. The names written here are the format: see docs/files.md."""

import dataclasses
from dataclasses import replace
from typing import Any

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.emulator import Simulator
from binarycal._latent.basis import Spread
from binarycal._latent.grid import GridSurface, Interpolant, Stabilised
from binarycal._latent.kernels import RBF, Matern, PowerExponential, Separable
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface, spread_of
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function
from binarycal._problem.options import Settings
from binarycal._problem.ranges import fixed_box
from binarycal._storage.archive import read_archive, write_archive
from binarycal._tables.files import PathLike
from binarycal._tables.rows import Rows
from binarycal._text import printable
from binarycal._verdicts.record import Record, TableSize, from_json, to_json

_KIND = "calibration"
_KERNELS = {kind.__name__: kind for kind in (RBF, Separable, Matern, PowerExponential)}
_POSTERIOR = ("estimate", "best", "covariance", "draws", "log_density")
_ROWS = ("inputs", "outcomes", "trials")
_SURFACE = ("centres", "weights", "intercept", "log_evidence", "converged")
_GRID = ("level", "weights", "error", "x_error")
_SIDE = ("points", "lengthscale", "whitener")

Arrays = dict[str, Any]


def save(path: PathLike, fitted: Fitted, record: Record) -> None:
    experiment = fitted.experiment
    arrays, kernels = _take("fit", fitted, _POSTERIOR), {}
    for name, rows, surface in (
        ("physical", experiment.physical, fitted.eta),
        ("simulated", experiment.simulated, fitted.emulator),
    ):
        if rows is not None and isinstance(surface, Surface):
            arrays |= _take(name, rows, _ROWS) | _take(name, surface, _SURFACE)
            arrays |= _take(name, spread_of(surface), ("explained", "uncertain"))
            kernel = dataclasses.asdict(surface.kernel)
            kernels[name] = {"kind": type(surface.kernel).__name__, **kernel}
            if type(surface.kernel) not in _KERNELS.values():
                raise InputError("A fit with a kernel of your own cannot be saved; use to_dict().")
    if isinstance(grid := fitted.emulator, GridSurface):
        arrays |= _take("grid", grid, _GRID) | _take("grid.x", grid.in_x, _SIDE)
        arrays |= _take("grid.theta", grid.in_theta, _SIDE)
    if fitted.function_values is not None:
        arrays["function.values"] = fitted.function_values
    metadata = {"record": to_json(record), "unit": fitted.unit, "kernels": kernels}
    write_archive(path, _KIND, metadata, arrays)


def load(path: PathLike, given: Simulator | None) -> tuple[Fitted, Record]:
    metadata, arrays = read_archive(path, _KIND)
    try:
        record = from_json(metadata["record"])
        fitted = _rebuild(record, metadata, arrays)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{printable(path)} is damaged: a part of it is missing or wrong ({printable(error)}). "
            "Use another copy, or calibrate again."
        ) from None
    experiment = fitted.experiment
    if given is not None and experiment.simulated is not None:
        raise InputError(f"{printable(path)} holds its own emulator. Leave out `simulator`.")
    if given is None or fitted.function_values is None:  # an emulated function is not needed again
        return fitted, record
    function = Function(given, experiment.controls, experiment.parameters, fitted.settings.family)
    if not fitted.recognises(function):
        raise InputError(
            f"This function is not the one that {printable(path)} was fitted with: its values "
            "differ. Give that one, or calibrate again."
        )
    return replace(fitted, function=function), record


def _take(prefix: str, source: object, names: tuple[str, ...]) -> Arrays:
    return {f"{prefix}.{name}": getattr(source, name) for name in names}


def _give(prefix: str, arrays: Arrays, names: tuple[str, ...]) -> list[Any]:
    return [arrays[f"{prefix}.{name}"] for name in names]


def _rebuild(record: Record, metadata: dict[str, Any], arrays: Arrays) -> Fitted:
    stored, data = record.settings, record.data
    settings = Settings.among(vars(stored))
    controls = fixed_box(stored.controls, "control")
    parameters = fixed_box(stored.parameters, "parameter")

    def rows(name: str, size: TableSize) -> Rows:
        return Rows(*_give(name, arrays, _ROWS), dropped=size.dropped)  # type: ignore[misc]

    def surface(name: str) -> Surface:
        scales = dict(metadata["kernels"][name])
        kernel = _KERNELS[scales.pop("kind")](**scales)
        spread = Spread(*_give(name, arrays, ("explained", "uncertain")))
        return Surface(kernel, FAMILIES[settings.family], *_give(name, arrays, _SURFACE), spread)  # type: ignore

    runs = rows("simulated", data.simulated) if data.simulated else None
    emulator: Surface | GridSurface | None = surface("simulated") if runs else None
    if record.function and record.function.reason:
        sides = (Interpolant(*_give(name, arrays, _SIDE)) for name in ("grid.x", "grid.theta"))
        link = Stabilised(settings.family == "binomial")
        emulator = GridSurface(link, *sides, *_give("grid", arrays, _GRID))  # type: ignore[arg-type]
    return Fitted(
        Experiment(controls, parameters, rows("physical", data.physical), runs),
        settings,
        metadata["unit"],
        (data.physical.dispersion, data.simulated.dispersion if data.simulated else 1.0),
        surface("physical"),
        emulator,
        None,
        *_give("fit", arrays, _POSTERIOR),
        function_values=arrays.get("function.values") if emulator else arrays["function.values"],  # type: ignore[misc]
    )
