"""From a table to a surface: η̂ from the physical rows, and the emulator p̂ from the runs.

A `SurfaceModel` says what kind of surface is fitted. `fit_physical` and `fit_emulator` give the
rows the weight that their dispersion leaves them, and raise an emulator's error to what held-out
runs show.
"""

import abc
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from binarycal._choices import Rank
from binarycal.core import linalg
from binarycal.core.arrays import AtRows, Flag, Scalar, select
from binarycal.core.checks import Checks, check_gp, check_network, error_factor
from binarycal.core.data import Data, divided
from binarycal.core.gp import learn_gp
from binarycal.core.kernels import Matern, Stretched, amplified, as_leaf
from binarycal.core.laplace import Spread, Surface
from binarycal.core.likelihoods import Bent, Likelihood, Tailed
from binarycal.core.network import Effort, Network, learn_network
from binarycal.core.noise import (
    REPLICATE_LEVEL,
    RUN_LEVEL,
    RUN_Z,
    Clusters,
    Dispersion,
    Links,
    Pearson,
    by_pearson,
)
from binarycal.core.transforms import frozen, while_loop

REFITS = 3
# Exact probabilities count as shares of so many trials that the surface's own error looks like
# their noise. That error is shared by neighbours, so it is doubled.
EXACT_TRIALS, EXACT_MARGIN = 1e3, 2.0
SETTLED = 0.5  # a smaller change in the logarithm of that number calls for no refit
MOST_TRIALS = {"float64": 1e6, "float32": 1e4}  # that rounding allows a row, at p = ½
LEAST_VARIANCE = {"float64": 1e-9, "float32": 1e-5}  # an exact value with a lesser v is censored


class Observations(eqx.Module):
    """The physical table.

    Attributes:
        pearson: None if each row is a single trial, which cannot be overdispersed.
        copies: how many rows may say the same, as the outcomes of one subject may.
        unevenness: the dispersion of each row's replicates, over that of them all.
        links: the rows that count the same individuals. They need a node each.
    """

    data: Data
    pearson: Pearson | None = None
    clusters: Clusters | None = None
    copies: int = eqx.field(default=1, static=True)
    unevenness: AtRows | None = None
    links: Links | None = None


class Runs(eqx.Module):
    """The simulated table.

    Attributes:
        pearson: None if each row is a single run.
        siblings: each run's row for each outcome, or for each inspection; −1 where it has none.
        exact: whether the outcomes are exact probabilities, with one trial a row.
    """

    data: Data
    pearson: Pearson | None = None
    siblings: Int[ArrayLike, "runs outcomes"] | None = None
    exact: bool = eqx.field(default=False, static=True)


class Weighing(NamedTuple):
    """What is needed to leave runs out of an emulator that has been fitted."""

    trials: AtRows  # that each row counted for
    factor: Scalar  # by which the covariance was raised afterwards


class FittedTable(NamedTuple):
    surface: Surface | Network
    checks: Checks
    dispersion: Dispersion
    divisor: Scalar  # of the rows' outcomes and trials
    weighing: Weighing | None = None  # for runs

    @property
    def gp(self) -> Surface:
        """The surface, where it is known to be no network."""
        assert isinstance(self.surface, Surface)
        return self.surface


class SurfaceModel(eqx.Module):
    likelihood: Likelihood

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface | Network, Checks]: ...

    def weighed(self, data: Data, divisor: Scalar) -> Data:
        """The same shares, from as many trials as each row is to count for."""
        return divided(data, divisor)

    def held_to_account(
        self, surface: Surface | Network, data: Data
    ) -> tuple[Surface | Network, Scalar]:
        """With its variance raised to what held-out rows show, and the factor."""
        return surface, jnp.ones_like(data.trials[0])

    @property
    def allows_dispersion(self) -> bool:
        """Whether overdispersed rows are given less weight."""
        return True

    def divisor(self, dispersion: Dispersion) -> Scalar:
        ratio = jnp.asarray(dispersion.ratio)
        return ratio if self.allows_dispersion else jnp.ones_like(ratio)


class KernelModel(SurfaceModel):
    rank: int | None = eqx.field(static=True)  # how many centres, or None for the exact solver

    @abc.abstractmethod
    def surface(self, key: PRNGKeyArray, data: Data) -> Surface: ...

    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface, Checks]:
        surface = self.surface(key, data)
        return surface, check_gp(surface, data)


def centre_count(rank: Rank, data: Data, exact_rows: int, share: float = 1.0) -> int | None:
    """None for the exact solver. η̂ has fewer inputs and less data, so it needs only a `share`."""
    if isinstance(rank, int):
        return rank if rank < len(data) else None
    if rank == "exact" or len(data) <= exact_rows:
        return None
    small = {1: 96, 2: 96, 3: 160, 4: 192, 5: 192, 6: 256}.get(data.inputs.shape[1], 384)
    grown = small * (1 + (len(data) > 2304) + (len(data) > 32768))
    return max(64, min(int(share * min(grown, 768)), 768))


class PhysicalGP(KernelModel):
    """A Laplace GP with a Matérn 5/2 kernel, whose scales maximise the evidence."""

    def surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        # If all trials agree, no surface is finite. Half a trial of the other kind makes one so.
        outcomes, trials = data.outcomes.sum(), data.trials.sum()
        alike = self.likelihood.variance(outcomes / trials) <= 0
        half = jnp.where(outcomes > 0, -0.5, 0.5) * jnp.minimum(trials, 1) * data.trials / trials
        data = Data(data.inputs, data.outcomes + jnp.where(alike, half, 0.0), data.trials)
        kernel = Matern(0.2 * data.inputs.shape[1] ** 0.5)
        return learn_gp(data, kernel, likelihood=self.likelihood, rank=self.rank)


class EmulatorGP(KernelModel):
    """The same, with the `Stretched` kernel. Counted runs get the `Bent` link."""

    controls: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        controls, dim = self.controls, data.inputs.shape[1]
        count = dim - controls
        typical = Stretched(
            lengthscale=as_leaf([0.2 * controls**0.5] * controls + [0.4 * count**0.5] * count),
            amplitude=as_leaf(1.2),
            constants=as_leaf([0.3, 0.3]),
            controls=controls,
            poles=as_leaf([[0.3] * dim] * 2),
            roughness=as_leaf([0.1, 0.3]),
        )
        link = self.likelihood
        if link._is_mild_ and not self.exact:  # a user's own link is left as it is
            link = Bent(link, as_leaf([0.01, 0.01]))
        return learn_gp(data, typical, likelihood=link, rank=self.rank)

    def weighed(self, data: Data, divisor: Scalar) -> Data:
        """A row of n trials fixes its latent value to within (n v)^-½.

        So exact values, with n = 1 / (4 v divisor), make a regression on the latent scale. If some
        are exactly 0 or 1, the least v of the others is taken as the table's resolution: an error
        in every value, and the level below which those are censored.
        """
        real, dtype = data.trials > 0, data.trials.dtype.name
        variance = self.likelihood.variance(data.outcomes / jnp.where(real, data.trials, 1.0))
        if not self.exact:
            return divided(data, divisor + 4 * data.trials * variance / MOST_TRIALS[dtype])
        least = jnp.where(variance > 0, variance, 0.25).min() * (real & (variance <= 0)).any()
        least = jnp.maximum(least, LEAST_VARIANCE[dtype])
        return divided(data, 4 * variance * divisor + least**2 / jnp.maximum(variance, least))

    def held_to_account(self, surface: Surface, data: Data) -> tuple[Surface, Scalar]:  # type: ignore[override]
        """The same mean, with a kernel and so a covariance that is larger by the factor."""
        factor = error_factor(surface, data, self.exact)
        root, spread, kernel = jnp.sqrt(factor), surface.spread, surface.kernel
        uncertain = (spread.uncertain / root).at[:, -1].multiply(factor)
        raised = replace(
            surface,
            likelihood=Tailed(self.likelihood) if self.exact else surface.likelihood,
            kernel=amplified(kernel, root),
            weights=surface.weights / factor,
            _spread=Spread(spread.explained / root, uncertain),
        )
        return raised, factor


class EmulatorNetwork(SurfaceModel):
    """A `brief` one is only good enough to choose the next runs by."""

    brief: bool = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Network, Checks]:
        effort = Effort.at(len(data), data.inputs.shape[1], self.brief)
        network = learn_network(key, data, self.likelihood, effort)
        return network, check_network(network, data)

    def held_to_account(self, surface: Network, data: Data) -> tuple[Network, Scalar]:  # type: ignore[override]
        if self.brief:
            return surface, jnp.ones_like(data.trials[0])
        factor = error_factor(surface, data, self.exact)
        root = surface.root * jnp.sqrt(factor).astype(surface.root.dtype)
        return replace(surface, root=root), factor


def fit_physical(
    key: PRNGKeyArray, table: Observations, model: SurfaceModel, between_settings: Dispersion
) -> FittedTable:
    """η̂, allowing for the dispersion of replicates and for any that is known `between_settings`."""
    dispersion = between_settings
    if table.pearson is not None:
        own = by_pearson(table.pearson, REPLICATE_LEVEL)
        # Where the rows were not divided, the scatter between settings holds that of replicates.
        counted = (between_settings.ratio > 1) & (not model.allows_dispersion)
        dispersion = select(counted, between_settings, own.times(between_settings))
    divisor = table.copies * model.divisor(dispersion)
    data = divided(table.data, divisor)
    if (links := table.links) is not None and links.place is not None:
        # A smooth curve would count each individual again at about half of its inspections.
        lengths = (links.chain[:, None] == links.chain) @ (data.trials > 0).astype(divisor.dtype)
        data = divided(data, jnp.maximum(lengths / 2, 1))
    surface, checks = model.fit(key, data)
    return FittedTable(surface, frozen(checks), dispersion, divisor)


class _Refitting(NamedTuple):
    last: FittedTable
    dispersion: Dispersion  # and the divisor, for the next fit
    divisor: Scalar
    number: Int[Array, ""]
    again: Flag


def fit_emulator(key: PRNGKeyArray, table: Runs, model: SurfaceModel) -> FittedTable:
    """p̂, fitted again for as long as held-out runs show that the rows' weight was wrong."""

    @jax.jit
    def fit(dispersion: Dispersion, divisor: Scalar) -> FittedTable:
        surface, checks = model.fit(key, model.weighed(table.data, divisor))
        return FittedTable(surface, frozen(checks), dispersion, divisor)

    def refit(old: _Refitting) -> _Refitting:
        last, dispersion = fit(old.dispersion, old.divisor), old.dispersion
        again = jnp.array(False)
        if table.exact:
            divisor = jnp.nan_to_num(last.divisor * EXACT_MARGIN * last.checks.scatter, nan=1.0)
            divisor = divisor.clip(1 / MOST_TRIALS[divisor.dtype.name], 1)
            again = jnp.abs(jnp.log(divisor / last.divisor)) > SETTLED
            return _Refitting(last, dispersion, divisor, old.number + 1, again)
        if table.pearson is not None:
            more = Dispersion.found(last.checks.scatter_z > RUN_Z, last.checks.scatter, jnp.inf)
            more = more.without_derivative(table.data)
            dispersion, again = dispersion.times(more), more.is_clear & model.allows_dispersion
        divisor = model.divisor(dispersion)
        if table.siblings is not None:
            divisor *= _copies(table.data, jnp.asarray(table.siblings), last.surface)
            again |= old.number == 0
        return _Refitting(last, dispersion, divisor, old.number + 1, again)

    dispersion = Dispersion.none(table.data.inputs.dtype)
    if table.pearson is not None:
        dispersion = by_pearson(table.pearson, RUN_LEVEL, quiet=8 * RUN_LEVEL)
    divisor = model.divisor(dispersion) / (EXACT_TRIALS if table.exact else 1)
    if table.pearson is None and table.siblings is None and not table.exact:
        found = fit(dispersion, divisor)
    else:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, dispersion, divisor))
        first = _Refitting(blank, dispersion, divisor, jnp.array(0), jnp.array(True))
        end = while_loop(lambda s: s.again & (s.number <= REFITS), refit, first)
        found = end.last._replace(dispersion=select(end.again, end.last.dispersion, end.dispersion))
    data = model.weighed(table.data, found.divisor)
    surface, factor = model.held_to_account(found.surface, data)
    return found._replace(surface=surface, weighing=Weighing(data.trials, factor))


def _copies(
    data: Data, siblings: Int[Array, "runs outcomes"], surface: Surface | Network
) -> Scalar:
    """How many times over the outcomes of one run say the same, at most.

    That is the largest eigenvalue of the correlation matrix of their residuals.
    """
    rows = siblings.ravel()
    mean, trials = surface(data.inputs[rows]), data.trials[rows]
    sd = jnp.sqrt(trials * surface.likelihood.variance(mean) + 0.1)
    residuals = jnp.where(rows >= 0, (data.outcomes[rows] - trials * mean) / sd, 0.0)
    residuals = residuals.reshape(siblings.shape)
    residuals /= jnp.linalg.norm(residuals, axis=0) + 1e-30
    return jnp.maximum(linalg.eigh(residuals.T @ residuals)[0][-1], 1.0)
