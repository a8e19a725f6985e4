"""An earlier result in the place of the simulated table: its emulator serves again."""

import os
from dataclasses import replace

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.pipeline import fit_experiment
from binarycal._latent.network import Network
from binarycal._problem.experiment import read_physical
from binarycal._problem.options import Options
from binarycal._storage import results
from binarycal._storage.archive import is_archive
from binarycal._tables.sources import each_source
from binarycal._tables.table import Source
from binarycal._text import option
from binarycal._verdicts.assessment import assess
from binarycal._verdicts.record import Record
from binarycal._verdicts.result import Result, parts

_LENT = ("poor_emulator", "low_rank", "repeated_runs", "failed_runs")  # warnings that go with it


def earlier_result(simulated: object) -> tuple[Fitted, Record] | None:
    """If `simulated` is a result, or the file of one."""
    if isinstance(simulated, Result):
        return parts(simulated)
    sources = each_source(simulated)
    if len(sources) == 1 and isinstance(sources[0], str | os.PathLike) and is_archive(sources[0]):
        return results.load(sources[0], None, None)
    return None


def calibrate_again(
    physical: Source, earlier: Fitted, before: Record, options: Options
) -> tuple[Fitted, Record]:
    _check_settings(earlier, options)
    experiment = read_physical(physical, earlier.experiment, options)
    kept = replace(options, deterministic=earlier.settings.deterministic)
    fitted, findings = fit_experiment(experiment, kept, earlier)
    record = assess(fitted, findings)
    lent = [
        w
        for w in before.warnings
        if w.code in _LENT
        or w.message.startswith("The simulated ")
        or "simulated rows" in w.message
    ]
    return fitted, replace(
        record,
        warnings=record.warnings + lent,
        data=replace(record.data, simulated=before.data.simulated),
    )


def _check_settings(earlier: Fitted, options: Options) -> None:
    if earlier.experiment.simulated is None:
        raise InputError(
            "The earlier result was made from a function, so it has no emulator. Give the function."
        )
    if earlier.settings.family != options.family:
        raise InputError(
            f"The earlier result is for {earlier.settings.family} data. Give the same "
            f"{option('family')}."
        )
    if earlier.settings.constraint and options.constraint is None:
        raise InputError(
            f"The earlier result has a constraint. Give the same {option('constraint')}."
        )
    kind = "network" if isinstance(earlier.emulator, Network) else "gp"
    if options.emulator not in ("auto", kind) or options.rank not in (
        "auto",
        earlier.settings.rank,
    ):
        raise InputError(
            f"The earlier result's emulator is used as it is. Leave out {option('emulator')} "
            f"and {option('rank')}, or give its runs."
        )
    if options.method == "paper" and kind == "network":
        raise InputError(
            "The paper's method needs a GP, and the earlier result has a network. Give its runs."
        )
