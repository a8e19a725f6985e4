"""From the fitted surfaces to the data's term in the posterior, on either backend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from binarycal._inference.agreement import Agreement
from binarycal._inference.backend import Backend, OfBatch, Thetas
from binarycal._inference.dependence import INDEPENDENT, Dependence
from binarycal._inference.emulator import AtNodes, Theta
from binarycal._inference.loss import Loss
from binarycal._inference.minimise import on_boundary, search
from binarycal._inference.misfit import Misfit, belief, misfit
from binarycal._inference.points import Measure
from binarycal._inference.sampler import Samples
from binarycal._inference.sizes import node_count, start_count
from binarycal._inference.tangent import Tangent
from binarycal._inference.targets import Targets, debiased_targets
from binarycal._inference.term import Parts, Term
from binarycal._latent.data import Data
from binarycal._latent.surface import Surface

LIKELIHOOD_ROWS = 1152  # beyond this, neighbouring rows are pooled
SECANT = 1e-3  # its half-length on the cube
CANDIDATES = 256  # draws from each chain, for an estimate that must leave the mean
# Leaving the mean costs accuracy. So its loss must exceed the draws' by the first of these, in
# their SDs, and the physical data must reject its curve by the second, in SDs of χ².
BEND_SDS, REJECTED_SDS = 0.5, 5.0
SURVEYED = 32  # draws from each chain, at which the term's parts are looked at


class Weighed(NamedTuple):
    term: Term
    misfit: Misfit
    error: Float[Array, "nodes nodes"]  # the covariance of the curve at θ̂
    lowest: Thetas  # the minima of the loss, best first
    parts: Callable[[Thetas], Parts]  # those of the term
    losses: OfBatch

    def log_term(self, theta: Thetas) -> Float[Array, " batch"]:
        return self.parts(theta).value


def loss_targets(
    physical: Data, eta: Surface, method: str, measure: Measure, dependence: Dependence
) -> Targets:
    if method == "likelihood":
        return debiased_targets(physical, eta, "observed", LIKELIHOOD_ROWS, dependence)
    return debiased_targets(physical, eta, measure, node_count(physical), dependence)


def weigh(
    backend: Backend,
    physical: Data,
    eta: Surface,
    simulator: Any,
    parameters: int,
    method: str,
    measure: Measure,
    dependence: Dependence = INDEPENDENT,
    best: Theta | None = None,
) -> Weighed:
    """A known `best` spares the search."""
    targets = backend.call(loss_targets, physical, eta, method, measure, dependence)
    curve, values = backend.bind(simulator, targets.nodes, targets.weights)
    loss = Loss(
        targets, curve, eta.likelihood, method == "likelihood", dependence.clusters is not None
    )
    loss_of = backend.each(Loss.of, loss)

    def losses(theta: Thetas) -> Array:
        return loss_of(values(theta))

    if best is None:
        dtype = targets.nodes.dtype
        lowest = search(backend, losses, parameters, start_count(parameters), dtype).theta
    else:
        lowest = best[None]
    slope, bend = backend.derivatives(losses, lowest[:1], backend.xp.ones_like(lowest[:1, 0]))
    best = backend.following(lowest[0], slope[0], bend[0])
    term, gap, error = backend.call(
        make_term, loss, best, *secants(backend, values, best), slope[0]
    )
    parts = backend.each(Term.parts, term)
    return Weighed(term, gap, error, lowest, lambda t: parts(backend.snapped(t), values(t)), losses)


def secants(backend: Backend, values: OfBatch, best: Theta) -> tuple[AtNodes, Array]:
    """The curve at a θ and its derivatives, from one side where the other is impossible."""
    xp, count = backend.xp, len(best)
    steps = xp.asarray(np.diag(np.maximum(backend.steps, np.full(count, SECANT))), best.dtype)
    points = backend.snapped(xp.clip(xp.vstack([best, best + steps, best - steps]), 0, 1))
    found = values(points)
    possible = xp.isfinite(found).all(axis=1, keepdims=True)
    found, points = xp.where(possible, found, found[0]), xp.where(possible, points, best)
    spans = xp.diagonal(points[1 : count + 1] - points[count + 1 :])
    return found[0], (found[1 : count + 1] - found[count + 1 :]).T / xp.maximum(spans, 1e-9)


def make_term(
    loss: Loss, best: Theta, mean: AtNodes, secants: Array, slope: Theta
) -> tuple[Term, Misfit, Array]:
    targets, error = loss.targets, loss.curve.covariance(best)
    doubt = (
        jnp.zeros_like(best[0]) if loss.deviance else belief(targets, targets.values - mean, error)
    )
    slope = jnp.where(on_boundary(best) & jnp.isfinite(slope), slope, 0.0)
    tangent = Tangent.at(loss, mean, secants, error)
    agreement = None
    if loss.curve.is_emulated:
        weight = (1 - doubt) * tangent.share_of(error)
        agreement = Agreement.at(targets, best, mean, secants, error, weight)
    return (
        Term(loss, best, mean, slope, doubt, tangent, agreement),
        misfit(targets, mean, secants * ~on_boundary(best), error),
        error,
    )


class Survey(NamedTuple):
    emulator_share: Theta  # of each variance
    estimate: Theta
    mean_fits: Bool[Array, ""]  # as well as draws do


def survey(backend: Backend, weighed: Weighed, samples: Samples) -> Survey:
    xp, draws, mean = backend.xp, samples.draws, samples.draws.mean(axis=(0, 1))
    theta = draws[:, :: max(draws.shape[1] // SURVEYED, 1)].reshape(-1, len(mean))
    value, physical, emulator = weighed.parts(xp.vstack([theta, mean]))
    square, badness = (theta - mean) ** 2, -2 * value
    share = (emulator / (physical + emulator))[:-1] @ square / (square.sum(axis=0) + 1e-30)
    fits = badness[-1] <= xp.quantile(badness[:-1], 0.95) + 1

    def on_crest(_: tuple[Theta, Any]) -> tuple[Theta, Any]:
        """The draw that is both near the mean and of low loss, each on the draws' own scale."""
        points = draws[:, :: max(draws.shape[1] // CANDIDATES, 1)].reshape(-1, len(mean))
        excess = (losses := weighed.losses(points)) - losses.min()
        far = (((points - mean) / (points.std(axis=0) + 1e-12)) ** 2).sum(axis=1)
        return points[
            xp.argmin(far + len(mean) / 2 * excess / (excess.mean() + 1e-30))
        ], xp.asarray(True)

    if len(mean) == 1:
        return Survey(share, mean, fits)
    # An unsure emulator excuses any misfit. But unless the ridge bends, the loss is convex.
    losses = weighed.losses(xp.vstack([weighed.lowest[0], theta, mean]))
    rise, others, count = losses[-1] - losses[0], losses[1:-1] - losses[0], len(mean)
    straight = rise <= others.mean() + BEND_SDS * others.std()
    fits &= straight | (rise <= physical[-1] * (count + REJECTED_SDS * (2 * count) ** 0.5))
    # A loop that runs once or never, since a traced program has no cheaper way to skip work.
    return Survey(share, backend.loop(lambda state: ~state[1], on_crest, (mean, fits))[0], fits)
