"""Kernel logistic regression and the Laplace GP: one problem with two priors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from binarycal._latent.basis import Basis
from binarycal._latent.data import Data
from binarycal._latent.exact import Exact
from binarycal._latent.kernels import Kernel, rescaled
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.lowrank import LowRank, choose_centres
from binarycal._latent.newton import Mode, find_mode, log_posterior, slopes
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface

# From here on, conjugate gradients beat a Cholesky factorisation at each Newton step.
ITERATIVE_ROWS = 384


@precise()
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
        likelihood: `Binomial()` or `Poisson()`.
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
    basis = make_basis(data, kernel, intercept_sd, pick_centres(kernel, data, rank))
    mode = find_mode(basis, likelihood, data, slack=1e-3 * (len(data) >= ITERATIVE_ROWS))
    return Surface(
        jax.tree.map(lambda scale: jnp.asarray(scale, data.inputs.dtype), kernel),
        likelihood,
        basis.centres,
        basis.weights(mode.coefficients),
        mode.coefficients[-1],
        log_evidence(basis, likelihood, data, mode),
        mode.converged,
        basis.spread(slopes(likelihood, data, mode.latent)[1]),
    )


def fit_klr(
    data: Data,
    kernel: Kernel,
    penalty: ArrayLike,
    *,
    likelihood: Likelihood = BINOMIAL,
    rank: int | None = None,
) -> Surface:
    """Minimise −mean log likelihood + penalty ‖ξ‖², with an unpenalised intercept.

    Args:
        data: the rows, on the unit cube. The mean is over their trials.
        kernel: that of the norm.
        penalty: the paper's λ, which is half of the R package's.
        likelihood: `Binomial()` or `Poisson()`.
        rank: the number of centres of the low-rank solver, or None for the exact one.

    Returns:
        A `Surface`.
    """
    prior = klr_prior(kernel, penalty, data.trials.sum())
    return fit_gp(data, prior, intercept_sd=jnp.inf, likelihood=likelihood, rank=rank)


def klr_prior(kernel: Kernel, penalty: ArrayLike, trials: ArrayLike) -> Kernel:
    """The GP prior whose mode is the KLR estimate."""
    return rescaled(kernel, kernel.lengthscale, kernel.amplitude / jnp.sqrt(2 * trials * penalty))


def pick_centres(kernel: Kernel, data: Data, rank: int | None) -> Float[Array, "rank dim"] | None:
    """The low-rank solver's centres, or None for the exact solver."""
    return None if rank is None or rank >= len(data) else choose_centres(kernel, data, rank)


def make_basis(data: Data, kernel: Kernel, intercept_sd: ArrayLike, centres: Array | None) -> Basis:
    sd = jnp.asarray(intercept_sd, data.inputs.dtype)
    if centres is None:
        return Exact(kernel, data.inputs, sd, kernel(data.inputs, data.inputs))
    return LowRank(kernel, centres, sd, data.inputs)


def log_evidence(basis: Basis, likelihood: Likelihood, data: Data, mode: Mode) -> Float[Array, ""]:
    """The Laplace log marginal likelihood, less terms that depend on the data alone."""
    _, curvature = slopes(likelihood, data, mode.latent)
    precision = basis.intercept_precision
    prior = jnp.log(jnp.where(precision > 0, precision, 1.0))
    peak = log_posterior(basis, likelihood, data, mode.coefficients, mode.latent)
    return peak - 0.5 * (basis.log_determinant(curvature) - prior)
