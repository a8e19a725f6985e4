"""One calibration of a checked experiment, stage by stage."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from binarycal._fitting import stages
from binarycal._fitting.dispersion import Dispersion, around_simulator, between_replicates
from binarycal._fitting.findings import Findings, Route
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.host import Host, on_host
from binarycal._fitting.model import Model, direct
from binarycal._fitting.modes import Mode, find_modes, point_estimate
from binarycal._fitting.padding import rate_unit
from binarycal._fitting.surfaces import FittedTable, Fitter
from binarycal._fitting.tabulation import tabulate, why_emulate
from binarycal._inference.weighing import Weighed
from binarycal._problem.checks import check_tables, check_tuning
from binarycal._problem.distributions import describe
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function, fingerprint, probe_points
from binarycal._problem.jumps import jumping_controls
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import Prior, read_priors
from binarycal._runtime.compiling import computing
from binarycal._runtime.progress import progress
from binarycal._runtime.threads import together

Values = np.ndarray | Array


class Prepared(NamedTuple):
    """All of a fit that comes before the search for the parameters."""

    model: Model
    prior: Prior
    weighed: Weighed | None  # if it has been made
    physical: FittedTable
    runs: FittedTable | None
    route: Route | None
    jumps: list[str]


def fit_experiment(
    experiment: Experiment,
    options: Options,
    simulator: Callable[..., Any] | Model | None = None,
    expected_runs: int = 0,
) -> tuple[Fitted, Findings]:
    """`simulator` is the user's function, or an earlier fit that lends its emulator."""
    function = None
    with computing():
        if callable(simulator):
            function = simulator = Function(simulator, experiment.inputs, options.family)
        found = prepare(experiment, options, simulator, expected_runs)  # type: ignore[arg-type]
        model = found.model
        with progress("Calibrating", options.progress):
            solution = stages.solve(model, found.prior, found.weighed)
        modes, estimate, *spread = _summarise(solution, model.backend)
        arrays = (np.asarray(a, float) for a in (estimate, solution.best, *spread))
        known = fingerprint(model.function) if model.function else None
        fitted = Fitted(*vars(model).values(), *arrays, known)  # type: ignore[arg-type, call-arg]
    priors = {name: describe(each) for name, each in (options.priors or {}).items()}
    route = replace(found.route, calls=function.calls) if found.route and function else None
    tables = found.physical, found.runs
    return fitted, Findings(solution, modes, priors, found.prior.sd, *tables, route, found.jumps)


def prepare(
    experiment: Experiment,
    options: Options,
    simulator: Function | Model | None = None,
    expected_runs: int = 0,
    brief: bool = False,
) -> Prepared:
    """A `brief` emulator is good enough to choose runs by. See `Fitter.emulator`."""
    check_tuning(experiment, options)
    check_tables(experiment, options)
    constraint, rows = experiment.constraint, experiment.physical
    settings = Settings.among(vars(options) | {"constraint": constraint and constraint.text})
    prior = read_priors(options.priors, experiment.parameters, constraint)
    function = simulator if isinstance(simulator, Function) else None
    earlier = simulator if isinstance(simulator, Model) else None
    unit = earlier.unit if earlier else rate_unit(experiment, settings.family)
    jumps = _checked(function, experiment, settings, unit) if function else []
    fitter, table = Fitter(experiment, options, unit), None if earlier else experiment.simulated
    with progress("Fitting the surfaces (a new size of table is compiled first)", options.progress):
        runs, physical = together(
            [
                lambda: table and fitter.emulator(table, expected_runs, brief),
                lambda: fitter.physical(between_replicates(rows.scatter)),
            ],
            2 if table else 1,
        )
    emulator, divisor = (runs.surface, runs.divisor) if runs else (None, 1.0)
    if earlier:
        emulator, divisor = earlier.emulator, earlier.divisors[1]

    def modelled(table: FittedTable, emulator: Any) -> Model:
        surfaces = (table.divisor, divisor), table.dispersion.freedom, table.surface, emulator
        return Model(experiment, settings, unit, *surfaces, function if emulator is None else None)

    model, weighed = modelled(physical, emulator), None
    if reason := why_emulate(function, model) if function else None:
        with progress(f"Emulating the function, since {reason}", options.progress):
            model = modelled(physical, tabulate(model, prior))
    if rows.scatter is not None:
        with progress("Comparing the data with the simulator", options.progress), on_host():
            more = around_simulator(weighed := model.weighed(), rows.scatter)
        if more.is_clear:
            before = physical.dispersion if physical.divisor > 1 else Dispersion()
            physical, weighed = fitter.physical(before.times(more)), None
            model = modelled(physical, model.emulator)
    route = Route("emulated" if reason else "direct", reason, 0) if function else None
    return Prepared(model, prior, weighed, physical, runs, route, jumps)


def _checked(
    function: Function, experiment: Experiment, settings: Settings, unit: float
) -> list[str]:
    """Refuse a faulty function, and name the controls in which it jumps where the measure looks."""
    exact = direct(function, experiment, settings, unit)
    x, theta = probe_points(experiment.inputs, experiment.constraint)
    observed = exact.settings[np.linspace(0, len(exact.settings) - 1, len(x)).astype(int)]
    function.check(observed if exact.only_settings else x, theta)
    if exact.only_settings:
        return []
    return jumping_controls(exact, experiment.parameters.to_unit(theta[1:]))


def _summarise(
    solution: stages.Solution, backend: Host
) -> tuple[list[Mode], Values, Values, Values, Values]:
    """The modes, estimate, covariance, draws and their log density, as far as they exist."""
    count = len(solution.best)
    no_draws = np.empty((0, 0, count)), np.empty((0, 0))
    if isinstance(solution, stages.PaperSolution):
        return [], solution.best, solution.covariance, *no_draws
    if not (samples := solution.samples).finished:
        return [], np.full(count, np.nan), np.full((count, count), np.nan), *no_draws
    flat = np.asarray(samples.draws, float).reshape(-1, count)
    modes = find_modes(flat, np.ravel(samples.log_density))
    whole = count > 1 and np.any(backend.steps)  # rounding could leave a ridge
    estimate = backend.snapped(point_estimate(modes, None if whole else solution.survey.estimate))
    if not np.allclose(backend.admitted(estimate[None]), estimate):
        estimate = flat[np.argmin(np.sum((flat - estimate) ** 2, axis=1))]
    return (
        modes,
        estimate,
        np.atleast_2d(np.cov(backend.snapped(flat).T)),
        samples.draws,
        samples.log_density,
    )
