"""A small table, and short ways to read it."""

import numpy as np

from binarycal._problem.experiment import read_experiment
from binarycal._problem.options import Options

COLUMNS = {"distance": [2.0, 3.5, 10.25], "tries": [1443, 694, 20], "holed": [1346, 577, 3]}
EXPECTED = [[2.0, 1443, 1346], [3.5, 694, 577], [10.25, 20, 3]]
CSV = "distance,tries,holed\n2,1443,1346\n3.5,694,577\n10.25,20,3\n"
ROLES = {
    "outcome": "holed",
    "trials": "tries",
    "controls": ["distance"],
    "parameters": {"sigma": (0.5, 4.0)},
}


def experiment(physical, simulated=None, **options):
    return read_experiment(physical, simulated, Options(**(ROLES | options)))


def listing(rows):
    """One list a row: the inputs, the trials, the outcome."""
    return np.column_stack([rows.inputs, rows.trials, rows.outcomes]).tolist()


def read(source, **options):
    return listing(experiment(source, **options).physical)


def saved(folder, contents, encoding="utf-8", name="table.csv"):
    path = folder / name
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode(encoding))
    return path
