"""One chunk of replicates: vmapped in batches of bounded memory, and sharded over the devices."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from binarycal._fitting.estimates import Estimates, estimates_from
from binarycal._fitting.intervals import LEVEL
from binarycal._inference.domain import Domain
from binarycal._inference.methods import METHODS, Method
from binarycal._inference.sizes import padded_size
from binarycal._inference.solutions import Solution
from binarycal._inference.tuning import EXACT_ROWS
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.lowrank import HELD_ROWS
from binarycal._problem.on_cube import domain_of
from binarycal._runtime.compiling import compiled, key_from, seed_key
from binarycal._runtime.process import refuse_fork
from binarycal._runtime.threads import together
from binarycal._studies.baselines import BASELINES
from binarycal._studies.fitting import fit_replicate
from binarycal._studies.posed import Posed
from binarycal._studies.replicates import Replicate, draw_replicate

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


def run_chunk(
    chunk: Chunk, advance: Callable[[int], None] = lambda _: None
) -> Float[np.ndarray, "replicates parameters columns"]:
    """`COLUMNS` in the user's units. A replicate that failed has NaN for its estimate."""
    refuse_fork()
    rows = max(chunk.physical, chunk.simulated)
    width = lane_count(rows, chunk.method, chunk.size) * jax.local_device_count()

    def batch_from(first: int) -> np.ndarray:
        figures = run_batch(chunk, first, width)[: chunk.stop - first]
        advance(len(figures))
        return figures

    tasks = (functools.partial(batch_from, at) for at in range(chunk.start, chunk.stop, width))
    return np.concatenate(together(tasks, chunk.threads))


def run_batch(
    chunk: Chunk, first: int, width: int
) -> Float[np.ndarray, "width parameters columns"]:
    keys = np.stack([key_from(chunk.seed, index) for index in range(first, first + width)])
    sizes, box, rows = (chunk.physical, chunk.simulated), chunk.posed.parameters, []
    batch = _draw(chunk.posed, keys, *sizes, chunk.measure, dtype=chunk.dtype)
    for lane, estimates in enumerate(_estimates(chunk, keys, batch)):
        truth = batch.truth[lane].astype(float)
        theorem = box.slope(truth) * batch.asymptotic_sd[lane]
        rows.append(
            np.column_stack([box.from_unit(truth), *estimates.figures(box, LEVEL), theorem])
        )
    return np.array(rows)


def lane_count(rows: int, method: str, replicates: int) -> int:
    """How many of the replicates each device takes at once, if their larger table has `rows`."""
    rows = padded_size(rows)
    exact = method == "paper" and rows <= EXACT_ROWS
    elements = 8 * rows**2 if exact else 4096 * min(rows, HELD_ROWS) + 64 * rows
    most = (
        CPU_LANES if jax.default_backend() == "cpu" else -(-replicates // jax.local_device_count())
    )
    return max(1, min(most, BATCH_BYTES // (8 * elements + 2**24)))


def _estimates(chunk: Chunk, keys: np.ndarray, batch: Replicate) -> list[Estimates]:
    posed, box = chunk.posed, chunk.posed.parameters
    seeds = keys[:, 0].tolist()  # each replicate's `seed`, as `calibrate` would take it
    if baseline := BASELINES.get(chunk.method):
        pairs = zip(each_lane(batch, len(keys)), seeds, strict=True)
        return [Estimates.without_draws(baseline(lane, seed)) for lane, seed in pairs]
    solutions = _fit(
        np.stack([*map(seed_key, seeds)]),
        batch,
        exact=None if chunk.simulated else posed,
        method=METHODS[chunk.method](
            likelihood=FAMILIES[posed.problem.family], measure=posed.controls.measure(chunk.measure)
        ),
        domain=domain_of(posed.inputs, posed.constraint, chunk.dtype),
        counts=posed.problem.family == "poisson",
        dtype=chunk.dtype,
    )
    failed = Estimates.without_draws(np.full(len(box), np.nan))
    return [
        estimates_from(each, box, posed.constraint)[0] if each.converged else failed
        for each in each_lane(solutions, len(keys))
    ]


def each_lane(batch: PyTree, count: int) -> list[PyTree]:
    return [jax.tree.map(operator.itemgetter(lane), batch) for lane in range(count)]


def over_devices(function: Callable[..., PyTree], *batches: PyTree) -> PyTree:
    """`vmap`, with an equal share of the lanes on each device."""

    def mapped(*shares: PyTree) -> PyTree:
        if len(jax.tree.leaves(shares)[0]) > 1:
            return jax.vmap(function)(*shares)
        # Under vmap, even one lane would take both ways of every branch.
        return jax.tree.map(lambda part: part[None], function(*each_lane(shares, 1)[0]))

    mesh, lanes = Mesh(jax.local_devices(), "lanes"), PartitionSpec("lanes")
    return jax.shard_map(mapped, mesh=mesh, in_specs=lanes, out_specs=lanes, check_vma=False)(
        *batches
    )


@compiled
def _draw(posed: Posed, keys: Array, physical: int, simulated: int, measure: str) -> Replicate:
    return over_devices(lambda key: draw_replicate(posed, key, physical, simulated, measure), keys)


@compiled
def _fit(
    keys: Array, batch: Replicate, exact: Posed | None, method: Method, domain: Domain, counts: bool
) -> Solution:
    """Apart from `_draw`, so that problems of one shape share this much larger program."""

    def one(key: PRNGKeyArray, replicate: Replicate) -> Solution:
        return fit_replicate(key, replicate, exact, method, domain, counts)

    return over_devices(one, keys, batch)
