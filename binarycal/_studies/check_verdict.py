"""What a check found, in one sentence, and what it could not see."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._text import listed, quoted
from binarycal._verdicts.record import Record

# Truths come from the posterior and not the prior, so even Bayes' rule need not cover just 95%.
TOLERATED = 0.92
FALSE_ALARMS = 0.01  # for sound intervals, over all the quantities of one check
DOUBT = 0.05  # for one quantity: a shortfall this unlikely is not flagged, but is no pass either
ENOUGH = 100  # replicates: with fewer, a coverage of 85% might well pass


def too_low(summary: pd.DataFrame) -> Bool[np.ndarray, " quantities"]:
    """An exact binomial test, with Bonferroni's correction."""
    return _chance_of_at_most(summary.coverage, summary, TOLERATED) < FALSE_ALARMS / len(summary)


def _too_high(summary: pd.DataFrame) -> Bool[np.ndarray, " quantities"]:
    chance = _chance_of_at_most(1 - summary.coverage, summary, 1 - LEVEL)
    return chance < FALSE_ALARMS / len(summary)


def _chance_of_at_most(
    share: pd.Series, summary: pd.DataFrame, expected: float
) -> Float[np.ndarray, " quantities"]:
    from scipy.special import bdtr

    count = summary.replicates.to_numpy()
    return bdtr(np.round(share.to_numpy() * count), count, expected)


def verdict(summary: pd.DataFrame) -> str:
    count, nominal = summary.replicates.max(), f"{LEVEL:.0%} intervals"
    trials = f"{count:,} simulated experiment{'s' * int(count > 1)} like this one"

    def covered(rows: pd.DataFrame) -> str:
        return " to ".join(dict.fromkeys(f"{c:.0%}" for c in rows.coverage.agg(["min", "max"])))

    if len(low := summary[too_low(summary)]):
        return (
            f"Do not trust the {nominal} of {listed(low.parameter)}: they held the truth in only "
            f"{covered(low)} of {trials}."
        )
    if len(low := summary[_chance_of_at_most(summary.coverage, summary, LEVEL) < DOUBT]):
        return (
            f"The {nominal} of {listed(low.parameter)} may be a little too narrow: "
            f"they held the truth in {covered(low)} of {trials}."
        )
    held = f"they held the truth in {covered(summary)} of {trials}"
    if count < ENOUGH:
        return f"The {nominal} show no fault, but {ENOUGH} replicates are needed to tell: {held}."
    if len(high := summary[_too_high(summary)]):
        return (
            f"The {nominal} pass, though wider than they need be for {listed(high.parameter)}: "
            f"{held}."
        )
    return f"The {nominal} pass: {held}."


def blind_spots(fitted: Fitted, record: Record, absent: pd.Series, replicates: int) -> list[str]:
    """`absent` counts, for each quantity, the replicates in which it had no true value."""
    experiment = fitted.experiment
    source = "function" if fitted.emulator is None else "emulator"
    emulator = "an emulator that is wrong everywhere, " * (fitted.emulator is not None)
    notes = [
        f"The truths were drawn from this fit, and the data from its {source}. So the check cannot "
        f"see a simulator that differs from reality, {emulator}or dependence that the fit missed. "
        "After ± stands a Monte Carlo standard error."
    ]
    if record.warns("simulator_misfit"):
        notes.append("The real data do show a misfit, which the simulated ones lack.")
    if experiment.physical.clusters is not None:
        shared = "rows of a cluster" if fitted.settings.cluster else "outcomes of a physical row"
        notes.append(f"The {shared} shared one normal effect, of the size that the data show.")
    if experiment.simulated and experiment.inputs.outcomes > 1:
        notes.append("The outcomes of one run were simulated as independent.")
    if not record.has_posterior and record.saved:
        notes.append("A saved file does not hold a Tuning, so the refits used the default one.")
    notes += [
        f"{quoted(name)} had no true value in {count:,} of {replicates:,} replicates, which its "
        "figures leave out."
        for name, count in absent.items()
    ]
    return notes
