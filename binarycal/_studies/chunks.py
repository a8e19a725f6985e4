"""One chunk of replicates: vmapped in batches of bounded memory, and sharded over the devices."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from binarycal._fitting.intervals import Figures, from_draws, from_normal
from binarycal._fitting.modes import find_modes, point_estimate
from binarycal._inference.paper import EXACT_ROWS, estimate
from binarycal._inference.points import Measure
from binarycal._inference.posterior import posterior
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.lowrank import HELD_ROWS
from binarycal._runtime.compiling import compiled, key_from
from binarycal._runtime.threads import together
from binarycal._studies.naive import naive_estimate
from binarycal._studies.replicates import Posed, Replicate, draw_replicate

COLUMNS = ("truth", "estimate", "sd", "lower", "upper", "asymptotic_sd")
BATCH_BYTES = 2**30  # on each device
CPU_LANES = 1  # a batch runs as long as its slowest lane, so threads use the cores better


@dataclasses.dataclass(frozen=True)
class Chunk:
    posed: Posed
    physical: int
    simulated: int  # 0 for the exact simulator
    method: str
    measure: str
    dtype: str
    seed: int
    start: int
    stop: int
    size: int  # of a whole chunk
    threads: int

    @property
    def name(self) -> str:
        return f"{self.physical}-{self.simulated}-{self.method}-{self.start}"


def run_chunk(chunk: Chunk) -> Float[np.ndarray, "replicates parameters columns"]:
    """`COLUMNS` in the user's units. A replicate that failed has NaN for its estimate."""
    width = _lanes(chunk) * jax.local_device_count()
    starts = range(chunk.start, chunk.stop, width)
    tasks = (functools.partial(run_batch, chunk, first, width) for first in starts)
    return np.concatenate(together(tasks, chunk.threads))[: chunk.stop - chunk.start]


def run_batch(
    chunk: Chunk, first: int, width: int
) -> Float[np.ndarray, "width parameters columns"]:
    keys = np.stack([key_from(chunk.seed, index) for index in range(first, first + width)])
    sizes, box, rows = (chunk.physical, chunk.simulated), chunk.posed.parameters, []
    batch = _draw(chunk.posed, keys, *sizes, chunk.measure, dtype=chunk.dtype)
    for lane, figures in enumerate(_estimates(chunk, keys, batch)):
        truth = batch.truth[lane].astype(float)
        theorem = box.slope(truth) * batch.asymptotic_sd[lane]
        rows.append(np.column_stack([box.from_unit(truth), *figures, theorem]))
    return np.array(rows)


def _lanes(chunk: Chunk) -> int:
    rows = max(chunk.physical, chunk.simulated)
    exact = chunk.method == "paper" and rows <= EXACT_ROWS
    elements = 8 * rows**2 if exact else 4096 * min(rows, HELD_ROWS) + 64 * rows
    most = (
        CPU_LANES if jax.default_backend() == "cpu" else -(-chunk.size // jax.local_device_count())
    )
    return max(1, min(most, BATCH_BYTES // (8 * elements + 2**24)))


def _estimates(chunk: Chunk, keys: np.ndarray, batch: Replicate) -> list[Figures]:
    box = chunk.posed.parameters
    unknown = np.full((len(box), len(box)), np.nan)
    if chunk.method == "centre":
        return [from_normal(box, np.full(len(box), 0.5), unknown)] * len(keys)
    if chunk.method == "naive":
        lanes = (jax.tree.map(lambda a, i=lane: a[i], batch) for lane in range(len(keys)))
        found = [naive_estimate(lane, int(key[0])) for lane, key in zip(lanes, keys, strict=True)]
        return [from_normal(box, theta, unknown) for theta in found]

    exact = None if chunk.simulated else chunk.posed
    options = chunk.method, chunk.posed.controls.measure(chunk.measure), chunk.posed.problem.family
    fits = _fit(keys, batch, exact, *options, dtype=chunk.dtype)
    results = []
    for usable, theta, spread, centre in zip(*fits, strict=True):
        if not (usable and np.isfinite(theta).all()):
            results.append(from_normal(box, unknown[0], unknown))
        elif chunk.method == "paper":
            results.append(from_normal(box, theta, covariance=spread))
        else:
            draws = theta.reshape(-1, len(box)).astype(float)
            modes = find_modes(draws, log_density=spread.ravel())
            results.append(from_draws(box, point_estimate(modes, centre), draws))
    return results


def over_devices(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """`vmap`, with an equal share of the lanes on each device."""
    mesh, lanes = Mesh(jax.local_devices(), "lanes"), PartitionSpec("lanes")
    mapped = jax.vmap(function)
    return jax.shard_map(mapped, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)(
        *batches
    )


@compiled
def _draw(posed: Posed, keys: Array, physical: int, simulated: int, measure: str) -> Replicate:
    return over_devices(lambda key: draw_replicate(posed, key, physical, simulated, measure), keys)


@compiled
def _fit(
    keys: Array, batch: Replicate, exact: Posed | None, method: str, measure: Measure, family: str
) -> tuple[Array, ...]:
    """Apart from `_draw`, so that problems of one shape share this much larger program."""

    def one(key: PRNGKeyArray, replicate: Replicate) -> tuple[Array, ...]:
        simulated: Data | Any = replicate.simulated
        if exact is not None:
            simulated = exact.simulator_for(replicate.truth)
        given = jax.random.fold_in(key, 2**31 - 1), replicate.physical, simulated
        options: dict[str, Any] = {
            "parameters": len(replicate.truth),
            "measure": measure,
            "likelihood": FAMILIES[family],
        }
        if method == "paper":
            found = estimate(*given, **options)
            return found.converged, found.theta, found.covariance, found.theta
        drawn = posterior(*given, method=method, **options)
        samples = drawn.samples
        return (
            drawn.converged & samples.finished,
            samples.draws,
            samples.log_density,
            drawn.estimate,
        )

    return over_devices(one, keys, batch)
