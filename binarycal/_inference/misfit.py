"""Is the gap between the data and the best simulator more than noise, and where?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.dependence import as_normal
from binarycal._inference.emulator import AtNodes, Nodes
from binarycal._inference.targets import Targets
from binarycal._latent.kernels import RBF
from binarycal._latent.linalg import Square, identity, whitener

# The windows' widths on the unit cube: about a dozen independent places along a control, and about
# one setting of a typical design.
BROAD, LOCAL = 0.08, 0.015
WIDENING = 0.75  # a window grows as this power of the number of controls, to keep data inside it
BELIEF_SDS = 2  # how far the statistic must rise before a misfit affects the temperature
LEAST_EVENTS = 25  # in a window: with fewer, the far tail of z is not normal
STEP = 0.1  # about the longest, on the cube, over which the curve is taken to be straight
MOST_PRECISION = 100  # of a trial: where p is near 0 or 1, its variance is too rough to lean on
LOCAL_SHARE = 0.7  # one setting names the place if its z is this share of a broad window's


class Misfit(NamedTuple):
    place: Float[Array, " controls"]  # where the data disagree most clearly
    gap: Float[Array, ""]  # η − p there
    p_value: Float[Array, ""]


class _Windows(NamedTuple):
    """The gap, averaged around each node."""

    gap: AtNodes
    z: AtNodes
    correlation: Square
    window: Square


def _around_nodes(
    nodes: Nodes, width: float, weights: AtNodes, gap: AtNodes, noise: Square
) -> _Windows:
    """`noise` is the covariance of weights * gap."""
    window = RBF(width * nodes.shape[1] ** WIDENING)(nodes, nodes)
    covariance, total = window @ noise @ window, window @ (weights * gap)
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-30))
    z = jnp.where(weights > 0, total / sd, 0.0)
    return _Windows(
        total / jnp.maximum(window @ weights, 1e-30), z, covariance / sd / sd[:, None], window
    )


def _mean_square(windows: _Windows, weights: AtNodes) -> tuple[Array, Array]:
    """The mean of z², and the freedom of the χ² with its mean and variance (Satterthwaite)."""
    return weights @ windows.z**2, 1 / (weights @ windows.correlation**2 @ weights)


def belief(targets: Targets, gap: AtNodes, error: Square) -> Float[Array, ""]:
    """0 while the gap between the targets and the simulator could be noise, rising to 1."""
    weights = targets.weights
    noise = targets.noise + weights[:, None] * error * weights
    windows = _around_nodes(targets.nodes, BROAD, weights, gap, noise)
    statistic, freedom = _mean_square(windows, weights)
    threshold = 1 + BELIEF_SDS * jnp.sqrt(2 / freedom)
    return 1 - (threshold / jnp.maximum(statistic, threshold)) ** 2


def misfit(
    targets: Targets, mean: AtNodes, slope: Float[Array, "nodes parameters"], error: Square
) -> Misfit:
    """Two tests, for a broad gap and a local one, given the simulator's `mean` and its `error`.

    Both use only the nodes that have data: between those, a gap would be the fault of η̂. For
    the same reason θ first takes a step, along `slope`, to where it suits those nodes best.
    """
    weights = targets.trials / targets.trials.sum()
    noise = weights[:, None] * (targets.observed_noise + error) * weights
    gap, precision = (
        targets.observed - mean,
        (weights > 0) / (jnp.diagonal(targets.observed_noise + error) + 1e-12),
    )
    precision = jnp.minimum(precision, MOST_PRECISION * targets.trials)
    score = slope.T * precision
    root = whitener(
        (information := score @ slope)
        + identity(information) * (STEP**-2 + 1e-5 * jnp.trace(information))
    )
    gap -= slope @ (root @ (score @ gap) @ root)
    broad, local = (
        _around_nodes(targets.nodes, width, weights, gap, noise) for width in (BROAD, LOCAL)
    )
    broad, local = (w._replace(z=as_normal(w.z, targets.freedom)) for w in (broad, local))
    statistic, freedom = _mean_square(broad, weights)
    by_mean = jax.scipy.special.gammaincc(freedom / 2, freedom * statistic / 2)
    # The largest z, by Bonferroni's bound, among places with enough events for it to be normal.
    tested = (local.window @ targets.information > LEAST_EVENTS) & (weights > 0)
    local_z, broad_z = jnp.where(tested, jnp.abs(local.z), 0.0), jnp.abs(broad.z)
    by_largest = jnp.maximum(tested.sum(), 1) * jax.scipy.special.erfc(local_z.max() / 2**0.5)
    # A clear misfit rounds both p-values to zero, so the place goes by z.
    is_local = local_z.max() > LOCAL_SHARE * broad_z.max()
    worst = jnp.where(is_local, local_z, broad_z).argmax()
    p_value = jnp.clip(2 * jnp.minimum(by_mean, by_largest), 0.0, 1.0)
    return Misfit(targets.nodes[worst], jnp.where(is_local, local.gap, broad.gap)[worst], p_value)
