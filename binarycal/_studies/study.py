"""`study`: many calibrations of a known problem, and their summary.

A study is cut into chunks, which are the tasks of an executor and the files of a checkpoint. A
chunk is cut into `batches`, which each of the `methods` fits.
"""

import dataclasses
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from binarycal._choices import MEASURES
from binarycal._display.canvas import Panels
from binarycal._display.report import section_html
from binarycal._display.study_plots import estimate_histograms, rank_histograms
from binarycal._display.summary import Section, section_text
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._limits import MAX_REPLICATES, MAX_ROWS, check_count, check_seed
from binarycal._problem.options import check_dtype
from binarycal._problem.variables import Box
from binarycal._runtime import work
from binarycal._runtime.cache import refuse_fork
from binarycal._runtime.compiling import thread_count
from binarycal._storage.files import Checkpoint
from binarycal._studies.batches import Figures, batch_width, in_batches
from binarycal._studies.methods import Batch, Contender, Estimator, read_methods
from binarycal._studies.problems import (
    Posed,
    Problem,
    inputs_of,
)
from binarycal._tables.table import PathLike
from binarycal._text import check_choice
from binarycal.core.engine import METHODS
from binarycal.core.paper import Tuning

COLUMNS = ("truth", "estimate", "sd", "lower", "upper", "asymptotic_sd")
SUMMARY_KEYS = ["physical", "simulated", "method", "parameter"]


def study(
    problem: Problem | str,
    sizes: Sequence[tuple[int, int]],
    *,
    methods: Sequence[str] | Mapping[str, str | Tuning | Estimator] = ("bayes",),
    replicates: int = 100,
    measure: str = "uniform",
    seed: int = 0,
    dtype: Any = "float64",
    chunk: int = 32,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> "Study":
    """Calibrate many simulated data sets, and compare the answers with the truth.

    Args:
        problem: a `Problem`, or the name of a built-in one.
        sizes: pairs of (physical points, simulator runs). With 0 runs the exact p is used.
        methods: any of `calibrate`'s, "centre" (guess the middle of the ranges) and "naive"
            (the paper's random forest). Or a dict from labels to such names, to a `Tuning` for
            "paper", or to a JAX function (key, physical, simulated) of your own. That gets what
            `core.estimate` takes, and returns a dict with "theta" and perhaps "covariance" or
            "draws", on the unit cube. All see the same data.
        replicates: how many. Each depends only on the seed and its index.
        measure: as in `calibrate`.
        seed: as in `calibrate`.
        dtype: as in `calibrate`.
        chunk: the replicates in one task, and in one file of the checkpoint.
        executor: a `concurrent.futures` executor or a Dask client, to run the chunks.
        checkpoint: a folder for finished chunks. The same call resumes from it.
        progress: whether to show it, on standard error.

    Returns:
        A `Study`, with every replicate in `table` and their `summary()`.

    Examples:
        >>> found = bc.study("example1", [(50, 100)], methods=["paper", "centre"], replicates=20)
        >>> found.summary().method.tolist()
        ['paper', 'centre']
    """
    problem = problem if isinstance(problem, Problem) else Problem.built_in(problem)
    check_choice("measure", measure, MEASURES)
    pairs = _check_sizes(sizes)
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    chunk = check_count("chunk", chunk, 1, MAX_REPLICATES)
    dtype, seed = check_dtype(dtype), check_seed(seed)
    posed, store = Posed(problem, dtype), None
    contenders = read_methods(methods, posed, pairs)
    chunks = [
        _Chunk(posed, measure, seed, pair, *method, range(replicates)[first : first + chunk], chunk)
        for pair in pairs
        for method, first in itertools.product(contenders.items(), range(0, replicates, chunk))
    ]
    if checkpoint is not None:
        known = [c.described() for c in chunks if c.sizes == pairs[0] and not c.replicates.start]
        names = "measure", "dtype", "seed", "problem", "sizes", "methods", "replicates", "chunk"
        values = measure, dtype, seed, posed.fingerprint, pairs, known, replicates, chunk
        store = Checkpoint(checkpoint, dict(zip(names, values, strict=True)))

    done = {c: found for c in chunks if store and (found := store.read(c.name)) is not None}
    left = {c: c for c in chunks if c not in done}
    with work.progress("Replicates", progress, sum(len(c.replicates) for c in left)) as advance:
        here = functools.partial(_Chunk.run, threads=thread_count(), advance=advance)
        run = here if executor is None else _Chunk.run
        for finished, figures in work.as_they_finish(run, left.items(), executor):
            if store:
                store.write(finished.name, figures)
            done[finished] = figures
            advance(0 if executor is None else len(figures))
    box = posed.parameters
    tables = (tidy(done[c], COLUMNS, c.sizes, c.label, c.replicates, box.names) for c in chunks)
    table = pd.concat(tables, ignore_index=True)
    return Study(box, table.assign(failed=table.estimate.isna()))


def _check_sizes(sizes: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    try:
        pairs = [(physical, runs) for physical, runs in sizes]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise InputError("sizes must be a list of (physical points, runs), such as [(50, 400)].")
    checked = [
        (check_count("physical points", n, 5, MAX_ROWS), check_count("runs", runs, 0, MAX_ROWS))
        for n, runs in pairs
    ]
    return list(dict.fromkeys(checked))


FIGURES = "bias", "RMSE", "coverage", "width"
LEGEND = (
    "Coverage and mean width are those of the 95% intervals. After ± stands a Monte Carlo "
    "standard error, and in brackets an exact binomial interval."
)


class Study:
    """The replicates of a study, as `study` returns them.

    Args:
        problem: the `Problem` that they were drawn from.
        table: one row for each size, method, replicate and parameter, in the user's units.
        parameters: another name for `problem`.
    """

    def __init__(
        self,
        problem: Problem | Box | None = None,
        table: pd.DataFrame | None = None,
        *,
        parameters: Problem | Box | None = None,
    ) -> None:
        given = parameters if problem is None else problem
        if given is None or table is None:
            raise InputError("A Study takes a problem and a table. To run one, call study.")
        self._parameters = inputs_of(given).parameters if isinstance(given, Problem) else given
        self.table = table

    def summary(self) -> pd.DataFrame:
        """Bias, SD, RMSE and coverage, each with its Monte Carlo standard error in `_se`.

        Errors are over the replicates that did not fail. Coverage is over all of them: one
        that failed, or gave no interval, counts as a miss.
        """
        groups = self.table.groupby(SUMMARY_KEYS, sort=False)
        labelled = ((dict(zip(SUMMARY_KEYS, key, strict=True)), rows) for key, rows in groups)
        return pd.DataFrame([labels | _summarise(rows) for labels, rows in labelled])

    def __repr__(self) -> str:
        return section_text(self._shown())

    def _repr_html_(self) -> str:
        return section_html(self._shown())

    def _shown(self) -> Section:
        rows, summary = [["sizes", "method", "parameter", *FIGURES]], self.summary()
        for row in summary.to_dict("records"):
            sizes = f"{row['physical']}:{row['simulated']}"
            rows.append([sizes, row["method"], row["parameter"], *figure_cells(row)])
        failed = summary.drop_duplicates(["physical", "simulated", "method"])
        words = f"{failed.failed.sum():,} of {failed.replicates.sum():,} fits failed. {LEGEND}"
        return Section("Study", rows, [words])

    def _plot_(self, names: str | Sequence[str] | None = None, ax: Panels = None) -> Panels:
        if "rank" in self.table:
            return rank_histograms(self.table, names, ax)
        return estimate_histograms(self.table, self._parameters, names, ax)


def figure_cells(row: dict[str, Any]) -> list[str]:
    """For `FIGURES`, from a row of the summary."""
    from scipy.stats import binomtest

    def number(value: float) -> str:  # less than this beside the error is rounding
        return f"{value * (abs(value) > 1e-9 * row['rmse']) + 0:.2g}".replace("nan", "-")

    coverage = "-"
    if np.isfinite(row["coverage"]):
        count = int(row["replicates"])
        low, high = binomtest(round(row["coverage"] * count), count).proportion_ci()
        coverage = f"{row['coverage']:.0%} ({low:.0%} to {high:.0%})"
    errors = (f"{number(row[name])} ± {number(row[f'{name}_se'])}" for name in ("bias", "rmse"))
    return [*errors, coverage, number(row["width"])]


def _summarise(rows: pd.DataFrame) -> dict[str, Any]:
    error = (rows.estimate - rows.truth).dropna()
    covered = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
    gives_intervals = rows.method.iloc[0] in METHODS or rows.lower.notna().any()
    coverage = covered.mean() if gives_intervals else np.nan

    def root_se(squares: pd.Series) -> float:
        return squares.sem() / (2 * squares.mean() ** 0.5) if squares.mean() > 1e-300 else np.nan

    return {
        "replicates": len(rows),
        "failed": int(rows.failed.sum()),
        "no_interval": int(rows.lower.isna().sum()),
        "bias": error.mean(),
        "bias_se": error.sem(),
        "sd": error.std(),
        "sd_se": root_se((error - error.mean()) ** 2),
        "rmse": (error**2).mean() ** 0.5,
        "rmse_se": root_se(error**2),
        "coverage": coverage,
        "coverage_se": (coverage * (1 - coverage) / len(rows)) ** 0.5,
        "width": (rows.upper - rows.lower).mean(),
    }


def sampling(
    study: Study, parameters: str | Sequence[str] | None = None, *, ax: Panels = None
) -> Panels:
    """Histograms of a study's estimates, one a method, under the asymptotic normal density.

    Where the truth differs between replicates, they are histograms of the error. For the result
    of `Calibration.check`, they are histograms of the truth's rank among the draws.

    Args:
        study: the result of `study`.
        parameters: the names to show. The default is all.
        ax: one Axes for each pair of sample sizes and each parameter, the parameter varying first.

    Returns:
        The axes that were drawn on.
    """
    if not isinstance(study, Study):
        raise InputError(f"This plot takes the result of study, not a {type(study).__name__}.")
    return study._plot_(parameters, ax)


def tidy(
    figures: Figures,
    columns: Sequence[str],
    sizes: Sequence[int],
    method: str,
    replicates: range,
    names: list[str],
) -> pd.DataFrame:
    """The table of a `Study`: a row for each replicate and quantity."""
    levels = [sizes[0]], [sizes[1]], [method], replicates, names
    keys = ["physical", "simulated", "method", "replicate", "parameter"]
    index = pd.MultiIndex.from_product(levels, names=keys)
    return pd.DataFrame(figures.reshape(len(index), -1), index, columns).reset_index()


@dataclasses.dataclass(frozen=True)
class _Chunk:
    posed: Posed
    measure: str
    seed: int
    sizes: tuple[int, int]
    label: str
    method: Contender
    replicates: range
    most: int  # in a whole chunk, so that a shorter last one shares its programs

    @property
    def name(self) -> str:
        """As a file may have it, even where case does not count."""
        plain = re.fullmatch("[a-z]{1,20}", self.label)
        label = self.label if plain else hashlib.sha256(ascii(self.label).encode()).hexdigest()[:24]
        return f"{self.sizes[0]}-{self.sizes[1]}-{label}-{self.replicates.start}"

    @property
    def _width(self) -> int:
        return batch_width(max(self.sizes), self.method.solves_exactly, self.most)

    def described(self) -> str | list[str]:
        found = self.method.described(lambda: self._drawn(range(self._width)))
        return found if found == self.label else [self.label, found]

    def run(self, threads: int = 1, advance: Callable[[int], None] = lambda _: None) -> Figures:
        """`COLUMNS` in the user's units. A replicate that failed has NaN for its estimate."""
        refuse_fork()
        return in_batches(self._figures, self.replicates, self._width, threads, advance)

    def _drawn(self, numbers: range) -> Batch:
        return Batch.drawn(self.posed, self.measure, self.seed, self.sizes, numbers)

    def _figures(self, numbers: range) -> Iterable[np.ndarray]:
        batch, box = self._drawn(numbers), self.posed.parameters
        for lane, estimates in enumerate(self.method.estimates(batch)):
            truth = batch.lanes.truth[lane].astype(float)
            theorem = box.slope(truth) * batch.lanes.asymptotic_sd[lane]
            yield np.column_stack([box.from_unit(truth), *estimates.figures(box, LEVEL), theorem])
