"""Lengthscales, amplitude and mean from the Laplace evidence, under weak priors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from binarycal._latent import linalg
from binarycal._latent.basis import Rows
from binarycal._latent.data import Data, thinned
from binarycal._latent.evidence_gradient import Scales, evidence_slopes
from binarycal._latent.implicit import frozen, moving_with
from binarycal._latent.kernels import Kernel
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.models import fit_gp, pick_centres
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface

ROUNDS, STEPS = 4, 8  # the most, of Fisher scoring; the centres are chosen anew in each round
SETTLED = 0.02  # a step that promises less log evidence ends a round
STALE = 1.5  # a round that moves a scale by more prior SDs than this is followed by another
DERIVATIVE_STEPS = 8  # from the optimum; their derivative converges to the optimum's own
TUNING_ROWS = 16384  # the gradient holds many matrices this long: 0.65 GB with five inputs
MEMORY, LEAST_COSINE = 0.8, 0.5  # of the secant corrections; the second bounds each
FAR_GAIN = 4.0  # a step that promised more says little of the curvature at the optimum
REACH = 3.0  # about the longest step, in prior SDs
MAX_SHIFT = 2.0  # of a latent value in a step: the mode follows the scales, with no line search
INTERCEPT_SD = 5.0
# Student-t priors on the log scales: firm where data are few, overruled where they are many.
PRIOR_SD = {"lengthscale": 0.5, "amplitude": 0.7, "constants": 1.5, "warps": 1.0}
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
        A `Surface`, whose `kernel` has the learnt scales. They move with the data in derivatives.
    """
    sample = tuning_sample(data, TUNING_ROWS)
    tuning_rank = rank if rank is None or rank >= len(data) else max(rank // 2, min(rank, 96))
    scales = _Scales(frozen(kernel), likelihood, tuning_rank, data.inputs.shape[1])
    tuned = scales.kernel_at(_optimum(sample, scales))
    return fit_gp(data, tuned, intercept_sd=INTERCEPT_SD, likelihood=likelihood, rank=rank)


def tuning_sample(data: Data, most: int) -> Data:
    """Hyperparameters need far fewer rows than the fit itself does."""
    return thinned(data, min(max(4608, len(data) // 8), most))


class _State(NamedTuple):
    z: Scales  # prior SDs from the typical values
    anchor: Rows
    gain: Float[Array, ""]  # that the last step promised
    move: Scales  # that step
    gradient: Scales  # before it
    missed: linalg.Square  # curvature that the steps so far have shown, beyond the information


class _Scales(eqx.Module):
    typical: Kernel
    likelihood: Likelihood
    rank: int | None = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def _flat(self, dtype: DTypeLike) -> tuple[Scales, Scales, Callable[[Scales], dict]]:
        scales = {
            n: jnp.asarray(getattr(self.typical, n), dtype)
            for n in PRIOR_SD
            if hasattr(self.typical, n)
        }
        scales["lengthscale"] = jnp.broadcast_to(scales["lengthscale"], (self.dim,))
        sd, _ = ravel_pytree({name: jnp.full_like(scales[name], PRIOR_SD[name]) for name in scales})
        return sd, *ravel_pytree(scales)

    def start(self, data: Data) -> _State:
        z = 0 * self._flat(data.inputs.dtype)[0]
        anchor = self.likelihood.guess(data.outcomes, data.trials)
        return _State(z, anchor, z[0] + jnp.inf, z, z, jnp.outer(z, z))

    def kernel_at(self, z: Scales) -> Kernel:
        sd, typical, unravel = self._flat(z.dtype)
        values = unravel(typical * jnp.exp(sd * z))
        return eqx.tree_at(
            lambda k: [getattr(k, n) for n in values], self.typical, [*values.values()]
        )

    def centres(self, z: Scales, data: Data) -> Float[Array, "centres dim"]:
        picked = pick_centres(self.kernel_at(z), data, self.rank)
        return data.inputs if picked is None else picked

    def step(self, state: _State, data: Data, centres: Array) -> _State:
        z, anchor = state.z, state.anchor
        gradient, information, latent = evidence_slopes(
            self.kernel_at, z, centres, INTERCEPT_SD, self.likelihood, data, anchor
        )
        firmness = (PRIOR_FREEDOM + 1) / (PRIOR_FREEDOM + z**2)
        gradient, curvature = gradient - firmness * z, information + jnp.diag(firmness)
        missed = frozen(_with_secant(state, gradient, curvature))
        root = linalg.whitener(curvature + missed)
        move = (whitened := root @ gradient) @ root
        move /= jnp.sqrt(1 + move @ move / REACH**2)
        usable = jnp.isfinite(move).all()
        shift = jnp.clip(latent - anchor, -MAX_SHIFT, MAX_SHIFT)
        # The gradient is right only once the latent values have caught up with the scales.
        gain = whitened @ whitened / 2 + SETTLED * jnp.abs(shift * (data.trials > 0)).max()
        new = _State(z + move, anchor + shift, gain, move, gradient, missed)
        return jax.tree.map(functools.partial(jnp.where, usable), new, state)

    def search(self, data: Data) -> _State:
        def one_round(outer: tuple[int, _State, Array]) -> tuple[int, _State, Array]:
            number, first, _ = outer
            centres = self.centres(first.z, data)
            _, last = jax.lax.while_loop(
                lambda inner: (inner[0] == 0) | ((inner[0] < STEPS) & (inner[1].gain > SETTLED)),
                lambda inner: (inner[0] + 1, self.step(inner[1], data, centres)),
                (0, first),
            )
            moved = jnp.abs(last.z - first.z).max() > STALE
            return number + 1, last, moved | (last.gain > SETTLED)

        start = 0, self.start(data), jnp.array(True)
        return jax.lax.while_loop(lambda s: s[2] & (s[0] < ROUNDS), one_round, start)[1]


def _with_secant(state: _State, gradient: Scales, curvature: linalg.Square) -> linalg.Square:
    """With few data the information is too small, and steps would overshoot for ever."""
    missed = MEMORY * state.missed
    surprise = state.gradient - gradient - (curvature + missed) @ state.move
    along = state.move @ surprise
    least = LEAST_COSINE * jnp.linalg.norm(state.move) * jnp.linalg.norm(surprise) + 1e-12
    trust = 1 / (1 + (state.gain / FAR_GAIN) ** 2)
    return (
        missed
        + jnp.outer(surprise, surprise) * trust * along.clip(0) / jnp.maximum(along, least) ** 2
    )


@jax.custom_jvp
def _optimum(data: Data, scales: _Scales) -> Scales:
    return scales.search(data).z


@_optimum.defjvp
@precise()
def _optimum_jvp(primals: tuple[Data, _Scales], tangents: tuple) -> tuple[Scales, Scales]:
    data, scales = primals
    end = scales.search(frozen(data))

    def again(data: Data) -> Scales:
        centres = scales.centres(end.z, data)

        @jax.checkpoint
        def step(state: _State, _: None) -> tuple[_State, None]:
            # Each step starts from the optimum itself, so one that is not exact cannot drift.
            return jax.tree.map(moving_with, end, scales.step(state, data, centres)), None

        return jax.lax.scan(step, end, length=DERIVATIVE_STEPS)[0].z

    return end.z, jax.jvp(again, (data,), (tangents[0],))[1]
