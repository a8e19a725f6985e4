"""The ways to fit a surface to a table. Each fits, checks and widens its own kind."""

import abc
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from binarycal._inference import tuning as paper
from binarycal._inference.choices import Rank
from binarycal._inference.emulator import Scalar
from binarycal._inference.sizes import resolve_rank
from binarycal._latent.basis import Spread
from binarycal._latent.checks import Checks, check_gp, check_network
from binarycal._latent.data import Data
from binarycal._latent.evidence import learn_gp
from binarycal._latent.kernels import Matern, Warped, as_leaf, rescaled
from binarycal._latent.likelihoods import Likelihood, Poisson
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface, spread_of
from binarycal._latent.training import Effort, learn_network


class SurfaceModel(eqx.Module):
    likelihood: Likelihood

    @abc.abstractmethod
    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface | Network, Checks]: ...

    @abc.abstractmethod
    def widened(self, surface: Surface | Network, factor: Scalar) -> Surface | Network:
        """The same mean, with `factor` times the covariance."""

    @property
    def allows_dispersion(self) -> bool:
        """Whether overdispersed rows are given less weight."""
        return True

    @property
    def is_held_to_account(self) -> bool:
        """Whether an emulator's error is raised to what held-out runs show."""
        return True


class _Kernel(SurfaceModel):
    rank: Rank = eqx.field(static=True)

    @abc.abstractmethod
    def _surface(self, key: PRNGKeyArray, data: Data) -> Surface: ...

    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Surface, Checks]:
        surface = self._surface(key, data)
        return surface, check_gp(surface, data)

    def widened(self, surface: Surface, factor: Scalar) -> Surface:  # type: ignore[override]
        root, spread, kernel = jnp.sqrt(factor), spread_of(surface), surface.kernel
        uncertain = (spread.uncertain / root).at[:, -1].multiply(factor)
        return replace(
            surface,
            kernel=rescaled(kernel, kernel.lengthscale, kernel.amplitude * root),
            weights=surface.weights / factor,
            _spread=Spread(spread.explained / root, uncertain),
        )


class PhysicalGP(_Kernel):
    """A Laplace GP with a Matérn 5/2 kernel, whose scales maximise the evidence."""

    def _surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        kernel = Matern(0.2 * data.inputs.shape[1] ** 0.5)
        rank = resolve_rank(self.rank, data, 72, 0.5)
        data = _with_both(data, self.likelihood)
        return learn_gp(data, kernel, likelihood=self.likelihood, rank=rank)


def _with_both(data: Data, likelihood: Likelihood) -> Data:
    """If all trials agree, no surface is finite. Half a trial of the other kind makes one so."""
    outcomes, trials = data.outcomes.sum(), data.trials.sum()
    alike = likelihood.variance(outcomes / trials) <= 0
    half = jnp.where(outcomes > 0, -0.5, 0.5) * jnp.minimum(trials, 1) * data.trials / trials
    return Data(data.inputs, data.outcomes + jnp.where(alike, half, 0.0), data.trials)


class EmulatorGP(_Kernel):
    """The same, with the `Warped` kernel. Only the rank limits a fit to `exact` values."""

    controls: int = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def _surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        controls, count = self.controls, data.inputs.shape[1] - self.controls
        lengthscale = [0.2 * controls**0.5] * controls + [0.3 * count**0.5] * count
        kernel = Warped(as_leaf(lengthscale), controls=controls, warps=as_leaf([1.0] * controls))
        more = 2 if self.exact else 1
        rank = resolve_rank(self.rank, data, exact_rows=144 * more, share=more)
        return learn_gp(data, kernel, likelihood=self.likelihood, rank=rank)


class EmulatorNetwork(SurfaceModel):
    """A `brief` one is only good enough to choose the next runs by."""

    brief: bool = eqx.field(static=True)

    def fit(self, key: PRNGKeyArray, data: Data) -> tuple[Network, Checks]:
        effort = Effort.at(*data.inputs.shape)
        network = learn_network(
            key, data, self.likelihood, effort.brief() if self.brief else effort
        )
        return network, check_network(network, data)

    def widened(self, surface: Network, factor: Scalar) -> Network:  # type: ignore[override]
        return replace(surface, root=surface.root * jnp.sqrt(factor).astype(surface.root.dtype))

    @property
    def is_held_to_account(self) -> bool:
        return not self.brief


class _Published(_Kernel):
    """The paper's surfaces stay as they were published, which was for binary data."""

    tuning: paper.Tuning
    is_held_to_account: ClassVar[bool] = False  # type: ignore[misc]

    @property
    def allows_dispersion(self) -> bool:
        return isinstance(self.likelihood, Poisson)


class PaperKLR(_Published):
    def _surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        return paper.fit_physical(key, data, self.tuning, self.likelihood, self.rank)


class PaperGP(_Published):
    def _surface(self, key: PRNGKeyArray, data: Data) -> Surface:
        return paper.fit_emulator(key, data, self.tuning, self.likelihood, self.rank)
