"""A calibration as three compiled stages, each shared by all fits that agree on its shapes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._fitting.padding import Padded
from binarycal._inference import paper, posterior
from binarycal._inference.choices import Rank
from binarycal._inference.emulator import Nodes, Simulator, Theta
from binarycal._inference.minimise import Minima
from binarycal._inference.misfit import Misfit
from binarycal._inference.objective import L2Objective, Matrix
from binarycal._inference.sampler import Samples
from binarycal._latent.checks import Checks, check_surface
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.surface import Surface
from binarycal._problem.priors import Prior
from binarycal._runtime.compiling import compiled


class PaperSolution(NamedTuple):
    best: Theta
    minima: Minima
    objective: L2Objective
    converged: Bool[Array, ""]
    covariance: Matrix
    singular: Bool[Array, ""]


class PosteriorSolution(NamedTuple):
    best: Theta
    minima: Minima
    objective: L2Objective
    converged: Bool[Array, ""]
    samples: Samples
    misfit: Misfit
    nodes: Nodes  # of the misfit
    emulator_share: Theta
    mean_fits: Bool[Array, ""]


Solution = PaperSolution | PosteriorSolution


@compiled
def fit_surface(
    key: PRNGKeyArray,
    table: Padded,
    controls: int,
    tuning: paper.Tuning | None,
    likelihood: Likelihood,
    rank: Rank,
) -> tuple[Surface, Checks]:
    """The physical surface or the emulator: by the paper's rules if there is a `tuning`."""
    data = table.data()
    physical = data.inputs.shape[1] == controls
    if tuning is not None:
        fit = paper.fit_physical if physical else paper.fit_emulator
        surface = fit(key, data, tuning, likelihood, rank)
    elif physical:
        surface = posterior.learn_physical(data, likelihood, rank)
    else:
        surface = posterior.learn_emulator(data, controls, likelihood, rank)
    return surface, check_surface(surface, data)


@compiled
def solve_paper(
    table: Padded, eta: Surface, simulator: Simulator, parameters: int, measure: str
) -> PaperSolution:
    found = paper.estimate_from(table.data(), eta, simulator, parameters, measure)
    return PaperSolution(
        found.theta,
        found.minima,
        found.objective,
        found.converged,
        found.covariance,
        found.singular,
    )


@compiled
def solve_posterior(
    key: PRNGKeyArray,
    table: Padded,
    eta: Surface,
    simulator: Simulator,
    parameters: int,
    method: str,
    measure: str,
    prior: Prior | None,
    draws: int,
) -> PosteriorSolution:
    found = posterior.posterior_from(
        key, table.data(), eta, simulator, parameters, method, measure, prior, draws
    )
    return PosteriorSolution(
        found.log_term.best,
        found.minima,
        found.objective,
        found.converged,
        samples=found.samples,
        misfit=found.misfit,
        nodes=found.log_term.loss.targets.nodes,
        emulator_share=found.emulator_share,
        mean_fits=found.mean_fits,
    )


@compiled
def _squared_distances(objective: L2Objective, theta: Float[Array, "points parameters"]) -> Array:
    return jax.lax.map(objective, theta, batch_size=256)


def distances(objective: L2Objective, theta: Float[np.ndarray, "points parameters"]) -> np.ndarray:
    return np.sqrt(_squared_distances(objective, theta))
