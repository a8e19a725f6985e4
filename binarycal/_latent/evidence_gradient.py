"""The gradient of the Laplace evidence in closed form, for the low-rank kernel.

It is Rasmussen and Williams' (2006) equations 5.22 to 5.24, written in the features. That takes
four large products, where differentiating `log_evidence` takes nine.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._latent import linalg
from binarycal._latent.basis import Rows
from binarycal._latent.data import Data
from binarycal._latent.kernels import Kernel
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.lowrank import LowRank, ridged
from binarycal._latent.newton import slopes

Scales = Float[Array, " scales"]


def evidence_slopes(
    kernel_at: Callable[[Scales], Kernel],
    scales: Scales,
    centres: Float[Array, "centres dim"],
    intercept_sd: float,
    likelihood: Likelihood,
    data: Data,
    anchor: Rows,
) -> tuple[Scales, linalg.Square, Rows]:
    """The evidence's gradient in `scales`, about its curvature, and the latent a Newton step on.

    The likelihood is expanded about `anchor`. The gradient is exact once that is the mode.
    """
    sd = jnp.asarray(intercept_sd, anchor.dtype)
    basis = LowRank(kernel_at(scales), centres, sd, data.inputs)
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

    # The kernel moves the mode, and through W the mode moves the determinant.
    pressure = -0.5 * skew * jnp.sum(gain * features, axis=0)
    shift = gain @ pressure
    left = pressure - curvature * (shift @ features)

    mode, shift = mode[:-1], shift[:-1]
    on_features = jnp.outer(mode + shift, residual) + jnp.outer(mode, left) - gain[:-1] * curvature
    if anchor.dtype == jnp.float64:  # the product below, in closed form
        on_whitened = jnp.outer(mode + 2 * shift, mode) + covariance[:-1, :-1]
        on_whitened -= linalg.identity(on_whitened)
    else:  # the two sums nearly cancel, so they must share their rounding
        on_whitened = on_features @ features[:-1].T
    on_rows, on_centres = whitener.T @ on_features, whitener.T @ on_whitened @ whitener

    def at_rows(scales: Scales) -> Array:
        return jnp.sum(on_rows * kernel_at(scales)(centres, data.inputs))

    def change(direction: Scales) -> linalg.Square:
        return jax.jvp(lambda s: ridged(kernel_at(s)(centres, centres)), (scales,), (direction,))[1]

    changes = jax.vmap(change)(jnp.eye(len(scales), dtype=scales.dtype))  # jacfwd would transpose
    # The curvature is the average information (Gilmour, Thompson and Cullis 1995) at the centres.
    moved = whitener @ (changes @ (mode @ whitener)).T
    information = 0.5 * moved.T @ (moved - covariance[:-1, :-1] @ moved)
    return jax.grad(at_rows)(scales) - 0.5 * jnp.tensordot(changes, on_centres), information, latent
