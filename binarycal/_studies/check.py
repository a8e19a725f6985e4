"""`Calibration.check`: how the intervals fare on the user's own design and simulator.

This is simulation-based calibration (Talts et al., arXiv:1804.06788), with truths from the
posterior in the place of the prior.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from binarycal._answers.question import Question, plausible
from binarycal._display.sections import Section, section_html, section_text
from binarycal._errors import InputError
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL
from binarycal._limits import MAX_REPLICATES, check_count, check_seed
from binarycal._runtime.progress import progress
from binarycal._runtime.threads import thread_count, together
from binarycal._studies.check_verdict import blind_spots, too_low, verdict
from binarycal._studies.chunks import lane_count
from binarycal._studies.rank_plot import rank_histograms
from binarycal._studies.refits import Refitter, Trial
from binarycal._studies.study import Study
from binarycal._text import listed
from binarycal._verdicts.record import Record

COLUMNS = ["truth", "estimate", "sd", "lower", "upper", "rank", "failed"]
MOST_LANES = 32  # in one batch, on all devices


class Check(Study):
    """A study whose table also has each truth's `rank`, and which prints with its verdict."""

    def __init__(self, fitted: Fitted, table: pd.DataFrame, unseen: list[str]) -> None:
        super().__init__(fitted.experiment.parameters, table)
        self._fitted, self._unseen = fitted, unseen

    def summary(self) -> pd.DataFrame:
        """That of any study, with `flagged` where coverage is too low to be chance."""
        table = super().summary()
        table["flagged"] = too_low(table)
        table.attrs = {"verdict": verdict(table), "notes": self._unseen}
        return table

    def __repr__(self) -> str:
        return section_text(check_section(self))

    def _repr_html_(self) -> str:
        return section_html(check_section(self))


def checked_fit(found: Check) -> Fitted:
    return found._fitted  # noqa: SLF001


def check_section(found: Check) -> Section:
    summary = found.summary()
    rows = [["quantity", "bias", "RMSE", f"coverage of {LEVEL:.0%} intervals", "mean width"]]
    rows += [
        [
            row.parameter,
            f"{row.bias:.2g} ± {row.bias_se:.2g}",
            f"{row.rmse:.3g} ± {row.rmse_se:.2g}",
            f"{row.coverage:.1%} ± {row.coverage_se:.1%}",
            f"{row.width:.3g}",
        ]
        for row in summary.itertuples()
    ]
    return Section(
        heading="Check of the intervals",
        rows=[
            [cell.replace("nan", "none") if i else cell for i, cell in enumerate(r)] for r in rows
        ],
        remarks=[summary.attrs["verdict"], *summary.attrs["notes"]],
        plot=functools.partial(rank_histograms, found.table),
    )


def check(
    fitted: Fitted,
    record: Record,
    questions: Sequence[Question],
    replicates: int,
    seed: int,
    show: bool,
) -> Check:
    replicates, seed = check_count("replicates", replicates, 1, MAX_REPLICATES), check_seed(seed)
    experiment = fitted.experiment
    names = [*experiment.parameters.names, *(question.label for question in questions)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(
            f"{listed(twice)} would be checked twice. Every parameter is checked anyway: give "
            "each other answer once, under a name of its own."
        )
    refitter = Refitter(fitted, record)
    sizes = [
        len(rows.trials) if rows else 0 for rows in (experiment.physical, experiment.simulated)
    ]
    width = lane_count(max(sizes), record.method, MOST_LANES) * jax.local_device_count()

    with progress("Simulating and calibrating again", show, replicates) as advance:

        def batch_from(first: int) -> list[np.ndarray]:
            trials = [refitter.trial(seed, index) for index in range(first, first + width)]
            pairs = [*zip(trials, refitter.refit(trials), strict=True)][: replicates - first]
            figures = [_figures(fitted, questions, trial, refit) for trial, refit in pairs]
            advance(len(figures))
            return figures

        tasks = (functools.partial(batch_from, at) for at in range(0, replicates, width))
        figures = np.concatenate(together(tasks, thread_count())).reshape(-1, len(COLUMNS))
    labels = {
        "physical": sizes[0],
        "simulated": sizes[1],
        "method": record.method,
        "replicate": np.repeat(np.arange(replicates), len(names)),
        "parameter": names * replicates,
    }
    table = pd.DataFrame(labels | dict(zip(COLUMNS, figures.T, strict=True)))
    table = table.assign(asymptotic_sd=np.nan).astype({"failed": bool})
    # A true curve may never cross, and there is then nothing to cover.
    exists = np.isfinite(table.truth)
    unseen = blind_spots(fitted, record, table.parameter[~exists].value_counts(), replicates)
    return Check(fitted, table[exists].reset_index(drop=True), unseen)


def _figures(
    fitted: Fitted, questions: Sequence[Question], trial: Trial, refit: Fitted | None
) -> Float[np.ndarray, "quantities columns"]:
    """`COLUMNS` for each parameter, and then for each question."""
    count = len(trial.theta)
    found = np.full((count + len(questions), len(COLUMNS)), np.nan)
    found[:count, 0] = fitted.experiment.parameters.from_unit(trial.theta)
    found[count:, 0] = [each.truth(fitted, trial.theta, trial.means) for each in questions]
    found[:, -1] = refit is None
    if refit is None:
        return found
    found[:count, 1:5] = np.transpose(refit.figures(LEVEL))
    if len(draws := plausible(refit)):
        # On the cube, where a whole number lies anywhere in its cell, and so has no ties.
        found[:count, 5] = [*map(_rank, draws.T, trial.theta)]
    for row, question in zip(found[count:], questions, strict=True):
        drawn = question.drawn(refit)
        estimate, sd, *ends = drawn.figures(LEVEL)
        # An open interval reaches the end of the range.
        estimate, lower, upper = np.clip([estimate, *ends], *question.limits)
        row[1:6] = estimate, sd, lower, upper, _rank(drawn.values, row[0])
    return found


def _rank(draws: Float[np.ndarray, " draws"], truth: float) -> float:
    """The share of the draws below the truth, with half of those that equal it."""
    return float(np.mean((draws < truth) + (draws == truth) / 2)) if len(draws) else np.nan
