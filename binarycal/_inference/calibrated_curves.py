"""Draws of the calibrated simulator along a path of controls, with the emulator's error.

θ and that error are not independent: a θ at which the emulator lies above the data is plausible
only if the emulator is too high there. Adding the two as independent would count it twice.

If θ is the true value, the residuals y − p(θ) are the emulator's error e, plus the data's noise,
plus a misfit of size τ. The misfit has no part along the slopes, since θ is its target (Plumlee
2017). So e is drawn given the residuals. Slopes and covariances are frozen at θ̂.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.curves import Curve
from binarycal._inference.emulator import NodeCovariance, Nodes, Scalar, Thetas
from binarycal._inference.simulators import Simulator
from binarycal._inference.term import Term
from binarycal._latent import linalg

OnPath = Float[Array, "draws path"]

BATCH = 256  # draws at a time, which bounds the memory


def heights_above(
    level: Scalar, path: Nodes, theta: Thetas, normals: OnPath, simulator: Simulator, term: Term
) -> tuple[OnPath, OnPath]:
    """link(p) − link(level) at each θ: as the simulator gives it, and with a draw of its error."""
    count, loss, likelihood = len(path), term.loss, term.loss.likelihood
    weights = jnp.append(jnp.ones_like(path[:, 0]), loss.weights)
    curve = simulator.at(jnp.vstack([path, loss.nodes]), weights)
    means = jax.lax.map(curve, theta, batch_size=BATCH)
    heights = likelihood.link(means[:, :count]) - likelihood.link(level)
    if curve.is_exact:
        return heights, heights
    errors = _errors_given_residuals(curve, term, means[:, count:], normals)
    # The emulator's latent value need not be the link. Only near the level must they agree.
    return heights, heights + errors * curve.slope(level) / likelihood.variance(level)


def _errors_given_residuals(
    curve: Curve, term: Term, at_nodes: Float[Array, "draws nodes"], normals: OnPath
) -> OnPath:
    """In the latent value. The curve's nodes are the path, and then those of the loss."""
    count, covariance = normals.shape[1], curve.covariance(term.best.theta)
    slope = curve.slope(curve(term.best.theta)[:count])
    to_latent = jnp.where(slope > 1e-100, 1 / slope, 0.0)
    whitener = _residual_whitener(term)
    shared = whitener @ covariance[count:, :count] * to_latent
    left = to_latent[:, None] * covariance[:count, :count] * to_latent - shared.T @ shared
    sizes, axes = linalg.eigh(left)
    residuals = (term.targets.values - at_nodes) @ whitener.T
    return residuals @ shared + normals @ (axes * jnp.sqrt(sizes.clip(0))).T


def _residual_whitener(term: Term) -> NodeCovariance:
    loss, best, of_gap = term.loss, term.best, term.scores.of_gap
    across = linalg.identity(best.error)
    across -= best.slope @ linalg.pseudo_inverse(of_gap @ best.slope) @ of_gap
    noise = term.targets.covariance(loss.likelihood.variance(best.mean + term.discrepancy.curve))
    noise += across * (loss.added * term.targets.per_trial) @ across.T + best.error
    # A node with no trials says nothing.
    return linalg.whitener(noise + jnp.diag(jnp.where(loss.weights > 0, 1e-12, 1e12)))
