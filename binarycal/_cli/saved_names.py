"""The names that a saved result lends to a calibration that reuses its emulator."""

import sys
from typing import Any

import binarycal as bc
from binarycal._problem.constraint import A_FUNCTION
from binarycal._storage.archive import saved_result
from binarycal._text import quoted

_AMOUNTS = {"trials", "failures", "frequency"}  # three ways to say one thing


def with_saved_names(simulated: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """If `simulated` is a saved result, its names stand in for those that are not `given`."""
    if (path := saved_result(simulated)) is None:
        return given
    saved = bc.load(path).to_dict()["settings"]
    lent = {"outcome", "family"} | (set() if given.keys() & _AMOUNTS else _AMOUNTS)
    if saved.get("constraint") != A_FUNCTION:
        lent.add("constraint")
    options = {name: saved[name] for name in lent & saved.keys()} | given
    for role in ("controls", "parameters"):
        ranges = {
            name: bc.Levels(stated["levels"]) if isinstance(stated, dict) else stated
            for name, stated in saved[role].items()
        }
        options[role] = ranges | {
            name: ranges.get(name) if ends is None else ends for name, ends in given[role].items()
        }
    if saved.get("cluster") and "cluster" not in given:
        print(
            f"The saved result had clusters in {quoted(saved['cluster'])}. These rows are taken "
            "as independent: if they are not, give --cluster.",
            file=sys.stderr,
        )
    return options
