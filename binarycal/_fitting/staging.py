"""How `calibrate` runs the engine: each stage is a program of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

from binarycal._inference.engine import Result, Run
from binarycal._inference.expansion import find_lowest
from binarycal._inference.solutions import sample_posterior
from binarycal._inference.surfaces import fit_emulator
from binarycal._runtime.compiling import compiled
from binarycal._runtime.threads import together


def in_stages(
    work: Callable[[Run], Result], dtype: str = "float64", cheap_simulator: bool = False
) -> Result:
    """Stages that do not depend on each other run side by side.

    Those that loop for long are optimised, unless a `cheap_simulator` makes that cost more time
    than it saves. While one compiles, the `work` is rehearsed on zeros, so that Python traces the
    later ones in the time that it would wait.
    """
    worth_optimising = {
        fit_emulator: True,
        find_lowest: not cheap_simulator,
        sample_posterior: not cheap_simulator,
    }

    def named(stage: partial) -> dict[str, Any]:
        return stage.keywords | {"dtype": dtype, "optimise": worth_optimising.get(stage.func)}

    def on_zeros(*stages: partial) -> list[Any]:
        return [compiled(stage.func).rehearse(*stage.args, **named(stage)) for stage in stages]

    def one(stage: partial) -> Any:
        return compiled(stage.func)(*stage.args, **named(stage), meanwhile=partial(work, on_zeros))

    return work(lambda *stages: together(partial(one, stage) for stage in stages))
