"""Fit the physical surface or the emulator to a table, with the weight that its rows deserve."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from binarycal._inference.dependence import Clusters
from binarycal._inference.dispersion import (
    REPLICATE_LEVEL,
    RUN_LEVEL,
    Dispersion,
    Pearson,
    around_surface,
    between_replicates,
)
from binarycal._inference.emulator import Scalar
from binarycal._inference.held_out import error_factor
from binarycal._inference.surface_models import SurfaceModel
from binarycal._latent import linalg
from binarycal._latent.checks import Checks
from binarycal._latent.data import Data
from binarycal._latent.implicit import frozen
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface

REFITS = 3
# Exact probabilities count as shares of so many trials that the surface's own error looks like
# their noise. That error is shared by neighbours, so it is doubled.
EXACT_TRIALS, MOST_EXACT_TRIALS, EXACT_MARGIN = 1e3, {"float64": 1e6, "float32": 1e4}, 2.0


class Observations(eqx.Module):
    """The physical table.

    Attributes:
        pearson: None if each row is a single trial, which cannot be overdispersed.
        copies: how many rows may say the same, as the outcomes of one subject may.
    """

    data: Data
    pearson: Pearson | None = None
    clusters: Clusters | None = None
    copies: int = eqx.field(default=1, static=True)


class Runs(eqx.Module):
    """The simulated table.

    Attributes:
        pearson: None if each row is a single run.
        siblings: with several outcomes, each run's row for each of them; −1 where it has none.
        exact: whether the outcomes are exact probabilities, with one trial a row.
    """

    data: Data
    pearson: Pearson | None = None
    siblings: Int[ArrayLike, "runs outcomes"] | None = None
    exact: bool = eqx.field(default=False, static=True)


class FittedTable(NamedTuple):
    surface: Surface | Network
    checks: Checks
    dispersion: Dispersion
    divisor: Scalar  # of the rows' outcomes and trials

    @property
    def gp(self) -> Surface:
        """The surface, where it is known to be no network."""
        assert isinstance(self.surface, Surface)
        return self.surface


def divided(data: Data, divisor: Scalar) -> Data:
    return Data(data.inputs, data.outcomes / divisor, data.trials / divisor)


def fit_physical(
    key: PRNGKeyArray, table: Observations, model: SurfaceModel, between_settings: Dispersion
) -> FittedTable:
    """η̂, allowing for the dispersion of replicates and for any that is known `between_settings`."""
    dispersion = between_settings
    if table.pearson is not None:
        own = between_replicates(table.pearson, REPLICATE_LEVEL)
        # Where the rows were not divided, the scatter between settings holds that of replicates.
        counted = between_settings.is_clear & (not model.allows_dispersion)
        dispersion = _where(counted, between_settings, own.times(between_settings))
    divisor = table.copies * _believed(dispersion, model)
    surface, checks = model.fit(key, divided(table.data, divisor))
    return FittedTable(surface, frozen(checks), dispersion, divisor)


class _Refitting(NamedTuple):
    last: FittedTable
    dispersion: Dispersion  # and the divisor, for the next fit
    divisor: Scalar
    number: Int[Array, ""]
    again: Bool[Array, ""]


def fit_emulator(key: PRNGKeyArray, table: Runs, model: SurfaceModel) -> FittedTable:
    """p̂, fitted again for as long as held-out runs show that the rows' weight was wrong."""
    dispersion = Dispersion.none(table.data.inputs.dtype)
    if table.pearson is not None:
        dispersion = between_replicates(table.pearson, RUN_LEVEL)
    divisor = _believed(dispersion, model) / (EXACT_TRIALS if table.exact else 1)

    @jax.jit
    def fit(dispersion: Dispersion, divisor: Scalar) -> FittedTable:
        surface, checks = model.fit(key, divided(table.data, divisor))
        return FittedTable(surface, frozen(checks), dispersion, divisor)

    def refit(old: _Refitting) -> _Refitting:
        return _revised(table, model, fit(old.dispersion, old.divisor), old.number)

    if table.pearson is None and table.siblings is None and not table.exact:
        found = fit(dispersion, divisor)
    else:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, dispersion, divisor))
        first = _Refitting(blank, dispersion, divisor, jnp.array(0), jnp.array(True))
        end = jax.lax.while_loop(lambda s: s.again & (s.number <= REFITS), refit, first)
        found = end.last._replace(dispersion=_where(end.again, end.last.dispersion, end.dispersion))
    if not model.is_held_to_account:
        return found
    surface, data = frozen((found.surface, divided(table.data, found.divisor)))
    factor = error_factor(surface, data, table.exact)
    return found._replace(surface=model.widened(found.surface, factor))


def _revised(
    table: Runs, model: SurfaceModel, last: FittedTable, number: Int[Array, ""]
) -> _Refitting:
    """What the `last` fit says of the weight that the rows should have had."""
    if table.exact:
        divisor = jnp.nan_to_num(last.divisor * EXACT_MARGIN * last.checks.scatter, nan=1.0)
        divisor = divisor.clip(1 / MOST_EXACT_TRIALS[divisor.dtype.name], 1)
        return _Refitting(last, last.dispersion, divisor, number + 1, jnp.array(True))
    dispersion, again = last.dispersion, jnp.array(False)
    if table.pearson is not None:
        more = around_surface(last.checks)
        dispersion, again = dispersion.times(more), more.is_clear & model.allows_dispersion
    divisor = _believed(dispersion, model)
    if table.siblings is not None:
        divisor *= _copies(table.data, jnp.asarray(table.siblings), last.surface)
        again |= number == 0
    return _Refitting(last, dispersion, divisor, number + 1, again)


def _copies(
    data: Data, siblings: Int[Array, "runs outcomes"], surface: Surface | Network
) -> Scalar:
    """How many times over the outcomes of one run say the same, at most.

    That is the largest eigenvalue of the correlation matrix of their residuals.
    """
    rows = siblings.ravel()
    mean, trials = surface(data.inputs[rows]), data.trials[rows]
    sd = jnp.sqrt(trials * surface.likelihood.variance(mean) + 0.1)
    residuals: Float[Array, "runs outcomes"] = jnp.where(
        rows >= 0, (data.outcomes[rows] - trials * mean) / sd, 0.0
    ).reshape(siblings.shape)
    residuals /= jnp.linalg.norm(residuals, axis=0) + 1e-30
    return jnp.maximum(linalg.eigh(residuals.T @ residuals)[0][-1], 1.0)


def _believed(dispersion: Dispersion, model: SurfaceModel) -> Scalar:
    ratio = jnp.asarray(dispersion.ratio)
    return ratio if model.allows_dispersion else jnp.ones_like(ratio)


def _where(condition: Bool[Array, ""], one: Dispersion, other: Dispersion) -> Dispersion:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), one, other)
