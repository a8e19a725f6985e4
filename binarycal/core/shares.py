"""The physical data as the posterior sees them: the share of successes at each node, its weight in
the measure, and its noise. This is step 1 of docs/method.md.

A node is a setting of the table. Where the simulator changes little between neighbouring settings,
those of a long table are pooled into fewer nodes.
"""

from typing import NamedTuple

import jax.numpy as jnp

from binarycal._points import Measure
from binarycal.core import linalg
from binarycal.core.arrays import AtNodes, AtRows, Nodes, Scalar
from binarycal.core.covariances import Cells, Covariance, Dense, LowRank
from binarycal.core.data import Data, nearest
from binarycal.core.kernels import Matern
from binarycal.core.l2 import integration_nodes
from binarycal.core.laplace import Surface
from binarycal.core.noise import GROUPS, Clusters, Links, between_clusters, widening

FINE_NODES = 512  # that stand for the uniform measure, when the weights are worked out
LEAST_WEIGHT = 1e-3  # of a setting, over its share of the trials: none may be zero or less


class PhysicalShares(NamedTuple):
    nodes: Nodes
    weights: AtNodes  # w
    trials: AtNodes  # n
    shares: AtNodes  # y
    eta: AtNodes  # η̂
    information: AtNodes  # n v(η̂): about the count of the rarer outcome
    unevenness: AtNodes  # the dispersion of its replicates, over the table's
    dependence: Covariance  # the shares' covariance, in the SDs of independent trials
    freedom: Scalar  # of its estimate
    cells: Cells
    links: Links | None = None

    def around(self, mean: AtNodes) -> "PhysicalShares":
        """With the dependence that linked rows have, if these are their probabilities."""
        if self.links is None:
            return self
        correlation = Dense(self.links.correlation(mean, self.trials))
        return self._replace(dependence=correlation.scaled(self.dependence.diagonal**0.5))

    @property
    def per_trial(self) -> AtNodes:
        """1 / n, or 0 where there are no trials."""
        return (self.trials > 0) / (self.trials + (self.trials == 0))

    def covariance(self, variance: AtNodes) -> Covariance:
        """That of y, if one trial has this variance."""
        return self.dependence.scaled((variance * self.per_trial + 1e-30) ** 0.5)

    @property
    def noise(self) -> Covariance:
        """The covariance of w y, if η̂ is the truth."""
        return self.covariance(self.information * self.per_trial).scaled(self.weights)


def is_observed(measure: Measure) -> bool:
    return isinstance(measure, str) and measure == "observed"


def is_measured(points: Nodes, measure: Measure) -> AtRows:
    """Points beyond the box lie outside the uniform measure."""
    return (abs(points - 0.5) <= 0.501).all(axis=1) | is_observed(measure)


def neighbours(points: Nodes, trials: AtRows, count: int) -> Cells:
    """At most `count` cells, each of which stands at the centre of its trials."""
    if len(points) <= count:
        return Cells(points, None, jnp.ones_like(trials))
    centres, _ = integration_nodes(Data(points, trials, trials), "observed", count)
    cells = Cells(centres, nearest(points, centres), trials)
    total = cells.spread(cells.sum(trials))
    return cells._replace(share=trials / jnp.where(total > 0, total, 1.0))


def physical_shares(
    data: Data,
    eta: Surface,
    measure: Measure,
    counts: tuple[int, int],
    freedom: Scalar,
    clusters: Clusters | None,
    unevenness: AtRows | None,
    guide: AtNodes | None,
    links: Links | None = None,
) -> PhysicalShares:
    """With at most these `counts` of nodes and of cells.

    `freedom` is that of the dispersion by which the rows were divided. `guide` is the simulator at
    θ̂, once that is known: η̂ then takes from it the detail that it is too smooth to follow.
    """
    inside, likelihood = is_measured(data.inputs, measure), eta.likelihood
    rows = neighbours(data.inputs, counted := data.trials * inside, counts[0])
    nodes, trials = rows.centres, rows.sum(counted)
    cells, divisor = neighbours(nodes, trials, counts[1]), jnp.where(trials > 0, trials, 1.0)
    fitted = eta(data.inputs)
    at_nodes = fitted if rows.cell is None else eta(nodes)
    # Rows that share a node bring their residuals from η̂, so that its bends add no bias.
    shares = rows.sum(data.outcomes * inside + counted * (rows.spread(at_nodes) - fitted)) / divisor
    # On the scale of the canonical link, where a trial's information is its variance.
    steepness = jnp.atleast_1d(likelihood._steepness_(cells.mean(at_nodes))).astype(trials.dtype)
    of_eta = eta.latent_covariance(cells.centres, cells.centres) * jnp.outer(steepness, steepness)
    if guide is not None:
        # η̂ is about a linear smoother of the shares. The gaps from the simulator go through it.
        variance = likelihood.variance(at_nodes)
        sums = cells.sum(jnp.stack([trials * (shares - guide), trials]))
        gap, total = cells.spread(sums @ of_eta) * variance
        guided = likelihood.within(guide + gap / jnp.maximum(total, 1))
        fitted, at_nodes = likelihood.within(fitted + rows.spread(guided - at_nodes)), guided
    variance = likelihood.variance(fitted)
    information = rows.sum(counted * variance)
    weights = node_weights(cells, trials, information, measure)
    uneven = jnp.ones_like(trials) if unevenness is None else rows.mean(unevenness) + (trials == 0)
    # Where a few settings hold most of the scatter, only their replicates measure it (Welch 1947).
    used = (trials > 0).astype(trials.dtype)
    freedom = (
        jnp.asarray(freedom, trials.dtype) * (used @ uneven) ** 2 / (used @ uneven**2 * used.sum())
    )
    dependence = LowRank.independent(uneven)
    if clusters is not None:
        node = rows.spread(jnp.arange(len(nodes)))
        root, freedom = between_clusters(
            clusters, node, inside, fitted, variance, cells, of_eta, weights / divisor
        )
        # Few clusters leave some directions with no noise at all.
        dependence = LowRank(uneven / freedom, root / jnp.sqrt(information + 1e-15))
    widened: Covariance = dependence.scaled(jnp.full_like(trials, widening(freedom) ** 0.5))
    if clusters is not None and len(nodes) < GROUPS:
        widened = Dense(widened.block(slice(None)))
    found = nodes, weights, trials, shares, at_nodes, information, uneven, widened, freedom, cells
    return PhysicalShares(*found, links if rows.cell is None else None).around(at_nodes)


def node_weights(cells: Cells, trials: AtNodes, information: AtNodes, measure: Measure) -> AtNodes:
    """The weights w. Nodes share that of their cell as they share its trials."""
    weights = trials / trials.sum()
    if is_observed(measure):
        return weights
    fine = integration_nodes(Data(cells.centres, cells.centres[:, 0]), measure, FINE_NODES)
    own = quadrature_weights(cells.centres, cells.sum(weights) * information.sum(), *fine)
    return cells.spread(own) * cells.share * (trials > 0)


def quadrature_weights(
    nodes: Nodes, information: AtNodes, points: Nodes, masses: AtNodes
) -> AtNodes:
    """The weights w on the nodes that best stand for the `masses` at the `points`.

    This is Bayesian quadrature (O'Hagan 1991) with an exponential kernel, for values whose noise
    falls with their `information`. With many trials and one control it nears the trapezoid rule.
    """
    kernel = Matern(0.5 * nodes.shape[1] ** 0.5, nu=0.5)
    gram, means = kernel(nodes, nodes), kernel(nodes, points) @ masses
    root = jnp.sqrt(4 * jnp.minimum(information, 1e3) + 1e-12)
    whitener = linalg.whitener(root[:, None] * (1 + gram) * root + linalg.identity(gram))
    weights = root * (whitener @ (root * (1 + means)) @ whitener)
    weights = jnp.maximum(weights, LEAST_WEIGHT * information / information.sum())
    return weights / weights.sum()
