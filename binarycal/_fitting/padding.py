"""Tables as the engine wants them: on the unit cube, in padded shapes."""

import numpy as np
from jaxtyping import Int

from binarycal._inference.dependence import GROUPS, Clusters
from binarycal._inference.dispersion import Pearson
from binarycal._inference.sizes import padded_size
from binarycal._inference.surfaces import Observations, Runs
from binarycal._latent.data import Data, host_data
from binarycal._problem.box import Box
from binarycal._problem.experiment import Experiment
from binarycal._tables.rows import Rows, setting_numbers

MOST_SIBLINGS = 2**16  # rows, from which to learn how the outcomes of a run depend on each other


def observations(experiment: Experiment, unit: float) -> Observations:
    """Rates are in multiples of `unit`."""
    rows, clusters = experiment.physical, None
    if rows.clusters is not None:
        row, cluster, outcomes, trials = rows.clusters
        columns = row, cluster % GROUPS, outcomes, trials * unit
        spare = padded_size(len(row)) - len(row)
        clusters = Clusters._make(np.pad(column, (0, spare)) for column in columns)
    return Observations(
        data=_padded(rows, experiment.controls, unit),
        pearson=_pearson(rows),
        clusters=clusters,
        # Too few rows to learn how their outcomes depend on each other are taken at the worst.
        copies=experiment.inputs.outcomes if clusters is None else 1,
    )


def runs(experiment: Experiment, unit: float, exact: bool, expected_runs: int = 0) -> Runs:
    """A table that will grow to `expected_runs` keeps one shape."""
    rows, inputs = experiment.simulated, experiment.inputs
    assert rows is not None
    data = _padded(rows, inputs.box, unit, expected_runs * inputs.outcomes)
    several = inputs.outcomes > 1 and not exact
    siblings = _siblings(experiment, rows, len(data)) if several else None
    return Runs(data=data, pearson=_pearson(rows), siblings=siblings, exact=exact)


def _padded(rows: Rows, box: Box, unit: float, at_least: int = 0) -> Data:
    spare = padded_size(max(len(rows.trials), at_least)) - len(rows.trials)
    # Rounding gives the same bits, and so the same random choices, in any of the user's units.
    inputs = np.round(box.to_unit(rows.inputs) * 2.0**30) / 2.0**30
    return host_data(
        np.pad(inputs, [(0, spare), (0, 0)], mode="edge"),
        np.pad(rows.outcomes, (0, spare)),
        np.pad(rows.trials * unit, (0, spare)),
    )


def _pearson(rows: Rows) -> Pearson | None:
    return None if rows.scatter is None else Pearson(*np.array(rows.scatter, float))


def _siblings(experiment: Experiment, rows: Rows, size: int) -> Int[np.ndarray, "runs outcomes"]:
    which, count = len(experiment.controls) - 1, experiment.inputs.outcomes
    run = setting_numbers(np.delete(rows.inputs, which, axis=1))
    table = np.full((min(size, MOST_SIBLINGS) // count, count), -1, np.int32)
    kept = np.flatnonzero(run < len(table))
    table[run[kept], rows.inputs[kept, which].astype(int)] = kept
    return table
