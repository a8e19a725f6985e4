"""Warnings about what was found while the tables were read."""

from collections.abc import Iterator

from binarycal._inference.methods import METHODS
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Settings
from binarycal._text import option, quoted
from binarycal._verdicts.record import Notice

MOST_NAMED = 3


def table_warnings(experiment: Experiment, settings: Settings) -> Iterator[Notice]:
    if empty := experiment.empty_tables:
        more = f" and {len(empty) - MOST_NAMED:,} more" * (len(empty) > MOST_NAMED)
        yield Notice(
            "empty_tables",
            f"{', '.join(empty[:MOST_NAMED])}{more} had no rows, and the rest were read without "
            f"{'them' if len(empty) > 1 else 'it'}. If jobs failed at particular settings, the "
            "result may be biased.",
        )
    if experiment.shared_seeds:
        yield Notice(
            "shared_seeds",
            f"{experiment.shared_seeds}. Runs that start from one seed share their luck, which "
            "the emulator takes for the simulator's behaviour, so the interval may be far too "
            "narrow. Make the runs again, each with a seed of its own, such as its row's number.",
            of_runs=True,
        )
    if found := experiment.cumulative:
        cure = (
            f"Name the rows that share them with {option('cluster', quoted(found.group))}"
            if found.group
            else "If so, give each individual a row at every inspection, with its outcome so far, "
            f"and name the column of individuals with {option('cluster')}"
        )
        method = ", and use method 'bayes'" * (not METHODS[settings.method].has_posterior)
        yield Notice(
            "cumulative_counts",
            f"{quoted(found.outcome)} seems to count the same individuals at each "
            f"{quoted(found.control)}: it moves too steadily for counts of separate groups. "
            f"The rows were taken as independent, so the interval is too narrow. {cure}{method}.",
        )
