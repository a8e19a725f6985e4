"""One calibration, from arrays to an answer. `calibrate`, the loop, studies and the core call it.

    tables ─► surfaces ─► losses ─► θ̂ ─► term ─► draws

Each arrow is a stage: a pure function of arrays. A `Run` simply calls them, so that `jit` and
`vmap` make one program of the whole, as in `estimate` and `posterior`. `calibrate` has one that
compiles them one by one instead, so that a new simulator recompiles only those that hold it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from binarycal._choices import DRAWS, NARROW, Rank
from binarycal._points import Measure
from binarycal.core.arrays import AtNodes, Flag, Nodes, Scalar, Theta, blocked
from binarycal.core.bayes import (
    PosteriorSolution,
    QuasiDeviance,
    Term,
    make_term,
    sample_posterior,
    scatter_around,
    tangent_at,
    tau_squared,
)
from binarycal.core.data import Data, divided
from binarycal.core.emulators import Emulated, Simulator
from binarycal.core.l2 import Distance, node_count, squared_distance
from binarycal.core.laplace import Surface
from binarycal.core.likelihoods import BINOMIAL, Likelihood
from binarycal.core.noise import Clusters, Dispersion
from binarycal.core.paper import EXACT_ROWS, PaperGP, PaperKLR, PaperSolution, Tuning, with_sandwich
from binarycal.core.priors import Domain, Prior
from binarycal.core.search import Minima, Objective, find_minima
from binarycal.core.shares import (
    PhysicalShares,
    is_measured,
    is_observed,
    node_weights,
    physical_shares,
)
from binarycal.core.surfaces import (
    EmulatorGP,
    EmulatorNetwork,
    FittedTable,
    Observations,
    PhysicalGP,
    Runs,
    SurfaceModel,
    centre_count,
    fit_emulator,
    fit_physical,
)
from binarycal.core.transforms import cond, scan

Solution = PaperSolution | PosteriorSolution
State = TypeVar("State")
Result = TypeVar("Result")

NETWORK_ROWS = 6912  # distinct runs, past which a stationary GP is slow and seldom as good


@dataclass(frozen=True)
class Run:
    """How the stages are run. This one calls them, so that they become a single program.

    Attributes:
        differentiable: whether θ̂ is to have derivatives.
        lists_minima: whether a posterior is to come with the minima of the L2 distance.
    """

    differentiable: bool = False
    lists_minima: bool = False

    def __call__(self, *stages: partial) -> list[Any]:
        """The results of stages that do not depend on each other."""
        return [stage() for stage in stages]

    def twice(self, step: Callable[[State], tuple[State, Result]], start: State) -> Result:
        _, results = scan(lambda state, _: step(state), start, length=2)
        return jax.tree.map(lambda each: each[-1], results)

    def only_if(self, needed: Flag, compute: Callable[[], State], otherwise: State) -> State:
        return cond(needed, compute, lambda: otherwise)

    def search(self, loss: "EitherLoss", simulator: Simulator, domain: Domain) -> partial:
        if loss.is_distance:
            return partial(find_minima, loss.distance, simulator, domain)
        return partial(find_minima, loss.deviance, simulator, domain, self.differentiable)


class EitherLoss(NamedTuple):
    """The posterior's loss or the L2 distance, in a form in which one program searches both."""

    deviance: QuasiDeviance
    distance: Distance
    is_distance: Any

    @property
    def nodes(self) -> Nodes:
        return self._either(self.deviance.nodes, self.distance.nodes)

    def _either(self, *pair: Array) -> Array:
        first, second = (blocked(each, max(map(len, pair)))[0] for each in pair)
        return jnp.where(self.is_distance, second, first)

    def objective(self, simulator: Simulator) -> Objective:
        curve = simulator.at(self.nodes, self._either(self.deviance.trials, self.distance.weights))
        return jax.tree_util.Partial(lambda loss, curve, theta: loss.of(curve(theta)), self, curve)

    @jax.jit  # so that it and its derivatives are traced once, whatever the simulator
    def of(self, mean: AtNodes) -> Scalar:
        (eta, _, weights), deviance = self.distance, self.deviance
        return cond(
            self.is_distance,
            lambda: squared_distance(weights, eta, mean[: len(eta)]),
            lambda: deviance.of(mean[: len(deviance.nodes)]),
        )


class Losses(NamedTuple):
    """What the physical data ask of a simulator."""

    physical: PhysicalShares
    pilot: QuasiDeviance  # the posterior's loss at R = 1, before anything is known of the simulator
    distance: Distance
    trials: Scalar  # as independent ones


class Comparison(NamedTuple):
    """The physical data beside the simulator at its best."""

    eta: FittedTable
    losses: Losses
    minima: Minima | None = None  # of the posterior's loss
    term: Term | None = None


class Method(eqx.Module):
    """The default, "bayes": a posterior for the L2 target, whether or not the simulator is right.

    Attributes:
        brief: whether an emulator need only be good enough to choose the next runs by.
        nodes: at how many settings to ask the simulator, if the usual number is too few.
    """

    likelihood: Likelihood = BINOMIAL
    measure: Measure = "uniform"
    rank: Rank = eqx.field(default="auto", static=True)
    emulator: str = eqx.field(default="auto", static=True)
    draws: int = eqx.field(default=DRAWS, static=True)
    brief: bool = eqx.field(default=False, static=True)
    tuning: Tuning | None = None
    nodes: int | None = eqx.field(default=None, static=True)

    has_posterior: ClassVar[bool] = True
    trusts_simulator: ClassVar[bool] = False

    def physical_model(self, data: Data) -> SurfaceModel:
        return PhysicalGP(self.likelihood, centre_count(self.rank, data, exact_rows=72, share=0.5))

    def emulator_model(self, runs: Runs, controls: int) -> SurfaceModel:
        # A rank can only be meant for the GP.
        large = self.emulator == self.rank == "auto" and len(runs.data) > NETWORK_ROWS
        if large or self.emulator == "network":
            return EmulatorNetwork(self.likelihood, self.brief, runs.exact)
        more = 2 if runs.exact else 1  # only the rank limits a fit to exact values
        rank = centre_count(self.rank, runs.data, exact_rows=144 * more, share=more)
        return EmulatorGP(self.likelihood, rank, controls, runs.exact)

    def for_steering(self) -> "Method":
        """One with a posterior, by which to choose where the simulator is to be run."""
        kind = type(self) if self.has_posterior else Method
        own = self.likelihood, self.measure, self.rank, self.emulator, self.draws
        return kind(*own, brief=True, nodes=self.nodes if self.has_posterior else None)

    @property
    def loss_measure(self) -> Measure:
        return "observed" if self.trusts_simulator else self.measure

    def loss_size(self, rows: int, controls: int) -> int:
        """How many nodes the posterior's loss has, for a table of this many rows."""
        return min(rows, self.nodes or self.cell_count(rows, controls))

    def distance_size(self, rows: int, controls: int) -> int:
        return node_count(rows, controls)

    def finer(self, rows: int, controls: int, first: int | None = None) -> "Method | None":
        """With more nodes, or None if more would change nothing. It stops `first` at that many."""
        if (size := self.loss_size(rows, controls)) == rows:
            return None
        more = rows if rows <= 16 * size else 8 * size
        return replace(self, nodes=min(more, first) if first and size < first else more)

    def cell_count(self, rows: int, controls: int) -> int:
        strata = 0 if isinstance(self.measure, str) else len(self.measure.nodes)
        return min(rows, max(node_count(rows, controls) * 9 // 8, strata))

    def losses(
        self, table: Observations, eta: Surface, divisor: Scalar, freedom: Scalar
    ) -> partial:
        """The stage that gives them. Rows count for 1 / `divisor`, an estimate with `freedom`."""
        bare = type(self)(self.likelihood, self.measure, nodes=self.nodes)  # to share its program
        return partial(_make_losses, bare, table, eta, divisor, freedom)

    def solve(
        self,
        key: PRNGKeyArray,
        found: Comparison,
        simulator: Simulator,
        prior: Prior,
        converged: Flag,
        run: Run,
    ) -> Solution:
        term, distance = found.term, found.losses.distance
        assert term is not None and found.minima is not None
        given = key, term, simulator, prior, found.minima.theta, self.draws
        stages = [partial(sample_posterior, *given)]
        if run.lists_minima:
            loss = EitherLoss(term.loss, distance, np.array(True))
            stages.append(run.search(loss, simulator, prior.domain))
        (samples, summary), *searched = run(*stages)
        best, minima = term.tangent.theta, searched[0][0] if searched else None
        return PosteriorSolution(best, distance, minima, converged, term, samples, summary)


class Trusting(Method):
    """Method "likelihood": the ordinary posterior. The measure serves only the L2 distance."""

    trusts_simulator: ClassVar[bool] = True

    def loss_size(self, rows: int, controls: int) -> int:
        return min(rows, self.nodes or NARROW)


class Paper(Method):
    """Method "paper": the estimator of Sung et al. (arXiv:1806.01453), with its sandwich."""

    has_posterior: ClassVar[bool] = False

    def loss_size(self, rows: int, controls: int) -> int:
        return self.cell_count(rows, controls)

    def distance_size(self, rows: int, controls: int) -> int:
        return self.nodes or 2 * node_count(rows, controls)

    def finer(self, rows: int, controls: int, first: int | None = None) -> Method | None:
        size = self.distance_size(rows, controls)
        exact = not isinstance(self.measure, str) or (is_observed(self.measure) and rows <= size)
        return None if exact else replace(self, nodes=4 * size)

    def physical_model(self, data: Data) -> SurfaceModel:
        rank = centre_count(self.rank, data, EXACT_ROWS // 4, share=0.5)
        return PaperKLR(self.likelihood, rank, self.tuning or Tuning())

    def emulator_model(self, runs: Runs, controls: int) -> SurfaceModel:
        rank = centre_count(self.rank, runs.data, EXACT_ROWS)
        return PaperGP(self.likelihood, rank, self.tuning or Tuning())

    def solve(
        self,
        key: PRNGKeyArray,
        found: Comparison,
        simulator: Simulator,
        prior: Prior,
        converged: Flag,
        run: Run,
    ) -> Solution:
        distance, trials = found.losses.distance, found.losses.trials
        ((minima, _),) = run(partial(find_minima, distance, simulator, prior.domain))
        given = distance, minima, simulator, prior.domain, self.likelihood, trials, converged
        return run(partial(with_sandwich, *given))[0]


METHODS: dict[str, type[Method]] = {"bayes": Method, "likelihood": Trusting, "paper": Paper}


class Fit(NamedTuple):
    physical: FittedTable
    runs: FittedTable | None
    simulator: Simulator
    solution: Solution


def fit(
    key: PRNGKeyArray,
    physical: Observations,
    simulated: Runs | Simulator,
    method: Method,
    prior: Prior,
    run: Run,
) -> Fit:
    """Calibrate. Everything is on the unit cube, and in the dtype of the physical data."""
    found, runs, simulator = compare(key, physical, simulated, method, prior.domain, run)
    prior = replace(prior, domain=replace(prior.domain, bounds=simulator.bounds))
    converged = found.eta.surface.converged & simulator.converged
    solution = method.solve(key, found, simulator, prior, converged, run)
    return Fit(found.eta, runs, simulator, solution)


def compare(
    key: PRNGKeyArray,
    physical: Observations,
    simulated: Runs | Simulator,
    method: Method,
    domain: Domain,
    run: Run,
) -> tuple[Comparison, FittedTable | None, Simulator]:
    """All up to the data's term; with any emulator's table, and the simulator."""
    pearson, inputs = physical.pearson, physical.data.inputs
    fit_eta = partial(fit_physical, key, physical, method.physical_model(physical.data))
    plainly = partial(fit_eta, Dispersion.none(inputs.dtype))
    if isinstance(simulated, Runs):
        model = method.emulator_model(simulated, controls=inputs.shape[1])
        runs, eta = run(partial(fit_emulator, key, simulated, model), plainly)
        simulator: Simulator = Emulated(runs.surface)
    else:
        runs, simulator, (eta,) = None, simulated, run(plainly)
    domain = replace(domain, bounds=simulator.bounds)

    def beside(eta: FittedTable) -> Comparison:
        (losses,) = run(
            stage := method.losses(physical, eta.gp, eta.divisor, eta.dispersion.freedom)
        )
        if not method.has_posterior and pearson is None:
            return Comparison(eta, losses)

        def refine(loss: QuasiDeviance) -> tuple[QuasiDeviance, tuple[Losses, Minima, Term]]:
            either = EitherLoss(loss, losses.distance, np.array(False))
            ((minima, best),) = run(run.search(either, simulator, domain))
            guided, term = term_at(best, losses, stage, simulator, domain, method, run)
            return term.loss, (guided, minima, term)

        # The loss depends on the residuals and the emulator's error at θ̂, so θ̂ is found twice.
        unmixed = simulator.unmixed(len(losses.pilot.nodes), inputs.dtype)
        return Comparison(eta, *run.twice(refine, replace(losses.pilot, mixing=unmixed)))

    found = beside(eta)
    if pearson is not None and (term := found.term) is not None:
        given = term.physical, term.tangent, term.loss, pearson
        (scatter,) = run(partial(scatter_around, *given))
        found = run.only_if(
            scatter.ratio > 1, lambda: beside(*run(partial(fit_eta, scatter))), found
        )
    return found, runs, simulator


def _make_losses(
    method: Method,
    table: Observations,
    eta: Surface,
    divisor: Scalar,
    freedom: Scalar,
    guide: AtNodes | None = None,
) -> Losses:
    data, clusters, likelihood = divided(table.data, divisor), table.clusters, method.likelihood
    if clusters is not None:
        clusters = Clusters(*clusters[:2], clusters.outcomes / divisor, clusters.trials / divisor)
    shape = data.inputs.shape
    counts = method.loss_size(*shape), method.cell_count(*shape)
    physical = physical_shares(
        data,
        eta,
        method.loss_measure,
        counts,
        freedom,
        clusters,
        table.unevenness,
        guide,
        table.links,
    )
    misfit = tau_squared(
        float(not method.trusts_simulator), likelihood.variance(physical.eta), physical
    )
    pilot = QuasiDeviance.around(physical.eta, None, physical, misfit, likelihood)
    if physical.cells.cell is None:
        distance = Distance.of(eta, data, method.measure, method.distance_size(*shape))
    else:  # η̂ alone may lack the detail of the table, and would then be far from a right simulator
        trials = physical.trials * is_measured(physical.nodes, method.measure)
        weights = node_weights(physical.cells, trials, physical.information, method.measure)
        distance = Distance(physical.eta, physical.nodes, weights)
    return Losses(physical, pilot, distance, data.trials.sum())


def term_at(
    best: Theta,
    losses: Losses,
    stage: partial,
    simulator: Simulator,
    domain: Domain,
    method: Method,
    run: Run,
) -> tuple[Losses, Term]:
    """The data's term in the posterior, given the minimum θ̂ of its loss.

    With more nodes than cells, the `stage` that gave the `losses` gives them again, guided by θ̂.
    """
    physical = losses.physical
    (tangent,) = run(partial(tangent_at, best, physical.nodes, physical.trials, simulator, domain))
    if physical.cells.cell is not None:
        (losses,) = run(partial(stage, guide=tangent.mean))
    given = losses.physical, tangent, method.likelihood, method.trusts_simulator
    return losses, run(partial(make_term, *given))[0]
