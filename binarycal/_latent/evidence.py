"""Lengthscales, amplitude and mean from the Laplace evidence, under weak priors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from binarycal._latent.data import Data, thinned
from binarycal._latent.evidence_gradient import evidence_tangent
from binarycal._latent.implicit import frozen
from binarycal._latent.kernels import Kernel
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.models import fit_gp, pick_centres
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface

ROUNDS, STEPS = 2, 12
TUNING_ROWS = 16384  # the gradient holds many matrices this long: 0.65 GB with five inputs
LEARNING_RATE = 0.3
MAX_SHIFT = 2.0  # of a latent value in a step: the mode follows the scales, with no line search
INTERCEPT_SD = 5.0
# Student-t priors on the log scales: firm where data are few, overruled where they are many.
PRIOR_SD = {"lengthscale": 0.5, "amplitude": 0.7, "constants": 1.5}
PRIOR_FREEDOM = 4.0


@precise()
def learn_gp(
    data: Data, kernel: Kernel, *, likelihood: Likelihood = BINOMIAL, rank: int | None = None
) -> Surface:
    """`fit_gp` with a lengthscale an input, an amplitude and a mean that maximise the evidence.

    Args:
        data: the rows, on the unit cube.
        kernel: its scales are the starting point, and the centres of weak priors.
        likelihood: `Binomial()` or `Poisson()`.
        rank: the number of centres of the low-rank solver, or None for the exact one.

    Returns:
        A `Surface`, whose `kernel` has the learnt scales.
    """
    sample = frozen(tuning_sample(data, TUNING_ROWS))
    tuning_rank = rank if rank is None or rank >= len(data) else max(rank // 2, min(rank, 96))
    tuned = _maximise(sample, frozen(kernel), likelihood, tuning_rank)
    return fit_gp(data, tuned, intercept_sd=INTERCEPT_SD, likelihood=likelihood, rank=rank)


def tuning_sample(data: Data, most: int) -> Data:
    """Hyperparameters need far fewer rows than the fit itself does."""
    return thinned(data, min(max(4608, len(data) // 8), most))


def _maximise(data: Data, kernel: Kernel, likelihood: Likelihood, rank: int | None) -> Kernel:
    import optax

    dtype = data.inputs.dtype
    scales = {n: jnp.asarray(getattr(kernel, n), dtype) for n in PRIOR_SD if hasattr(kernel, n)}
    scales["lengthscale"] = jnp.broadcast_to(scales["lengthscale"], data.inputs.shape[1:])
    typical, unravel = ravel_pytree(scales)
    sd, _ = ravel_pytree({name: jnp.full_like(scales[name], PRIOR_SD[name]) for name in scales})
    schedule = optax.cosine_decay_schedule(2 * LEARNING_RATE, ROUNDS * STEPS, alpha=0.1)
    optimiser = optax.adam(schedule, b1=0.5, b2=0.8)

    def kernel_at(z: Array) -> Kernel:
        """`z` counts prior SDs from the typical value."""
        values = unravel(typical * jnp.exp(sd * z))
        return eqx.tree_at(lambda k: [getattr(k, n) for n in values], kernel, [*values.values()])

    def loss(z: Array, centres: Array, anchor: Array) -> tuple[Array, Array]:
        value, found = evidence_tangent(
            kernel_at(z), centres, INTERCEPT_SD, likelihood, data, anchor
        )
        prior = -(PRIOR_FREEDOM + 1) / 2 * jnp.log1p(z**2 / PRIOR_FREEDOM).sum()
        return -value - prior, anchor + jnp.clip(found - anchor, -MAX_SHIFT, MAX_SHIFT)

    def one_round(_: int, state: tuple) -> tuple:
        picked = pick_centres(kernel_at(state[0]), data, rank)
        centres = data.inputs if picked is None else picked

        def step(_: int, state: tuple) -> tuple:
            z, moments, latent = state
            gradient, found = jax.grad(loss, has_aux=True)(z, centres, latent)
            usable = jnp.isfinite(gradient).all()
            update, moments = optimiser.update(jnp.where(usable, gradient, 0.0), moments)
            return z + update.astype(dtype), moments, jnp.where(usable, found, latent)

        return jax.lax.fori_loop(0, STEPS, step, state)

    zero = jnp.zeros_like(typical)
    start = zero, optimiser.init(zero), likelihood.guess(data.outcomes, data.trials)
    return kernel_at(jax.lax.fori_loop(0, ROUNDS, one_round, start)[0])
