"""The calls that take observations to results: `calibrate` in its forms, `compare` and `load`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from binarycal._answers.rivals import ranking, read_rivals
from binarycal._api.answers import as_answer, warn_of
from binarycal._api.calibration import Calibration
from binarycal._api.groups import Groups
from binarycal._campaign.loop import Campaign, run_loop
from binarycal._campaign.program import Program, check_timeout
from binarycal._campaign.runner import Runner, check_exposure, runnable
from binarycal._choices import CALLS, DRAWS, Rank
from binarycal._display.summary import ranking_section
from binarycal._display.surface_plots import rival_curves
from binarycal._errors import InputError
from binarycal._fitting.groups import exact_or_tabulated, fit_groups
from binarycal._fitting.model import Fitted
from binarycal._fitting.pipeline import assess, check_tables, fit_experiment
from binarycal._fitting.record import Record, Result, parts
from binarycal._interrupts import interrupt_heeded
from binarycal._limits import MAX_RUNS, check_count
from binarycal._problem.experiment import (
    Experiment,
    read_experiment,
    read_further,
    refuse_same_runs,
    restated,
    with_more_runs,
)
from binarycal._problem.options import Options
from binarycal._problem.priors import read_priors
from binarycal._problem.variables import RangeSpec, parse_ranges
from binarycal._storage import results
from binarycal._storage.files import check_writable, is_saved_result, kind_of
from binarycal._tables.columns import Scatter
from binarycal._tables.sources import each_source
from binarycal._tables.table import TRUTHS, PathLike, Source, meaning, suggestion
from binarycal._text import listed, option, quoted
from binarycal.core.emulators import Formula
from binarycal.core.engine import METHODS
from binarycal.core.network import Network
from binarycal.core.paper import Tuning

KNOWN_FREEDOM = 1e6  # of a dispersion that is taken as known

_Found = tuple[Fitted, Record]


def calibrate(
    physical: Source,
    simulated: Source | Formula,
    *,
    outcome: str | Sequence[str],
    controls: RangeSpec,
    parameters: RangeSpec,
    trials: str | Sequence[str] | None = None,
    failures: str | Sequence[str] | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    cumulative: str | None = None,
    constraint: Callable[..., Any] | str | None = None,
    deterministic: bool = False,
    method: str = "bayes",
    measure: str = "uniform",
    family: str = "binomial",
    priors: Mapping[str, Any] | None = None,
    tuning: Tuning | None = None,
    seed: int = 0,
    draws: int = DRAWS,
    rank: Rank = "auto",
    emulator: str = "auto",
    dtype: Any = "float64",
    progress: bool = True,
    success: object = None,
    drop_missing: bool = False,
    sheet: str | int | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_calls: int = CALLS,
) -> Calibration:
    """Find the parameters that bring a simulator's probabilities nearest to the real ones.

    Args:
        physical: the real observations: a path, a DataFrame or a dict of arrays; a list of
            those; or a pattern such as "tanks/*.csv".
        simulated: a table of the simulator's runs, in any of those forms. Or a function
            p(x, theta) that gives the probability; `x` and `theta` are 1-D arrays, in the order
            named and in your units. Or an earlier result, or its saved file, whose emulator is
            used again if the ranges are the same, and whose runs are if they are not. In a
            list with tables, its runs are added to theirs.
        outcome: the column of outcomes, or of successes where rows are grouped. With a list, all
            share the parameters, and a function gives a probability for each.
        controls: the inputs that are known in each real trial, if any. Give their names, or a
            dict from name to `(low, high)`, `(low, high, "log")`, `(low, high, "integer")` or
            `Levels`. A range that is left out comes from the data, and a column of words is a
            category.
        parameters: the inputs to be estimated, in the same forms but without categories. A single
            number holds one fixed.
        trials: the column of trials, or of exposure for counts. A table without it has one a row.
        failures: the column of failures, in place of `trials`.
        frequency: the column that counts identical rows of one trial, in place of `trials`.
        cluster: the column of the litter, subject or batch, within which physical rows may
            depend on each other. The estimate is then that of the population's average curve.
        cumulative: the control, such as a day, along which the same individuals are counted again:
            as the dead so far, or as survivors. Rows that differ only in it are one cohort.
        constraint: true where the parameters are possible: a JAX function of theta, or a text
            such as "fast + slow <= 1".
        deterministic: whether the runs hold exact probabilities, in the outcome's column.
        method: "bayes", "likelihood" (if the simulator can be trusted) or "paper".
        measure: how the distance weighs the controls: "uniform" or "observed".
        family: "binomial"; "poisson" for counts; or "multinomial" if each trial has exactly one of
            the outcomes, whose probabilities then add up to 1.
        priors: from a parameter's name to a NumPyro distribution, which is cut off at its range.
        tuning: grids or fixed hyperparameters, for the paper's method.
        seed: the same seed gives the same result.
        draws: how many posterior draws, at least.
        rank: "auto", "exact", or the number of centres of the low-rank solver.
        emulator: "gp" is a stationary GP, and "network" one whose kernel a network learns. "auto"
            takes the network for over 6,912 distinct runs.
        dtype: "float64" or "float32": the precision of the whole fit, whatever JAX's own
            setting is. Predictions and plans are always in float64.
        progress: whether slow stages say so, on standard error.
        success: the outcome that counts as a success, for labels other than 0/1 or yes/no.
        drop_missing: leave out rows with a gap in a column that is used.
        sheet: a workbook's sheet, or a pair for (physical, simulated).
        decimal: "." or ",", where a file leaves it open.
        encoding: that of text files, where a file leaves it open.
        max_calls: the most calls of a function that JAX cannot compile. A long table with fine
            detail needs about a hundred for each setting, and a warning says if it was refused.

    Returns:
        A `Calibration`: estimates of θ* = argmin ∫ (η(x) − p(x, θ))² dμ(x), where η is the real
        probability and μ the measure, with their intervals, warnings and predictions.

    Raises:
        InputError: the input cannot be used. Doubts about a result are `CalibrationWarning`s.

    Examples:
        Real putts (Berry 1996), against simulated ones whose aim is off by `sigma` degrees:

        >>> import numpy as np
        >>> putts = {
        ...     "feet": [2, 5, 8, 11, 14, 17, 20],
        ...     "tries": [1443, 353, 240, 237, 174, 195, 152],
        ...     "holed": [1346, 208, 111, 75, 54, 31, 24],
        ... }
        >>> runs = bc.design({"feet": (2, 20), "sigma": (0.5, 4)}, 500, replicates=100)
        >>> aim = np.random.default_rng(0).normal(0, np.radians(runs.sigma))
        >>> runs["holed"] = abs(aim) < np.arcsin(0.107 / runs.feet)
        >>> fit = bc.calibrate(
        ...     putts, runs, outcome="holed", trials="tries",
        ...     controls=["feet"], parameters={"sigma": (0.5, 4)},
        ... )
        >>> 1.2 < fit.estimate["sigma"] < 1.6
        True
    """
    options = Options.among(locals())
    if simulated is None:
        raise InputError("simulated is None. Give a table of runs, or a function p(x, theta).")
    with interrupt_heeded():
        found = _calibrated(physical, simulated, options)
    warn_of(found[1].warnings, depth=2)
    return Calibration(*found, (physical, simulated))


def _calibrated(physical: Source, simulated: Source | Formula, options: Options) -> _Found:
    function = simulated if callable(simulated) else None
    earlier, tables = ([], None) if function else _results_among(simulated)
    if earlier:
        return _calibrate_again(physical, earlier, tables, options)
    fitted, diagnosis = fit_experiment(
        read_experiment(physical, tables, options), options, function
    )
    return fitted, assess(fitted, diagnosis)


def _results_among(simulated: Source) -> tuple[list[_Found], Source | None]:
    """The earlier results, and the tables of runs if there are any."""
    earlier, tables = [], []
    for source in each_source(simulated):
        if isinstance(source, Result):
            earlier.append(parts(source))
        elif is_saved_result(source):
            earlier.append(results.load(source, None, None))
        else:
            tables.append(source)
    if not earlier:
        return [], simulated
    return earlier, tables[0] if len(tables) == 1 else tables or None


def _calibrate_again(
    physical: Source, earlier: list[_Found], tables: Source | None, options: Options
) -> _Found:
    """With an earlier result's emulator; or with its runs, if more runs or the options ask that."""
    lender, before = earlier[0]
    exact = lender.settings.deterministic or (options.deterministic and tables is not None)
    options = replace(options, deterministic=exact)
    experiment = _read_with(physical, earlier, tables, options)
    kind = "network" if isinstance(lender.emulator, Network) else "gp"
    suits = options.emulator in ("auto", kind) and options.rank in ("auto", lender.settings.rank)
    usable = kind == "gp" or METHODS[options.method].has_posterior  # the paper has no network
    same = len(earlier) == 1 and tables is None and experiment.inputs is lender.experiment.inputs
    lends = same and suits and usable
    fitted, diagnosis = fit_experiment(experiment, options, lender if lends else None)
    record = _with_their_warnings(assess(fitted, diagnosis), earlier, lends)
    data = replace(record.data, simulated=record.data.simulated or before.data.simulated)
    return fitted, replace(record, data=data, reused="emulator" if lends else "runs")


def _read_with(
    physical: Source, earlier: list[_Found], tables: Source | None, options: Options
) -> Experiment:
    """With the runs of the earlier results and of the `tables`, under the first one's ranges."""
    stated, *others = (_runs_of(*each, options) for each in earlier)
    for other in others:
        levels = [
            [v.stated for v in e.controls.variables if not v.is_ordered] for e in (stated, other)
        ]
        if levels[0] != levels[1] or stated.inputs.box.names != other.inputs.box.names:
            raise InputError(
                "The earlier results differ in their levels, or in what they hold fixed. Give the "
                "tables of runs that they were made from."
            )
        refuse_same_runs(stated, other, "A later result in the list")
        stated = with_more_runs(stated, other, options)
    return read_further(physical, tables, stated, options)


def _runs_of(earlier: Fitted, before: Record, options: Options) -> Experiment:
    if earlier.experiment.simulated is None:
        raise InputError(
            "The earlier result was made from a function, so it has no emulator. Give the function."
        )
    if (family := earlier.settings.family) != options.family:
        raise InputError(
            f"The earlier result is for {family} data. Give the same {option('family')}."
        )
    if earlier.settings.deterministic != options.deterministic:
        raise InputError(
            "Exact probabilities cannot be joined with random runs. Give runs of one kind, and "
            f"{option('deterministic', 'True')} only if they are exact."
        )
    if earlier.settings.constraint and options.constraint is None:
        raise InputError(
            f"The earlier result has a constraint. Give the same {option('constraint')}."
        )
    stated, size = restated(earlier.experiment, options), before.data.simulated
    assert stated.simulated is not None and size is not None
    if stated.simulated.scatter is None and size.dispersion > 1:
        # An older file keeps the runs' dispersion, but not the replicates that showed it.
        known = Scatter(size.dispersion * KNOWN_FREEDOM, KNOWN_FREEDOM, 2 * KNOWN_FREEDOM)
        stated = replace(stated, simulated=replace(stated.simulated, scatter=known))
    return stated


def _with_their_warnings(record: Record, earlier: list[_Found], lends: bool = False) -> Record:
    """What was known of the earlier runs still holds, and of the emulator if it `lends` that."""
    said = {warning.code for warning in record.warnings if warning.of_runs}
    outdated = said if lends else said | {"poor_emulator", "low_rank"}
    theirs = (warning for _, before in earlier for warning in before.warnings if warning.of_runs)
    lent = {warning.code: warning for warning in theirs if warning.code not in outdated}
    return replace(record, warnings=[*record.warnings, *lent.values()])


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
    cumulative: str | None = None,
    constraint: Callable[..., Any] | str | None = None,
    deterministic: bool = False,
    exposure: float | None = None,
    rounds: int = 4,
    vectorized: bool = False,
    stop_share: float | None = None,
    timeout: float | None = None,
    executor: Any = None,
    store: PathLike | None = None,
    retry_failed: bool = False,
    runs: Source | None = None,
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
    `failures`, `frequency`, `cluster`, `cumulative`, `constraint`, `method`, `measure`, `family`,
    `priors`, `seed`, `draws`, `rank`, `emulator`, `dtype`, `progress`, `drop_missing`, `sheet`,
    `decimal` and `encoding`.

    Args:
        physical: the real observations, as in `calibrate`.
        simulator: any Python function `simulator(x, theta, rng)` that gives 1 for a success and 0
            otherwise, or a count; with several outcomes, one for each.
            `x` and `theta` are 1-D arrays in the user's units, and `rng` is
            a NumPy generator. Or a `Program`, for a simulator in any other language.
        budget: how many runs in all. One that raises or returns nonsense is reported, and counts.
        exposure: for counts, that of one run. It is needed if `trials` names the physical one.
        rounds: how many equal batches. The first is a Sobol design, and the others are proposed.
            Batches of over 8,192 runs are made in two halves, each steered by what came before.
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
        retry_failed: make the runs that failed in the `store` again.
        runs: those that were made earlier, to start from: tables or results, as `calibrate` takes
            them. They do not count against the budget.
        success: the label of a success in the physical table.
        deterministic: whether the simulator gives exact probabilities.

    Returns:
        A `Calibration`, whose `runs` are those that were made or given.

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
    if success is not None and TRUTHS.get(label := meaning(success, None), label) == 0:
        raise InputError(
            f"success={quoted(success)} would clash with the simulator, whose 1 is a success. "
            "Leave it out, so that 1 is a success in both, or recode the physical table."
        )
    each = check_exposure(exposure, options)
    budget = check_count("budget", budget, 10, MAX_RUNS)
    rounds = check_count("rounds", rounds, 1, budget)
    if stop_share is not None and not (isinstance(stop_share, Real) and 0 < stop_share < 1):
        raise InputError(
            f"stop_share (--stop-share) must lie between 0 and 1, not {quoted(stop_share)}."
        )
    if retry_failed and store is None:
        raise InputError(
            f"{option('retry_failed', 'True')} needs the {option('store')} that holds the runs."
        )
    earlier, tables = _results_among(runs)
    if earlier:
        start = _read_with(physical, earlier, tables, options)
    else:
        exact = options.deterministic and runs is not None
        start = read_experiment(physical, runs, replace(options, deterministic=exact))
    runner = runnable(simulator, start.inputs)
    check_tables(replace(start, simulated=None), options)
    read_priors(priors, start.parameters, start.constraint)
    campaign = Campaign(
        simulator=runner,
        budget=budget,
        rounds=rounds,
        exposure=each,
        vectorized=bool(vectorized),
        stop_share=stop_share,
        executor=executor,
        store=None if store is None else check_writable(store, [physical, runs]),
        timeout=timeout,
        retry_failed=bool(retry_failed),
    )
    fitted, record = run_loop(start, options, campaign)
    record = _with_their_warnings(record, earlier)
    warn_of(record.warnings, depth=2)
    return Calibration(fitted, record, (physical, store, runs))


def calibrate_groups(
    physical: Source,
    simulated: Source | Formula,
    *,
    group: str,
    shared: str | Sequence[str] = (),
    **options: Any,
) -> Groups:
    """Give each subject, herd or batch its own parameters, drawn from a population.

    Each parameter is normal between groups, on its own scale, up to its range's ends. A group
    with little data is drawn towards the others. A prior is that of the population's centre.

    Args:
        physical: the real observations, as in `calibrate`.
        simulated: runs, a function or an earlier result, as in `calibrate`. One serves all groups.
        group: the column that says which group a row belongs to.
        shared: the parameters that are the same in all groups.
        options: the other keywords of `calibrate`, of which `outcome`, `controls` and `parameters`
            are needed. The parameters must be continuous, and the method not "paper".

    Returns:
        A `Groups`, with the `population()` and its `members()`.
    """
    known = {each.name for each in dataclasses.fields(Options)}
    for name in options.keys() - known:
        raise TypeError(
            f"calibrate_groups has no keyword {quoted(name)}.{suggestion(name, [*known])}"
        )
    if missing := [name for name in ("outcome", "controls", "parameters") if name not in options]:
        raise TypeError(f"calibrate_groups needs the keywords {listed(missing)}.")
    if group is None or simulated is None:
        raise InputError(
            "Give the column of groups, and a table of runs or a function p(x, theta)."
        )
    options.setdefault("progress", True)
    given = Options(**options, group=group)
    shared = [shared] if isinstance(shared, str) else [*(shared or ())]
    ranges = parse_ranges(given.parameters, "parameter")
    if spare := [name for name in shared if name not in ranges]:
        raise InputError(
            f"{option('shared')} names {listed(spare)}, but the parameters are {listed(ranges)}."
        )
    if not METHODS[given.method].has_posterior or any(v and v.step for v in ranges.values()):
        raise InputError(
            "A population needs continuous parameters, and method 'bayes' or 'likelihood'. Hold "
            "a whole number fixed."
        )
    with interrupt_heeded():
        if callable(simulated):
            experiment = read_experiment(physical, None, given)
            simulator, pooled = exact_or_tabulated(experiment, given, simulated)
        else:
            fitted, record = _calibrated(physical, simulated, given)
            simulator, pooled = fitted.simulator, record.warnings
        found, chains = fit_groups(simulator, given, shared, pooled)
    warn_of(found.warnings, depth=2)
    return Groups(found, chains, (physical, simulated))


def compare(fits: Mapping[str, Calibration]) -> pd.DataFrame:
    """Rank simulators that were calibrated to the same observations, by their L2 distance.

    They share the noise of those observations, so a difference is known far better than either
    distance. There is no penalty for parameters. `plot.comparison(fits)` draws the rivals.

    Args:
        fits: from a name to the result of `calibrate` or `load`; two or more.

    Returns:
        A frame with a row for each name, best first: `l2_distance`, the `excess` of its square over
        the best one's, `excess_sd`, and `ruled_out` if the excess is over 1.96 of those.

    Raises:
        InputError: the fits differ in their observations, clusters or measure.

    Examples:
        >>> wild = bc.example("putting", parameters={"sigma": (2, 3)})
        >>> bc.compare({"wild": wild, "free": bc.example("putting")}).ruled_out.to_dict()
        {'free': False, 'wild': True}
    """
    rivals = read_rivals(fits)
    table, caveats = ranking(rivals)
    plot, about = functools.partial(rival_curves, rivals), [rival.fitted for rival in rivals]
    section = ranking_section(table, caveats)._replace(plot=plot, fits=about)
    return as_answer(table, section, depth=2)


def load(
    path: PathLike,
    *,
    simulator: Formula | None = None,
    constraint: Callable[..., Any] | None = None,
) -> Any:
    """Open a saved result.

    Args:
        path: a file from `save`.
        simulator: the function of a fit that was made from one, which it needs to predict or
            plot.
        constraint: likewise the fit's constraint, if that was a function.

    Returns:
        The `Calibration`, or the `Groups`.

    Examples:
        >>> fit = bc.example("putting")
        >>> fit.save("putting.bcal")
        >>> bc.load("putting.bcal").estimate == fit.estimate
        True
    """
    if kind_of(path) == results.GROUPS:
        return Groups(*results.load_groups(path), loaded_from=path)
    return Calibration(*results.load(path, simulator, constraint), loaded_from=path)
