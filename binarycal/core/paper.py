"""The method `paper`: Sung, Hung, Rittase, Zhu and Wu's estimator (arXiv:1806.01453).

1. η̂ is KLR, with a Matérn 5/2 kernel (`PaperKLR`).
2. p̂ is a Laplace GP classifier with an RBF kernel, zero mean and unit amplitude (`PaperGP`).
3. Cross-validation chooses their lengthscales and the penalty (`Tuning`).
4. θ̂ minimises the L2 distance between them (`l2.L2Objective`, `search.find_minima`).
5. Its covariance is 4 V⁻¹ W V⁻¹ / n (`l2.sandwich`), where the theorem applies (`with_sandwich`).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal.core.arrays import AtNodes, Flag, Matrix, Nodes, Scalar, Theta
from binarycal.core.checks import Checks, check_gp
from binarycal.core.data import Data, tuning_sample
from binarycal.core.emulators import Simulator
from binarycal.core.gp import fit_gp
from binarycal.core.kernels import RBF, Kernel, Matern, as_leaf, rescaled
from binarycal.core.klr import Criterion, cross_validate, fit_klr, random_folds
from binarycal.core.l2 import Distance, sandwich
from binarycal.core.laplace import Surface
from binarycal.core.likelihoods import Likelihood
from binarycal.core.priors import Domain
from binarycal.core.search import Minima, differentiable, on_boundary
from binarycal.core.surfaces import SurfaceModel
from binarycal.core.transforms import frozen

EXACT_ROWS = 2304
TUNING_ROWS = 9216
# Default grids. Lengthscales are multiplied by √(inputs). They lean short because a flattened
# surface sends the arg-min to a wrong basin, while a rough one averages out in the integral.
PHYSICAL_LENGTHSCALES = np.array([0.05, 0.08, 0.13, 0.2])
EMULATOR_LENGTHSCALES = np.array([0.045, 0.07, 0.11, 0.17, 0.27])
PRIOR_SDS = np.array([1.5, 3.0, 6.0])  # of ξ, which a penalty λ sets to 1 / √(2nλ)
TOUCHING = 1e-4  # on the cube: a minimum this near to an impossible point lies on the constraint


class Tuning(eqx.Module):
    """How the paper's method chooses its hyperparameters, all on the unit cube.

    Each of the first three is a number, which fixes it; a sequence, which is a grid to
    cross-validate (of numbers, or of one lengthscale an input); or None, for the default grid.

    Attributes:
        physical_lengthscale: the paper's ρ / √2.
        penalty: the paper's λ.
        emulator_lengthscale: 1 / √(2φ).
        kernel: that of the physical surface. A lengthscale other than 1 in it, or in one of its
            parts, is kept.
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

    def __post_init__(self) -> None:
        if not isinstance(kernel := self.kernel, Kernel):
            raise InputError(
                f"kernel must be one of binarycal.core's, or your own, not {kernel!r}."
            )
        scales = [value for name, value, _ in kernel._scales_() if name == "lengthscale"]
        if self.physical_lengthscale is None and any(map(_is_set, [kernel.lengthscale, *scales])):
            self.physical_lengthscale = kernel.lengthscale[None]
        elif _is_set(kernel.lengthscale):
            raise InputError("Give the lengthscale in the kernel or as physical_lengthscale, once.")
        self.kernel = rescaled(kernel, as_leaf(1.0), kernel.amplitude)


def _is_set(scale: ArrayLike) -> bool:
    return isinstance(scale, jax.core.Tracer) or bool(np.any(np.asarray(scale) != 1))


class Choice(NamedTuple):
    """Grids of hyperparameters, and the cross-validation loss of each pair. One pair has none."""

    lengthscales: Float[Array, "grid *dim"]
    penalties: Float[Array, " penalties"] | None
    losses: Float[Array, "grid penalties"]

    @property
    def best(self) -> tuple[Array, Array]:
        """The row and the column."""
        losses = self.losses.__array_namespace__().nan_to_num(self.losses, nan=np.inf)  # type: ignore[attr-defined]
        return divmod(losses.argmin(), losses.shape[1])


class _Published(SurfaceModel):
    rank: int | None = eqx.field(static=True)
    tuning: Tuning

    @property
    def allows_dispersion(self) -> bool:
        """For binary data the surfaces stay as they were published."""
        return self.likelihood.ceiling > 1

    def choose(
        self,
        key: PRNGKeyArray,
        data: Data,
        kernel: Kernel,
        lengthscales: Float[Array, "grid *dim"],
        penalties: Float[Array, " penalties"] | None,
    ) -> Choice:
        columns, tuning = 1 if penalties is None else len(penalties), self.tuning
        if len(lengthscales) == columns == 1:
            return Choice(lengthscales, penalties, jnp.full((1, 1), jnp.nan, jnp.float32))
        data, kernel, scales, weights = frozen((data, kernel, lengthscales, penalties))
        sample = tuning_sample(data, TUNING_ROWS)
        # Only the order of the losses matters, so single precision serves, at twice the speed.
        losses = cross_validate(
            Data(sample.inputs.astype(jnp.float32), sample.outcomes, sample.trials),
            kernel,
            scales,
            None if weights is None else weights * data.trials.sum() / sample.trials.sum(),
            folds=random_folds(key, sample, tuning.folds),
            count=tuning.folds,
            criterion=tuning.criterion,
            likelihood=frozen(self.likelihood),
            rank=self.rank,
        )
        return Choice(lengthscales, penalties, losses.reshape(-1, columns))


class PaperKLR(_Published):
    """The chosen penalty λ shows in the result's kernel, whose amplitude is divided by √(2nλ)."""

    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface, Checks]:
        tuning, root = self.tuning, data.inputs.shape[1] ** 0.5
        lengthscales = _grid(tuning.physical_lengthscale, PHYSICAL_LENGTHSCALES * root, data)
        penalties = _grid(tuning.penalty, 1 / (2 * data.trials.sum() * PRIOR_SDS**2), data)
        row, column = (
            choice := self.choose(key, data, tuning.kernel, lengthscales, penalties)
        ).best
        kernel = rescaled(tuning.kernel, lengthscales[row], tuning.kernel.amplitude)
        found = fit_klr(data, kernel, penalties[column], likelihood=self.likelihood, rank=self.rank)
        return found, check_gp(found, data)._replace(choice=choice)


class PaperGP(_Published):
    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface, Checks]:
        root = data.inputs.shape[1] ** 0.5
        lengthscales = _grid(self.tuning.emulator_lengthscale, EMULATOR_LENGTHSCALES * root, data)
        row, _ = (choice := self.choose(key, data, RBF(), lengthscales, None)).best
        found = fit_gp(data, RBF(lengthscales[row]), likelihood=self.likelihood, rank=self.rank)
        return found, check_gp(found, data)._replace(choice=choice)


def _grid(given: ArrayLike | None, default: ArrayLike, data: Data) -> Float[Array, "grid ..."]:
    return jnp.atleast_1d(jnp.asarray(default if given is None else given, data.inputs.dtype))


class PaperSolution(NamedTuple):
    best: Theta
    distance: Distance
    minima: Minima  # of that
    converged: Flag
    covariance: Matrix  # NaN where the theorem does not apply
    singular: Flag
    at_constraint: Flag

    @property
    def suspect(self) -> tuple[Nodes, AtNodes, Theta]:
        """Weighted nodes, and a θ at which the simulator is NaN at one of them if it ever was."""
        return self.distance.nodes, self.distance.weights, self.best


def with_sandwich(
    distance: Distance,
    minima: Minima,
    simulator: Simulator,
    domain: Domain,
    likelihood: Likelihood,
    trials: Scalar,
    converged: Flag,
) -> PaperSolution:
    """The best of the `minima`, and the covariance 4 V⁻¹ W V⁻¹ / n if it is an interior one."""
    objective = distance.objective(simulator)
    best = differentiable(objective, minima.theta[0])
    spread = sandwich(objective, best, trials, likelihood)
    steps = TOUCHING * jnp.eye(domain.dim, dtype=best.dtype)
    near = frozen(jnp.vstack([best + steps, best - steps]).clip(0, 1))
    at_constraint = ~jax.vmap(domain.allows)(near).all()
    converged &= minima.converged[0]
    applies = converged & ~on_boundary(best).any() & ~at_constraint
    covariance = jnp.where(applies, spread.covariance, jnp.nan)
    singular = spread.singular & ~at_constraint
    return PaperSolution(best, distance, minima, converged, covariance, singular, at_constraint)
