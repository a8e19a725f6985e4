"""K-fold cross-validation over a grid. A fold is the same rows with its trials set to zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._latent.basis import Rows
from binarycal._latent.data import Data, masked
from binarycal._latent.implicit import frozen
from binarycal._latent.kernels import Kernel, rescaled
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.models import make_basis, pick_centres
from binarycal._latent.newton import find_mode
from binarycal._latent.precision import precise

# Takes (predicted mean, outcomes, trials) and gives each row's loss.
Criterion = Callable[[Rows, Rows, Rows], Rows]


def random_folds(key: PRNGKeyArray, data: Data, count: int = 5) -> Int[Array, " rows"]:
    """A fold number for each row, balanced over the rows that have trials."""
    order = jax.random.uniform(key, (len(data),), jnp.float32) + (data.trials == 0)
    return jnp.argsort(jnp.argsort(order)) % count


@precise()
def cross_validate(
    data: Data,
    kernel: Kernel,
    lengthscales: Float[ArrayLike, "grid *dim"],
    penalties: Float[ArrayLike, " penalties"] | None = None,
    *,
    folds: Int[ArrayLike, " rows"],
    count: int = 5,
    criterion: str | Criterion = "log_loss",
    likelihood: Likelihood = BINOMIAL,
    rank: int | None = None,
) -> Float[Array, "grid *penalties"]:
    """The held-out loss of KLR, or of the zero-mean GP, over a grid.

    Args:
        data: the rows, on the unit cube.
        kernel: the kind of kernel, and its amplitude.
        lengthscales: the grid; each is one number, or one an input.
        penalties: the grid of KLR's λ, or None for the GP.
        folds: each row's fold, from 0. A row with any other number is in every fit, and is
            never scored.
        count: how many folds.
        criterion: "log_loss", "brier", "misclassification", or a function of (predicted,
            outcomes, trials) that gives each row's loss.
        likelihood: `Binomial()` or `Poisson()`.
        rank: the number of centres of the low-rank solver, or None for the exact one.

    Returns:
        The mean loss a trial, with a row for each lengthscale and a column for each penalty.
    """
    data, kernel, lengthscales, penalties = frozen((data, kernel, lengthscales, penalties))
    loss, dtype = _criterion(criterion, likelihood), data.inputs.dtype
    intercept_sd = 0.0 if penalties is None else jnp.inf
    plain = rescaled(kernel, 1.0, kernel.amplitude)

    def at_lengthscale(lengthscale: Array) -> Array:
        # With the kernel scaled instead, XLA would keep a matrix of gaps for every input.
        scaled = Data(data.inputs / lengthscale, data.outcomes, data.trials)
        basis = make_basis(scaled, plain, intercept_sd, pick_centres(plain, scaled, rank))

        def held_out(fold: Array, penalty: Array | None) -> Array:
            # Weighting the rows, not the kernel, lets every fit share one kernel matrix.
            weight = jnp.asarray(folds != fold, dtype)
            if penalty is not None:
                weight /= 2 * penalty * jnp.maximum(weight @ data.trials, 1e-30)
            mode = find_mode(basis, likelihood, masked(data, weight), tolerance=0.05, slack=0.02)
            losses = loss(likelihood.mean(mode.latent), data.outcomes, data.trials)
            return jnp.where((folds == fold) & (data.trials > 0), losses, 0.0).sum()

        def over_folds(penalty: Array | None) -> Array:
            return jax.vmap(held_out, (0, None))(jnp.arange(count), penalty).sum()

        if penalties is None:
            return over_folds(None)
        return jax.vmap(over_folds)(jnp.asarray(penalties, dtype))

    scored = jnp.where(jnp.isin(jnp.asarray(folds), jnp.arange(count)), data.trials, 0.0).sum()
    return jax.lax.map(at_lengthscale, jnp.asarray(lengthscales, dtype)) / scored


def _criterion(criterion: str | Criterion, likelihood: Likelihood) -> Criterion:
    named: dict[str, Criterion] = {
        "log_loss": lambda p, y, m: -likelihood.log_likelihood(likelihood.link(p), y, m),
        "brier": lambda p, y, m: y - 2 * y * p + m * p**2,
        "misclassification": lambda p, y, m: jnp.where(p > 0.5, m - y, y),
    }
    if callable(criterion):
        return criterion
    if criterion not in named:
        raise InputError(f"Unknown criterion {criterion!r}; give a function or one of {[*named]}.")
    return named[criterion]
