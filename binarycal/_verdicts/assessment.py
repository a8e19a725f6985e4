"""From a fit and its diagnosis to its record."""

import dataclasses
import functools
from importlib.metadata import version

import numpy as np
from jaxtyping import Float

from binarycal._fitting.diagnosis import Diagnosis, undetermined
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.intervals import LEVEL, interval_ends
from binarycal._fitting.modes import Mode
from binarycal._fitting.predictions import distances
from binarycal._inference.solutions import PaperSolution, Solution
from binarycal._inference.surfaces import FittedTable
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface
from binarycal._problem.box import Box
from binarycal._tables.rows import Rows
from binarycal._verdicts.data_warnings import data_warnings
from binarycal._verdicts.fit_warnings import fit_warnings
from binarycal._verdicts.record import (
    Diagnostics,
    Hyperparameters,
    Minimum,
    ModeFigures,
    Parameter,
    Record,
    Stated,
    Tables,
    TableSize,
    from_json,
    plain,
)
from binarycal._verdicts.table_warnings import table_warnings


def assess(fitted: Fitted, diagnosis: Diagnosis) -> Record:
    experiment, solution = fitted.experiment, diagnosis.solution
    box, minima = experiment.parameters, solution.minima
    distance, shares = np.nan, np.full(len(box), np.nan)
    if isinstance(solution, PaperSolution):  # the same figure as the best minimum's, to the bit
        distance = float(minima.value[0] ** 0.5)
    elif fitted.draws.size:
        shares = np.asarray(solution.summary.emulator_share)
        distance = distances(fitted, fitted.estimate[None], solution.distance)[0] / fitted.unit
    columns = *fitted.figures(LEVEL), ~undetermined(fitted, diagnosis), shares
    diagnostics = _diagnostics(fitted, solution)
    runs, inputs = experiment.simulated, experiment.inputs
    record = Record(
        fitted.settings.method,
        {name: Parameter(*row) for name, *row in zip(box.names, *columns, strict=True)},
        LEVEL,
        fitted.unit * distance,
        [
            Minimum(_named(box, theta), fitted.unit * value**0.5)
            for theta, value in zip(minima.theta[minima.distinct], minima.value, strict=False)
        ],
        [_mode(box, mode) for mode in diagnosis.modes],
        [
            *fit_warnings(fitted, diagnosis, diagnostics),
            *data_warnings(fitted, diagnosis),
            *table_warnings(experiment, fitted.settings),
        ],
        diagnostics,
        Tables(
            _table(experiment.physical, diagnosis.physical),
            _table(runs, diagnosis.runs) if runs and diagnosis.runs else None,
        ),
        Stated(
            **vars(fitted.settings),
            controls=inputs.stated(inputs.x_columns),
            parameters=inputs.stated(inputs.theta_columns),
            priors=diagnosis.priors,
        ),
        {"physical": _hyperparameters(fitted.eta), "emulator": _hyperparameters(fitted.emulator)},
        _versions(),
        diagnosis.route,
    )
    return from_json(
        plain(dataclasses.asdict(record))
    )  # plain numbers, just as after saving and loading


@functools.cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("binarycal", "jax", "numpy")}


def _diagnostics(fitted: Fitted, solution: Solution) -> Diagnostics:
    converged = bool(solution.converged)
    if isinstance(solution, PaperSolution):
        return Diagnostics(converged)
    sampler = "tempered SMC" if len(fitted.estimate) > 1 else "quadrature"
    known = converged, sampler, len(fitted.flat_draws), float(solution.term.misfit.p_value)
    if sampler == "quadrature" or not fitted.draws.size:
        return Diagnostics(*known)
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    with np.errstate(all="ignore"):
        r_hat, ess = gelman_rubin(fitted.draws).max(), effective_sample_size(fitted.draws).min()
    samples = solution.samples
    return Diagnostics(*known, r_hat, ess, float(samples.acceptance), int(samples.stages))


def _mode(box: Box, mode: Mode) -> ModeFigures:
    ends = interval_ends(mode.draws)
    return ModeFigures(mode.mass, *(_named(box, p) for p in (mode.draws.mean(axis=0), *ends)))


def _named(box: Box, unit: Float[np.ndarray, " dim"]) -> dict[str, float]:
    return dict(zip(box.names, box.from_unit(unit), strict=True))


def _table(rows: Rows, fitted: FittedTable) -> TableSize:
    clusters = None if rows.clusters is None else rows.clusters.cluster.max() + 1
    return TableSize(
        len(rows.trials), rows.trials.sum(), rows.dropped, float(fitted.dispersion.ratio), clusters
    )


def _hyperparameters(surface: object) -> Hyperparameters | None:
    if isinstance(surface, Network):
        return Hyperparameters(
            None, None, None, None, "network", np.asarray(surface.prior_sd).tolist()
        )
    if not isinstance(surface, Surface):
        return None
    scales = surface.kernel.lengthscale, surface.kernel.amplitude, surface.intercept
    lengthscale, amplitude, mean = (np.asarray(scale).tolist() for scale in scales)
    return Hyperparameters(lengthscale, amplitude, mean, len(surface.centres))
