"""Train the networks of a `Network`, with the prior on their weights set by the evidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from binarycal._latent import linalg
from binarycal._latent.data import Data, thinned
from binarycal._latent.descent import descend
from binarycal._latent.implicit import frozen, moving_with
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.network import BLOCK, Network, Weights, forward, layer_shapes, tangents
from binarycal._latent.precision import precise


class Effort(NamedTuple):
    members: int = 3
    width: int = 16
    rounds: int = 4  # of training; the prior is set anew between them
    steps: int = 500  # in a round
    batch: int = 256

    @classmethod
    def at(cls, rows: int, dim: int) -> "Effort":
        """Each round passes through the table at least once, and more runs can fill more units."""
        size = int(np.searchsorted([2**15, 2**18], rows))
        return cls(
            members=3 if size < 2 else 2,
            width=max(16 + 4 * size, min(dim + 2, 24)),
            steps=max(500, rows // 2048),
            batch=(256, 512, 2048)[size],
        )

    def brief(self) -> "Effort":
        """Enough to choose the next runs by."""
        return self._replace(members=1, rounds=2)


DEPTH = 3
RATE, SLOWING = 0.02, 0.7  # of the first round, and from each round to the next
# The prior SD of a weight at the start, and for how many weights that guess counts in the evidence.
PRIOR_SD, PRIOR_FREEDOM = 0.4, 2.0
# Linearised, a network counts more weights as determined than it can use, so the evidence asks for
# too weak a prior. Held-out error on the tuning problems was least with two to three times it.
FIRMNESS = 2.0
EVIDENCE_ROWS, CURVATURE_ROWS = 4096, 32768  # a larger table is thinned to these
MARGIN = 1.2  # on the SD: about the mean shortfall of the linearised one, on the tuning problems
OUTPUT_SD = 5.0  # of the last bias


@precise()
def learn_network(key: PRNGKeyArray, data: Data, likelihood: Likelihood, effort: Effort) -> Network:
    dtype, dim, width = data.inputs.dtype, data.inputs.shape[1], effort.width
    given, data = data, frozen(data)
    total = data.trials.sum()
    centre = data.trials @ data.inputs / total
    spread = jnp.sqrt(data.trials @ (data.inputs - centre) ** 2 / total) + 1e-3
    given = Data(
        ((given.inputs - centre) / spread).astype(jnp.float32), given.outcomes, given.trials
    )
    data = frozen(given)
    share, total = data.outcomes / jnp.maximum(data.trials, 1e-30), total.astype(jnp.float32)
    group, initial = _layout(dim, width)
    sizes = np.bincount(group)
    start_key, batch_key = jax.random.split(key)
    members = initial * jax.random.normal(start_key, (effort.members, len(group)), jnp.float32)
    members = members.at[:, -1].set(likelihood.guess(data.outcomes.sum(), total))
    # Each round sees the same trials, in batches that are drawn once.
    count = min(effort.steps, max(2 * len(data) // effort.batch, 64))
    rows = _batches(batch_key, data.trials, count, effort.batch)
    batches = data.inputs[rows], share[rows]

    def loss(weights: Weights, precision: Weights, index: Array) -> Array:
        latent = forward(weights, width, batches[0][index])
        fit = likelihood.log_likelihood(latent, batches[1][index], jnp.float32(1)).mean()
        return 0.5 * precision @ weights**2 / total - fit

    def train(members: Array, precision: Weights, rate: Array) -> Array:
        def gradient(weights: Weights, step: Array) -> Weights:
            return jax.grad(loss)(weights, precision, step % count)

        shapes = layer_shapes(dim, width, DEPTH)
        return jax.vmap(lambda start: descend(gradient, start, shapes, effort.steps, rate))(members)

    sample = thinned(given, CURVATURE_ROWS)
    few = frozen(thinned(sample, EVIDENCE_ROWS))

    def root(weights: Weights, precision: Weights, table: Data, trials: Array) -> Array:
        information = _information(weights, width, likelihood, table, trials)
        rounding = 1e-6 * jnp.diagonal(information)
        return linalg.whitener((information + jnp.diag(precision + rounding)).astype(dtype))

    def one_round(number: Array, state: tuple) -> tuple:
        members, precision = state
        precision = jax.lax.cond(number > 0, by_evidence, lambda m, p: p, members, precision)
        rate = (RATE * SLOWING**number).astype(jnp.float32)
        return train(members, precision[group], rate), precision

    def by_evidence(members: Array, precision: Array) -> Array:
        """MacKay's update: a group's variance is its squared weights over those it determines."""
        variance = jnp.sum(root(members[0], precision[group], few, total) ** 2, axis=0)
        determined = sizes - precision * jnp.zeros(len(sizes), dtype).at[group].add(variance)
        squares = (
            jnp.zeros(len(sizes), dtype).at[group].add(jnp.mean(members**2, axis=0).astype(dtype))
        )
        found = (determined.clip(0) + PRIOR_FREEDOM) / (squares + PRIOR_FREEDOM * PRIOR_SD**2)
        return (FIRMNESS * found).at[-1].set(OUTPUT_SD**-2).astype(jnp.float32)

    precision = jnp.full(len(sizes), PRIOR_SD**-2, jnp.float32).at[-1].set(OUTPUT_SD**-2)
    members, precision = jax.lax.fori_loop(0, effort.rounds, one_round, (members, precision))
    factor = root(members[0], precision[group], sample, given.trials.sum()).astype(jnp.float32)
    # For derivatives, the mean follows the data by a Newton step of the first member.
    score = jax.grad(
        lambda w: likelihood.log_likelihood(
            forward(w, width, given.inputs), given.outcomes, given.trials
        ).sum()
    )(members[0])
    step = effort.members * frozen(factor).T @ (frozen(factor) @ score)
    members = members.at[0].set(moving_with(members[0], step))
    converged = jnp.isfinite(members).all() & jnp.isfinite(factor).all()
    return Network(
        likelihood, width, centre, spread, members, MARGIN * factor, precision**-0.5, converged
    )


def _batches(
    key: PRNGKeyArray, trials: Float[Array, " rows"], count: int, size: int
) -> Int[Array, "count size"]:
    """Rows in proportion to their trials. Each batch has one from each of `size` equal stretches.

    A shuffle of the whole table would serve as well, but takes a quarter of a large one's training.
    """
    levels = (jnp.arange(count * size, dtype=trials.dtype) + 0.5) / (count * size)
    stretches = jnp.searchsorted(jnp.cumsum(trials) / trials.sum(), levels).reshape(size, count)
    order_key, start_key = jax.random.split(key)
    starts = jax.random.randint(start_key, (size,), 0, count, jnp.int32)
    order = jax.random.permutation(order_key, count)
    return stretches[jnp.arange(size), order[(jnp.arange(count)[:, None] + starts) % count]]


def _layout(
    dim: int, width: int
) -> tuple[Int[np.ndarray, " weights"], Float[np.ndarray, " weights"]]:
    """Each weight's group, and its first SD. A group shares a prior SD; each input has one."""
    sizes = [width] * (dim + 1) + [width**2, width] * (DEPTH - 1) + [width, 1]
    starts = [dim**-0.5] * dim + [0.5] + [width**-0.5, 0.1] * (DEPTH - 1) + [width**-0.5, 0.0]
    return np.repeat(np.arange(len(sizes)), sizes), np.repeat(starts, sizes).astype(np.float32)


def _information(
    weights: Weights, width: int, likelihood: Likelihood, sample: Data, total: Array
) -> Float[Array, "weights weights"]:
    """The Gauss–Newton matrix of the sample, scaled to `total` trials."""
    spare, trials = -len(sample) % BLOCK, sample.trials * total / sample.trials.sum()
    inputs = jnp.pad(sample.inputs, [(0, spare), (0, 0)]).reshape(-1, BLOCK, sample.inputs.shape[1])
    trials = jnp.pad(trials, (0, spare)).reshape(-1, BLOCK)

    def add(matrix: Array, points: Array, trials: Array) -> Array:
        variance = likelihood.variance(likelihood.mean(forward(weights, width, points)))
        features = tangents(weights, width, points)
        return matrix + (features * (trials * variance)[:, None]).T @ features

    def step(matrix: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return jax.lax.cond(block[1].any(), add, lambda *_: matrix, matrix, *block), None

    empty = jnp.zeros((len(weights),) * 2, jnp.float32)
    return jax.lax.scan(jax.checkpoint(step), empty, (inputs, trials))[0]
