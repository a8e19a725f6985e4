"""Draws of the calibrated simulator along a path of controls, with the emulator's error.

θ and that error are not independent: a θ at which the emulator lies above the data is plausible
only if the emulator is too high there. Adding the two as independent would count it twice.

Let e be the emulator's error, J its slope in θ, and W the measure's weights. The fit sees the score
s(θ) = JᵀW (values − p(θ)). If θ is the true value, then s = JᵀW (the data's noise + e). So e and s
are jointly normal, and e is drawn given s. Slopes and covariances are frozen at the best θ.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.curves import Curve
from binarycal._inference.emulator import Nodes, Scalar, Theta, Thetas
from binarycal._inference.simulators import Simulator
from binarycal._inference.targets import Targets
from binarycal._latent import linalg
from binarycal._latent.likelihoods import Likelihood

OnPath = Float[Array, "draws path"]

BATCH = 256  # draws at a time, which bounds the memory


def heights_above(
    level: Scalar,
    path: Nodes,
    theta: Thetas,
    normals: OnPath,
    simulator: Simulator,
    best: Theta,
    targets: Targets,
    likelihood: Likelihood,
    by_precision: bool,
) -> tuple[OnPath, OnPath]:
    """link(p) − link(level) at each θ: as the simulator gives it, and with a draw of its error.

    `by_precision` says that the fit weighed each node by its precision, as a likelihood does.
    """
    count = len(path)
    weights = jnp.append(jnp.ones_like(path[:, 0]), targets.weights)
    curve = simulator.at(jnp.vstack([path, targets.nodes]), weights)
    means = jax.lax.map(curve, theta, batch_size=BATCH)
    heights = likelihood.link(means[:, :count]) - likelihood.link(level)
    if curve.is_exact:
        return heights, heights
    precision = 1 / jnp.maximum(likelihood.variance(curve(best)[count:]), 1e-6)
    contrasts = jax.jacfwd(curve)(best)[count:].T * (precision if by_precision else 1.0)
    errors = _errors_given_scores(curve, best, contrasts, targets, means[:, count:], normals)
    # The emulator's latent value need not be the link. Only near the level must they agree.
    return heights, heights + errors * curve.slope(level) / likelihood.variance(level)


def _errors_given_scores(
    curve: Curve,
    best: Theta,
    contrasts: Float[Array, "parameters nodes"],
    targets: Targets,
    at_nodes: Float[Array, "draws nodes"],
    normals: OnPath,
) -> OnPath:
    """In the latent value. The curve's nodes are the path, and then those of the targets."""
    count, mean, covariance = normals.shape[1], curve(best), curve.covariance(best)
    slope = curve.slope(mean[:count])
    to_latent = jnp.where(slope > 1e-100, 1 / slope, 0.0)
    to_score = contrasts * targets.weights
    noise = contrasts @ targets.noise @ contrasts.T
    noise += to_score @ covariance[count:, count:] @ to_score.T
    sizes, axes = linalg.eigh(noise)
    # A direction in which the simulator does not move has no score.
    to_score = (axes * jnp.where(sizes > 1e-12 * sizes[-1], sizes**-0.5, 0.0)).T @ to_score
    shared = to_score @ covariance[count:, :count] * to_latent
    left = to_latent[:, None] * covariance[:count, :count] * to_latent - shared.T @ shared
    sizes, axes = linalg.eigh(left)
    scores = (mean[count:] - at_nodes) @ to_score.T
    return scores @ shared + normals @ (axes * jnp.sqrt(sizes.clip(0))).T
