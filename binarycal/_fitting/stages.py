"""From the fitted surfaces to the paper's estimate, or to the posterior."""

from typing import Any, NamedTuple

import numpy as np

from binarycal._fitting.host import HOST, SPANS, differences, on_host
from binarycal._fitting.model import Model
from binarycal._inference.emulator import Theta, has_converged
from binarycal._inference.minimise import Minima, on_boundary, search
from binarycal._inference.objective import Distance, Matrix, Sandwich, sandwich_from
from binarycal._inference.sampler import CHAINS, Samples, Start, particle_count, sample
from binarycal._inference.sizes import start_count
from binarycal._inference.weighing import Survey, Weighed, survey
from binarycal._problem.function import Direct
from binarycal._problem.priors import Prior
from binarycal._runtime.threads import together

SANDWICH_SPAN = 1e-4  # of its differences, on the unit cube; wider for a function in float32


class PaperSolution(NamedTuple):
    best: Theta
    minima: Minima
    distance: Distance
    converged: bool
    covariance: Matrix
    singular: bool
    at_constraint: bool


class PosteriorSolution(NamedTuple):
    best: Theta
    minima: Minima
    distance: Distance
    converged: bool
    samples: Samples
    weighed: Weighed
    survey: Survey


Solution = PaperSolution | PosteriorSolution


def solve(model: Model, prior: Prior, weighed: Weighed | None) -> Solution:
    """`weighed` spares making it again."""
    settings, count = model.settings, len(prior.marginals)
    converged = bool(model.eta.converged & has_converged(model.simulator))

    @on_host()
    def nearest() -> tuple[Minima, Distance]:
        distance = model.distance()
        return search(model.backend, distance.squared, count, start_count(count), float), distance

    @on_host()
    def posterior() -> tuple[Weighed, Samples, Survey]:
        found = weighed or model.weighed()
        samples = draw(found, prior, settings.draws, np.random.default_rng(settings.seed))
        return found, samples, survey(HOST, found, samples)

    if settings.method == "paper":
        return _paper(model, *nearest(), converged)
    # The user's own function is called from the user's own thread.
    (found, samples, surveyed), (minima, distance) = together(
        [posterior, nearest], 1 if model.emulator is None else 2
    )
    return PosteriorSolution(found.term.best, minima, distance, converged, samples, found, surveyed)


@on_host()
def _paper(model: Model, minima: Minima, distance: Distance, converged: bool) -> PaperSolution:
    best, converged = minima.theta[0], converged and bool(minima.converged[0])
    spread = _sandwich(distance, best, model)
    at_constraint = not np.isfinite(spread.hessian).all()
    covariance = spread.covariance * (1.0 if converged and not on_boundary(best).any() else np.nan)
    singular = bool(spread.singular) and not at_constraint
    return PaperSolution(best, minima, distance, converged, covariance, singular, at_constraint)


def draw(weighed: Weighed, prior: Prior, draws: int, rng: np.random.Generator) -> Samples:
    each = particle_count(draws) // CHAINS
    start: Any = np.vstack([prior.draw(each, rng) for _ in range(CHAINS)])
    return sample(
        HOST, rng, weighed.log_term, Start(prior.log_density, start), weighed.lowest, draws
    )


def _sandwich(distance: Distance, best: Any, model: Model) -> Sandwich:
    physical, eta, simulator = model.physical, model.eta, model.simulator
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
