"""Run the compiled stages on a checked experiment."""

import numpy as np
from jaxtyping import Array

from binarycal._fitting import stages
from binarycal._fitting.dispersion import fit_counts
from binarycal._fitting.findings import Findings
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.modes import Mode, find_modes, point_estimate
from binarycal._fitting.padding import padded, rate_unit
from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.paper import Tuning
from binarycal._latent.checks import Checks
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface
from binarycal._problem.box import Box
from binarycal._problem.checks import check_tables, check_tuning
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import on_cube
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import describe, read_priors
from binarycal._runtime.compiling import key_from
from binarycal._runtime.progress import stage
from binarycal._tables.rows import Rows

Values = np.ndarray | Array


def fit_experiment(
    experiment: Experiment,
    options: Options,
    function: Simulator | None = None,
    expected_runs: int = 0,
) -> tuple[Fitted, Findings]:
    """Padding to `expected_runs` lets a growing table keep its programs."""
    check_tuning(experiment, options)
    check_tables(experiment, options)
    settings, progress = Settings.among(vars(options)), options.progress
    controls, parameters = experiment.controls, experiment.parameters
    method, measure, dtype = settings.method, settings.measure, settings.dtype
    prior, prior_sd = read_priors(options.priors, parameters)
    unit = rate_unit(experiment, settings.family)
    tuning = (options.tuning or Tuning()) if method == "paper" else None

    def fit(rows: Rows, box: Box, at_least: int = 0) -> tuple[Surface, Checks, float]:
        def with_dispersion(dispersion: float) -> tuple[Surface, Checks]:
            table = padded(rows, box, unit, dispersion, at_least)
            key, likelihood = key_from(settings.seed, len(box)), FAMILIES[settings.family]
            rules = len(controls), tuning, likelihood, settings.rank
            return stages.fit_surface(key, table, *rules, dtype=dtype)

        if settings.family == "poisson":
            return fit_counts(with_dispersion, rows)
        return *with_dispersion(1.0), 1.0

    with stage("Fitting the physical data (a new size of table is compiled first)", progress):
        eta, eta_checks, eta_dispersion = fit(experiment.physical, controls)
    emulator, run_checks, run_dispersion = None, None, 1.0
    simulator: Simulator
    if experiment.simulated is None:
        assert function is not None
        simulator = on_cube(function, controls, parameters, unit)
    else:
        with stage("Fitting the emulator", progress):
            emulator, run_checks, run_dispersion = fit(
                experiment.simulated, controls + parameters, expected_runs
            )
        simulator = Emulator(emulator)

    count = len(parameters)
    given = padded(experiment.physical, controls, unit, eta_dispersion), eta, simulator, count
    with stage("Calibrating", progress):
        solution: stages.Solution
        if method == "paper":
            solution = stages.solve_paper(*given, measure, dtype=dtype)
        else:
            sampling = method, measure, prior, settings.draws
            solution = stages.solve_posterior(
                key_from(settings.seed), *given, *sampling, dtype=dtype
            )

    modes, estimate, *spread = _summarise(solution)
    arrays = (np.asarray(a, float) for a in (estimate, solution.best, *spread))
    dispersion = eta_dispersion, run_dispersion
    fitted = Fitted(experiment, settings, unit, dispersion, eta, emulator, function, *arrays)
    priors = describe(options.priors)
    return fitted, Findings(solution, modes, priors, prior_sd, eta_checks, run_checks)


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
    estimate = point_estimate(modes, bool(solution.mean_fits))
    return modes, estimate, np.atleast_2d(np.cov(flat.T)), samples.draws, samples.log_density
