import dataclasses
import inspect

import pytest

import binarycal as bc
from binarycal._problem.options import Options


@pytest.mark.parametrize("function", [bc.calibrate, bc.calibrate_sequentially])
def test_signatures_carry_the_declared_options_with_their_defaults(function):
    arguments = inspect.signature(function).parameters
    for each in dataclasses.fields(Options):
        if each.name not in ("tuning", "progress", "max_calls", "group"):
            assert arguments[each.name].default in (each.default, inspect.Parameter.empty)
