"""Plots of a calibration or a study, in matplotlib.

Each draws on `ax`, or on a new pyplot figure if that is None, and returns the axes: an array where
there are several panels. None calls `show`.
"""

from binarycal._display.plots.comparison import comparison
from binarycal._display.plots.data import data
from binarycal._display.plots.discrepancy import discrepancy
from binarycal._display.plots.posterior import posterior
from binarycal._display.plots.profile import profile
from binarycal._display.plots.sensitivity import sensitivity
from binarycal._studies.sampling_plot import sampling

__all__ = ["comparison", "data", "discrepancy", "posterior", "profile", "sampling", "sensitivity"]
