"""The Bayesian calibration from end to end: learn both surfaces, weigh the loss, sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.choices import DRAWS, Rank
from binarycal._inference.emulator import Emulator, Simulator, Theta, curve_at, has_converged
from binarycal._inference.minimise import Minima, search
from binarycal._inference.misfit import Misfit, misfit
from binarycal._inference.objective import L2Objective, fitted_objective
from binarycal._inference.sampler import LogDensity, Samples, quadrature, tempered_smc
from binarycal._inference.sizes import node_count, parameter_count, resolve_rank, start_count
from binarycal._inference.targets import debiased_targets
from binarycal._inference.term import Loss, Term
from binarycal._latent.data import Data
from binarycal._latent.evidence import learn_gp
from binarycal._latent.implicit import frozen
from binarycal._latent.kernels import Matern, Separable, as_leaf
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.surface import Surface

LIKELIHOOD_ROWS = 1152  # beyond this, neighbouring rows are pooled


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


def posterior(
    key: PRNGKeyArray,
    physical: Data,
    simulated: Data | Simulator,
    *,
    parameters: int | None = None,
    method: str = "bayes",
    measure: str = "uniform",
    log_prior: LogDensity | None = None,
    draws: int = DRAWS,
    likelihood: Likelihood = BINOMIAL,
    rank: Rank = "auto",
) -> Posterior:
    """The posterior of θ*: log prior − Δ / 2s², where Δ is the rise in the loss.

    The temperature s² = Var(Δ) / 4Δ carries the physical noise and the emulator's error.

    Args:
        key: drives the sampler.
        physical: the real rows, on the unit cube.
        simulated: runs at (x, θ), or a function p(x, theta).
        parameters: the length of θ, which a function needs.
        measure: "uniform" or "observed".
        likelihood: `Binomial()` or `Poisson()`.
        rank: "auto", "exact", or the number of centres.
        method: "bayes" for the L2 loss, or "likelihood" for a simulator taken as right.
        log_prior: a function of θ on the unit cube. The default is uniform.
        draws: how many, at least.

    Returns:
        `samples.draws` by chain, `samples.finished`, `log_term`, `minima`, `objective`, the
        surfaces `physical` and `emulator`, and `converged`.
    """
    if method not in ("bayes", "likelihood"):
        raise InputError(f"Unknown method {method!r}; choose bayes or likelihood.")
    count, controls = parameter_count(physical, simulated, parameters), physical.inputs.shape[1]
    physical, simulated = frozen((physical, simulated))
    eta = learn_physical(physical, likelihood, rank)
    if isinstance(simulated, Data):
        simulated = Emulator(learn_emulator(simulated, controls, likelihood, rank))
    return posterior_from(key, physical, eta, simulated, count, method, measure, log_prior, draws)


def posterior_from(
    key: PRNGKeyArray,
    physical: Data,
    eta: Surface,
    simulator: Simulator,
    parameters: int,
    method: str,
    measure: str,
    log_prior: LogDensity | None,
    draws: int,
) -> Posterior:
    """The second half of `posterior`, once both surfaces are fitted."""
    dtype, starts = physical.inputs.dtype, start_count(parameters)
    loss = make_loss(physical, eta, simulator, method, measure)
    lowest = search(loss, parameters, starts, dtype).theta
    term, gap = make_term(loss, lowest[0])

    def log_density(theta: Theta) -> Array:
        return term(theta) if log_prior is None else term(theta) + log_prior(theta)

    samples = (quadrature if parameters == 1 else tempered_smc)(key, log_density, lowest, draws)
    objective = fitted_objective(physical, eta, simulator, measure)
    return Posterior(
        samples,
        term,
        search(objective, parameters, starts, dtype),
        objective,
        eta,
        simulator if isinstance(simulator, Emulator) else None,
        gap,
        *_survey(term, samples),
        eta.converged & has_converged(simulator),
    )


def make_loss(
    physical: Data, eta: Surface, simulator: Simulator, method: str, measure: str
) -> Loss:
    deviance = method == "likelihood"
    count = LIKELIHOOD_ROWS if deviance else node_count(physical)
    targets = debiased_targets(physical, eta, "observed" if deviance else measure, count)
    return Loss(targets, curve_at(simulator, targets.nodes), eta.likelihood, deviance)


def make_term(loss: Loss, best: Theta) -> tuple[Term, Misfit]:
    gap = misfit(loss.targets, loss.curve, best)
    return Term(loss, best, gap.belief * (not loss.deviance)), gap


def learn_physical(data: Data, likelihood: Likelihood, rank: Rank) -> Surface:
    kernel = Matern(0.2 * data.inputs.shape[1] ** 0.5)
    return learn_gp(data, kernel, likelihood=likelihood, rank=resolve_rank(rank, data, 72, 0.5))


def learn_emulator(data: Data, controls: int, likelihood: Likelihood, rank: Rank) -> Surface:
    count = data.inputs.shape[1] - controls
    lengthscale = [0.2 * controls**0.5] * controls + [0.3 * count**0.5] * count
    kernel = Separable(as_leaf(lengthscale), controls=controls)
    return learn_gp(data, kernel, likelihood=likelihood, rank=resolve_rank(rank, data, 144))


def _survey(term: Term, samples: Samples) -> tuple[Float[Array, " parameters"], Bool[Array, ""]]:
    """The emulator's part of each variance, and whether the mean fits as well as draws do."""
    theta = samples.draws[:, :: max(samples.draws.shape[1] // 32, 1)].reshape(-1, len(term.best))
    mean = samples.draws.mean(axis=(0, 1))
    rise, physical, emulator = jax.vmap(term.parts)(jnp.vstack([theta, mean]))
    square, badness = (theta - mean) ** 2, rise / (physical + emulator)
    share = (emulator / (physical + emulator))[:-1] @ square / (square.sum(axis=0) + 1e-30)
    return share, badness[-1] <= jnp.quantile(badness[:-1], 0.95) + 1
