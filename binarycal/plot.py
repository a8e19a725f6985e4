"""Plots of a calibration or a study, in matplotlib.

Each draws on `ax`, or on a new pyplot figure if that is None, and returns the axes: an array where
there are several panels. None calls `show`.
"""

from binarycal._display.emulator_plot import emulator
from binarycal._display.parameter_plots import forest, posterior, profile, sensitivity
from binarycal._display.surface_plots import comparison, data, discrepancy
from binarycal._studies.study import sampling

__all__ = [
    "comparison",
    "data",
    "discrepancy",
    "emulator",
    "forest",
    "posterior",
    "profile",
    "sampling",
    "sensitivity",
]
