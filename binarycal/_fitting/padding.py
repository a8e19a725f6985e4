"""Tables as the core wants them: on the unit cube, in padded shapes."""

import numpy as np

from binarycal._inference.dependence import GROUPS, Clusters
from binarycal._latent.data import Data, host_data
from binarycal._problem.box import Box
from binarycal._problem.experiment import Experiment
from binarycal._tables.rows import Rows


def padded_size(rows: int) -> int:
    """Few sizes, so that tables share programs; none is near a round number."""
    size = 72
    while size < rows:
        if size >= 1152 and 1.5 * size >= rows:
            return size * 3 // 2
        size *= 2
    return size


def padded(rows: Rows, box: Box, unit: float, dispersion: float, at_least: int = 0) -> Data:
    """Overdispersed rows count for less. Rates are in multiples of `unit`."""
    spare = padded_size(max(len(rows.trials), at_least)) - len(rows.trials)
    # Rounding gives the same bits, and so the same random choices, in any of the user's units.
    inputs = np.round(box.to_unit(rows.inputs) * 2.0**30) / 2.0**30
    return host_data(
        np.pad(inputs, [(0, spare), (0, 0)], mode="edge"),
        np.pad(rows.outcomes / dispersion, (0, spare)),
        np.pad(rows.trials * unit / dispersion, (0, spare)),
    )


def rate_unit(experiment: Experiment, family: str) -> float:
    """Counts are modelled as multiples of their mean rate, so an exposure's unit is immaterial."""
    rows = experiment.physical
    return 1.0 if family == "binomial" else max(rows.outcomes.sum(), 0.5) / rows.trials.sum()


def padded_clusters(rows: Rows, unit: float, dispersion: float) -> Clusters | None:
    if rows.clusters is None:
        return None
    row, cluster, outcomes, trials = rows.clusters
    columns = row, cluster % GROUPS, outcomes / dispersion, trials * unit / dispersion
    return Clusters(*(np.pad(column, (0, padded_size(len(row)) - len(row))) for column in columns))
