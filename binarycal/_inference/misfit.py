"""Is the gap between the data and the best simulator more than noise, and where?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Curve, FactoredCurve, Theta
from binarycal._inference.targets import Targets
from binarycal._latent.kernels import RBF

# The windows' widths on the unit cube: about a dozen independent places along a control, and about
# one setting of a typical design.
BROAD, LOCAL = 0.08, 0.015
WIDENING = 0.75  # a window grows as this power of the number of controls, to keep data inside it
BELIEF_SDS = 2  # how far the statistic must rise before a misfit affects the temperature
LEAST_EVENTS = 25  # in a window: with fewer, the far tail of z is not normal


class Misfit(NamedTuple):
    gap: AtNodes  # η − p, averaged around each node
    z: AtNodes  # the same, in standard errors
    p_value: Float[Array, ""]
    belief: Float[Array, ""]  # 0 while the gap could be noise, rising to 1


def misfit(targets: Targets, curve: Curve | FactoredCurve, theta: Theta) -> Misfit:
    """Two tests, one for a broad gap and one for a local one; the clearer is reported."""
    nodes, weights = targets.nodes, targets.weights
    noise = targets.noise + weights[:, None] * curve.covariance(theta) * weights
    residual = weights * (targets.values - curve(theta))

    def around_nodes(width: float) -> tuple[AtNodes, AtNodes, Array, AtNodes]:
        window = RBF(width * nodes.shape[1] ** WIDENING)(nodes, nodes)
        covariance = window @ noise @ window
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
        z = jnp.where(weights > 0, window @ residual / sd, 0.0)
        gap = window @ residual / jnp.maximum(window @ weights, 1e-30)
        return gap, z, covariance / sd / sd[:, None], window @ targets.information

    # The mean of z², referred to a scaled χ² with the same mean and variance (Satterthwaite).
    gap, z, correlation, _ = around_nodes(BROAD)
    statistic, freedom = weights @ z**2, 1 / (weights @ correlation**2 @ weights)
    broad = jax.scipy.special.gammaincc(freedom / 2, freedom * statistic / 2)
    threshold = 1 + BELIEF_SDS * jnp.sqrt(2 / freedom)
    belief = 1 - (threshold / jnp.maximum(statistic, threshold)) ** 2

    # The largest z, by Bonferroni's bound, among places with enough events for it to be normal.
    local_gap, local_z, _, information = around_nodes(LOCAL)
    tested = (information > LEAST_EVENTS) & (weights > 0)
    local_z = jnp.where(tested, local_z, 0.0)
    local = jnp.maximum(tested.sum(), 1) * jax.scipy.special.erfc(jnp.abs(local_z).max() / 2**0.5)
    gap, z = jnp.where(local < broad, local_gap, gap), jnp.where(local < broad, local_z, z)
    return Misfit(gap, z, jnp.minimum(2 * jnp.minimum(broad, local), 1.0), belief)
