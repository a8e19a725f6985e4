"""`calibrate_sequentially`: from a table and a stochastic simulator to a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from binarycal._api.calibrate import announced
from binarycal._api.calibration import Calibration
from binarycal._campaign.loop import Campaign, run_loop
from binarycal._campaign.program import Program
from binarycal._campaign.runner import Runner, check_exposure, runnable
from binarycal._campaign.time_limit import check_timeout
from binarycal._errors import InputError
from binarycal._inference.choices import DRAWS, Rank
from binarycal._limits import MAX_RUNS, check_count
from binarycal._problem.checks import check_tables
from binarycal._problem.experiment import read_experiment
from binarycal._problem.options import Options
from binarycal._problem.priors import read_priors
from binarycal._problem.ranges import RangeSpec
from binarycal._storage.writing import check_writable
from binarycal._tables.cells import TRUTHS, meaning
from binarycal._tables.files import PathLike
from binarycal._tables.table import Source
from binarycal._text import quoted


def calibrate_sequentially(
    physical: Source,
    simulator: Runner | Program,
    *,
    budget: int,
    outcome: str | Sequence[str],
    controls: RangeSpec,
    parameters: Mapping[str, Any],
    trials: str | Sequence[str] | None = None,
    failures: str | Sequence[str] | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    constraint: Callable[..., Any] | str | None = None,
    deterministic: bool = False,
    exposure: float | None = None,
    rounds: int = 4,
    vectorized: bool = False,
    stop_share: float | None = None,
    timeout: float | None = None,
    executor: Any = None,
    store: PathLike | None = None,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    rank: Rank = "auto",
    emulator: str = "auto",
    dtype: Any = "float64",
    progress: bool = True,
    success: object = None,
    drop_missing: bool = False,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Calibration:
    """Calibrate with `budget` runs of a stochastic simulator, placed where they tell most.

    These arguments are as in `calibrate`: `outcome`, `controls`, `parameters`, `trials`,
    `failures`, `frequency`, `cluster`, `constraint`, `method`, `measure`, `family`, `priors`,
    `seed`, `draws`, `rank`, `emulator`, `dtype`, `progress`, `drop_missing`, `sheet`, `decimal`
    and `encoding`.

    Args:
        physical: the real observations, as in `calibrate`.
        simulator: any Python function `simulator(x, theta, rng)` that gives 1 for a success and 0
            otherwise, or a count; with several outcomes, one for each.
            `x` and `theta` are 1-D arrays in the user's units, and `rng` is
            a NumPy generator. Or a `Program`, for a simulator in any other language.
        budget: how many runs in all. One that raises or returns nonsense is reported, and counts.
        exposure: for counts, that of one run. It is needed if `trials` names the physical one.
        rounds: how many equal batches. The first is a Sobol design, and the others are proposed.
            Batches of over 2,048 runs are made in two halves, each steered by what came before.
        vectorized: whether the simulator makes many runs in one call. `x` and `theta` then have a
            row for each run, and so has the result.
        stop_share: stop before the budget is spent, once the emulator's share of every parameter's
            variance is at most this.
        timeout: the seconds after which a call of the simulator fails. A function is then stopped
            at its next line of Python. Compiled code that never returns cannot be stopped: run
            that as a `Program`.
        executor: a `concurrent.futures` executor or a Dask client, to make the runs.
        store: a file that keeps each run as it ends. A later call resumes from it, and may raise
            the budget.
        success: the label of a success in the physical table.
        deterministic: whether the simulator gives exact probabilities.

    Returns:
        A `Calibration`, whose `runs` are those that were made.

    Examples:
        >>> def one_run(x, theta, rng):
        ...     return rng.exponential(1 / theta[0]) < x[0]
        >>> made_up = {"dose": [1, 2, 4, 8], "n": [50] * 4, "responded": [12, 24, 34, 46]}
        >>> fit = bc.calibrate_sequentially(
        ...     made_up, one_run, budget=500, outcome="responded", trials="n",
        ...     controls=["dose"], parameters={"potency": (0.05, 2, "log")},
        ... )
        >>> 0.2 < fit.estimate["potency"] < 0.4
        True
    """
    options = Options.among(locals())
    if vectorized and isinstance(simulator, Program):
        raise InputError("A Program makes one run at a time. Leave out vectorized.")
    timeout = check_timeout(timeout)
    _check_success(success)
    each = check_exposure(exposure, options)
    budget = check_count("budget", budget, 10, MAX_RUNS)
    rounds = check_count("rounds", rounds, 1, budget)
    if stop_share is not None and not (isinstance(stop_share, Real) and 0 < stop_share < 1):
        raise InputError(
            f"stop_share (--stop-share) must lie between 0 and 1, not {quoted(stop_share)}."
        )
    start = read_experiment(physical, None, replace(options, deterministic=False))
    runner = runnable(simulator, start.inputs)
    check_tables(start, options)
    read_priors(priors, start.parameters, start.constraint)
    path = None if store is None else check_writable(store, [physical])
    campaign = Campaign(
        runner, budget, rounds, each, bool(vectorized), stop_share, executor, path, timeout
    )
    found = run_loop(start, options, campaign)
    return announced(Calibration(*found, (physical, store)))


def _check_success(success: object) -> None:
    if success is not None and TRUTHS.get(label := meaning(success, None), label) == 0:
        raise InputError(
            f"success={quoted(success)} would clash with the simulator, whose 1 is a success. "
            "Leave it out, so that 1 is a success in both, or recode the physical table."
        )
