"""How `calibrate` runs the engine: each stage is a program of its own."""

from functools import partial
from typing import Any

from binarycal._inference.engine import Run
from binarycal._inference.expansion import find_lowest
from binarycal._inference.solutions import sample_posterior
from binarycal._inference.surfaces import fit_emulator
from binarycal._runtime.compiling import compiled
from binarycal._runtime.threads import together


def stage_runner(dtype: str, cheap_simulator: bool = False) -> Run:
    """Stages that do not depend on each other are compiled and run side by side.

    Those that loop for long are optimised, unless a `cheap_simulator` makes that cost more time
    than it saves.
    """
    worth_optimising = {
        fit_emulator: True,
        find_lowest: not cheap_simulator,
        sample_posterior: not cheap_simulator,
    }

    def one(stage: partial) -> Any:
        optimise = worth_optimising.get(stage.func)
        return compiled(stage.func)(*stage.args, **stage.keywords, dtype=dtype, optimise=optimise)

    return lambda *stages: together(partial(one, stage) for stage in stages)
