"""Whatever a release made public is still there, and is called in the same way."""

import json
from pathlib import Path

import numpy as np
import pytest
import released

import binarycal as bc

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


# The record of the first release left out the arguments of these classes.
UNRECORDED = {
    "binarycal.Study": ["problem", "table"],
    "binarycal.Calibration": ["fitted", "record", "inputs"],
    "binarycal.core.Surface": [
        *["kernel", "likelihood", "centres", "weights", "intercept", "log_evidence", "converged"],
        "_spread",
    ],
}
# Two releases had these names in one place, so the later name is now a keyword for the earlier.
ALIASES = {("binarycal.Study", "parameters"): "problem"}


def test_names_and_arguments(release):
    now = released.signatures()
    for name, arguments in release["signatures"].items():
        arguments = arguments or {
            argument: {"position": index, "required": True, "default": None}
            for index, argument in enumerate(UNRECORDED.get(name, []))
        }
        assert arguments.keys() <= now[name].keys(), name
        for argument, today in now[name].items():
            before = arguments.get(argument, {"position": None, "required": False, "default": None})
            position = now[name][ALIASES.get((name, argument), argument)]["position"]
            assert today["required"] <= before["required"], (name, argument)
            assert before["position"] in (None, position), (name, argument)
            assert before["default"] in (None, today["default"]), (name, argument)


def test_a_study_is_made_as_either_release_made_it():
    problem = bc.Problem(lambda x, t: x[0] * t[0], controls={"x": (0, 1)}, parameters={"a": (0, 1)})
    found = bc.study(problem, [(20, 0)], methods=["centre"], replicates=5, progress=False)
    box, table = found._parameters, found.table
    for again in (
        bc.Study(problem, table),
        bc.Study(problem=problem, table=table),
        bc.Study(box, table),
        bc.Study(parameters=box, table=table),
    ):
        assert again.summary().equals(found.summary())
        assert "a" in np.ravel(bc.plot.sampling(again))[0].get_xlabel()


@pytest.mark.parametrize("part", ["result_fields", "record_keys"])
def test_fields_and_keys(release, part):
    now = getattr(released, part)()
    for name, keys in release[part].items():
        assert set(keys) <= set(now[name]), name


def test_warning_codes(release):
    assert set(release["warning_codes"]) <= set(released.warning_codes())


def test_commands_and_flags(release):
    now = released.flags()
    for command, flags in release["flags"].items():
        assert flags.keys() <= now[command].keys(), command
        assert all(required <= flags.get(flag, False) for flag, required in now[command].items())
