"""The Bayesian calibration from end to end: learn both surfaces, weigh the loss, sample."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.backend import TRACED, OfBatch, Thetas
from binarycal._inference.choices import DRAWS, EMULATORS, Rank
from binarycal._inference.emulator import Emulator, Simulator, Theta, has_converged
from binarycal._inference.minimise import Minima, search
from binarycal._inference.misfit import Misfit
from binarycal._inference.objective import L2Objective, Matrix, fitted_distance
from binarycal._inference.points import Measure
from binarycal._inference.sampler import Samples, sample
from binarycal._inference.sizes import NETWORK_ROWS, parameter_count, resolve_rank, start_count
from binarycal._inference.term import Term
from binarycal._inference.weighing import survey, weigh
from binarycal._latent.data import Data
from binarycal._latent.evidence import learn_gp
from binarycal._latent.implicit import frozen, moving_with
from binarycal._latent.kernels import Matern, Warped, as_leaf
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface
from binarycal._latent.training import Effort, learn_network


class Posterior(NamedTuple):
    """Draws of θ on the unit cube, and what they were made from."""

    samples: Samples
    log_term: Term
    minima: Minima
    objective: L2Objective
    physical: Surface
    emulator: Emulator | None
    misfit: Misfit
    emulator_share: Float[Array, " parameters"]
    mean_fits: Bool[Array, ""]  # false where the mean lies between modes, or inside a bent ridge
    converged: Bool[Array, ""]
    mean: Theta
    covariance: Matrix
    estimate: Theta  # the mean if it fits the data, or else a draw near it that does


@precise()
def posterior(
    key: PRNGKeyArray,
    physical: Data,
    simulated: Data | Simulator,
    *,
    parameters: int | None = None,
    method: str = "bayes",
    measure: Measure = "uniform",
    log_prior: Callable[[Theta], Float[Array, ""]] | None = None,
    draws: int = DRAWS,
    likelihood: Likelihood = BINOMIAL,
    rank: Rank = "auto",
    emulator: str = "auto",
) -> Posterior:
    """The posterior of θ*: log prior − Δ / 2s², where Δ is the rise in the loss.

    The temperature s² = Var(Δ) / 4Δ carries the physical noise and the emulator's error.

    First derivatives of `mean` and `covariance` reach both tables, and whatever the function or
    the prior closes over, by d E f = Cov(f, d log posterior). Held fixed are the
    choice of centres, each row's nearest node and a network's features.

    Args:
        key: drives the sampler.
        physical: the real rows, on the unit cube.
        simulated: runs at (x, θ), or a function p(x, theta).
        parameters: the length of θ, which a function needs.
        measure: "uniform" or "observed".
        likelihood: `Binomial()` or `Poisson()`.
        rank: "auto", "exact", or the number of centres.
        method: "bayes" for the L2 loss, or "likelihood" for a simulator taken as right.
        emulator: "gp", "network", or "auto": a network for over 6,912 runs, unless `rank` is given.
        log_prior: a function of θ on the unit cube. The default is uniform.
        draws: how many, at least.

    Returns:
        `mean`, `covariance`, `samples.draws` by chain, `samples.finished`, `log_term`, `minima`,
        `objective`, the surfaces `physical` and `emulator`, and `converged`.
    """
    if method not in ("bayes", "likelihood"):
        raise InputError(f"Unknown method {method!r}; choose bayes or likelihood.")
    if emulator not in EMULATORS:
        raise InputError(f"Unknown emulator {emulator!r}; choose one of {', '.join(EMULATORS)}.")
    count, controls = parameter_count(physical, simulated, parameters), physical.inputs.shape[1]
    eta = learn_physical(physical, likelihood, rank)
    if isinstance(simulated, Data):
        if emulator == "network" or (emulator == rank == "auto" and len(simulated) > NETWORK_ROWS):
            effort = Effort.at(*simulated.inputs.shape)
            simulated = Emulator(
                learn_network(jax.random.fold_in(key, 1), simulated, likelihood, effort)
            )
        else:
            simulated = Emulator(learn_emulator(simulated, controls, likelihood, rank))
    weighed = weigh(TRACED, physical, eta, simulated, count, method, measure)

    def log_density(theta: Thetas) -> Array:
        values = weighed.log_term(theta)
        return values if log_prior is None else values + jax.vmap(log_prior)(theta)

    samples = sample(TRACED, key, lambda t: frozen(log_density(t)), None, weighed.lowest, draws)
    distance = fitted_distance(TRACED, physical, eta, simulated, measure)
    surveyed = survey(TRACED, weighed, samples)
    return Posterior(
        samples,
        weighed.term,
        search(TRACED, distance.squared, count, start_count(count), physical.inputs.dtype),
        distance.objective,
        eta,
        simulated if isinstance(simulated, Emulator) else None,
        weighed.misfit,
        surveyed.emulator_share,
        surveyed.mean_fits,
        eta.converged & has_converged(simulated),
        *_moments(samples, log_density),
        surveyed.estimate,
    )


def _moments(samples: Samples, log_density: OfBatch) -> tuple[Theta, Matrix]:
    """Each draw's weight moves as its density does, so that d E f = Cov(f, d log density)."""
    theta = frozen(samples.draws).reshape(-1, samples.draws.shape[-1])
    weights = jax.nn.softmax(moving_with(jnp.zeros_like(theta[:, 0]), log_density(theta)))
    weights *= jnp.where(samples.finished, 1, jnp.nan).astype(weights.dtype)
    centred = theta - (mean := weights @ theta)
    return mean, centred.T * weights @ centred


def learn_physical(data: Data, likelihood: Likelihood, rank: Rank) -> Surface:
    kernel = Matern(0.2 * data.inputs.shape[1] ** 0.5)
    return learn_gp(data, kernel, likelihood=likelihood, rank=resolve_rank(rank, data, 72, 0.5))


def learn_emulator(data: Data, controls: int, likelihood: Likelihood, rank: Rank) -> Surface:
    count = data.inputs.shape[1] - controls
    lengthscale = [0.2 * controls**0.5] * controls + [0.3 * count**0.5] * count
    kernel = Warped(as_leaf(lengthscale), controls=controls, warps=as_leaf([1.0] * controls))
    return learn_gp(data, kernel, likelihood=likelihood, rank=resolve_rank(rank, data, 144))
