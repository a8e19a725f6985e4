"""The paper's surfaces, with their hyperparameters chosen by cross-validation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._inference.choices import Rank
from binarycal._inference.sizes import resolve_rank
from binarycal._latent.crossvalidation import Criterion, cross_validate, random_folds
from binarycal._latent.data import Data
from binarycal._latent.evidence import tuning_sample
from binarycal._latent.kernels import RBF, Kernel, Matern, as_leaf, rescaled
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.models import fit_gp, fit_klr
from binarycal._latent.surface import Surface

EXACT_ROWS = 2304
TUNING_ROWS = 9216
# Default grids. Lengthscales are multiplied by √(inputs). They lean short because a flattened
# surface sends the arg-min to a wrong basin, while a rough one averages out in the integral.
PHYSICAL_LENGTHSCALES = np.array([0.05, 0.08, 0.13, 0.2])
EMULATOR_LENGTHSCALES = np.array([0.045, 0.07, 0.11, 0.17, 0.27])
PRIOR_SDS = np.array([1.5, 3.0, 6.0])  # of ξ, which a penalty λ sets to 1 / √(2nλ)


class Tuning(eqx.Module):
    """How the paper's method chooses its hyperparameters, all on the unit cube.

    Each of the first three is a number, which fixes it; a sequence, which is a grid to
    cross-validate (of numbers, or of one lengthscale an input); or None, for the default grid.

    Attributes:
        physical_lengthscale: the paper's ρ / √2.
        penalty: the paper's λ.
        emulator_lengthscale: 1 / √(2φ).
        kernel: the kind of kernel for the physical surface.
        folds: how many folds.
        criterion: "log_loss", "brier", "misclassification", or a function of (predicted,
            outcomes, trials) that gives each row's loss.
    """

    physical_lengthscale: Any = eqx.field(default=None, converter=as_leaf)
    penalty: Any = eqx.field(default=None, converter=as_leaf)
    emulator_lengthscale: Any = eqx.field(default=None, converter=as_leaf)
    kernel: Kernel = eqx.field(default_factory=Matern)
    folds: int = eqx.field(default=5, static=True)
    criterion: str | Criterion = eqx.field(default="log_loss", static=True)


def fit_physical(
    key: PRNGKeyArray, data: Data, tuning: Tuning, likelihood: Likelihood, rank: Rank
) -> Surface:
    """KLR. The chosen penalty is 1 / (2n amplitude²), with the amplitude of the result's kernel."""
    dim, trials = data.inputs.shape[1], data.trials.sum()
    lengthscales = _grid(tuning.physical_lengthscale, PHYSICAL_LENGTHSCALES * dim**0.5, data)
    penalties = _grid(tuning.penalty, 1 / (2 * trials * PRIOR_SDS**2), data)
    size = resolve_rank(rank, data, EXACT_ROWS // 4, share=0.5)
    sample = tuning_sample(data, TUNING_ROWS)
    sample_penalties = penalties * trials / sample.trials.sum()
    row, column = _choose(
        key,
        sample,
        rescaled(tuning.kernel, 1.0, 1.0),
        lengthscales,
        sample_penalties,
        tuning,
        likelihood,
        size,
    )
    kernel = rescaled(tuning.kernel, lengthscales[row], 1.0)
    return fit_klr(data, kernel, penalties[column], likelihood=likelihood, rank=size)


def fit_emulator(
    key: PRNGKeyArray, data: Data, tuning: Tuning, likelihood: Likelihood, rank: Rank
) -> Surface:
    """The GP classifier with zero mean and unit amplitude."""
    lengthscales = _grid(
        tuning.emulator_lengthscale, EMULATOR_LENGTHSCALES * data.inputs.shape[1] ** 0.5, data
    )
    size = resolve_rank(rank, data, EXACT_ROWS)
    sample = tuning_sample(data, TUNING_ROWS)
    row, _ = _choose(key, sample, RBF(), lengthscales, None, tuning, likelihood, size)
    return fit_gp(data, RBF(lengthscales[row]), likelihood=likelihood, rank=size)


def _grid(given: ArrayLike | None, default: ArrayLike, data: Data) -> Float[Array, "grid ..."]:
    return jnp.atleast_1d(jnp.asarray(default if given is None else given, data.inputs.dtype))


def _choose(
    key: PRNGKeyArray,
    data: Data,
    kernel: Kernel,
    lengthscales: Array,
    penalties: Array | None,
    tuning: Tuning,
    likelihood: Likelihood,
    rank: int | None,
) -> tuple[Array | int, Array | int]:
    """The indices of the best lengthscale and penalty."""
    if len(lengthscales) == 1 and (penalties is None or len(penalties) == 1):
        return 0, 0
    # Only the order of the losses matters, so single precision serves, at twice the speed.
    data = Data(data.inputs.astype(jnp.float32), data.outcomes, data.trials)
    losses = cross_validate(
        data,
        kernel,
        lengthscales,
        penalties,
        folds=random_folds(key, data, tuning.folds),
        count=tuning.folds,
        criterion=tuning.criterion,
        likelihood=likelihood,
        rank=rank,
    )
    best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
    return jnp.divmod(best, 1 if penalties is None else len(penalties))
