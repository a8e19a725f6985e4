"""How far the data lie from the simulator's best curve, beside what noise alone would give."""

from typing import NamedTuple

import jax.numpy as jnp

from binarycal._inference.emulator import AtNodes, NodeCovariance, Nodes, Scalar
from binarycal._inference.targets import Targets
from binarycal._latent.kernels import RBF
from binarycal._latent.likelihoods import Likelihood

BROAD = 0.08  # a window's width on the unit cube: about six independent places along a control
WIDENING = 0.75  # a window grows as this power of the number of controls, to keep data inside it
MOST_RATIO = 100.0  # by which the loss is the L2 distance to four digits


class Discrepancy(NamedTuple):
    allowance: Scalar  # τ²
    belief: Scalar  # b, from 0 to 1
    curve: AtNodes  # δ̂, the estimate of η − p

    @classmethod
    def none(cls, like: AtNodes) -> "Discrepancy":
        return cls(jnp.zeros_like(like[0]), jnp.zeros_like(like[0]), jnp.zeros_like(like))


def window(nodes: Nodes, width: float) -> NodeCovariance:
    return RBF(width * nodes.shape[1] ** WIDENING)(nodes, nodes)


def allowance_for(ratio: Scalar | float, variance: AtNodes, targets: Targets) -> Scalar:
    return 2 * ratio**2 * (targets.weights @ variance) / targets.trials.sum()


def discrepancy(
    targets: Targets, mean: AtNodes, error: NodeCovariance, likelihood: Likelihood
) -> Discrepancy:
    """From the residuals, averaged in a window around each node.

    Let R be their mean square, over what the noise and the emulator's `error` would give. Then
    τ² = 2 R² v̄ / N for N trials of mean variance v̄, and δ̂ is b = (1 − 2 / R)₊ times the
    averages. So τ is at the level of the noise while the simulator fits, and outgrows any misfit.
    """
    weights = targets.weights
    average = window(targets.nodes, BROAD) * weights
    average /= average.sum(axis=1, keepdims=True) + 1e-30
    gap = average @ (targets.values - mean)
    # At the simulator's own value the variance could be 0, whatever the data show.
    variance = likelihood.variance(likelihood.within(mean + gap / 2))
    noise = jnp.sum(average @ (targets.covariance(variance) + error) * average, axis=1)
    ratio = weights @ gap**2 / (weights @ noise + 1e-30)
    belief = 1 - 2 / jnp.maximum(ratio, 2)
    # Averaging flattens a misfit. Averaging what it left over restores that (Tukey's twicing).
    gap += average @ (targets.values - mean - gap)
    return Discrepancy(
        allowance=allowance_for(jnp.minimum(ratio, MOST_RATIO), variance, targets),
        belief=belief,
        curve=likelihood.within(mean + belief * gap) - mean,
    )
