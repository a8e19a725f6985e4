"""Is the gap between the data and the best simulator more than noise, and where?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Curve, FactoredCurve, Theta
from binarycal._inference.targets import Targets
from binarycal._latent.kernels import RBF


class Misfit(NamedTuple):
    gap: AtNodes  # η − p, averaged around each node
    z: AtNodes  # the same, in standard errors
    p_value: Float[Array, ""]
    belief: Float[Array, ""]  # 0 while the gap could be noise, rising to 1


def misfit(targets: Targets, curve: Curve | FactoredCurve, theta: Theta) -> Misfit:
    """The mean of z², referred to a scaled χ² with the same mean and variance (Satterthwaite)."""
    nodes, weights = targets.nodes, targets.weights
    window = RBF(0.08 * nodes.shape[1] ** 0.75)(nodes, nodes)
    noise = targets.noise + weights[:, None] * curve.covariance(theta) * weights
    covariance = window @ noise @ window
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    gap = window @ (weights * (targets.values - curve(theta)))
    z = jnp.where(weights > 0, gap / sd, 0.0)
    statistic = weights @ z**2
    freedom = 1 / (weights @ (covariance / sd / sd[:, None]) ** 2 @ weights)
    p_value = jax.scipy.special.gammaincc(freedom / 2, freedom * statistic / 2)
    threshold = 1 + 2 * jnp.sqrt(2 / freedom)
    belief = 1 - (threshold / jnp.maximum(statistic, threshold)) ** 2
    return Misfit(gap / jnp.maximum(window @ weights, 1e-30), z, p_value, belief)
