"""`study`: many calibrations of a known problem, and their summary."""

import functools
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from binarycal._errors import InputError
from binarycal._inference.choices import MEASURES, METHODS
from binarycal._limits import MAX_REPLICATES, MAX_ROWS, check_count, check_seed
from binarycal._problem.box import Box
from binarycal._problem.options import check_dtype
from binarycal._runtime.executors import as_they_finish
from binarycal._runtime.progress import progress as shown
from binarycal._runtime.threads import thread_count
from binarycal._storage.checkpoint import Checkpoint
from binarycal._studies.baselines import BASELINES
from binarycal._studies.chunks import COLUMNS, Chunk, run_chunk
from binarycal._studies.posed import Posed
from binarycal._studies.problem import Problem, inputs_of
from binarycal._studies.problems import PROBLEMS
from binarycal._tables.files import PathLike
from binarycal._text import check_choice, printable

GROUPS = ["physical", "simulated", "method", "parameter"]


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
        groups = self.table.groupby(GROUPS, sort=False)
        return pd.DataFrame(
            [dict(zip(GROUPS, key, strict=True)) | _summarise(rows) for key, rows in groups]
        )

    def __repr__(self) -> str:
        table = self.summary()
        table["parameter"] = table.parameter.map(printable)
        return table.to_string(index=False, float_format="{:.3g}".format, na_rep="-")

    def _repr_html_(self) -> str:
        return self.summary().to_html(index=False, float_format="{:.3g}".format, na_rep="-")


def parameters_of(study: Study) -> Box:
    return study._parameters  # noqa: SLF001


def _summarise(rows: pd.DataFrame) -> dict[str, Any]:
    error = (rows.estimate - rows.truth).dropna()
    covered = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
    coverage = np.nan if rows.method.iloc[0] in BASELINES else covered.mean()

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


def study(
    problem: Problem | str,
    sizes: Sequence[tuple[int, int]],
    *,
    methods: Sequence[str] = ("bayes",),
    replicates: int = 100,
    measure: str = "uniform",
    seed: int = 0,
    dtype: Any = "float64",
    chunk: int = 32,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Calibrate many simulated data sets, and compare the answers with the truth.

    Args:
        problem: a `Problem`, or the name of a built-in one.
        sizes: pairs of (physical points, simulator runs). With 0 runs the exact p is used.
        methods: any of `calibrate`'s, "centre" (guess the middle of the ranges) and "naive"
            (the paper's random forest). All see the same data.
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
    if not isinstance(problem, Problem):
        check_choice("problem", problem, tuple(PROBLEMS))
        problem = PROBLEMS[problem]
    check_choice("measure", measure, MEASURES)
    pairs = _check_sizes(sizes)
    methods = _check_methods(methods, problem, pairs)
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    chunk = check_count("chunk", chunk, 1, MAX_REPLICATES)
    dtype, seed = check_dtype(dtype), check_seed(seed)
    posed, threads = Posed(problem, dtype), thread_count() if executor is None else 1
    shared = {"posed": posed, "measure": measure, "dtype": dtype, "seed": seed, "threads": threads}
    chunks = [
        Chunk(
            physical=points,
            simulated=runs,
            method=method,
            start=first,
            stop=min(first + chunk, replicates),
            size=chunk,
            **shared,
        )
        for points, runs in pairs
        for method in methods
        for first in range(0, replicates, chunk)
    ]
    names = "measure", "dtype", "seed", "problem", "sizes", "methods", "replicates", "chunk"
    values = measure, dtype, seed, posed.fingerprint, pairs, methods, replicates, chunk
    store = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, dict(zip(names, values, strict=True)))
    )

    done = {c: found for c in chunks if store and (found := store.read(c.name)) is not None}
    left = {c: c for c in chunks if c not in done}
    with shown("Replicates", progress, sum(c.stop - c.start for c in left)) as advance:
        run = run_chunk if executor is not None else functools.partial(run_chunk, advance=advance)
        for finished, figures in as_they_finish(run, left, executor):
            if store:
                store.write(finished.name, figures)
            done[finished] = figures
            advance(0 if executor is None else len(figures))
    return Study(
        posed.parameters, pd.concat([_tidy(c, done[c]) for c in chunks], ignore_index=True)
    )


def _tidy(chunk: Chunk, figures: np.ndarray) -> pd.DataFrame:
    names = chunk.posed.parameters.names
    labels = {
        "physical": chunk.physical,
        "simulated": chunk.simulated,
        "method": chunk.method,
        "replicate": np.repeat(np.arange(chunk.start, chunk.stop), len(names)),
        "parameter": names * len(figures),
    }
    table = pd.DataFrame(
        labels | dict(zip(COLUMNS, figures.reshape(-1, len(COLUMNS)).T, strict=True))
    )
    return table.assign(failed=table.estimate.isna())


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


def _check_methods(
    methods: Sequence[str], problem: Problem, sizes: list[tuple[int, int]]
) -> list[str]:
    methods = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods))
    for method in methods or [""]:
        check_choice("method", method, (*METHODS, *BASELINES))
    if "paper" in methods and inputs_of(problem).parameters.steps.any():
        raise InputError("The paper's method needs continuous parameters. Leave it out.")
    if "naive" in methods:
        if problem.family != "binomial" or not all(runs for _, runs in sizes):
            raise InputError("The naive method needs binary simulator runs. Leave it out.")
        if importlib.util.find_spec("sklearn") is None:
            raise InputError("The naive method needs scikit-learn: install the `baseline` extra.")
    return methods
