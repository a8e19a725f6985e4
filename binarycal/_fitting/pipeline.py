"""One calibration of an experiment: its last checks, the engine, and the record of the result."""

import dataclasses
import functools
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL, Mode, estimates_from, interval_ends
from binarycal._fitting.functions import emulator_calls
from binarycal._fitting.held_out import held_out
from binarycal._fitting.model import (
    Diagnosis,
    Direct,
    Fitted,
    Route,
    direct,
    emulator_shares,
    method_of,
    runs,
    undetermined,
    weighs_rows,
)
from binarycal._fitting.predictions import distances
from binarycal._fitting.record import (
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
from binarycal._fitting.run_warnings import run_warnings
from binarycal._fitting.solving import Solver
from binarycal._fitting.tabulation import why_tabulate
from binarycal._fitting.warnings import (
    data_warnings,
    fit_warnings,
    likelihood_widths,
    table_warnings,
)
from binarycal._limits import MAX_EXACT_ROWS, check_count, check_size
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import (
    Function,
    domain_of,
    fingerprint,
    jumping_controls,
    probe_points,
)
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import describe, read_priors
from binarycal._problem.variables import Box, Inputs
from binarycal._runtime.compiling import computing
from binarycal._runtime.work import progress
from binarycal._tables.columns import Rows
from binarycal._text import listed, option
from binarycal.core.emulators import Emulated
from binarycal.core.engine import METHODS, Solution
from binarycal.core.laplace import Surface
from binarycal.core.likelihoods import FAMILIES, rate_unit
from binarycal.core.network import Network
from binarycal.core.paper import PaperSolution, Tuning
from binarycal.core.priors import Prior
from binarycal.core.surfaces import FittedTable


def check_tuning(tuning: Tuning, inputs: Inputs) -> None:
    check_count("folds", tuning.folds, 2, 100)
    controls, both = inputs.controls.width, inputs.box.width
    widths = {"physical_lengthscale": controls, "penalty": None, "emulator_lengthscale": both}
    for name, width in widths.items():
        grid = np.asarray(1.0 if getattr(tuning, name) is None else getattr(tuning, name), float)
        if not (grid.size and np.isfinite(grid).all() and (grid > 0).all()):
            raise InputError(f"The {name} in tuning must be a positive number, or a list of them.")
        if grid.shape[1:] not in ((), (width,)):
            each = f", or {width} (one an input)" if width else ""
            raise InputError(f"Each {name} in tuning's grid must be one number{each}.")


def check_tables(experiment: Experiment, settings: Settings) -> None:
    """Refuse tables that no method can learn from, or that the exact solver cannot hold."""
    if not METHODS[settings.method].has_posterior and experiment.parameters.steps.any():
        raise InputError("The paper's method needs continuous parameters. Use method 'bayes'.")
    for name, rows in (("physical", experiment.physical), ("simulated", experiment.simulated)):
        if rows is None:
            continue
        if settings.rank == "exact":
            cure = f"Leave out {option('rank')}."
            unit = "rows for the exact solver"
            check_size(f"The {name} table", len(rows.trials), MAX_EXACT_ROWS, unit, cure)
        none = not rows.outcomes.any()
        alike = none or (rows.outcomes == settings.outcome_family.ceiling * rows.trials).all()
        # A posterior needs no physical surface: such a table gets a one-sided answer.
        if alike and not (name == "physical" and METHODS[settings.method].has_posterior):
            raise InputError(
                f"{'No' if none else 'Every'} trial in the {name} table is a success, so there is "
                f"no surface to fit. Check the column {listed(settings.outcomes)}, or add settings "
                "at which the outcome differs."
            )


def fit_experiment(
    experiment: Experiment,
    options: Options,
    simulator: Callable[..., Any] | Fitted | None = None,
    expected_runs: int = 0,
    brief: bool = False,
) -> tuple[Fitted, Diagnosis]:
    """`simulator` is the user's function, or an earlier fit that lends its emulator.

    A `brief` emulator is good enough to choose runs by, on the way to `expected_runs`.
    """
    if options.tuning is not None:
        if options.method != "paper" or not isinstance(options.tuning, Tuning):
            raise InputError("tuning takes a binarycal.Tuning, and only with method='paper'.")
        check_tuning(options.tuning, experiment.inputs)
    check_tables(experiment, options)
    constraint = experiment.constraint
    settings = Settings.among(vars(options) | {"constraint": constraint and constraint.text})
    method = method_of(experiment, settings, options.tuning, brief)
    stated = read_priors(options.priors, experiment.parameters, constraint)
    prior = Prior(domain_of(experiment.inputs, constraint, options.dtype), stated.tables())
    earlier = simulator if isinstance(simulator, Fitted) else None
    unit = earlier.unit if earlier else _unit(experiment, settings)
    solver = Solver(experiment, options, unit, stated, prior)
    exact, reason, jumps = None, None, list[str]()
    with emulator_calls() as calls:
        if callable(simulator):
            exact, jumps = prepared(simulator, experiment, settings)
    with computing():
        if exact and (reason := why_tabulate(exact, method, solver.data)):
            with progress(f"Emulating the function, since {reason}", options.progress):
                solved = solver.tabulated(exact, method)
        else:
            with progress("Calibrating (anything new is compiled first)", options.progress):
                if exact:
                    solved = solver.direct(exact, method)
                elif earlier and earlier.emulator:
                    solved = solver.emulated(Emulated(earlier.emulator), method)
                else:
                    table = runs(experiment, unit, options.deterministic, expected_runs)
                    solved = solver.emulated(table, method)
        found, is_direct = solved.fit, exact and not reason
        estimates, modes = estimates_from(found.solution, experiment.parameters, constraint)
        runs_divisor = found.runs.divisor if found.runs else earlier.divisors[1] if earlier else 1
        fitted = Fitted(
            experiment=experiment,
            settings=settings,
            unit=unit,
            divisors=(float(found.physical.divisor), float(runs_divisor)),
            freedom=float(found.physical.dispersion.freedom),
            eta=found.physical.gp,
            emulator=found.simulator.surface if isinstance(found.simulator, Emulated) else None,
            function=exact.function if exact and is_direct else None,
            best=np.asarray(found.solution.best, float),
            function_values=fingerprint(exact.function) if exact and is_direct else None,
            weighing=found.runs.weighing if found.runs else getattr(earlier, "weighing", None),
            nodes=solved.method.nodes,
            marginals=prior.marginals,
            tuning=options.tuning,
            **estimates._asdict(),
        )
    route = "emulated" if reason else "direct"
    return fitted, Diagnosis(
        solution=found.solution,
        modes=modes,
        priors={name: describe(each) for name, each in (options.priors or {}).items()},
        prior_sd=stated.sd,
        physical=found.physical,
        runs=found.runs,
        route=Route(route, reason, exact.function.calls) if exact else None,
        jumps=jumps,
        calls_emulator=bool(calls),
        doubts=solved.doubts,
    )


def _unit(experiment: Experiment, settings: Settings) -> float:
    rows = experiment.physical
    return float(rate_unit(FAMILIES[settings.family], rows.outcomes, rows.trials))


def prepared(
    given: Callable[..., Any], experiment: Experiment, settings: Settings
) -> tuple[Direct, list[str]]:
    """The user's function, once checked; and the controls in which it jumps within the measure."""
    function = Function(given, experiment.inputs, settings.family, dtype=settings.dtype)
    x, theta = probe_points(experiment.inputs, experiment.constraint)
    observed, unit = experiment.physical.inputs, _unit(experiment, settings)
    if only_rows := weighs_rows(settings):
        x = observed[np.linspace(0, len(observed) - 1, len(x)).astype(int)]
    with computing():
        function.check(x, theta)
        if linked := experiment.linked:
            linked.check_function(
                experiment.controls, observed, function.table(observed, theta[1:5])
            )
        jumps = [] if only_rows else jumping_controls(function, observed, theta[1:], unit)
        return direct(function, experiment, settings, unit), jumps


def assess(fitted: Fitted, diagnosis: Diagnosis) -> Record:
    experiment, solution = fitted.experiment, diagnosis.solution
    box, minima = experiment.parameters, solution.minima
    assert minima is not None
    distance, shares = np.nan, np.full(len(box), np.nan)
    if isinstance(solution, PaperSolution):  # the same figure as the best minimum's, to the bit
        distance = float(minima.value[0] ** 0.5)
    elif fitted.draws.size:
        shares = emulator_shares(fitted, diagnosis)
        distance = distances(fitted, fitted.estimate[None], solution.distance)[0] / fitted.unit
    logs = np.array([np.log(v.high / v.low) if v.log else np.nan for v in box.variables])
    factors = np.exp(np.minimum(logs * np.sqrt(np.diag(fitted.covariance)), logs))
    firm, widths = ~undetermined(fitted, diagnosis), likelihood_widths(fitted, diagnosis)
    columns = *fitted.figures(LEVEL), firm, shares, factors, widths
    diagnostics = _diagnostics(fitted, solution)
    rows, inputs, held = experiment.simulated, experiment.inputs, held_out(fitted)
    surfaces = {
        "physical": _hyperparameters(fitted.eta, diagnosis.physical, experiment.physical),
        "emulator": _hyperparameters(fitted.emulator, diagnosis.runs, rows),
    }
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
            *run_warnings(fitted, diagnosis, held),
            *data_warnings(fitted, diagnosis),
            *table_warnings(experiment, fitted.settings),
        ],
        diagnostics,
        Tables(
            _table(experiment.physical, diagnosis.physical),
            _table(rows, diagnosis.runs) if rows and diagnosis.runs else None,
        ),
        Stated.of(fitted.settings, inputs, diagnosis.priors),
        surfaces,
        versions(),
        diagnosis.route,
        held and held.figures(box),
        _tuning(surfaces),
    )
    # As plain numbers, just as after saving and loading.
    return from_json(plain(dataclasses.asdict(record)))


@functools.cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in ("binarycal", "jax", "numpy")}


def _diagnostics(fitted: Fitted, solution: Solution) -> Diagnostics:
    converged = bool(solution.converged)
    if isinstance(solution, PaperSolution):
        return Diagnostics(converged)
    sampler = "tempered SMC" if len(fitted.estimate) > 1 else "quadrature"
    known = converged, sampler, len(fitted.flat_draws), float(solution.term.misfit_test.p_value)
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


def _hyperparameters(
    surface: object, table: FittedTable | None, rows: Rows | None
) -> Hyperparameters | None:
    if isinstance(surface, Network):
        prior_sd = np.asarray(surface.prior_sd).tolist()
        return Hyperparameters(None, None, None, None, "network", prior_sd)
    if not isinstance(surface, Surface) or rows is None:
        return None
    scales = surface.kernel.lengthscale, surface.kernel.amplitude, surface.intercept
    lengthscale, amplitude, mean = (np.asarray(scale).tolist() for scale in scales)
    found = Hyperparameters(
        lengthscale, amplitude, mean, min(len(surface.centres), len(rows.trials))
    )
    if table is None or (choice := table.checks.choice) is None:
        return found
    grids = {"lengthscale": choice.lengthscales, "penalty": choice.penalties, "loss": choice.losses}
    found, scale = dataclasses.replace(found, cross_validation=grids), np.asarray(lengthscale)
    if choice.penalties is None:
        return dataclasses.replace(found, phi=(0.5 / scale**2).tolist())
    penalty = choice.penalties[choice.best[1]]
    return dataclasses.replace(found, penalty=penalty, rho=(2**0.5 * scale).tolist())


def _tuning(surfaces: dict[str, Hyperparameters | None]) -> dict[str, Any] | None:
    """A lengthscale for each input is a grid of one."""
    found: dict[str, Any] = {}
    for name, own in surfaces.items():
        if own and own.cross_validation:
            scale = own.lengthscale
            found[f"{name}_lengthscale"] = [scale] if isinstance(scale, list) else scale
            found |= {"penalty": own.penalty} if own.penalty else {}
    return found or None
