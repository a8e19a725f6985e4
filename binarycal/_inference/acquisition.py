"""Choose the simulator runs that most reduce the emulator's share of the uncertainty about θ.

An error in the emulator changes the log posterior at each plausible θ by a linear functional of
its latent values. Runs are chosen one at a time for the variance that they remove from those
functionals, each conditional on the earlier ones, which needs no outcomes and spreads the batch.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from binarycal._inference.curves import RunsCurve
from binarycal._inference.simulators import Simulator
from binarycal._inference.term import Term

PICKS = 128
PLAUSIBLE = 64
EXPLORE_EVERY = 8


def choose_runs(
    term: Term,
    simulator: Simulator,
    plausible: Float[Array, "plausible parameters"],
    candidates: Float[Array, "candidates inputs"],
    anywhere: Bool[Array, " candidates"],
    runs_a_pick: Float[Array, ""],
) -> Int[Array, " picks"]:
    """The best candidates, most useful first. Those marked `anywhere` serve to explore.

    `plausible` are posterior draws of θ.
    """
    curve = simulator.at(term.loss.nodes, term.loss.weights)
    assert isinstance(curve, RunsCurve)
    surface, likelihood = curve.surface, curve.surface.likelihood
    effects = _effects(term, curve, plausible, candidates)
    covariance = surface.latent_covariance(candidates, candidates)
    noise = 1 / (runs_a_pick * likelihood.variance(surface(candidates)) + 1e-9)

    def pick(state: tuple, index: Array) -> tuple[tuple, Array]:
        effects, variance, factor, taken = state
        useful = jnp.sum(effects**2, axis=0) / (variance + noise)
        # Now and then, a run where the emulator knows least: the posterior may have missed a mode.
        unknown = jnp.where(anywhere, variance / noise, 0.0)
        explore = index % EXPLORE_EVERY == EXPLORE_EVERY - 1
        best = jnp.argmax(jnp.where(taken, -1.0, jnp.where(explore, unknown, useful)))
        sd = jnp.sqrt(variance[best] + noise[best])
        column = (covariance[best] - factor[:, best] @ factor) / sd
        effects -= jnp.outer(effects[:, best] / sd, column)
        variance = jnp.maximum(variance - column**2, 0.0)
        return (effects, variance, factor.at[index].set(column), taken.at[best].set(True)), best

    factor = jnp.zeros((PICKS, len(candidates)), noise.dtype)
    start = effects, jnp.diagonal(covariance), factor, jnp.zeros(len(candidates), bool)
    return jax.lax.scan(pick, start, jnp.arange(PICKS))[1]


def _effects(
    term: Term, curve: RunsCurve, plausible: Array, candidates: Array
) -> Float[Array, "functionals candidates"]:
    """The covariance of each candidate's latent value with the posterior's shape and its mean."""

    def on_log_density(theta: Array) -> Array:
        parts = term.parts(curve, theta)
        mean = curve(theta)
        slope = term.loss.weighed(mean - term.loss.values) * curve.slope(mean)
        return curve.covariance_with(theta, slope / (parts.physical + parts.emulator), candidates)

    shape = jax.vmap(on_log_density)(plausible)
    shape -= shape.mean(axis=0)
    offset = plausible - plausible.mean(axis=0)
    offset /= jnp.sqrt(jnp.mean(offset**2)) + 1e-12
    return jnp.vstack([shape / len(shape) ** 0.5, offset.T @ shape / len(shape)])
