"""An earlier result in the place of the simulated table: its emulator or its runs serve again."""

from dataclasses import replace

from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.pipeline import fit_experiment
from binarycal._inference.methods import METHODS
from binarycal._latent.network import Network
from binarycal._problem.experiment import read_physical
from binarycal._problem.options import Options
from binarycal._problem.restating import restated
from binarycal._storage import results
from binarycal._storage.archive import saved_result
from binarycal._tables.rows import Scatter
from binarycal._tables.table import Source
from binarycal._text import option
from binarycal._verdicts.assessment import assess
from binarycal._verdicts.record import Record
from binarycal._verdicts.result import Result, parts

KNOWN_FREEDOM = 1e6  # of a dispersion that is taken as known


def earlier_result(simulated: object) -> tuple[Fitted, Record] | None:
    """If `simulated` is a result, or the file of one."""
    if isinstance(simulated, Result):
        return parts(simulated)
    path = saved_result(simulated)
    return None if path is None else results.load(path, None, None)


def calibrate_again(
    physical: Source, earlier: Fitted, before: Record, options: Options
) -> tuple[Fitted, Record]:
    """The emulator is fitted again only if the new options ask for another."""
    _check_settings(earlier, options)
    options = replace(options, deterministic=earlier.settings.deterministic)
    stated, size = restated(earlier.experiment, options), before.data.simulated
    assert stated.simulated is not None and size is not None
    lends = stated is earlier.experiment and _suits(earlier, options)
    if not lends and stated.simulated.scatter is None and size.dispersion > 1:
        # An older file keeps the runs' dispersion, but not the replicates that showed it.
        known = Scatter(size.dispersion * KNOWN_FREEDOM, KNOWN_FREEDOM, 2 * KNOWN_FREEDOM)
        stated = replace(stated, simulated=replace(stated.simulated, scatter=known))
    experiment = read_physical(physical, stated, options)
    fitted, diagnosis = fit_experiment(experiment, options, earlier if lends else None)
    record = assess(fitted, diagnosis)
    said = {warning.code for warning in record.warnings if warning.of_runs}
    outdated = said if lends else said | {"poor_emulator", "low_rank"}
    lent = [w for w in before.warnings if w.of_runs and w.code not in outdated]
    return fitted, replace(
        record,
        warnings=record.warnings + lent,
        data=replace(record.data, simulated=record.data.simulated or size),
        reused="emulator" if lends else "runs",
    )


def _suits(earlier: Fitted, options: Options) -> bool:
    kind = "network" if isinstance(earlier.emulator, Network) else "gp"
    return (
        options.emulator in ("auto", kind)
        and options.rank in ("auto", earlier.settings.rank)
        and (kind == "gp" or METHODS[options.method].has_posterior)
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
