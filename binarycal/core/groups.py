"""Groups whose parameters are drawn from a population: a NumPyro model over the engine's terms.

    centre ~ the prior,   spread ~ half-normal,   θ of a group ~ normal(centre, spread), clipped
    log posterior += Σ over groups of that group's `Term`, at the curve g(ξ̂(x, θ) + error)

One emulator serves all groups, so its error is one set of normal weights, which is sampled with
them. The terms then take the curve as exact. The model is non-centred, and BlackJAX's NUTS samples.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal.core import linalg
from binarycal.core.arrays import AtNodes, Scalar, Square, Theta
from binarycal.core.bayes import QuasiDeviance, SandwichAxes, Term
from binarycal.core.covariances import LowRank
from binarycal.core.data import scattered
from binarycal.core.emulators import Curve, Emulated, FormulaCurve, Simulator
from binarycal.core.laplace import Surface
from binarycal.core.network import Network
from binarycal.core.priors import Prior

Members = Float[Array, "groups parameters"]
Error = Float[Array, "groups nodes directions"]

SPREAD_SCALE = 0.25  # of the half-normal prior, as a share of the range
FIRST_SPREADS = 0.01, 0.1  # of a shared parameter and of another, for a first guess at each group
ANCHORS, DIRECTIONS = 768, 96  # of the emulator's error
WARM_UP, ACCEPTANCE = 500, 0.9


class Hierarchy(eqx.Module):
    """Each array of `terms` has a first axis for the groups."""

    terms: Term
    simulator: Simulator
    error: Error  # in the latent value, for standard normal weights
    gain: Error  # from the residuals to the weights' mean, if all were linear and normal
    root: Square  # of their covariance then
    prior: Prior
    start: Theta
    varies: tuple[bool, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        terms: Term, simulator: Simulator, prior: Prior, varies: tuple[bool, ...]
    ) -> "Hierarchy":
        guesses = _guesses(terms, varies)
        error = gain = terms.physical.nodes[..., :0]
        root = error[0, :0]
        if isinstance(simulator, Emulated):
            assert isinstance(simulator.surface, Surface | Network)
            error = _shared_error(simulator.surface, terms, guesses)
            terms = jax.vmap(_as_if_exact)(terms)
            gain, root = _given_residuals(terms, simulator, error)
        # The bounds that single settings set are walls, which NUTS cannot feel.
        terms = replace(terms, tangent=replace(terms.tangent, is_function=False))
        start = guesses.mean(axis=0)
        if prior.domain.constraint is not None:
            candidates = jnp.vstack([start, terms.tangent.theta]).clip(0.01, 0.99)
            start = candidates[jax.vmap(prior.domain.allows)(candidates).argmax()]
        return Hierarchy(terms, simulator, error, gain, root, prior, start, varies)

    def model(self, curves: Curve) -> None:
        import numpyro  # late: it is slow to import
        import numpyro.distributions as dist

        (groups, _, rank), own = self.error.shape, np.flatnonzero(self.varies)
        levels = numpyro.sample("level", dist.Uniform(0, jnp.ones_like(self.start)))
        centre = numpyro.deterministic("centre", self.prior.quantiles(levels[None])[0])
        spread = numpyro.sample("spread", dist.HalfNormal(SPREAD_SCALE).expand([len(own)]))
        z = numpyro.sample("z", dist.Normal().expand([groups, len(own)]))
        # Renormalising a cut normal would favour wide populations that lie near an edge.
        members = jnp.tile(centre, (groups, 1)).at[:, own].add(spread * z).clip(0, 1)

        allowed = jax.vmap(self.prior.domain.allows)(numpyro.deterministic("members", members))
        theta = jnp.where(allowed[:, None], members, self.start)
        means = jax.vmap(lambda curve, theta: curve(theta))(curves, theta)
        if rank:
            # Precise data tie the weights to θ. So they are sampled as what is left of them given
            # the residuals, which is a change of variables with a constant Jacobian.
            left = numpyro.sample("weights", dist.Normal().expand([rank]))
            residuals = self.terms.physical.shares - means
            weights = left @ self.root + jnp.tensordot(residuals, self.gain)
            numpyro.factor("their prior", (left @ left - weights @ weights) / 2)
            means = jax.vmap(lambda curve, *given: curve.erred(*given))(
                curves, means, self.error @ weights
            )

        def log_term(term: Term, mean: AtNodes, theta: Theta) -> Scalar:
            return term.parts(FormulaCurve(mean, lambda value, _: value), theta).value

        numpyro.factor(
            "data", jnp.where(allowed, jax.vmap(log_term)(self.terms, means, theta), -jnp.inf)
        )


def _guesses(terms: Term, varies: tuple[bool, ...]) -> Members:
    """Each group's θ̂, shrunk as if its term and the population were normal."""
    information, best = jax.vmap(lambda term: term.information)(terms), terms.tangent.theta
    pull = jnp.asarray(np.diag(np.take(FIRST_SPREADS, np.array(varies, int)) ** -2.0), best.dtype)
    roots = jax.vmap(linalg.whitener)(information + pull)
    kept = roots.mT @ roots @ information  # of a group's gap from the centre
    weights = pull @ kept + linalg.identity(pull)
    centre = linalg.pseudo_inverse(weights.sum(axis=0)) @ jnp.einsum("gij,gj->i", weights, best)
    return (centre + jnp.einsum("gij,gj->gi", kept, best - centre)).clip(0.01, 0.99)


def _shared_error(surface: Surface | Network, terms: Term, guesses: Members) -> Error:
    """The directions in which the emulator's error at all groups' nodes matters most."""
    groups, count, _ = (nodes := terms.physical.nodes).shape
    points = jnp.dstack([nodes, jnp.repeat(guesses[:, None], count, 1)]).reshape(groups * count, -1)
    scale = jnp.sqrt(terms.physical.information).ravel()
    chosen = jnp.argsort(scattered(len(scale)) - (scale > 0))[:ANCHORS]
    covariance = surface.latent_covariance(points, points[chosen]) * scale[chosen]
    sizes, axes = linalg.eigh(covariance[chosen] * scale[chosen, None])
    roots = jnp.where(sizes > 1e-6 * sizes[-1], sizes, jnp.inf) ** -0.5
    return (covariance @ (axes * roots)[:, -DIRECTIONS:]).reshape(groups, count, -1)


def _given_residuals(terms: Term, simulator: Simulator, error: Error) -> tuple[Error, Square]:
    def weighed(term: Term, error: Float[Array, "nodes directions"]) -> tuple[Array, Array]:
        moves = error.T * term.curve(simulator).slope(term.tangent.mean)
        return moves, term.loss.weighed(moves) / term.axes.noise[-1]

    moves, pulls = jax.vmap(weighed)(terms, error)
    information = jnp.einsum("gin,gjn->ij", moves, pulls)
    root = linalg.whitener(information + linalg.identity(information))
    return pulls.mT @ (root.T @ root), root


def _as_if_exact(term: Term) -> Term:
    """The misfit keeps the size that it had beside the emulator's error."""
    physical, likelihood, (tau_squared, _, delta) = term.physical, term.loss.likelihood, term.misfit
    none = LowRank.independent(jnp.zeros_like(delta))
    tangent = replace(term.tangent, error=none, is_exact=True)
    loss = QuasiDeviance.around(tangent.mean, None, physical, tau_squared, likelihood)
    noise = physical.covariance(likelihood.variance(tangent.mean + delta))
    return replace(
        term, tangent=tangent, loss=loss, axes=SandwichAxes.of(loss, tangent.slope, noise)
    )


class Chain(NamedTuple):
    """On the unit cube."""

    centre: Float[Array, "draws parameters"]
    spread: Float[Array, "draws parameters"]  # 0 for a shared parameter
    members: Float[Array, "draws groups parameters"]
    log_density: Float[Array, " draws"]
    diverged: Bool[Array, " draws"]


def sample_chain(key: PRNGKeyArray, hierarchy: Hierarchy, draws: int) -> Chain:
    import blackjax
    from numpyro.infer.util import constrain_fn, potential_energy

    start_key, warm_key, key = jax.random.split(key, 3)
    curves = jax.vmap(lambda term: term.curve(hierarchy.simulator))(hierarchy.terms)
    given: Any = hierarchy.model, (curves,), {}
    own = np.flatnonzero(hierarchy.varies)
    (groups, _, rank), dtype = hierarchy.error.shape, hierarchy.start.dtype

    @jax.jit  # so that it is traced once
    def log_density(position: dict[str, Array]) -> Scalar:
        return -potential_energy(*given, position)

    first = {
        "level": logit(hierarchy.prior.levels(hierarchy.start[None])[0].clip(0.01, 0.99)),
        "spread": jax.random.uniform(start_key, own.shape, dtype, -4, -1),
        "z": jnp.zeros((groups, len(own)), dtype),
        "weights": jnp.zeros(rank, dtype),
    }
    warm_up = blackjax.window_adaptation(
        blackjax.nuts, log_density, target_acceptance_rate=ACCEPTANCE
    )
    (state, tuned), _ = warm_up.run(warm_key, first, WARM_UP)  # type: ignore[call-arg]
    nuts = blackjax.nuts(log_density, **tuned)

    def step(state: blackjax.mcmc.hmc.HMCState, key: PRNGKeyArray) -> tuple:
        state, info = nuts.step(key, state)
        return state, (state.position, state.logdensity, info.is_divergent)

    path: Any = jax.lax.scan(step, state, jax.random.split(key, draws))[1]
    found = jax.vmap(partial(constrain_fn, *given, return_deterministic=True))(path[0])
    spread = jnp.zeros_like(found["centre"]).at[:, own].set(found["spread"])
    return Chain(found["centre"], spread, found["members"], *path[1:])
