"""The methods of calibration. Each says how to fit the surfaces, and which loss to take."""

from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from binarycal._inference.choices import DRAWS, Rank
from binarycal._inference.emulator import AtNodes, Nodes, Scalar
from binarycal._inference.loss import ClusteredDeviance, Deviance, Loss, SquaredError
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
from binarycal._inference.targets import Targets, debiased_targets
from binarycal._inference.tuning import Tuning
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.surface import Surface

LIKELIHOOD_ROWS = 1152  # beyond this, neighbouring rows are pooled


class Losses(NamedTuple):
    """What the physical data ask of a simulator."""

    loss: Loss  # that the posterior is made from
    targets: Targets  # its values, with their noise
    distance: SquaredError  # from η̂, under the measure
    trials: Float[Array, ""]  # as independent ones


class Criterion(eqx.Module):
    """The L2 distance under a measure, from debiased values."""

    measure: Measure
    fineness: int = eqx.field(default=1, static=True)  # the distance's nodes, over the loss's

    def loss_measure(self) -> Measure:
        return self.measure

    def loss_kind(self, clustered: bool) -> type[Loss]:
        return SquaredError

    def most_nodes(self, rows: int, controls: int) -> int:
        return node_count(rows, controls)

    def size(self, rows: int, controls: int) -> int:
        """About how many nodes the loss has, for a table of this many rows."""
        measure, most = self.loss_measure(), self.most_nodes(rows, controls)
        if isinstance(measure, str):
            return min(rows, most) if measure == "observed" else most
        return len(measure.nodes)


class LikelihoodCriterion(Criterion):
    """The deviance of the rows. The measure serves only the distance that is reported."""

    def loss_measure(self) -> Measure:
        return "observed"

    def loss_kind(self, clustered: bool) -> type[Loss]:
        return ClusteredDeviance if clustered else Deviance

    def most_nodes(self, rows: int, controls: int) -> int:
        return LIKELIHOOD_ROWS


def loss_nodes(criterion: Criterion, data: Data) -> tuple[Nodes, AtNodes]:
    return integration_nodes(
        data, criterion.loss_measure(), criterion.most_nodes(*data.inputs.shape)
    )


def make_losses(
    criterion: Criterion, table: Observations, eta: Surface, divisor: Scalar, freedom: Scalar
) -> Losses:
    """The rows count for 1 / `divisor` of their trials, an estimate with this `freedom`."""
    data, clusters = divided(table.data, divisor), table.clusters
    if clusters is not None:
        clusters = clusters._replace(
            outcomes=clusters.outcomes / divisor, trials=clusters.trials / divisor
        )
    measure, count = criterion.loss_measure(), criterion.most_nodes(*data.inputs.shape)
    targets = debiased_targets(data, eta, measure, count, freedom, clusters)
    kind = criterion.loss_kind(clustered=clusters is not None)
    loss = kind(targets.nodes, targets.weights, targets.values, targets.smoothed, eta.likelihood)
    count = criterion.fineness * node_count(*data.inputs.shape)
    nodes, weights = integration_nodes(data, criterion.measure, count)
    distance = SquaredError(nodes, weights, eta(nodes), eta(nodes), eta.likelihood)
    return Losses(loss, targets, distance, data.trials.sum())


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
