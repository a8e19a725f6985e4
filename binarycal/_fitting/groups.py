"""A calibration of groups on the host: each group's term, the chains, and the record of them."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from binarycal._choices import DOUBT_LEVEL, MISFIT_LEVEL, NARROW
from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL, interval_ends, sd_of
from binarycal._fitting.model import (
    UNDETERMINED,
    FittedSimulator,
    Notice,
    in_stages,
    method_of,
    observations,
)
from binarycal._fitting.pipeline import assess, fit_experiment, prepared, versions
from binarycal._fitting.record import Stated, from_json, plain
from binarycal._fitting.warnings import WIDEN, table_warnings
from binarycal._points import sobol_points
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import domain_of
from binarycal._problem.options import Options, Settings
from binarycal._problem.priors import describe, read_priors
from binarycal._problem.variables import Box
from binarycal._runtime.compiling import (
    compiled,
    computing,
    key_from,
    seed_key,
    thread_count,
    together,
)
from binarycal._runtime.work import progress
from binarycal._tables.columns import collapse
from binarycal._text import listed, option
from binarycal.core import engine
from binarycal.core.bayes import Term
from binarycal.core.covariances import Dense
from binarycal.core.emulators import Simulator
from binarycal.core.engine import Comparison, Method
from binarycal.core.groups import Chain, Hierarchy, sample_chain
from binarycal.core.noise import QUIET_LEVEL
from binarycal.core.priors import Prior
from binarycal.core.sampling import CHAINS
from binarycal.core.surfaces import Observations

Label = str | int | float
Draws = Float[np.ndarray, "chains draws *each parameters"]

MOST_R_HAT, LEAST_ESS = 1.05, 100
FEW_GROUPS = 5
DIVERGED = 0.002  # of the draws: fewer do not move a 95% interval
TABULATED = 1024  # settings, of a function that NUTS cannot follow
OF_TABLES = {"rows_dropped", "empty_tables", "assumed_exposure", "failed_region"}


@dataclass(frozen=True)
class Member:
    estimate: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Centre(Member):
    spread: float
    spread_lower: float
    spread_upper: float
    determined: bool


@dataclass(frozen=True)
class Group:
    label: Any
    settings: int
    trials: float
    parameters: dict[str, Member]


@dataclass(frozen=True)
class GroupRecord:
    """In the user's units. The field names are the keys of `to_dict()`, and are kept for good."""

    method: str
    group: str
    shared: list[str]
    level: float
    population: dict[str, Centre]
    members: list[Group]
    warnings: list[Notice]
    diagnostics: dict[str, Any]
    settings: Stated
    versions: dict[str, str]


class GroupResult:
    """A finished calibration of groups, as the layers below `Groups` see it."""

    def __init__(self, record: GroupRecord, chains: Chain) -> None:
        self._parts_ = record, chains  # whose draws are in the user's units


def exact_or_tabulated(
    experiment: Experiment, options: Options, given: Callable[..., Any]
) -> tuple[FittedSimulator, list[Notice]]:
    """NUTS needs derivatives. A function without them gives exact runs for an emulator."""
    exact, _ = prepared(given, experiment, options)
    with computing():
        if exact.function.is_frozen and not exact.has_jumps:
            return exact, []
        inputs, box = experiment.inputs, experiment.inputs.named
        points = inputs.points(box.place(sobol_points(TABULATED, len(box)))).reshape(
            -1, len(inputs.box)
        )
        x, theta = np.hsplit(points, [len(inputs.controls)])
        if constraint := experiment.constraint:
            points = points[constraint(inputs.parameters.to_unit(theta))]
            x, theta = np.hsplit(points, [len(inputs.controls)])
        runs = collapse(points, exact.function(x, theta), np.ones(len(points)))
    fitted, diagnosis = fit_experiment(
        replace(experiment, simulated=runs), replace(options, deterministic=True)
    )
    return fitted.simulator, assess(fitted, diagnosis).warnings


def fit_groups(
    simulator: FittedSimulator, options: Options, shared: Sequence[str], pooled: list[Notice]
) -> tuple[GroupRecord, Chain]:
    """`pooled` are the warnings of the fit to all groups together that gave an emulator."""
    experiment, dtype = simulator.experiment, options.dtype
    box, inputs, constraint = experiment.parameters, experiment.inputs, experiment.constraint
    settings = Settings.among(vars(options) | {"constraint": constraint and constraint.text})
    stated = read_priors(options.priors, box, constraint)
    prior = Prior(domain_of(inputs, constraint, dtype), stated.tables())
    size = max(-(-max(len(g.physical.trials) for g in experiment.groups.values()) // 8) * 8, 16)
    if size > NARROW and experiment.simulated:
        raise InputError(
            f"With an emulator, a group may have {NARROW:,} settings. Round the controls, or give "
            "the simulator as a JAX function."
        )
    method = replace(method_of(experiment, settings), nodes=size)
    on_cube, found = _compared(simulator, method, prior, options)
    with computing():
        terms = _stacked([each.term for each in found])
    varies = tuple(name not in shared for name in box.names)
    with progress("Sampling the population", options.progress):
        parts = terms, on_cube, prior, varies
        hierarchy = compiled(Hierarchy.of)(*parts, dtype=dtype, optimise=False)
        one = partial(compiled(sample_chain), draws=-(-options.draws // CHAINS), dtype=dtype)
        tasks = (partial(one, key_from(options.seed, chain), hierarchy) for chain in range(CHAINS))
        chains = jax.tree.map(lambda *each: np.stack(each), *together(tasks, thread_count()))

    # A spread is on the modelled scale.
    widths = [np.log(v.high / v.low) if v.log else v.high - v.low for v in box.variables]
    shown = chains._replace(
        centre=box.from_unit(chains.centre),
        spread=chains.spread * widths,
        members=box.from_unit(chains.members),
    )
    spreads = np.quantile(shown.spread, [0.5, (1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=(0, 1))
    firm = chains.centre.std(axis=(0, 1)) < UNDETERMINED * stated.sd
    centres = zip(box.names, *_figures(box, chains.centre), *spreads, firm, strict=True)
    members = [
        Group(
            label,
            len(group.physical.trials) // inputs.outcomes,
            group.physical.trials.sum() / inputs.outcomes,
            {
                name: Member(*row)
                for name, *row in zip(box.names, *_figures(box, draws), strict=True)
            },
        )
        for (label, group), draws in zip(
            experiment.groups.items(), np.moveaxis(chains.members, 2, 0), strict=True
        )
    ]
    diagnostics = _diagnostics(chains, varies)
    warnings = [
        *_sampler_warnings(diagnostics),
        *_population_warnings(box, chains, firm, len(members), any(varies)),
        *_group_warnings([*experiment.groups], found),
        *(
            [each for each in pooled if each.of_runs or each.code in OF_TABLES]
            or table_warnings(experiment, settings)
        ),
    ]
    record = GroupRecord(
        settings.method,
        str(options.group),
        [name for name in box.names if name in shared],
        LEVEL,
        {name: Centre(*row) for name, *row in centres},
        members,
        warnings,
        diagnostics,
        Stated.of(settings, inputs, {k: describe(v) for k, v in (options.priors or {}).items()}),
        versions(),
    )
    return from_json(plain(dataclasses.asdict(record)), GroupRecord), shown


def _compared(
    simulator: FittedSimulator, method: Method, prior: Prior, options: Options
) -> tuple[Simulator, list[Comparison]]:
    """The simulator as the engine takes it, and each group beside it."""
    from scipy.special import bdtrc

    experiment, dtype, found = simulator.experiment, options.dtype, []
    groups = (replace(group, inputs=experiment.inputs) for group in experiment.groups.values())
    tables = [observations(group, simulator.unit, method.nodes) for group in groups]

    def compared(table: Observations) -> Comparison:
        given = seed_key(options.seed), table, on_cube, method, prior.domain
        return in_stages(lambda run: engine.compare(*given, run)[0], dtype, cheap_simulator=True)

    with progress("Comparing each group", options.progress, len(tables)) as advance, computing():
        on_cube = simulator.on_cube(dtype)
        for table in tables:
            found.append(compared(table))
            advance(1)
        # A doubt about one group's scatter is no reason to widen, unless such doubts are common.
        widened = [i for i, each in enumerate(found) if each.eta.dispersion.ratio > 1]
        if widened and bdtrc(len(widened) - 1, len(found), QUIET_LEVEL) > DOUBT_LEVEL:
            for index in (i for i in widened if not found[i].eta.dispersion.is_clear):
                found[index] = compared(replace(tables[index], pearson=None))
    return on_cube, found


def _stacked(terms: list[Any]) -> Term:
    """Only some groups may have enough rows for clusters, whose noise has another form."""
    if len({jax.tree.structure(term) for term in terms}) > 1:
        noises = (Dense(term.physical.dependence.block(slice(None))) for term in terms)
        terms = [
            replace(t, physical=t.physical._replace(dependence=n))
            for t, n in zip(terms, noises, strict=True)
        ]
    return jax.tree.map(lambda *parts: np.stack(parts), *terms)


def _figures(box: Box, draws: Draws) -> Float[np.ndarray, "4 parameters"]:
    flat = draws.reshape(-1, len(box))
    sd, ends = sd_of(box.from_unit(flat)), interval_ends(flat)
    return np.vstack([box.from_unit(flat.mean(axis=0).clip(*ends)), sd, box.from_unit(ends)])


def _diagnostics(chains: Any, varies: tuple[bool, ...]) -> dict[str, Any]:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    members = chains.members.reshape(*chains.diverged.shape, -1)
    draws = np.dstack([chains.centre, chains.spread[..., np.array(varies)], members])
    with np.errstate(all="ignore"):
        r_hat, ess = split_gelman_rubin(draws).max(), effective_sample_size(draws).min()
    figures = {"sampler": "NUTS", "draws": chains.diverged.size, "r_hat": r_hat, "ess": ess}
    return figures | {"divergences": chains.diverged.sum()}


def _sampler_warnings(figures: dict[str, Any]) -> Iterator[Notice]:
    if figures["divergences"] > DIVERGED * figures["draws"]:
        yield Notice(
            "divergences",
            f"{figures['divergences']:,} of {figures['draws']:,} steps of the sampler diverged, so "
            "it may have missed a part of the posterior. Share a parameter that single groups "
            "cannot determine, or narrow the ranges to where the simulator is smooth.",
        )
    if not (figures["r_hat"] < MOST_R_HAT and figures["ess"] > LEAST_ESS):
        yield Notice(
            "poor_mixing",
            f"The sampler's chains disagree (R-hat {figures['r_hat']:.2f}, {figures['ess']:.0f} "
            f"effective draws), so the intervals are rough. Raise {option('draws')}.",
        )


def _population_warnings(
    box: Box, chains: Any, firm: np.ndarray, count: int, vary: bool
) -> Iterator[Notice]:
    if count < FEW_GROUPS and vary:
        yield Notice(
            "few_groups",
            f"{count} groups say little about how groups differ, so each spread, and the width of "
            "each centre's interval, rests mostly on its prior.",
        )
    names = np.array(box.names)
    if not firm.all():
        yield Notice(
            "not_determined",
            f"The data do not determine the centre of {listed(names[~firm])}: the uncertainty is "
            "nearly that of the range or prior you gave. Do not quote the estimate.",
        )
    ends = interval_ends(chains.centre.reshape(-1, len(box)))
    stopped = (np.isin(chains.members, [0, 1]).mean(axis=(0, 1)) > 0.5).any(axis=0)
    if (cut := firm & (stopped | (ends[0] == 0) | (ends[1] == 1))).any():
        yield Notice(
            "at_boundary",
            f"For {listed(names[cut])}, the centre or some group may lie beyond an edge of the "
            f"range, at which its value stops. {WIDEN}",
        )


def _group_warnings(labels: list[Label], found: list[Any]) -> Iterator[Notice]:
    from scipy.special import chdtrc

    # A few groups may fit very badly, or many a little (Fisher 1932).
    p = np.array([each.term.misfit_test.p_value for each in found], float).clip(1e-300)
    if min(len(p) * p.min(), chdtrc(2 * len(p), -2 * np.log(p).sum())) < MISFIT_LEVEL / 2:
        worst = [labels[index] for index in np.argsort(p)[: max(np.sum(p < 0.01), 1)]]
        yield Notice(
            "simulator_misfit",
            f"The simulator does not match every group at any parameter value; least of all "
            f"{listed(worst, 5)}. The estimates are the nearest fits, and need not be true values.",
        )
    # Among many groups, one in a hundred is flagged by chance.
    scattered = [
        label for label, each in zip(labels, found, strict=True) if each.eta.dispersion.is_clear
    ]
    if len(scattered) > len(labels) // 20:
        yield Notice(
            "overdispersion",
            f"The rows of {listed(scattered, 5)} vary more than independent trials do. To allow "
            "for that, they were given less weight.",
        )
