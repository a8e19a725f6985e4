"""Whatever a release made public is still there, and is called in the same way."""

import json
from pathlib import Path

import pytest
import released

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def test_names_and_arguments(release):
    now = released.signatures()
    for name, arguments in release["signatures"].items():
        assert arguments.keys() <= now[name].keys(), name
        for argument, today in now[name].items():
            before = arguments.get(argument, {"position": None, "required": False, "default": None})
            assert today["required"] <= before["required"], (name, argument)
            assert before["position"] in (None, today["position"]), (name, argument)
            assert before["default"] in (None, today["default"]), (name, argument)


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
