"""A fit on the host: how its tables and its simulator reach the engine, and what comes back."""

import abc
import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from binarycal._choices import NARROW
from binarycal._errors import InputError
from binarycal._fitting.estimates import Estimates, Figures, Mode
from binarycal._points import sobol_points
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import (
    Function,
    TableSettings,
    TracedFunction,
    as_arrays,
    domain_of,
    fingerprint,
    parameter_values,
    probe_points,
)
from binarycal._problem.linked import Linked
from binarycal._problem.options import Settings
from binarycal._problem.variables import Box
from binarycal._runtime.compiling import compiled, in_blocks, together
from binarycal._tables.columns import Rows, setting_numbers
from binarycal.core import engine
from binarycal.core.bayes import Term, sample_posterior
from binarycal.core.data import Data, host_data, padded_size
from binarycal.core.emulators import Emulated, FittedSurface, Simulator
from binarycal.core.engine import METHODS, Method, Result, Run, Solution
from binarycal.core.l2 import Distance
from binarycal.core.laplace import Surface
from binarycal.core.likelihoods import FAMILIES
from binarycal.core.noise import GROUPS, Clusters, Links, Pearson
from binarycal.core.paper import Tuning
from binarycal.core.priors import Domain, Marginals
from binarycal.core.search import find_minima
from binarycal.core.shares import PhysicalShares
from binarycal.core.surfaces import FittedTable, Observations, Runs, Weighing, fit_emulator

Points = Float[np.ndarray, "points dim"]
Deviates = Float[np.ndarray, "points 3"]
Design = Float[np.ndarray, "a b n inputs"]

MOST_SIBLINGS = 2**16  # rows, from which to learn how the outcomes of a run depend on each other
BLOCK = 512  # points in one call of a program
EMULATOR_DRAWS, NORMAL_DRAWS = 48, 4096
UNDETERMINED = 0.75  # a parameter is, if the data leave it this share of its prior SD


def observations(experiment: Experiment, unit: float, size: int | None = None) -> Observations:
    """Rates are in multiples of `unit`. The rows are padded to the usual `size`, or to this one."""
    rows, clusters = experiment.physical, None
    if rows.clusters is not None:
        row, cluster, outcomes, trials = rows.clusters
        columns = row, cluster % GROUPS, outcomes, trials * unit
        spare = padded_size(len(row)) - len(row)
        clusters = Clusters._make(np.pad(column, (0, spare)) for column in columns)
    data = _padded(rows, experiment.controls, unit, size or padded_size(len(rows.trials)))
    uneven = np.ones(0) if rows.unevenness is None else rows.unevenness
    return Observations(
        data=data,
        unevenness=np.pad(uneven, (0, len(data) - len(uneven)), constant_values=1),  # type: ignore[arg-type]
        pearson=_pearson(rows),
        clusters=clusters,
        # Too few rows to learn how their outcomes depend on each other are taken at the worst.
        copies=1 if clusters or experiment.linked else experiment.inputs.outcomes,
        links=_links(experiment, len(data), size),
    )


def _links(experiment: Experiment, size: int, chains: int | None = None) -> Links | None:
    """Clusters allow for any dependence, and so take their place."""
    rows, linked = experiment.physical, experiment.linked
    if linked is None or rows.clusters is not None:
        return None
    chain, place = (
        np.pad(each(rows.inputs), (0, size - len(rows.trials)))
        for each in (linked.chains, linked.places)
    )
    chains = chains or max(size // 4, 2 ** int(chain.max()).bit_length())
    return Links(chain, place if linked.direction else None, chains)  # type: ignore[arg-type]


def runs(experiment: Experiment, unit: float, exact: bool, expected_runs: int = 0) -> Runs:
    """A table that will grow to `expected_runs` keeps one shape."""
    rows, inputs = experiment.simulated, experiment.inputs
    assert rows is not None
    size = padded_size(max(len(rows.trials), expected_runs * inputs.outcomes), runs=True)
    data = _padded(rows, inputs.box, unit, size)
    siblings = None if exact else _siblings(experiment, rows, len(data))
    return Runs(data=data, pearson=_pearson(rows), siblings=siblings, exact=exact)


def _padded(rows: Rows, box: Box, unit: float, size: int) -> Data:
    spare = size - len(rows.trials)
    # Rounding gives the same bits, and so the same random choices, in any of the user's units.
    inputs = np.round(box.to_unit(rows.inputs) * 2.0**30) / 2.0**30
    return host_data(
        np.pad(inputs, [(0, spare), (0, 0)], mode="edge"),
        np.pad(rows.outcomes, (0, spare)),
        np.pad(rows.trials * unit, (0, spare)),
    )


def _pearson(rows: Rows) -> Pearson | None:
    return None if rows.scatter is None else Pearson(*np.array(rows.scatter, float))


def _siblings(experiment: Experiment, rows: Rows, size: int) -> Int[np.ndarray, "runs rows"] | None:
    """The rows that may come from one run: its outcomes, or its cohort at each inspection."""
    count, linked = experiment.inputs.outcomes, experiment.linked
    if count == 1 and linked is None:
        return None
    linked = linked or Linked(len(experiment.controls) - 1, 0)
    run, place = linked.chains(rows.inputs), rows.inputs[:, linked.column].astype(int)
    if count == 1:
        place, count = linked.places(rows.inputs), int(np.median(np.bincount(run)))
    table = np.full((min(size, MOST_SIBLINGS) // count, count), -1, np.int32)
    kept = np.flatnonzero((run < len(table)) & (place < count))
    table[run[kept], place[kept]] = kept
    return table if count > 1 else None


def in_stages(
    work: Callable[[Run], Result], dtype: str = "float64", cheap_simulator: bool = False
) -> Result:
    """The result of the `work` on the host. Between its stages, arrays stay on the device."""
    return jax.device_get(work(_Stages(False, True, dtype, cheap_simulator, work)))


@dataclass(frozen=True)
class _Stages(Run):
    """Each is a program, and those that do not depend on each other run side by side.

    Those that loop for long are optimised, unless a `cheap_simulator` makes that cost more time
    than it saves. While one compiles, the `work` is rehearsed on zeros, so that Python traces the
    later ones in the time that it would wait. There is no `work` in such a rehearsal.
    """

    dtype: str = "float64"
    cheap_simulator: bool = False
    work: Callable[[Run], Any] | None = None

    def __call__(self, *stages: partial) -> list[Any]:
        if self.work is None:
            return [compiled(each.func).rehearse(*each.args, **self._how(each)) for each in stages]
        rehearsal = partial(self.work, replace(self, work=None))
        results = together(
            partial(
                compiled(each.func).on_device, *each.args, **self._how(each), meanwhile=rehearsal
            )
            for each in stages
        )
        # Python combines the flags, and decides by them.
        return jax.tree.map(lambda x: np.asarray(x) if x.dtype == bool else x, results)

    def _how(self, stage: partial) -> dict[str, Any]:
        dear = not self.cheap_simulator
        optimise = {fit_emulator: True, find_minima: dear, sample_posterior: dear}.get(stage.func)
        return stage.keywords | {"dtype": self.dtype, "optimise": optimise}

    def twice(self, step: Callable[[Any], tuple[Any, Result]], start: Any) -> Result:
        return step(step(start)[0])[1]

    def only_if(self, needed: Any, compute: Callable[[], Result], otherwise: Result) -> Result:
        return compute() if needed else otherwise

    def search(self, loss: engine.EitherLoss, simulator: Simulator, domain: Domain) -> partial:
        return partial(find_minima, loss, simulator, domain)


@dataclass(frozen=True)
class FittedSimulator(abc.ABC):
    experiment: Experiment
    unit: float  # of rates, in the engine

    @abc.abstractmethod
    def on_cube(self, dtype: str = "float64") -> Simulator:
        """As the engine takes it."""

    @abc.abstractmethod
    def values(self, x: Points, theta: Points, z: Deviates) -> Points:
        """At each pair of rows, when it is in error by z of its SDs."""

    @abc.abstractmethod
    def draws(self, key: np.ndarray, points: Design) -> np.ndarray:
        """[a, b, draws, n] values, with a draw for each way in which it may be in error."""

    @abc.abstractmethod
    def table(self, nodes: Points, theta: Points) -> Float[np.ndarray, "thetas nodes"]:
        """At each θ and each node, both on the cube, in multiples of `unit`."""

    @abc.abstractmethod
    def curves(self, x: Points, theta: Points) -> Float[np.ndarray, "thetas points"]:
        """The same at controls in the user's units. NaN where a function has no value."""

    @property
    def only_settings(self) -> bool:
        """Whether it may be asked only at the physical table's own settings."""
        return False

    def anywhere(self) -> "FittedSimulator":
        """One that may be asked between those settings too, if that is possible."""
        return self


@dataclass(frozen=True)
class Emulation(FittedSimulator):
    surface: FittedSurface

    def on_cube(self, dtype: str = "float64") -> Simulator:
        return Emulated(self.surface)

    def values(self, x: Points, theta: Points, z: Deviates) -> Points:
        unit = self.experiment.inputs.box.to_unit(np.hstack([x, theta]))
        return self.unit * quantiles(self.surface, unit, z)

    def draws(self, key: np.ndarray, points: Design) -> np.ndarray:
        return compiled(_drawn)(key, self.surface, self.experiment.inputs.box.to_unit(points))

    def table(self, nodes: Points, theta: Points) -> Float[np.ndarray, "thetas nodes"]:
        at_nodes = partial(compiled(curves), self.on_cube(), theta)
        return in_blocks(at_nodes, BLOCK, nodes).T

    def curves(self, x: Points, theta: Points) -> Float[np.ndarray, "thetas points"]:
        return compiled(curves)(self.on_cube(), theta, self.experiment.controls.to_unit(x)).T


@dataclass(frozen=True)
class Direct(FittedSimulator):
    function: Function
    keeps_to_table: bool

    @property
    def only_settings(self) -> bool:
        return self.keeps_to_table

    @property
    def has_jumps(self) -> bool:
        """In θ, so that its derivatives would mislead."""
        if (function := self.function).has_jumps is None:
            rows = self.experiment.physical.inputs
            _, theta = probe_points(self.experiment.inputs, self.experiment.constraint)
            x = rows[np.linspace(0, len(rows) - 1, len(theta)).astype(int)]
            function.has_jumps = function.hides_a_slope(x, theta)
        return function.has_jumps

    def on_cube(self, dtype: str = "float64") -> Simulator:
        function = self.function
        if (trace := function.trace_in(dtype)) is None:
            raise InputError("The function works only in float64. Call numpyro.enable_x64() first.")
        return TracedFunction(
            trace=trace,
            inputs=as_arrays(function.inputs),
            ceiling=function.ceiling,
            unit=np.asarray(self.unit, float),
            settings=table_settings(self.experiment, self.only_settings),
            has_jumps=self.has_jumps,
        )

    def values(self, x: Points, theta: Points, z: Deviates) -> Points:
        return self.function(x, theta)[:, None] + 0 * z

    def draws(self, key: np.ndarray, points: Design) -> np.ndarray:
        pairs = np.hsplit(points.reshape(-1, points.shape[-1]), [len(self.experiment.controls)])
        return self.function(*pairs).reshape(*points.shape[:2], 1, -1)

    def anywhere(self) -> "Direct":
        if self.only_settings:
            with suppress(InputError):  # it need only be defined at the table's own settings
                self.function(*probe_points(self.experiment.inputs, self.experiment.constraint))
                return replace(self, keeps_to_table=False)
        return self

    def table(self, nodes: Points, theta: Points) -> Float[np.ndarray, "thetas nodes"]:
        x = table_settings(self.experiment, self.only_settings).at(self.experiment.controls, nodes)
        values, distinct = (
            parameter_values(self.experiment.parameters, theta, np),
            setting_numbers(x),
        )
        once = x[np.unique(distinct, return_index=True)[1]]
        return self.function.table(once, values)[:, distinct] / self.unit

    def curves(self, x: Points, theta: Points) -> Float[np.ndarray, "thetas points"]:
        theta = parameter_values(self.experiment.parameters, theta, np)
        values = self.function.unchecked(np.tile(x, (len(theta), 1)), np.repeat(theta, len(x), 0))
        values = np.where(np.isfinite(values), values.clip(0, self.function.ceiling), np.nan)
        return values.reshape(len(theta), len(x)) / self.unit


def table_settings(experiment: Experiment, only: bool) -> TableSettings:
    settings = experiment.physical.inputs
    return TableSettings.of(experiment.controls, settings, padded_size(len(settings)), only)


def quantiles(surface: FittedSurface, points: Points, z: Deviates) -> Points:
    """The surface at points of the cube, with its latent value moved by z of its SDs."""
    return in_blocks(partial(compiled(_moved), surface), BLOCK, points, z)


def curves(simulator: Simulator, theta: Array, nodes: Array) -> Float[Array, "nodes thetas"]:
    return jax.vmap(simulator.at(nodes, jnp.ones_like(nodes[:, 0])), out_axes=1)(theta)


def _moved(surface: FittedSurface, points: Array, z: Array) -> Array:
    sd = jnp.sqrt(surface.latent_variance(points))
    latent = surface.latent_mean(points)[:, None]
    return surface.likelihood._erring_(latent, latent + z * sd[:, None])


def _drawn(key: PRNGKeyArray, surface: FittedSurface, design: Array) -> Array:
    keys = jax.random.split(key, EMULATOR_DRAWS)

    def at(points: Array) -> Array:
        return jax.vmap(lambda key: surface.sample(key)(points))(keys)

    return jax.lax.map(lambda batch: jax.lax.map(at, batch), design)


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """All that predictions and saving need.

    Surfaces and parameters are on the unit cube, and rates in multiples of `unit`. A draw of a
    whole number lies anywhere in its cell. What is worked out from a finished fit is in float64,
    whatever the fit's own precision.
    """

    experiment: Experiment
    settings: Settings
    unit: float
    divisors: tuple[float, float]  # of the physical and the simulated rows, for their dispersion
    freedom: float  # of the estimate of the first
    eta: Surface
    emulator: FittedSurface | None  # also for a function that was tabulated
    function: Function | None  # also None in a loaded fit that was not given it again
    best: Float[np.ndarray, " parameters"]  # where the loss is least
    estimate: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty for the paper's method
    log_density: Float[np.ndarray, "chains draws"]
    function_values: Float[np.ndarray, " points"] | None = None  # by which to know it again
    joint_band: bool = True  # false in a file from before θ and the emulator's error were joined
    weighing: Weighing | None = None  # of the runs; a file from before format 3 has none
    nodes: int | None = None  # of the loss, if the usual number was too few
    # For fitting again. A saved file holds neither.
    marginals: Marginals | None = None
    tuning: Tuning | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling traces the function anew. If it has changed, it is not this fit's."""
        vars(self).update(state)
        if self.function is not None and not self.recognises(self.function):
            vars(self)["function"] = None

    def recognises(self, function: Function) -> bool:
        assert self.function_values is not None
        values = fingerprint(function), self.function_values
        return bool(np.allclose(*values, rtol=1e-4, atol=1e-7, equal_nan=True))

    @property
    def flat_draws(self) -> Float[np.ndarray, "draws parameters"]:
        return self.draws.reshape(-1, len(self.estimate))

    def with_posterior(self) -> "Fitted":
        if not self.draws.size:
            raise InputError(
                "This fit has no posterior: its method is 'paper', or its sampler failed. "
                "Calibrate with method='bayes'."
            )
        return self

    def plausible(self) -> Float[np.ndarray, "draws parameters"]:
        """The posterior's draws, or else points from the paper's normal. There may be none."""
        if self.draws.size or not np.isfinite(self.covariance).all():
            return self.flat_draws
        from scipy.special import ndtri

        sizes, axes = np.linalg.eigh(self.covariance)
        normals = ndtri(sobol_points(NORMAL_DRAWS, len(sizes)))
        theta = (self.estimate + normals @ (axes * np.sqrt(sizes.clip(0))).T).clip(0, 1)
        constraint = self.experiment.constraint
        return theta[constraint(theta)] if constraint else theta

    def figures(self, level: float) -> Figures:
        estimates = Estimates(self.estimate, self.covariance, self.draws, self.log_density)
        return estimates.figures(self.experiment.parameters, level)

    def spread_draws(self, count: int) -> Float[np.ndarray, "count parameters"]:
        """`count` draws from across all chains; without a posterior, the estimate."""
        draws = self.flat_draws if self.draws.size else self.estimate[None]
        return draws[np.linspace(0, len(draws) - 1, count).astype(int)]

    @property
    def method(self) -> Method:
        return replace(method_of(self.experiment, self.settings, self.tuning), nodes=self.nodes)

    @property
    def weighs_rows(self) -> bool:
        return weighs_rows(self.settings)

    @property
    def trials(self) -> float:
        """The physical ones, counted as independent."""
        return self.experiment.physical.trials.sum() * self.unit / self.divisors[0]

    @property
    def dispersion(self) -> float:
        """Of the physical rows, as far as it was allowed for."""
        return self.divisors[0] / observations(self.experiment, self.unit).copies

    @property
    def simulator(self) -> FittedSimulator:
        if self.emulator is not None:
            return Emulation(self.experiment, self.unit, self.emulator)
        if self.function is None:
            raise InputError(
                "This fit was made from a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, simulator=function)."
            )
        return direct(self.function, self.experiment, self.settings, self.unit)

    def domain(self, dtype: str = "float64") -> Domain:
        if self.settings.constraint and self.experiment.constraint is None:
            raise InputError(
                "This fit's constraint is a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, constraint=function)."
            )
        return domain_of(self.experiment.inputs, self.experiment.constraint, dtype)

    def admitted(self, theta: Points) -> Points:
        return admitted(self.experiment, theta)

    def _stage(self, method: Method, clustered: bool = True) -> partial:
        table, freedom = observations(self.experiment, self.unit), self.freedom
        if not clustered:
            table, freedom = replace(table, clusters=None, links=None), np.inf
        numbers: Any = np.array([self.divisors[0], freedom], float)
        return method.losses(table, self.eta, *numbers)

    def losses(self, method: Method | None = None, clustered: bool = True) -> engine.Losses:
        """As they are before the simulator is known."""
        stage = self._stage(method or self.method, clustered)
        return compiled(stage.func)(*stage.args, optimise=None)

    def physical_shares(self, nodes: int | None) -> PhysicalShares:
        """The physical data under the fit's measure, as the default method sees them."""
        return self.losses(
            Method(self.method.likelihood, self.method.measure, nodes=nodes)
        ).physical

    @functools.cached_property
    def _compared(self) -> tuple[engine.Losses, Term]:
        """A constraint plays no part in these."""
        domain = domain_of(self.experiment.inputs, self.experiment.constraint, "float64")
        best: Any = self.best
        given = self.losses(), self._stage(self.method), self.simulator.on_cube(), domain
        return in_stages(partial(engine.term_at, best, *given, self.method))

    @functools.cached_property
    def kept(self) -> dict[Any, Any]:
        """What predictions have worked out, and need again."""
        return {}

    @property
    def term(self) -> Term:
        """The data's term in the posterior."""
        return self._compared[1]

    @property
    def distance(self) -> Distance:
        """The data's side of the L2 distance."""
        losses = self.losses()
        is_guided = losses.physical.cells.cell is not None
        return (self._compared[0] if is_guided else losses).distance

    @property
    def loss_nodes(self) -> int | None:
        return self.nodes if self.method.has_posterior else None


@dataclass(frozen=True)
class Route:
    """How the user's function was used."""

    route: str  # "direct" or "emulated"
    reason: str | None  # for emulating it
    calls: int  # the points at which it was evaluated


@dataclass(frozen=True)
class Notice:
    code: str
    message: str
    of_runs: bool = False  # such a warning goes with the emulator when that is used again

    def shown(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message}


class Diagnosis(NamedTuple):
    solution: Solution
    modes: list[Mode]
    priors: dict[str, str]  # as text
    prior_sd: Float[np.ndarray, " parameters"]
    physical: FittedTable
    runs: FittedTable | None
    route: Route | None
    jumps: list[str]  # the controls in which the function jumps, where the measure looks
    calls_emulator: bool  # whether the function is, or calls, the `emulator()` of another fit
    doubts: list[Notice]  # one for each approximation that failed


def spread_left(fitted: Fitted, diagnosis: Diagnosis) -> Float[np.ndarray, " parameters"]:
    """Each SD as a share of the prior's, within the main mode. NaN where there is no SD."""
    if diagnosis.modes:
        return diagnosis.modes[0].draws.std(axis=0) / diagnosis.prior_sd
    return np.sqrt(np.diag(fitted.covariance)) / diagnosis.prior_sd


def emulator_shares(fitted: Fitted, diagnosis: Diagnosis) -> Float[np.ndarray, " parameters"]:
    """Of each variance, what an exact simulator would remove. It adds nothing to the prior."""
    solution: Any = diagnosis.solution
    share, of_prior = (
        solution.summary.emulator_share,
        spread_left(fitted, diagnosis).clip(0, 1) ** 2,
    )
    return share * (1 - of_prior) / (1 - of_prior * share + 1e-12)


def undetermined(fitted: Fitted, diagnosis: Diagnosis) -> Bool[np.ndarray, " parameters"]:
    return ~(spread_left(fitted, diagnosis) < UNDETERMINED) | (not diagnosis.solution.converged)


def method_of(
    experiment: Experiment, settings: Settings, tuning: Tuning | None = None, brief: bool = False
) -> Method:
    return METHODS[settings.method](
        likelihood=FAMILIES[settings.family],
        measure=experiment.measured.measure(settings.measure),
        rank=settings.rank,
        emulator=settings.emulator,
        draws=settings.draws,
        brief=brief,
        tuning=tuning,
        nodes=NARROW if _links(experiment, len(experiment.physical.trials)) else None,
    )


def weighs_rows(settings: Settings) -> bool:
    """Whether the loss looks only at the physical table's own settings."""
    return settings.measure == "observed" or METHODS[settings.method].trusts_simulator


def direct(function: Function, experiment: Experiment, settings: Settings, unit: float) -> Direct:
    found = Direct(experiment, unit, function, keeps_to_table=weighs_rows(settings))
    # The distance that is reported may look between the settings, though the loss does not.
    return found.anywhere() if settings.measure == "uniform" else found


def admitted(experiment: Experiment, theta: Points) -> Points:
    """With a possible point in the place of each that is not."""
    constraint = experiment.constraint
    return experiment.parameters.snapped(constraint.admitted(theta) if constraint else theta)
