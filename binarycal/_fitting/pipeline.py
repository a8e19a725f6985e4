"""One calibration of a checked experiment: tables into arrays, the engine, and a `Fitted`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from binarycal._fitting import padding
from binarycal._fitting.diagnosis import Diagnosis, Route
from binarycal._fitting.estimates import estimates_from
from binarycal._fitting.fitted import Fitted
from binarycal._fitting.model import Model, direct, method_of, weighs_rows
from binarycal._fitting.simulators import Direct
from binarycal._fitting.staging import in_stages
from binarycal._fitting.tabulation import LITTLE_WORK, sampling_work, tabulate, why_tabulate
from binarycal._inference import engine
from binarycal._inference.methods import Method
from binarycal._inference.prior import Prior
from binarycal._inference.simulators import Emulated, Simulator
from binarycal._inference.surfaces import Runs
from binarycal._latent.likelihoods import rate_unit
from binarycal._problem.checks import check_tables, check_tuning
from binarycal._problem.distributions import describe
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function, fingerprint, probe_points
from binarycal._problem.jumps import jumping_controls
from binarycal._problem.on_cube import domain_of
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import read_priors
from binarycal._runtime.compiling import computing, seed_key
from binarycal._runtime.progress import progress


def fit_experiment(
    experiment: Experiment,
    options: Options,
    simulator: Callable[..., Any] | Model | None = None,
    expected_runs: int = 0,
    brief: bool = False,
) -> tuple[Fitted, Diagnosis]:
    """`simulator` is the user's function, or an earlier fit that lends its emulator.

    A `brief` emulator is good enough to choose runs by, on the way to `expected_runs`.
    """
    check_tuning(experiment, options)
    check_tables(experiment, options)
    constraint, rows = experiment.constraint, experiment.physical
    settings = Settings.among(vars(options) | {"constraint": constraint and constraint.text})
    method = method_of(experiment, settings, options.tuning, brief)
    stated = read_priors(options.priors, experiment.parameters, constraint)
    prior = Prior(domain_of(experiment.inputs, constraint, options.dtype), stated.tables())
    earlier = simulator if isinstance(simulator, Model) else None
    unit = (
        earlier.unit if earlier else float(rate_unit(method.likelihood, rows.outcomes, rows.trials))
    )
    physical = padding.observations(experiment, unit)

    def run_engine(
        simulated: Runs | Simulator, method: Method = method, cheap: bool = False
    ) -> engine.Fit:
        work = partial(engine.fit, seed_key(options.seed), physical, simulated, method, prior)
        return in_stages(work, options.dtype, cheap)

    function = None
    if callable(simulator):
        function = Function(simulator, experiment.inputs, options.family, dtype=options.dtype)
    emulator, exact, reason, jumps = earlier.emulator if earlier else None, None, None, []
    with computing():
        if function:
            jumps = _checked(function, experiment, settings, unit)
            if reason := why_tabulate(function, experiment, method):
                with progress(f"Emulating the function, since {reason}", options.progress):
                    source = Direct(experiment, unit, function, weighs_rows(settings))
                    emulator = tabulate(source, method, stated, run_engine, options.seed)
            else:
                exact = direct(function, experiment, settings, unit)
        with progress("Calibrating (anything new is compiled first)", options.progress):
            if exact:
                work = sampling_work(exact.function, experiment, method)
                found = run_engine(exact.on_cube(options.dtype), cheap=work < LITTLE_WORK)
                _refuse_undefined(exact, found)
            elif emulator:
                found = run_engine(Emulated(emulator))
            else:
                found = run_engine(
                    padding.runs(experiment, unit, options.deterministic, expected_runs)
                )
        estimates, modes = estimates_from(found.solution, experiment.parameters, constraint)
        runs_divisor = found.runs.divisor if found.runs else earlier.divisors[1] if earlier else 1
        fitted = Fitted(
            experiment=experiment,
            settings=settings,
            unit=unit,
            divisors=(float(found.physical.divisor), float(runs_divisor)),
            freedom=float(found.physical.dispersion.freedom),
            eta=found.physical.gp,
            emulator=found.runs.surface if found.runs else emulator,
            function=function if exact else None,
            best=np.asarray(found.solution.best, float),
            function_values=fingerprint(exact.function) if exact else None,
            marginals=prior.marginals,
            tuning=options.tuning,
            **estimates._asdict(),
        )
    return fitted, Diagnosis(
        solution=found.solution,
        modes=modes,
        priors={name: describe(each) for name, each in (options.priors or {}).items()},
        prior_sd=stated.sd,
        physical=found.physical,
        runs=found.runs,
        route=Route("emulated" if reason else "direct", reason, function.calls)
        if function
        else None,
        jumps=jumps,
    )


def _checked(
    function: Function, experiment: Experiment, settings: Settings, unit: float
) -> list[str]:
    """Refuse a faulty function, and name the controls in which it jumps where the measure looks."""
    x, theta = probe_points(experiment.inputs, experiment.constraint)
    observed = experiment.physical.inputs
    if weighs_rows(settings):
        function.check(observed[np.linspace(0, len(observed) - 1, len(x)).astype(int)], theta)
        return []
    function.check(x, theta)
    return jumping_controls(function, observed, theta[1:], unit)


def _refuse_undefined(exact: Direct, found: engine.Fit) -> None:
    """Compiled code cannot raise. So where it met a NaN, the function is called again, and does."""
    nodes, weights, theta = found.solution.suspect
    if np.isfinite(theta).all():
        exact.table(
            exact.controls_at(np.asarray(nodes))[weights > 0], np.asarray(theta, float)[None]
        )
