"""A fit as an archive, and back. The names written here are the format: see docs/files.md."""

import dataclasses
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._inference.emulator import Simulator
from binarycal._latent.basis import Spread
from binarycal._latent.kernels import RBF, Matern, PowerExponential, Separable
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface, spread_of
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import check_function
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

Arrays = dict[str, Any]


def save(path: PathLike, fitted: Fitted, record: Record) -> None:
    experiment = fitted.experiment
    arrays, kernels = _take("fit", fitted, _POSTERIOR), {}
    for name, rows, surface in (
        ("physical", experiment.physical, fitted.eta),
        ("simulated", experiment.simulated, fitted.emulator),
    ):
        if rows is not None and surface is not None:
            arrays |= _take(name, rows, _ROWS) | _take(name, surface, _SURFACE)
            arrays |= _take(name, spread_of(surface), ("explained", "uncertain"))
            kernel = dataclasses.asdict(surface.kernel)
            kernels[name] = {"kind": type(surface.kernel).__name__, **kernel}
            if type(surface.kernel) not in _KERNELS.values():
                raise InputError("A fit with a kernel of your own cannot be saved; use to_dict().")
    if fitted.emulator is None:
        arrays["function.values"] = _fingerprint(fitted, fitted.function)
    metadata = {"record": to_json(record), "unit": fitted.unit, "kernels": kernels}
    write_archive(path, _KIND, metadata, arrays)


def load(path: PathLike, function: Simulator | None) -> tuple[Fitted, Record]:
    metadata, arrays = read_archive(path, _KIND)
    try:
        record = from_json(metadata["record"])
        fitted = _rebuild(record, metadata, arrays)
        expected = arrays["function.values"] if fitted.emulator is None else None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{printable(path)} is damaged: a part of it is missing or wrong ({printable(error)}). "
            "Use another copy, or calibrate again."
        ) from None
    if function is not None:
        if expected is None:
            raise InputError(f"{printable(path)} holds its own emulator. Leave out `simulator`.")
        if not np.allclose(_fingerprint(fitted, function), expected, rtol=1e-4, atol=1e-7):
            raise InputError(
                f"This function is not the one that {printable(path)} was fitted with: its values "
                "differ. Give that one, or calibrate again."
            )
    return dataclasses.replace(fitted, function=function, function_values=expected), record


def _fingerprint(fitted: Fitted, function: Simulator | None) -> Any:
    if function is None:
        return fitted.function_values
    experiment, family = fitted.experiment, fitted.settings.family
    return check_function(function, experiment.controls, experiment.parameters, family)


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
    return Fitted(
        Experiment(controls, parameters, rows("physical", data.physical), runs),
        settings,
        metadata["unit"],
        (data.physical.dispersion, data.simulated.dispersion if data.simulated else 1.0),
        surface("physical"),
        surface("simulated") if runs else None,
        None,
        *_give("fit", arrays, _POSTERIOR),
    )
