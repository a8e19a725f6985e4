"""The last stages of a fit: the paper's estimate with its sandwich, or the posterior's draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from binarycal._inference.domain import Domain
from binarycal._inference.emulator import AtNodes, Matrix, Nodes, Scalar, Theta, Thetas
from binarycal._inference.loss import SquaredError
from binarycal._inference.minimise import Minima, differentiable
from binarycal._inference.newton import on_boundary
from binarycal._inference.objective import L2Objective, sandwich
from binarycal._inference.prior import Prior
from binarycal._inference.quadrature import quadrature
from binarycal._inference.samples import CHAINS, Samples, Visit, visitor
from binarycal._inference.simulators import Simulator
from binarycal._inference.smc import population_size, tempered_smc
from binarycal._inference.summary import Summary, summarise
from binarycal._inference.term import Parts, Term
from binarycal._latent.implicit import frozen

TOUCHING = 1e-4  # on the cube: a minimum this near to an impossible point lies on the constraint
HINTS = 4  # the minima between which particles hop
PRIOR_POINTS = 64  # that quadrature's grid holds, so that it sees a narrow prior


class PaperSolution(NamedTuple):
    best: Theta
    distance: SquaredError  # from η̂
    minima: Minima  # of that
    converged: Bool[Array, ""]
    covariance: Matrix  # NaN where the theorem does not apply
    singular: Bool[Array, ""]
    at_constraint: Bool[Array, ""]

    @property
    def suspect(self) -> tuple[Nodes, AtNodes, Theta]:
        """Weighted nodes, and a θ at which the simulator is NaN at one of them if it ever was."""
        return self.distance.nodes, self.distance.weights, self.best


class PosteriorSolution(NamedTuple):
    best: Theta  # where the term's loss is least
    distance: SquaredError
    minima: Minima
    converged: Bool[Array, ""]
    term: Term
    samples: Samples
    summary: Summary

    @property
    def suspect(self) -> tuple[Nodes, AtNodes, Theta]:
        return self.term.loss.nodes, self.term.loss.weights, self.samples.undefined_at


Solution = PaperSolution | PosteriorSolution


def with_sandwich(
    distance: SquaredError,
    minima: Minima,
    simulator: Simulator,
    domain: Domain,
    trials: Scalar,
    converged: Bool[Array, ""],
) -> PaperSolution:
    """The best of the `minima`, and the covariance 4 V⁻¹ W V⁻¹ / n if it is an interior one."""
    objective = L2Objective(distance.values, simulator, distance.nodes, distance.weights)
    best = differentiable(objective, minima.theta[0])
    spread = sandwich(objective, best, trials, distance.likelihood)
    steps = TOUCHING * jnp.eye(domain.dim, dtype=best.dtype)
    near = frozen(jnp.vstack([best + steps, best - steps]).clip(0, 1))
    at_constraint = ~jax.vmap(domain.allows)(near).all()
    converged &= minima.converged[0]
    applies = converged & ~on_boundary(best).any() & ~at_constraint
    return PaperSolution(
        best=best,
        distance=distance,
        minima=minima,
        converged=converged,
        covariance=jnp.where(applies, spread.covariance, jnp.nan),
        singular=spread.singular & ~at_constraint,
        at_constraint=at_constraint,
    )


def sample_posterior(
    key: PRNGKeyArray, term: Term, simulator: Simulator, prior: Prior, minima: Thetas, draws: int
) -> tuple[Samples, Summary]:
    """Draws from prior × term, given the `minima` of the term's loss. They have no derivatives."""
    term, simulator, prior, minima = frozen((term, simulator, prior, minima))
    curve = simulator.at(term.loss.nodes, term.loss.weights)

    @jax.jit
    def parts(theta: Theta) -> Parts:
        return frozen(term.parts(curve, prior.domain.snapped(theta)))

    visit = visitor(lambda theta: parts(theta).value, prior, possible=minima[0])
    samples = frozen(sample(key, visit, prior, minima, draws))
    return samples, summarise(samples, parts, prior.domain)


def sample(key: PRNGKeyArray, visit: Visit, prior: Prior, minima: Thetas, draws: int) -> Samples:
    """By quadrature for one parameter, and by tempered SMC for more."""
    start_keys, keys = jax.random.split(key, (2, CHAINS))
    if prior.domain.dim == 1:
        spread = prior.draw(start_keys[0], PRIOR_POINTS, minima.dtype)
        return quadrature(keys[0], visit, jnp.vstack([minima, spread])[:, 0], draws)
    start = jax.vmap(lambda key: prior.draw(key, population_size(draws), minima.dtype))(start_keys)
    return tempered_smc(keys, visit, start, minima[:HINTS])
