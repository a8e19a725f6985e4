"""What the draws say, beyond their moments: a point estimate, and the emulator's share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Theta
from binarycal._inference.samples import Samples
from binarycal._inference.term import Parts

LOOKED_AT = 64  # draws from each chain
# Leaving the mean costs accuracy. So its loss must exceed the draws' by the first of these, in
# their SDs, and the physical data must reject its curve by the second, in SDs of χ².
BEND_SDS, REJECTED_SDS = 0.5, 5.0


class Summary(NamedTuple):
    emulator_share: Theta  # of each variance
    estimate: Theta  # the mean if it fits the data, or else a draw near it that does
    mean_fits: Bool[Array, ""]  # as well as draws do


def summarise(samples: Samples, parts: Callable[[Theta], Parts], domain: Domain) -> Summary:
    """The share is that of the emulator in the temperature, averaged with weights (θ − mean)²."""
    draws, dim = samples.draws, domain.dim
    mean = draws.mean(axis=(0, 1))
    theta = draws[:, :: max(draws.shape[1] // LOOKED_AT, 1)].reshape(-1, dim)
    allowed = domain.allows(mean)
    found = jax.vmap(parts)(jnp.vstack([theta, jnp.where(allowed, mean, theta[0])]))
    others, own = (jax.tree.map(lambda part, at=at: part[at], found) for at in (slice(-1), -1))
    square = (theta - mean) ** 2
    share = others.emulator / (others.physical + others.emulator) @ square
    share /= square.sum(axis=0) + 1e-30
    fits = allowed & (own.value >= jnp.quantile(others.value, 0.05) - 0.5)
    limit = dim + REJECTED_SDS * (2 * dim) ** 0.5
    if dim > 1:
        # An unsure emulator excuses any misfit. But unless the ridge bends, the loss is convex.
        straight = own.rise <= others.rise.mean() + BEND_SDS * others.rise.std()
        fits &= straight | (own.rise <= own.physical * limit)
    # τ forgives an event where the curve is near 0. Without a misfit, nothing else explains it.
    rejected = found.deviance - others.deviance.min() > limit
    # The draw that is both near the mean and of low loss, each on the draws' own scale.
    excess = others.rise - others.rise.min()
    far = jnp.sum(square / (theta.var(axis=0) + 1e-24), axis=1)
    cost = far + dim / 2 * excess / (excess.mean() + 1e-30)
    on_crest = theta[jnp.argmin(jnp.where(rejected[:-1], jnp.inf, cost))]
    return Summary(share, jnp.where((fits | (dim == 1)) & ~rejected[-1], mean, on_crest), fits)
