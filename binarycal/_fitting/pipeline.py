"""One calibration of a checked experiment, stage by stage."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from binarycal._fitting import stages
from binarycal._fitting.dispersion import fit_counts
from binarycal._fitting.findings import Findings, Route
from binarycal._fitting.fitted import Fitted, exact_simulator
from binarycal._fitting.modes import Mode, find_modes, point_estimate
from binarycal._fitting.padding import padded, rate_unit
from binarycal._fitting.tabulation import tabulate, why_emulate
from binarycal._inference.emulator import Emulator
from binarycal._inference.nodes import sobol_points
from binarycal._inference.paper import Tuning
from binarycal._inference.sizes import node_count
from binarycal._inference.weighing import LIKELIHOOD_ROWS
from binarycal._latent.checks import Checks
from binarycal._latent.grid import GridSurface
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface
from binarycal._problem.box import Box
from binarycal._problem.checks import check_tables, check_tuning
from binarycal._problem.distributions import describe
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Direct, Function, fingerprint, probe_points
from binarycal._problem.jumps import jumping_controls
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import read_priors
from binarycal._runtime.compiling import key_from
from binarycal._runtime.progress import stage
from binarycal._tables.rows import Rows

Values = np.ndarray | Array


def fit_experiment(
    experiment: Experiment,
    options: Options,
    given: Callable[..., Any] | None = None,
    expected_runs: int = 0,
) -> tuple[Fitted, Findings]:
    """`given` is the function. Padding to `expected_runs` lets a growing table keep its shape."""
    check_tuning(experiment, options)
    check_tables(experiment, options)
    settings, progress = Settings.among(vars(options)), options.progress
    controls, parameters = experiment.controls, experiment.parameters
    prior = read_priors(options.priors, parameters)
    unit = rate_unit(experiment, settings.family)
    tuning = (options.tuning or Tuning()) if settings.method == "paper" else None
    exact, known, jumps = _checked(given, experiment, settings, unit) if given else (None, None, [])

    def fit(rows: Rows, box: Box, at_least: int = 0) -> tuple[Surface, Checks, float]:
        def with_dispersion(dispersion: float) -> tuple[Surface, Checks]:
            table = padded(rows, box, unit, dispersion, at_least)
            key, likelihood = key_from(settings.seed, len(box)), FAMILIES[settings.family]
            rules = len(controls), tuning, likelihood, settings.rank
            return stages.fit_surface(key, table, *rules, dtype=settings.dtype)

        if settings.family == "poisson":
            return fit_counts(with_dispersion, rows)
        return *with_dispersion(1.0), 1.0

    with stage("Fitting the physical data (a new size of table is compiled first)", progress):
        eta, eta_checks, eta_dispersion = fit(experiment.physical, controls)
    physical = padded(experiment.physical, controls, unit, eta_dispersion)
    emulator: Surface | GridSurface | None = None
    run_checks, run_dispersion, reason = None, 1.0, None
    if experiment.simulated is not None:
        with stage("Fitting the emulator", progress):
            runs = experiment.simulated, controls + parameters, expected_runs
            emulator, run_checks, run_dispersion = fit(*runs)
    elif exact:
        nodes = len(exact.settings) if exact.only_settings else node_count(physical)
        if reason := why_emulate(exact.function, min(nodes, LIKELIHOOD_ROWS), settings.draws):
            with stage(f"Emulating the function, since {reason}", progress):
                emulator = tabulate(exact, physical, eta, prior, settings)

    with stage("Calibrating", progress):
        simulator = exact if emulator is None else Emulator(emulator)
        assert simulator is not None
        solution = stages.solve(physical, eta, simulator, prior, settings)
    modes, estimate, *spread = _summarise(solution)
    fitted = Fitted(
        experiment,
        settings,
        unit,
        (eta_dispersion, run_dispersion),
        eta,
        emulator,
        exact.function if exact and not reason else None,
        *(np.asarray(a, float) for a in (estimate, solution.best, *spread)),
        function_values=known,  # type: ignore[misc]
    )
    priors = {name: describe(each) for name, each in (options.priors or {}).items()}
    route = (
        Route("emulated" if reason else "direct", reason, exact.function.calls) if exact else None
    )
    return fitted, Findings(solution, modes, priors, prior.sd, eta_checks, run_checks, route, jumps)


def _checked(
    given: Callable[..., Any], experiment: Experiment, settings: Settings, unit: float
) -> tuple[Direct, np.ndarray | None, list[str]]:
    """The function, the values by which to know it again, and the controls in which it jumps."""
    function = Function(given, experiment.controls, experiment.parameters, settings.family)
    exact = exact_simulator(function, experiment, settings, unit)
    x, theta = probe_points(experiment.controls, experiment.parameters)
    observed = exact.settings[np.linspace(0, len(exact.settings) - 1, len(x)).astype(int)]
    function.check(observed if exact.only_settings else x, theta)
    jumps = (
        [] if exact.only_settings else jumping_controls(exact, sobol_points(8, theta.shape[1])[1:])
    )
    return exact, fingerprint(function) if function.is_frozen else None, jumps


def _summarise(solution: stages.Solution) -> tuple[list[Mode], Values, Values, Values, Values]:
    """The modes, estimate, covariance, draws and their log density, as far as they exist."""
    count = len(solution.best)
    no_draws = np.empty((0, 0, count)), np.empty((0, 0))
    if isinstance(solution, stages.PaperSolution):
        return [], solution.best, solution.covariance, *no_draws
    if not (samples := solution.samples).finished:
        return [], np.full(count, np.nan), np.full((count, count), np.nan), *no_draws
    flat = np.asarray(samples.draws, float).reshape(-1, count)
    modes = find_modes(flat, np.ravel(samples.log_density))
    estimate = point_estimate(modes, solution.mean_fits)
    return modes, estimate, np.atleast_2d(np.cov(flat.T)), samples.draws, samples.log_density
