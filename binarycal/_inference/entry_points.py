"""`estimate` and `posterior`: the engine as single pure functions, for `binarycal.core`."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference import engine
from binarycal._inference.choices import DRAWS, EMULATORS, Rank
from binarycal._inference.dependence import GROUPS, Clusters
from binarycal._inference.dispersion import Pearson
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Emulator, Formula, Matrix, Scalar, Theta
from binarycal._inference.methods import METHODS, Paper
from binarycal._inference.minimise import Minima
from binarycal._inference.misfit import Misfit
from binarycal._inference.newton import on_boundary
from binarycal._inference.objective import L2Objective
from binarycal._inference.points import Measure
from binarycal._inference.prior import Prior
from binarycal._inference.samples import Samples
from binarycal._inference.simulators import Simulator, as_simulator
from binarycal._inference.sizes import parameter_count
from binarycal._inference.solutions import PaperSolution, PosteriorSolution
from binarycal._inference.surfaces import Observations, Runs
from binarycal._inference.term import LogTerm
from binarycal._inference.tuning import Tuning
from binarycal._latent.data import Data
from binarycal._latent.implicit import frozen, moving_with
from binarycal._latent.likelihoods import BINOMIAL, Likelihood
from binarycal._latent.precision import precise
from binarycal._latent.surface import Surface


class Estimate(NamedTuple):
    """θ̂ on the unit cube. The covariance is NaN where the theorem does not apply."""

    theta: Theta
    covariance: Matrix
    minima: Minima
    objective: L2Objective
    physical: Surface
    emulator: Emulator | None
    converged: Bool[Array, ""]
    at_boundary: Bool[Array, " parameters"]
    singular: Bool[Array, ""]


@precise()
def estimate(
    key: PRNGKeyArray,
    physical: Data,
    simulated: Data | Formula,
    *,
    parameters: int | None = None,
    measure: Measure = "uniform",
    tuning: Tuning | None = None,
    likelihood: Likelihood = BINOMIAL,
    rank: Rank = "auto",
) -> Estimate:
    """The paper's θ̂ = argmin ∫ (η̂ − p̂)² dμ, and its covariance.

    Derivatives of θ̂ reach the data and the hyperparameters; a choice from a grid is held fixed.

    Args:
        key: draws the folds.
        physical: the real rows, on the unit cube.
        simulated: runs at (x, θ), or a function p(x, theta).
        parameters: the length of θ, which a function needs.
        measure: "uniform" or "observed".
        likelihood: `Binomial()` or `Poisson()`.
        rank: "auto", "exact", or the number of centres.
        tuning: grids or fixed hyperparameters.

    Returns:
        `theta`, `covariance`, `minima`, `objective`, the surfaces `physical` and `emulator`,
        and the flags `converged`, `at_boundary` and `singular`.
    """
    method = Paper(likelihood=likelihood, measure=measure, rank=rank, tuning=tuning or Tuning())
    prior = Prior(Domain.cube(parameter_count(physical, simulated, parameters)))
    found = engine.fit(key, Observations(physical), _simulated(simulated), method, prior)
    solution = found.solution
    assert isinstance(solution, PaperSolution)
    return Estimate(
        theta=solution.best,
        covariance=solution.covariance,
        minima=solution.minima,
        objective=_objective(found),
        physical=found.physical.gp,
        emulator=_emulator(found, simulated),
        converged=solution.converged,
        at_boundary=on_boundary(solution.best),
        singular=solution.singular,
    )


class Posterior(NamedTuple):
    """Draws of θ on the unit cube, and what they were made from."""

    samples: Samples
    log_term: LogTerm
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
    simulated: Data | Formula,
    *,
    parameters: int | None = None,
    method: str = "bayes",
    measure: Measure = "uniform",
    log_prior: Callable[[Theta], Float[Array, ""]] | None = None,
    draws: int = DRAWS,
    likelihood: Likelihood = BINOMIAL,
    rank: Rank = "auto",
    emulator: str = "auto",
    clusters: Int[ArrayLike, " rows"] | None = None,
    overdispersion: bool = False,
    constraint: Callable[[Theta], Bool[Array, ""]] | None = None,
    whole: Mapping[int, int] | None = None,
) -> Posterior:
    """The posterior of θ*: log prior − Δ / 2s², where Δ is the rise in the loss.

    The loss is a quasi-deviance, which becomes the L2 distance as a misfit shows. The
    temperature s² = Var(Δ) / 4 E(Δ) carries the physical noise and the emulator's error.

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
        clusters: for each physical row, a whole number that names its cluster.
        overdispersion: whether to test if the rows vary more than independent trials do, and
            allow for it. Derivatives with respect to the runs are then in forward mode only.
        constraint: a function of θ on the unit cube, true where it is possible.
        whole: from the index of a parameter that is a whole number to how many values it has.
            Each value has an equal cell of the unit interval, and stands in its middle.

    Returns:
        `mean`, `covariance`, `samples.draws` by chain, `samples.finished`, `log_term`, `minima`,
        `objective`, the surfaces `physical` and `emulator`, and `converged`.
    """
    if method not in ("bayes", "likelihood"):
        raise InputError(f"Unknown method {method!r}; choose bayes or likelihood.")
    if emulator not in EMULATORS:
        raise InputError(f"Unknown emulator {emulator!r}; choose one of {', '.join(EMULATORS)}.")
    count, dtype = parameter_count(physical, simulated, parameters), physical.inputs.dtype
    domain = Domain(_steps(whole or {}, count), constraint)
    # Rows come already summed, so only the scatter between them can be tested.
    pearson = Pearson.without_replicates(dtype) if overdispersion else None
    found = engine.fit(
        key,
        physical=Observations(physical, pearson, _clusters(physical, clusters)),
        simulated=_simulated(simulated, pearson),
        method=METHODS[method](
            likelihood=likelihood, measure=measure, rank=rank, emulator=emulator, draws=draws
        ),
        prior=(prior := Prior(domain, log_factor=log_prior)),
    )
    solution = found.solution
    assert isinstance(solution, PosteriorSolution)
    term, summary = solution.term, solution.summary
    log_term = LogTerm(term, found.simulator.at(term.loss.nodes, term.loss.weights))
    mean, covariance = _moments(
        solution.samples, domain, lambda theta: log_term(theta) + prior.log_rest(theta)
    )
    return Posterior(
        samples=solution.samples,
        log_term=log_term,
        minima=solution.minima,
        objective=_objective(found),
        physical=found.physical.gp,
        emulator=_emulator(found, simulated),
        misfit=term.misfit,
        emulator_share=summary.emulator_share,
        mean_fits=summary.mean_fits,
        converged=jnp.asarray(solution.converged),
        mean=mean,
        covariance=covariance,
        estimate=summary.estimate,
    )


def _moments(
    samples: Samples, domain: Domain, log_density: Callable[[Theta], Scalar]
) -> tuple[Theta, Matrix]:
    """Each draw's weight moves as its density does, so that d E f = Cov(f, d log density)."""
    theta = domain.snapped(frozen(samples.draws).reshape(-1, domain.dim))
    weights = jax.nn.softmax(moving_with(jnp.zeros_like(theta[:, 0]), jax.vmap(log_density)(theta)))
    weights *= jnp.where(samples.finished, 1, jnp.nan).astype(weights.dtype)
    centred = theta - (mean := weights @ theta)
    return mean, centred.T * weights @ centred


def _steps(whole: Mapping[int, int], count: int) -> tuple[float, ...]:
    if not all(index in range(count) and values >= 2 for index, values in whole.items()):
        raise InputError(
            f"whole must map a parameter's index, from 0 to {count - 1}, to its number of "
            "values, which is 2 or more."
        )
    return tuple(1 / whole[index] if index in whole else 0.0 for index in range(count))


def _clusters(physical: Data, labels: Int[ArrayLike, " rows"] | None) -> Clusters | None:
    if labels is None:
        return None
    if jnp.shape(labels) != (len(physical),):
        raise InputError(f"clusters must hold a label for each of the {len(physical)} rows.")
    _, group = jnp.unique(jnp.asarray(labels), size=len(physical), return_inverse=True)
    return Clusters(jnp.arange(len(physical)), group % GROUPS, physical.outcomes, physical.trials)


def _simulated(given: Data | Formula, pearson: Pearson | None = None) -> Runs | Simulator:
    return Runs(given, pearson) if isinstance(given, Data) else as_simulator(given)


def _emulator(found: engine.Fit, given: Data | Formula) -> Emulator | None:
    if found.runs is not None:
        return Emulator(found.runs.surface)
    return given if isinstance(given, Emulator) else None


def _objective(found: engine.Fit) -> L2Objective:
    distance = found.solution.distance
    return L2Objective(distance.values, found.simulator, distance.nodes, distance.weights)
