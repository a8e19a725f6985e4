"""The methods of calibration. Each says how to fit the surfaces, and which loss to take."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from binarycal._inference.choices import DRAWS, Rank
from binarycal._inference.discrepancy import allowance_for
from binarycal._inference.emulator import AtNodes, Nodes, Scalar
from binarycal._inference.loss import QuasiDeviance, SquaredError
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.points import Measure
from binarycal._inference.sizes import node_count, uses_network
from binarycal._inference.surface_models import (
    EmulatorGP,
    EmulatorNetwork,
    PaperGP,
    PaperKLR,
    PhysicalGP,
    SurfaceModel,
)
from binarycal._inference.surfaces import Observations, Runs, divided
from binarycal._inference.targets import Targets, make_targets
from binarycal._inference.tuning import Tuning
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.surface import Surface

LIKELIHOOD_ROWS = 1152  # beyond this, neighbouring rows are pooled


class Losses(NamedTuple):
    """What the physical data ask of a simulator."""

    targets: Targets
    pilot: QuasiDeviance  # the posterior's loss, before anything is known of the simulator
    distance: SquaredError  # from η̂, under the measure
    trials: Float[Array, ""]  # as independent ones


class Criterion(eqx.Module):
    """The L2 distance under a measure."""

    measure: Measure
    fineness: int = eqx.field(default=1, static=True)  # of the nodes of the reported distance

    allows_misfit: ClassVar[bool] = True

    def loss_measure(self) -> Measure:
        return self.measure

    def size(self, rows: int, controls: int) -> int:
        """How many nodes the loss has, for a table of this many rows."""
        strata = 0 if isinstance(self.measure, str) else len(self.measure.nodes)
        return min(rows, max(node_count(rows, controls) * 9 // 8, strata))


class LikelihoodCriterion(Criterion):
    """The deviance of the rows. The measure serves only the distance that is reported."""

    allows_misfit: ClassVar[bool] = False

    def loss_measure(self) -> Measure:
        return "observed"

    def size(self, rows: int, controls: int) -> int:
        return min(rows, LIKELIHOOD_ROWS)


def loss_nodes(criterion: Criterion, data: Data) -> tuple[Nodes, AtNodes]:
    return integration_nodes(data, "observed", criterion.size(*data.inputs.shape))


def make_losses(
    criterion: Criterion, table: Observations, eta: Surface, divisor: Scalar, freedom: Scalar
) -> Losses:
    """The rows count for 1 / `divisor` of their trials, an estimate with this `freedom`."""
    data, clusters, likelihood = divided(table.data, divisor), table.clusters, eta.likelihood
    if clusters is not None:
        clusters = clusters._replace(
            outcomes=clusters.outcomes / divisor, trials=clusters.trials / divisor
        )
    measure, count = criterion.loss_measure(), criterion.size(*data.inputs.shape)
    targets = make_targets(data, eta, measure, count, freedom, clusters)
    allowance = allowance_for(1.0, likelihood.variance(targets.smoothed), targets)
    pilot = QuasiDeviance.around(
        targets.smoothed, None, targets, allowance * criterion.allows_misfit, likelihood
    )
    count = criterion.fineness * node_count(*data.inputs.shape)
    nodes, weights = integration_nodes(data, criterion.measure, count)
    distance = SquaredError(nodes, weights, eta(nodes), likelihood)
    return Losses(targets, pilot, distance, data.trials.sum())


class Method(eqx.Module):
    """The default, "bayes": a posterior for the L2 target, whether or not the simulator is right.

    Attributes:
        brief: whether an emulator need only be good enough to choose the next runs by.
    """

    likelihood: Likelihood = BINOMIAL
    measure: Measure = "uniform"
    rank: Rank = eqx.field(default="auto", static=True)
    emulator: str = eqx.field(default="auto", static=True)
    draws: int = eqx.field(default=DRAWS, static=True)
    brief: bool = eqx.field(default=False, static=True)
    tuning: Tuning | None = None

    has_posterior: ClassVar[bool] = True
    trusts_simulator: ClassVar[bool] = False

    def physical_model(self) -> SurfaceModel:
        return PhysicalGP(self.likelihood, self.rank)

    def emulator_model(self, runs: Runs, controls: int) -> SurfaceModel:
        if uses_network(self.emulator, self.rank, runs.data):
            return EmulatorNetwork(self.likelihood, self.brief)
        return EmulatorGP(self.likelihood, self.rank, controls, runs.exact)

    def criterion(self) -> Criterion:
        return Criterion(self.measure)

    def for_steering(self) -> "Method":
        """One with a posterior, by which to choose where the simulator is to be run."""
        kind = type(self) if self.has_posterior else Method
        return kind(self.likelihood, self.measure, self.rank, self.emulator, self.draws, brief=True)


class Trusting(Method):
    """Method "likelihood": the ordinary posterior, for a simulator that is taken as right."""

    trusts_simulator: ClassVar[bool] = True

    def criterion(self) -> Criterion:
        return LikelihoodCriterion(self.measure)


class Paper(Method):
    """Method "paper": the estimator of Sung et al. (arXiv:1806.01453), with its sandwich."""

    has_posterior: ClassVar[bool] = False

    def physical_model(self) -> SurfaceModel:
        return PaperKLR(self.likelihood, self.rank, self.tuning or Tuning())

    def emulator_model(self, runs: Runs, controls: int) -> SurfaceModel:
        return PaperGP(self.likelihood, self.rank, self.tuning or Tuning())

    def criterion(self) -> Criterion:
        return Criterion(self.measure, fineness=2)


METHODS: dict[str, type[Method]] = {"bayes": Method, "likelihood": Trusting, "paper": Paper}
