"""Calibration of simulators whose output is yes or no. Start with `binarycal.calibrate`."""

from importlib import import_module as _import
from typing import TYPE_CHECKING as _TYPE_CHECKING

from binarycal._errors import CalibrationWarning, InputError
from binarycal._runtime import cache as _process  # noqa: F401  (it notes the files at import)

if _TYPE_CHECKING:
    from binarycal import core, plot
    from binarycal._api.calibrate import (
        calibrate,
        calibrate_groups,
        calibrate_sequentially,
        compare,
        load,
    )
    from binarycal._api.calibration import Calibration
    from binarycal._api.groups import Groups
    from binarycal._campaign.design import design
    from binarycal._campaign.program import Program
    from binarycal._examples.adhesion import Assay
    from binarycal._examples.catalogue import example
    from binarycal._problem.variables import Levels
    from binarycal._runtime.cache import enable_cache
    from binarycal._runtime.compiling import compiler_options
    from binarycal._studies.problems import Problem
    from binarycal._studies.study import Study, study
    from binarycal.core.paper import Tuning

# Loaded on first use, so that importing the package, or asking the command for help, loads no JAX.
_HOMES = {
    "Assay": "_examples.adhesion",
    "Calibration": "_api.calibration",
    "Groups": "_api.groups",
    "Levels": "_problem.variables",
    "Problem": "_studies.problems",
    "Program": "_campaign.program",
    "Study": "_studies.study",
    "Tuning": "core.paper",
    "calibrate": "_api.calibrate",
    "calibrate_groups": "_api.calibrate",
    "calibrate_sequentially": "_api.calibrate",
    "compare": "_api.calibrate",
    "compiler_options": "_runtime.compiling",
    "design": "_campaign.design",
    "enable_cache": "_runtime.cache",
    "example": "_examples.catalogue",
    "load": "_api.calibrate",
    "study": "_studies.study",
}

__all__ = [
    "Assay",
    "Calibration",
    "CalibrationWarning",
    "Groups",
    "InputError",
    "Levels",
    "Problem",
    "Program",
    "Study",
    "Tuning",
    "calibrate",
    "calibrate_groups",
    "calibrate_sequentially",
    "compare",
    "compiler_options",
    "core",
    "design",
    "enable_cache",
    "example",
    "load",
    "plot",
    "study",
]


def __getattr__(name: str) -> object:
    if name in ("core", "plot"):
        return _import(f"binarycal.{name}")
    if name in _HOMES:
        return getattr(_import(f"binarycal.{_HOMES[name]}"), name)
    if name == "__version__":
        return _import("importlib.metadata").version("binarycal")
    raise AttributeError(f"module 'binarycal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
