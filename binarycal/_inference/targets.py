"""The physical data as the loss sees them: a share at each setting, with its weight and noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from binarycal._inference.dependence import Clusters, between_clusters, widening
from binarycal._inference.emulator import AtNodes, NodeCovariance, Nodes, Scalar
from binarycal._inference.nodes import integration_nodes, nearest
from binarycal._inference.points import Measure
from binarycal._latent import linalg
from binarycal._latent.data import Data
from binarycal._latent.kernels import Matern
from binarycal._latent.surface import Surface

FINE_NODES = 512  # that stand for the uniform measure, when the settings' weights are worked out
LEAST_WEIGHT = 1e-3  # of a setting, over its share of the trials: none may be zero or less


class Targets(NamedTuple):
    """A node is a setting of the table, or a group of neighbours if there are too many."""

    nodes: Nodes
    weights: AtNodes  # with which the nodes stand for the measure
    trials: AtNodes
    values: AtNodes  # the share of successes
    smoothed: AtNodes  # η̂
    information: AtNodes  # trials times their variance: about the count of the rarer outcome
    dependence: NodeCovariance  # the values' covariance, in the SDs of independent trials
    freedom: Scalar  # of its estimate

    @property
    def per_trial(self) -> AtNodes:
        """1 / trials, or 0 where there are none."""
        return (self.trials > 0) / (self.trials + (self.trials == 0))

    def covariance(self, variance: AtNodes) -> NodeCovariance:
        """That of `values`, if one trial has this variance."""
        sd = (variance * self.per_trial + 1e-30) ** 0.5
        return sd[:, None] * self.dependence * sd

    @property
    def noise(self) -> NodeCovariance:
        """The covariance of weights * values, if η̂ is the truth."""
        covariance = self.covariance(self.information * self.per_trial)
        return self.weights[:, None] * covariance * self.weights


def make_targets(
    physical: Data,
    eta: Surface,
    measure: Measure,
    count: int,
    freedom: Float[ArrayLike, ""] = jnp.inf,
    clusters: Clusters | None = None,
) -> Targets:
    """At most `count` nodes. `freedom` is that of the dispersion by which the rows were divided.

    Rows that share a node bring their residuals from η̂, so that the pooling adds no bias.
    """
    as_observed = isinstance(measure, str) and measure == "observed"
    # Rows beyond the box lie outside the uniform measure.
    inside = (jnp.abs(physical.inputs - 0.5) <= 0.501).all(axis=1) | as_observed
    rows = Data(physical.inputs, physical.outcomes * inside, physical.trials * inside)
    nodes, weights = integration_nodes(rows, "observed", count)
    variance, fitted, smoothed = eta.likelihood.variance, eta(rows.inputs), eta(nodes)
    pooled = len(rows) > count
    cell = nearest(rows.inputs, nodes) if pooled else jnp.arange(len(rows))

    def total(values: Array) -> AtNodes:
        return jnp.zeros_like(smoothed).at[cell].add(values) if pooled else values

    trials = total(rows.trials)
    divisor = jnp.where(trials > 0, trials, 1.0)
    values = total(rows.outcomes + rows.trials * (smoothed[cell] - fitted) * pooled) / divisor
    information = total(rows.trials * variance(fitted))
    weights = trials / trials.sum()
    if not as_observed:
        fine = integration_nodes(rows, measure, FINE_NODES)
        weights = balancing_weights(nodes, weights * information.sum(), *fine)
        weights *= trials > 0
    dependence, freedom = (
        jnp.eye(len(nodes), dtype=trials.dtype),
        jnp.asarray(freedom, trials.dtype),
    )
    if clusters is not None:
        robust, freedom = between_clusters(
            clusters,
            cell=cell,
            counted=inside,
            fitted=fitted,
            variance=variance(fitted),
            latent_covariance=eta.latent_covariance(nodes, nodes),
            weights=weights / divisor,
        )
        sd = jnp.sqrt(information + 1e-15)
        # Few clusters leave some directions with no noise at all.
        dependence = robust / sd / sd[:, None] + dependence / freedom
    return Targets(
        nodes=nodes,
        weights=weights,
        trials=trials,
        values=values,
        smoothed=smoothed,
        information=information,
        dependence=widening(freedom) * dependence,
        freedom=freedom,
    )


def balancing_weights(
    nodes: Nodes, information: AtNodes, points: Nodes, masses: AtNodes
) -> AtNodes:
    """Weights on the nodes that best stand for the `masses` at the `points`.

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
