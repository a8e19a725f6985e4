"""Where further simulator runs, and further physical trials, would tell most about θ.

An error in the emulator changes the log posterior at each plausible θ by a linear functional of its
latent values. `choose_runs` takes the runs that remove most variance from those functionals, each
conditional on the earlier ones, which needs no outcomes and spreads the batch.

After more trials, the `ExpectedCovariance` at a posterior draw is (V S⁻¹ V + prior precision)⁻¹.
V is the curvature that the fit's own loss would then have, and S the noise in its gradient.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from binarycal.core import linalg
from binarycal.core.arrays import AtNodes, Matrix, Nodes, Scalar, Theta, Vector
from binarycal.core.bayes import Term
from binarycal.core.emulators import RunsCurve, Simulator
from binarycal.core.shares import quadrature_weights

Matrices = Float[Array, "draws parameters parameters"]

PICKS = 128
PLAUSIBLE = 64
EXPLORE_EVERY = 8
RIDGE = 1e-11  # of the noise, so that a direction with no information can be inverted


def choose_runs(
    term: Term,
    simulator: Simulator,
    plausible: Float[Array, "plausible parameters"],
    candidates: Float[Array, "candidates inputs"],
    anywhere: Bool[Array, " candidates"],
    runs_a_pick: Scalar,
) -> Int[Array, " picks"]:
    """The best candidates, most useful first. Those marked `anywhere` serve to explore.

    `plausible` are posterior draws of θ.
    """
    curve, loss = term.curve(simulator), term.loss
    assert isinstance(curve, RunsCurve)

    def on_log_density(theta: Theta) -> Float[Array, " candidates"]:
        parts, (mean, slope) = term.parts(curve, theta), curve.with_slope(theta)
        slope *= loss.weighed(mean - loss.shares)
        return curve.covariance_with(theta, slope / (parts.physical + parts.emulator), candidates)

    # The covariance of each candidate's latent value with the posterior's shape, and its mean.
    shape = jax.vmap(on_log_density)(plausible)
    shape -= shape.mean(axis=0)
    offset = plausible - plausible.mean(axis=0)
    offset /= jnp.sqrt(jnp.mean(offset**2)) + 1e-12
    effects = jnp.vstack([shape / len(shape) ** 0.5, offset.T @ shape / len(shape)])
    covariance = curve.surface.latent_covariance(candidates, candidates)
    latent = curve.surface.latent_mean(candidates)
    noise = 1 / (curve.surface.likelihood._information_(latent, runs_a_pick) + 1e-9)

    def merit(step: Int[Array, ""], left: Vector, effects: Array) -> Vector:
        variance = jnp.maximum(left, 0.0)
        useful = jnp.sum(effects**2, axis=0) / (variance + noise)
        # Now and then, a run where the emulator knows least: the posterior may have missed a mode.
        unknown = jnp.where(anywhere, variance / noise, 0.0)
        explore = step % EXPLORE_EVERY == EXPLORE_EVERY - 1
        return jnp.where(jnp.isinf(left), -1.0, jnp.where(explore, unknown, useful))

    variance = jnp.diagonal(covariance)
    return linalg.greedy_cholesky(lambda i: covariance[i], variance, noise, PICKS, merit, effects)


class ExpectedCovariance(eqx.Module):
    slopes: Float[Array, "draws nodes parameters"]  # of the simulator
    variance: Float[Array, "draws nodes"]  # of one trial
    trials: AtNodes  # so far
    measure: tuple[Nodes, AtNodes] | None  # None if the trials themselves weigh the settings
    tau_squared: Scalar  # so far
    shrinkage: Scalar  # of the misfit δ̂
    error: Float[Array, "nodes directions"]  # a root of the emulator's covariance
    excess: Float[ArrayLike, ""]  # of the noise, over that of independent trials
    prior_precision: Float[ArrayLike, " parameters"]

    def covariances(self, more: AtNodes) -> Matrices:
        trials = self.trials + more + 1e-6
        weights = trials / trials.sum()
        if self.measure is not None:
            nodes, masses = self.measure
            information = trials * (masses @ self.variance.mean(axis=0))
            weights = quadrature_weights(nodes, information, nodes, masses)
        # τ² is R² / N, and the part of R that is a real misfit grows as N does.
        growth = trials.sum() / self.trials.sum()
        tau_squared = self.tau_squared * (1 + self.shrinkage * (growth - 1)) ** 2 / growth

        def at_draw(slopes: Float[Array, "nodes parameters"], variance: AtNodes) -> Matrix:
            precision = 1 / (variance / trials + tau_squared / weights)
            seen = self.error.T * precision
            root = linalg.whitener((inner := seen @ self.error) + linalg.identity(inner))
            score = slopes.T * precision - (root @ (seen @ slopes)).T @ root @ seen
            moved = score @ self.error
            own = self.excess * variance / trials
            return self._covariance(score @ slopes, score * own @ score.T + moved @ moved.T)

        return jax.vmap(at_draw)(self.slopes, self.variance)

    def _covariance(self, curvature: Matrix, noise: Matrix) -> Matrix:
        ridge = (RIDGE * jnp.trace(noise) + 1e-100) * linalg.identity(noise)
        root = linalg.whitener(noise + ridge) @ curvature
        root = linalg.whitener(root.T @ root + jnp.diag(jnp.asarray(self.prior_precision)))
        return root.T @ root


def log_size(
    expected: ExpectedCovariance, more: AtNodes, wanted: Bool[Array, " parameters"]
) -> tuple[Scalar, AtNodes]:
    """The mean log size of the wanted parameters' covariance, and its gradient in `more`.

    Size is midway between the determinant, which alone would accept a long thin ridge, and the
    product of the variances, which alone would ignore the correlations.
    """

    def size(more: AtNodes) -> Scalar:
        blocks = jnp.where(
            jnp.outer(wanted, wanted), expected.covariances(more), jnp.eye(len(wanted))
        )
        marginal = jnp.log(jnp.diagonal(blocks, axis1=1, axis2=2)).sum(axis=1)
        return jnp.mean(marginal + jax.vmap(linalg.log_determinant)(blocks)) / (2 * wanted.sum())

    return jax.value_and_grad(size)(more)
