"""Run the compiled stages on a checked experiment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.paper import Tuning
from binarycal._latent.checks import Checks
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface
from binarycal._tables.box import Box
from binarycal._tables.experiment import Experiment, Rows
from binarycal._workflows import stages
from binarycal._workflows.dispersion import fit_counts
from binarycal._workflows.findings import Findings
from binarycal._workflows.fitted import Fitted, Settings
from binarycal._workflows.modes import Mode, find_modes, point_estimate
from binarycal._workflows.priors import describe, read_priors
from binarycal._workflows.progress import stage
from binarycal._workflows.record import make_record
from binarycal._workflows.runtime import key_from
from binarycal._workflows.units import on_cube, padded, rate_unit


def fit_experiment(
    experiment: Experiment,
    settings: Settings,
    function: Simulator | None = None,
    priors: Mapping[str, Any] | None = None,
    tuning: Tuning | None = None,
    progress: bool = False,
    expected_runs: int = 0,
) -> tuple[Fitted, dict[str, Any]]:
    """The fit and its record. Padding to `expected_runs` lets a growing table keep its program."""
    controls, parameters = experiment.controls, experiment.parameters
    method, measure, dtype = settings.method, settings.measure, settings.dtype
    prior, prior_sd = read_priors(priors, parameters)
    unit = rate_unit(experiment, settings.family)
    tuning = (tuning or Tuning()) if method == "paper" else None

    def fit(rows: Rows, box: Box, at_least: int = 0) -> tuple[Surface, Checks, float]:
        def with_dispersion(dispersion: float) -> tuple[Surface, Checks]:
            table = padded(rows, box, unit, dispersion, at_least)
            key, likelihood = key_from(settings.seed, len(box)), FAMILIES[settings.family]
            options = len(controls), tuning, likelihood, settings.rank
            return stages.fit_surface(key, table, *options, dtype=dtype)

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
        if method == "paper":
            solution = stages.solve_paper(*given, measure, dtype=dtype)
        else:
            options = method, measure, prior, settings.draws
            solution = stages.solve_posterior(
                key_from(settings.seed), *given, *options, dtype=dtype
            )

    modes, estimate, covariance, draws, log_density = _summarise(solution)
    arrays = (
        np.asarray(a, float) for a in (estimate, solution.best, covariance, draws, log_density)
    )
    dispersion = eta_dispersion, run_dispersion
    fitted = Fitted(experiment, settings, unit, dispersion, eta, emulator, function, *arrays)
    findings = Findings(solution, modes, prior_sd, eta_checks, run_checks)
    return fitted, make_record(fitted, findings, describe(priors))


def _summarise(solution: stages.Solution) -> tuple[list[Mode], Any, Any, Any, Any]:
    """The modes, estimate, covariance, draws and their log density, as far as they exist."""
    count, samples = len(solution.best), solution.samples
    no_draws = np.empty((0, 0, count)), np.empty((0, 0))
    if samples is None:
        return [], solution.best, solution.covariance, *no_draws
    if not samples.finished:
        return [], np.full(count, np.nan), np.full((count, count), np.nan), *no_draws
    flat = np.asarray(samples.draws, float).reshape(-1, count)
    modes = find_modes(flat, np.ravel(samples.log_density))
    estimate = point_estimate(modes, solution.mean_fits)
    return modes, estimate, np.atleast_2d(np.cov(flat.T)), samples.draws, samples.log_density
