"""The Laplace GP classifier, and its hyperparameters from the evidence.

`fit_gp` is the paper's emulator p̂, at fixed hyperparameters. `learn_gp` takes those that maximise

    log evidence = log likelihood(ξ̂) − ξ̂ᵀK⁻¹ξ̂ / 2 − log |I + W½ K W½| / 2

under Student-t priors on their logarithms, by Fisher scoring (Rasmussen and Williams 2006, 5.5.1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from binarycal.core import linalg
from binarycal.core.arrays import AtRows, Flag, Points, Scalar, Square, select
from binarycal.core.data import Data, tuning_sample
from binarycal.core.kernels import Kernel
from binarycal.core.laplace import (
    LowRankBasis,
    Surface,
    choose_centres,
    find_mode,
    log_posterior,
    make_basis,
    slopes,
)
from binarycal.core.likelihoods import BINOMIAL, Likelihood
from binarycal.core.transforms import (
    entry,
    frozen,
    last_order,
    moving_with,
    precise,
    scan,
    varying,
    while_loop,
)

Scales = Float[Array, " scales"]  # logarithms, in prior SDs from the typical values
Model = tuple[Kernel, Likelihood]

ITERATIVE_ROWS = 384  # from here on, conjugate gradients beat a factorisation at each Newton step
INTERCEPT_SD = 5.0
PRIOR_FREEDOM = 4.0
TUNING_ROWS = 16384  # the gradient holds many matrices this long: 0.65 GB with five inputs
ROUNDS, STEPS = 4, 8  # the most, of Fisher scoring; the centres are chosen anew in each round
SETTLED = 0.02  # a step that promises less log evidence ends a round
STALE = 1.5  # a round that moves a scale by more prior SDs than this is followed by another
REACH = 3.0  # about the longest step, in prior SDs
SETBACK = 3.0  # a step that loses more log evidence is taken again, a third as long
MAX_SHIFT = 2.0  # of a latent value in a step: the mode follows the scales
MEMORY, LEAST_COSINE = 0.8, 0.5  # of the secant corrections; the second bounds each
FAR_GAIN = 4.0  # a step that promised more says little of the curvature at the optimum
DERIVATIVE_STEPS = 8  # from the optimum; their derivative converges to the optimum's own


@entry
def fit_gp(
    data: Data,
    kernel: Kernel,
    *,
    intercept_sd: ArrayLike = 0.0,
    likelihood: Likelihood = BINOMIAL,
    rank: int | None = None,
) -> Surface:
    """The Laplace approximation to a GP classifier, at fixed hyperparameters.

    The mode ξ maximises log likelihood − ξᵀK⁻¹ξ / 2, with covariance (K⁻¹ + W)⁻¹ about it.

    Args:
        data: the rows, on the unit cube.
        kernel: the prior covariance K.
        intercept_sd: the prior SD of the constant mean; 0 is the paper's zero mean.
        likelihood: `Binomial()`, `Poisson()` or a `Likelihood` of your own.
        rank: the number of centres of the low-rank solver, or None for the exact one.

    Returns:
        A `Surface`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> x = jnp.linspace(0, 1, 5)[:, None]
        >>> data = bc.core.Data(x, jnp.array([2, 5, 10, 15, 18]), trials=20)
        >>> surface = jax.jit(bc.core.fit_gp)(data, bc.core.RBF(lengthscale=0.5))
        >>> round(float(surface(jnp.array([[0.5]]))[0]), 2)
        0.5
    """
    basis, dtype = make_basis(data, kernel, intercept_sd, rank), data.inputs.dtype
    tolerance, slack = 1e-5 if dtype == jnp.float64 else 5e-3, 1e-3 * (len(data) >= ITERATIVE_ROWS)
    mode, converged = find_mode(basis, likelihood, data, tolerance, slack)
    latent, precision = basis.latent(mode), basis.intercept_precision
    _, curvature = slopes(likelihood, data, latent)
    volume = basis.log_determinant(curvature) - jnp.log(jnp.where(precision > 0, precision, 1.0))
    scales = eqx.filter(kernel, lambda leaf: isinstance(leaf, float) or eqx.is_inexact_array(leaf))
    return Surface(
        kernel=eqx.combine(jax.tree.map(lambda scale: jnp.asarray(scale, dtype), scales), kernel),
        likelihood=likelihood,
        centres=basis.centres,
        weights=basis.weights(mode),
        intercept=mode[-1],
        log_evidence=log_posterior(basis, likelihood, data, mode, latent) - 0.5 * volume,
        converged=converged,
        _spread=basis.spread(curvature),
    )


@entry
def learn_gp(
    data: Data, kernel: Kernel, *, likelihood: Likelihood = BINOMIAL, rank: int | None = None
) -> Surface:
    """`fit_gp` with a lengthscale an input, an amplitude and a mean that maximise the evidence.

    Args:
        data: the rows, on the unit cube.
        kernel: its scales are the starting point, and the centres of weak priors. In a sum or a
            product, each part's are learnt. A field of your own stays as it is.
        likelihood: `Binomial()`, `Poisson()` or a `Likelihood` of your own.
        rank: the number of centres of the low-rank solver, or None for the exact one.

    Returns:
        A `Surface`, whose `kernel` has the learnt scales. They have first derivatives.
    """
    tuning_rank = rank if rank is None or rank >= len(data) else max(rank // 2, min(rank, 64))
    scoring = _FisherScoring((kernel, likelihood), tuning_rank, data.inputs.shape[1])
    kernel, likelihood = scoring.model_at(_optimum(tuning_sample(data, TUNING_ROWS), scoring))
    return fit_gp(data, kernel, intercept_sd=INTERCEPT_SD, likelihood=likelihood, rank=rank)


def _learnt(model: Model) -> list[tuple[str, Any, float]]:
    return [scale for part in model for scale in part._scales_()]


class _Scoring(NamedTuple):
    z: Scales
    anchor: AtRows  # the plain latent values, which follow the scales
    gain: Scalar  # that the last step promised
    move: Scales  # that step
    gradient: Scales  # before it
    missed: Square  # curvature that the steps so far have shown, beyond the information
    height: Scalar  # the log posterior before that step, if it is known
    reach: Scalar


class _FisherScoring(eqx.Module):
    typical: Model
    rank: int | None = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def _flat(self, dtype: DTypeLike) -> tuple[Scales, Scales, Callable[[Scales], list[Array]]]:
        """The prior SDs, the typical values, and the way back to their shapes."""
        values, sds = [], []
        for name, value, sd in _learnt(self.typical):
            shape = (self.dim,) if name == "lengthscale" else jnp.shape(value)
            values.append(jnp.broadcast_to(jnp.asarray(value, dtype), shape))
            sds += [sd] * values[-1].size
        return jnp.asarray(sds, dtype), *ravel_pytree(values)

    def model_at(self, z: Scales) -> Model:
        sd, typical, unravel = self._flat(z.dtype)
        scales = unravel(typical * jnp.exp(sd * z))
        return eqx.tree_at(lambda m: [value for _, value, _ in _learnt(m)], self.typical, scales)

    def centres(self, z: Scales, data: Data) -> Points:
        if self.rank is None or self.rank >= len(data):
            return data.inputs
        return choose_centres(self.model_at(z)[0], data, self.rank)

    def step(self, old: _Scoring, data: Data, centres: Points) -> _Scoring:
        _, likelihood = self.model_at(old.z)
        anchor = likelihood._from_plain_(old.anchor)
        height, gradient, information, latent = evidence_slopes(
            self.model_at, old.z, centres, data, anchor
        )
        height -= (PRIOR_FREEDOM + 1) / 2 * jnp.log(PRIOR_FREEDOM + old.z**2).sum()
        firmness = (PRIOR_FREEDOM + 1) / (PRIOR_FREEDOM + old.z**2)
        gradient, curvature = gradient - firmness * old.z, information + jnp.diag(firmness)

        # With few data the information is too small, and without this secant correction the
        # steps would overshoot for ever.
        missed = MEMORY * old.missed
        surprise = old.gradient - gradient - (curvature + missed) @ old.move
        along = old.move @ surprise
        least = LEAST_COSINE * jnp.linalg.norm(old.move) * jnp.linalg.norm(surprise) + 1e-12
        trust = 1 / (1 + (old.gain / FAR_GAIN) ** 2)
        secant = jnp.outer(surprise, surprise) * trust * along.clip(0)
        missed = frozen(missed + secant / jnp.maximum(along, least) ** 2)

        root = linalg.whitener(curvature + missed)
        move = (whitened := root @ gradient) @ root
        length = jnp.sqrt(frozen(old.move @ old.move))
        overshot = gradient @ old.move < -0.5 * old.gradient @ old.move
        reach = jnp.where(overshot, jnp.minimum(old.reach, 0.7 * length + 1e-3), old.reach)
        move /= jnp.sqrt(1 + move @ move / reach**2)
        shift = jnp.clip(latent - anchor, -MAX_SHIFT, MAX_SHIFT)
        # The gradient is right only once the latent values have caught up with the scales.
        behind = jnp.abs(shift * (real := data.trials > 0))
        gain = whitened @ whitened / 2 + SETTLED * behind.max()
        known = jnp.where(behind.sum() < 0.1 * real.sum(), height, -jnp.inf)
        reach = jnp.minimum(1.5 * reach, REACH)
        anchor = likelihood._plain_(anchor + shift)
        new = _Scoring(old.z + move, anchor, gain, move, gradient, missed, known, reach)

        # Precise data hold some scales far more tightly than the information says.
        slack = SETBACK + 8 * jnp.finfo(height.dtype).eps * abs(old.height)
        back = old._replace(z=old.z - 2 / 3 * old.move, move=old.move / 3, reach=length / 3)
        lost = ~(height > old.height - slack) & (length > 0.05) & jnp.isfinite(old.height)
        return select(lost, back, select(jnp.isfinite(move).all(), new, old))

    def climb(self, data: Data) -> _Scoring:
        def one_round(outer: tuple[int, _Scoring, Flag]) -> tuple[int, _Scoring, Flag]:
            number, first, _ = outer
            centres = self.centres(first.z, data)
            _, last = while_loop(
                lambda inner: (inner[0] == 0) | ((inner[0] < STEPS) & (inner[1].gain > SETTLED)),
                lambda inner: (inner[0] + 1, self.step(inner[1], data, centres)),
                (0, first._replace(height=start.height)),  # it changes with the centres
            )
            moved = jnp.abs(last.z - first.z).max() > STALE
            return number + 1, last, moved | (last.gain > SETTLED)

        z = 0 * self._flat(data.inputs.dtype)[0]
        _, likelihood = self.typical
        anchor = likelihood._plain_(likelihood.guess(data.outcomes, data.trials))
        zero = z[0]
        start = _Scoring(
            z, anchor, zero + jnp.inf, z, z, jnp.outer(z, z), zero - jnp.inf, zero + REACH
        )
        _, end, _ = while_loop(
            lambda s: s[2] & (s[0] < ROUNDS), one_round, (0, start, jnp.array(True))
        )
        untried = jnp.where(end.gain > SETTLED, end.move, 0.0)
        return end._replace(z=end.z - untried, move=end.move - untried, height=start.height)


@jax.custom_jvp
def _optimum(data: Data, scoring: _FisherScoring) -> Scales:
    return scoring.climb(data).z


@_optimum.defjvp
@precise()
def _optimum_jvp(primals: tuple[Data, _FisherScoring], tangents: tuple) -> tuple[Scales, Scales]:
    data, scoring = frozen(primals)
    end = scoring.climb(data)

    def again(data: Data, scoring: _FisherScoring) -> Scales:
        centres = scoring.centres(end.z, data)

        @jax.checkpoint
        def step(state: _Scoring, _: None) -> tuple[_Scoring, None]:
            # Each step starts from the optimum itself, so one that is not exact cannot drift.
            return jax.tree.map(moving_with, end, scoring.step(state, data, centres)), None

        return scan(step, end, length=DERIVATIVE_STEPS)[0].z

    one = last_order(primals).astype(end.z.dtype)
    return end.z * one, jax.jvp(again, (data, scoring), tangents)[1] * one


def evidence_slopes(
    model_at: Callable[[Scales], Model],
    scales: Scales,
    centres: Points,
    data: Data,
    anchor: AtRows,
) -> tuple[Scalar, Scales, Square, AtRows]:
    """The log evidence, its gradient in `scales`, about its curvature, and the next Newton step.

    The likelihood is expanded about `anchor`. The gradient is exact once that is the mode. It is
    Rasmussen and Williams' equations 5.22 to 5.24, written in the low-rank features: that takes
    four large products, where autodiff takes nine.
    """
    (kernel, likelihood), sd = model_at(scales), jnp.asarray(INTERCEPT_SD, anchor.dtype)
    basis = LowRankBasis(kernel, centres, sd, data.inputs)
    features, whitener = basis.held, basis.whitener
    assert features is not None
    (score, curvature), (_, skew) = jax.jvp(
        lambda latent: slopes(likelihood, data, latent), (anchor,), (jnp.ones_like(anchor),)
    )
    root = linalg.whitener(basis.precision(curvature))
    covariance = root.T @ root
    gain = covariance @ features
    mode = gain @ (score + curvature * anchor)
    # In float32, the precision's guard against rounding shrinks the mode. Refining undoes that.
    for _ in range(0 if anchor.dtype == jnp.float64 else 3):
        residual = score + curvature * (anchor - mode @ features)
        mode += covariance @ (features @ residual - basis.shrinkage() * mode)
    latent = mode @ features
    residual = score + curvature * (anchor - latent)

    height = (
        log_posterior(basis, likelihood, data, mode, latent) + jnp.log(jnp.diagonal(root)).sum()
    )

    # The kernel moves the mode, and through W the mode moves the determinant.
    variance = jnp.sum(gain * features, axis=0)
    shift = gain @ (pressure := -0.5 * skew * variance)
    left = pressure - curvature * (pushed := shift @ features)

    mode, shift = mode[:-1], shift[:-1]
    on_features = jnp.outer(mode + shift, residual) + jnp.outer(mode, left) - gain[:-1] * curvature
    if anchor.dtype == jnp.float64:  # the product below, in closed form
        on_whitened = jnp.outer(mode + 2 * shift, mode) + covariance[:-1, :-1]
        on_whitened -= linalg.identity(on_whitened)
    else:  # the two sums nearly cancel, so they must share their rounding
        on_whitened = on_features @ features[:-1].T
    on_rows, on_centres = whitener.T @ on_features, whitener.T @ on_whitened @ whitener

    plain, along = jax.jvp(likelihood._plain_, (anchor,), (jnp.ones_like(anchor),))

    def carried(scales: Scales) -> AtRows:
        """The anchor, as the link moves while the rows' means stay."""
        return anchor + (plain - model_at(scales)[1]._plain_(anchor)) / along

    def at_rows(scales: Scales) -> Array:
        (kernel, link), at = model_at(scales), carried(scales)
        (score, curvature), gap = slopes(link, data, at), latent - at
        of_link = score * (gap + pushed) - curvature * (gap * (gap / 2 + pushed) + variance / 2)
        return jnp.sum(on_rows * kernel(centres, data.inputs)) + jnp.sum(of_link - pressure * at)

    def change(direction: Scales) -> Square:
        return jax.jvp(
            lambda s: linalg.ridged(model_at(s)[0](centres, centres)), (scales,), (direction,)
        )[1]

    directions = varying(jnp.eye(len(scales), dtype=scales.dtype))
    changes = jax.vmap(change)(directions)  # jacfwd would transpose
    # The curvature is the average information (Gilmour, Thompson and Cullis 1995) at the centres.
    moved = whitener @ (changes @ (mode @ whitener)).T
    information = 0.5 * moved.T @ (moved - covariance[:-1, :-1] @ moved)
    if likelihood._scales_():
        # Gauss and Newton's curvature, for a link that moves the rows against the kernel.
        moves = -(2**0.5) * jax.jacfwd(carried)(scales)
        followed = gain @ (weighed := curvature[:, None] * moves)
        shared = moved.T @ followed[:-1]
        own = moves.T @ weighed - (features @ weighed).T @ followed
        information += 0.5 * (own + shared + shared.T)
    gradient = jax.grad(at_rows)(scales) - 0.5 * jnp.tensordot(changes, on_centres)
    return height, gradient, information, latent
