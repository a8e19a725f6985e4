"""Plots of a calibration or a study, in matplotlib.

Each draws on `ax`, or on a new pyplot figure if that is None, and returns the axes: an array where
there are several panels. None calls `show`.
"""

from binarycal._plots.comparison import comparison
from binarycal._plots.data import data
from binarycal._plots.discrepancy import discrepancy
from binarycal._plots.posterior import posterior
from binarycal._plots.profile import profile
from binarycal._plots.sampling import sampling
from binarycal._plots.sensitivity import sensitivity

__all__ = ["comparison", "data", "discrepancy", "posterior", "profile", "sampling", "sensitivity"]
