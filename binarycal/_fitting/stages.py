"""The stages of a calibration: fit a surface, then find the paper's estimate or the posterior."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from binarycal._fitting.host import HOST, SPANS, differences, on_host
from binarycal._inference import paper, posterior
from binarycal._inference.choices import Rank
from binarycal._inference.emulator import Emulator, Theta, has_converged
from binarycal._inference.minimise import Minima, on_boundary, search
from binarycal._inference.misfit import Misfit
from binarycal._inference.objective import (
    Distance,
    Matrix,
    Sandwich,
    fitted_distance,
    sandwich_from,
)
from binarycal._inference.sampler import CHAINS, Samples, Start, particle_count, sample
from binarycal._inference.sizes import start_count
from binarycal._inference.weighing import Weighed, survey, weigh
from binarycal._latent.checks import Checks, check_surface
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.surface import Surface
from binarycal._problem.function import Direct
from binarycal._problem.options import Settings
from binarycal._problem.priors import Prior
from binarycal._runtime.compiling import compiled

SANDWICH_SPAN = 1e-4  # of its differences, on the unit cube; wider for a function in float32


class PaperSolution(NamedTuple):
    best: Theta
    minima: Minima
    distance: Distance
    converged: bool
    covariance: Matrix
    singular: bool


class PosteriorSolution(NamedTuple):
    best: Theta
    minima: Minima
    distance: Distance
    converged: bool
    samples: Samples
    misfit: Misfit
    emulator_share: Theta
    mean_fits: bool


Solution = PaperSolution | PosteriorSolution


@compiled
def fit_surface(
    key: PRNGKeyArray,
    data: Data,
    controls: int,
    tuning: paper.Tuning | None,
    likelihood: Likelihood,
    rank: Rank,
) -> tuple[Surface, Checks]:
    """The physical surface or the emulator: by the paper's rules if there is a `tuning`."""
    physical = data.inputs.shape[1] == controls
    if tuning is not None:
        fit = paper.fit_physical if physical else paper.fit_emulator
        surface = fit(key, data, tuning, likelihood, rank)
    elif physical:
        surface = posterior.learn_physical(data, likelihood, rank)
    else:
        surface = posterior.learn_emulator(data, controls, likelihood, rank)
    return surface, check_surface(surface, data)


def solve(
    physical: Data,
    eta: Surface,
    simulator: Emulator | Direct,
    prior: Prior,
    settings: Settings,
) -> Solution:
    count, converged = len(prior.marginals), bool(eta.converged & has_converged(simulator))
    with on_host():
        distance = distance_of(physical, eta, simulator, settings.measure)
        minima = search(HOST, distance.squared, count, start_count(count), float)
        if settings.method == "paper":
            best, converged = minima.theta[0], converged and bool(minima.converged[0])
            spread = _sandwich(distance, best, physical, eta, simulator)
            applies = converged and not on_boundary(best).any()
            covariance = spread.covariance * (1.0 if applies else np.nan)
            return PaperSolution(
                best, minima, distance, converged, covariance, bool(spread.singular)
            )
        weighed = weigh(HOST, physical, eta, simulator, count, settings.method, settings.measure)
        samples = draw(weighed, prior, settings.draws, np.random.default_rng(settings.seed))
        share, mean_fits = survey(np, weighed, samples)
    found = samples, weighed.misfit, share, bool(mean_fits)
    return PosteriorSolution(weighed.term.best, minima, distance, converged, *found)


def distance_of(
    physical: Data, eta: Surface, simulator: Emulator | Direct, measure: str
) -> Distance:
    simulator = simulator.under(measure) if isinstance(simulator, Direct) else simulator
    return fitted_distance(HOST, physical, eta, simulator, measure)


def draw(weighed: Weighed, prior: Prior, draws: int, rng: np.random.Generator) -> Samples:
    each = particle_count(draws) // CHAINS
    start: Any = np.vstack([prior.draw(each, rng) for _ in range(CHAINS)])
    return sample(
        HOST, rng, weighed.log_term, Start(prior.log_density, start), weighed.lowest, draws
    )  # type: ignore[arg-type]


def _sandwich(
    distance: Distance, best: Any, physical: Data, eta: Surface, simulator: Emulator | Direct
) -> Sandwich:
    coarse = isinstance(simulator, Direct) and "float64" not in simulator.function.traces
    room = max(0.05 * np.minimum(best, 1 - best).min(), SPANS[0])
    span = min(SPANS[1] if coarse else SANDWICH_SPAN, room)
    hessian = differences(distance.squared, best[None], np.array([span]))[1][0]  # type: ignore[arg-type]
    steps = span * np.eye(len(best))
    up, down = (distance.values((best + sign * steps).clip(0, 1)) for sign in (1, -1))
    noise = distance.objective.weights * eta.likelihood.variance(distance.objective.target)
    return HOST.call(
        sandwich_from, hessian, (up - down).T / (2 * span), noise, np.asarray(physical.trials.sum())
    )
