"""Whole calibrations, one GP fit and the whole command, each beside its peer in the same run.

    python benchmarks/speed.py [PART ...]

The parts are warm, studies, gp, rate, training, command, edit, propose and calls.
It runs on JAX's default device. Run nothing else meanwhile.
"""

import compileall
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import realistic
import sklearn_peer
from common import markdown
from numpyro.infer import MCMC, NUTS
from sklearn.gaussian_process import GaussianProcessClassifier, kernels
from threadpoolctl import threadpool_limits

import binarycal as bc
from binarycal._examples.catalogue import problem_tables
from binarycal._fitting.functions import log_terms
from binarycal._fitting.record import parts
from binarycal._runtime.compiling import Compiled, compiled, computing, key_from
from binarycal._studies.problems import PROBLEMS
from binarycal.core.data import host_data
from binarycal.core.laplace import make_basis
from binarycal.core.network import DEPTH, Effort, layer_shapes, learn_network

# problem, physical points, runs, data sets (scikit-learn is slow on the largest)
SIZES = [("example1", 50, 400, 5), ("example1", 100, 900, 3), ("example2", 150, 500, 5)]
SIZES += [("example2", 250, 1500, 2)]
STUDY_REPLICATES = 32

KERNLAB = """
suppressMessages(library(kernlab)); d <- read.csv(commandArgs(TRUE)[1]); x <- as.matrix(d[, 1:5])
fit <- function() gausspr(x, factor(d$y), scaled = FALSE, kpar = list(sigma = 2), fit = FALSE)
cat(min(replicate(2, system.time(fit())[["elapsed"]])))
"""


def timed(function: Callable, *arguments: object, **options: object) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def typical(function: Callable, *arguments: object, repeats: int = 9) -> float:
    """The median time, after one call that may compile."""
    return median([timed(function, *arguments)[0] for _ in range(repeats + 1)][1:])


def at_best_threads(measure: Callable[[], Any]) -> Any:
    """The peer's lower time: on few cores, one BLAS thread often beats all of them."""
    found = []
    for threads in (1, None):
        with threadpool_limits(threads):
            found.append(measure())
    return min(found)


def columns(given: dict) -> list[np.ndarray]:
    tables = (given[name].to_numpy() for name in ("physical", "simulated"))
    return [part for table in tables for part in (table[:, :-1], table[:, -1])]


def warm(methods: tuple[str, ...] = ("bayes",)) -> float:
    """Gives the peer's time over all four sizes."""
    rows, peer_total, totals = [], 0.0, dict.fromkeys(methods, 0.0)
    for name, points, runs, count in SIZES:
        sets = [problem_tables(name, points, runs, 7000 + i)[0] for i in range(count + 1)]
        truth = np.array([*PROBLEMS[name].truth.values()])

        def summed(results: list, truth: np.ndarray = truth) -> tuple[float, str]:
            seconds = np.mean([result[0] for result in results])
            return seconds, f"{np.sqrt(np.mean([(r[1] - truth) ** 2 for r in results])):.2f}"

        peer, error = at_best_threads(
            lambda sets=sets: summed([timed(sklearn_peer.calibrate, *columns(s)) for s in sets[1:]])
        )
        row = {"size": f"{points}, {runs}", "scikit-learn": f"{peer:.1f} s, error {error}"}
        peer_total += peer
        for method in methods:
            fitting = functools.partial(timed, bc.calibrate, method=method, progress=False)
            # Any table may need a program of its own, such as an emulator of twice the rank.
            first = sum(fitting(**given)[0] for given in sets)
            fits = [fitting(**given) for given in sets[1:]]
            ours, error = summed([(t, np.array([*fit.estimate.values()])) for t, fit in fits])
            totals[method] += ours
            row[method] = f"{ours:.3f} s ({peer / ours:.0f}×), error {error}"
            row[f"{method}, compiling"] = f"{first - len(sets) * ours:.0f} s"
        rows.append(row)
        print(row, file=sys.stderr, flush=True)
    print(markdown(rows), flush=True)
    for method, total in totals.items():
        print(f"A fit at all four sizes, {method}: {total:.2f} s, {peer_total / total:.0f}×")
    return peer_total


def studies() -> None:
    """`warm` for both methods, and then a study's replicate at the same sizes."""
    peer = warm(methods := ("paper", "bayes"))
    for method in methods:
        seconds = 0.0
        for name, points, runs, _ in SIZES:
            study = functools.partial(
                bc.study, name, [(points, runs)], methods=[method], progress=False
            )
            study(replicates=1)
            seconds += timed(study, replicates=STUDY_REPLICATES)[0] / STUDY_REPLICATES
        print(f"A replicate at all four sizes, {method}: {seconds:.2f} s, {peer / seconds:.0f}×")


def gp() -> None:
    @compiled
    def ours(inputs: jax.Array, outcomes: jax.Array) -> tuple:
        surface = bc.core.fit_gp(bc.core.Data(inputs, outcomes), bc.core.RBF(0.5))
        return surface.weights, surface.log_evidence

    given, _ = problem_tables("example2", 250, 1500, 7000)
    *_, inputs, outcomes = columns(given)
    peer = GaussianProcessClassifier(kernels.RBF(0.5), optimizer=None)
    first, (_, evidence) = timed(ours, inputs, outcomes)
    times = {"binarycal": typical(ours, inputs, outcomes)}
    times["scikit-learn"] = at_best_threads(lambda: typical(peer.fit, inputs, outcomes))
    print(f"Log evidence: {evidence:.6f}, scikit-learn's {peer.log_marginal_likelihood():.6f}")
    has_kernlab = shutil.which("Rscript") and not subprocess.call(
        ["Rscript", "-e", "library(kernlab)"]
    )
    if has_kernlab:
        with tempfile.TemporaryDirectory() as folder:
            given["simulated"].to_csv(path := Path(folder) / "runs.csv", index=False)
            times["kernlab"] = float(subprocess.check_output(["Rscript", "-e", KERNLAB, path]))
    else:
        print("kernlab is skipped: it needs R with that package (Debian's r-cran-kernlab).")
    for name, seconds in times.items():
        print(f"One GP fit, {name}: {seconds:.3f} s ({seconds / times['binarycal']:.1f}×)")
    print(f"Compiling it: {first - times['binarycal']:.1f} s")


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("physical.csv", "simulated.csv")]
        names = ["--outcome", "y", "--control", "x=0:1", "--parameter", "theta=0:1"]
        commands = {
            "ours": [sys.executable, "-m", "binarycal", "calibrate", *paths, *names],
            "peer": [sys.executable, sklearn_peer.__file__, *paths],
            "peer, one thread": [sys.executable, sklearn_peer.__file__, *paths],
        }
        environment = os.environ | {"BINARYCAL_CACHE": str(Path(folder) / "cache")}
        compileall.compile_dir(Path(bc.__file__).parent, quiet=1)  # as an install does
        times = {name: [] for name in commands}
        for seed in range(7000, 7006):
            given, _ = problem_tables("example1", 50, 400, seed)
            for path in paths:
                given[path.stem].to_csv(path, index=False)
            for name, words in commands.items():
                threads = {"OMP_NUM_THREADS": "1"} if name.endswith("one thread") else {}
                options = {"env": environment | threads, "check": True, "capture_output": True}
                times[name].append(timed(subprocess.run, words, **options)[0])
    peer = min(median(times["peer"]), median(times["peer, one thread"]))
    first, later = times["ours"][0], median(times["ours"][1:])
    print(f"The scikit-learn script: {peer:.1f} s")
    print(f"The command, first run ever: {first:.1f} s ({first / peer:.2f} times the script)")
    print(f"The command, later runs: {later:.1f} s ({later / peer:.2f} times the script)")


LINE = {"outcome": "y", "controls": {"x": (0, 1)}, "parameters": {"a": (-3, 3), "b": (-3, 3)}}


def line(x: jax.Array, theta: jax.Array, power: int = 1) -> jax.Array:
    return jax.nn.sigmoid(theta[0] + theta[1] * x[0] ** power)


def edit() -> None:
    """A function of two parameters is changed and fitted again, in a running process."""
    physical = problem_tables("example1", 50, 400, 7000)[0]["physical"]

    def by_nuts(function: Callable) -> dict:
        def model() -> None:
            theta = numpyro.sample("theta", dist.Uniform(-3, 3).expand([2]))
            chance = function([physical.x.to_numpy()], theta)
            numpyro.sample("y", dist.Bernoulli(chance), obs=physical.y.to_numpy())

        with jax.enable_x64():
            chain = MCMC(NUTS(model), num_warmup=500, num_samples=2048, progress_bar=False)
            chain.run(jax.random.key(0))
            return chain.get_samples()

    times = []
    for power in range(1, 7):
        edited = functools.partial(line, power=power)
        fitting = functools.partial(bc.calibrate, physical, edited, **LINE, progress=False)
        times.append([timed(fitting)[0], timed(by_nuts, edited)[0], timed(fitting)[0]])
    ours, nuts, again = np.median(times[1:], axis=0)
    print(f"An edited function: {ours:.1f} s, {ours / nuts:.2f} times NUTS's {nuts:.1f} s")
    print(f"The same function again: {again:.2f} s")


def calls() -> None:
    """On a GPU, each call is a round trip, and each array from the host is a transfer."""
    tables = problem_tables("example1", 50, 400, 7000)[0] | {"progress": False}
    fits = {
        "runs": functools.partial(bc.calibrate, **tables),
        "grouped runs": functools.partial(bc.example, "putting", progress=False),
        "a function": functools.partial(
            bc.calibrate, tables["physical"], line, **LINE, progress=False
        ),
    }
    real, arrays = Compiled.on_device, []

    def counted(self: Compiled, *positional: Any, **named: Any) -> Any:
        result = real(self, *positional, **named)
        arrays.append(sum(isinstance(a, np.ndarray) for a in jax.tree.leaves((positional, named))))
        return result

    with mock.patch.object(Compiled, "on_device", counted):
        for name, fit in fits.items():
            arrays.clear()
            fit()
            print(f"A fit with {name}: {len(arrays)} compiled calls, {sum(arrays)} arrays sent")


def propose() -> None:
    for name, points, runs, _ in (SIZES[0], SIZES[-1]):
        given = problem_tables(name, points, runs, 7000)[0] | {"progress": False}
        fitting = typical(lambda given=given: bc.calibrate(**given), repeats=5)
        proposing = typical(bc.calibrate(**given).propose, 100, repeats=5)
        print(f"Proposing 100 runs at {points}, {runs}: {proposing / fitting:.2f} calibrations")


def rate() -> None:
    """The hot loops: the low-rank Newton step, the sampler's density and a network's training."""
    rows, rank, side = 8192, 384, 2048
    rng = np.random.default_rng(0)
    with computing():
        data = bc.core.Data(rng.random((rows, 5)), rng.random(rows) < 0.5)
        kernel = bc.core.RBF(0.4)
        basis = jax.jit(lambda d: make_basis(d, kernel, 1.0, rank))(data)
        step = jax.jit(lambda b, w: b.latent(b.solver(w, 0.0)(b.pull(w))))
        square = jax.numpy.asarray(rng.random((side, side)))
        peak = 2 * side**3 / typical(jax.jit(lambda a: a @ a), square) / 1e9
        reached = 2 * rows * rank**2 / typical(step, basis, data.trials) / 1e9
    print(
        f"Newton step: {reached:.0f} GFLOP/s, {reached / peak:.0%} of a large product's {peak:.0f}"
    )
    fitted = parts(bc.calibrate(**problem_tables("example2", 250, 1500, 7000)[0], progress=False))[
        0
    ]
    given = fitted.term, fitted.simulator.on_cube(), rng.random((1024, 3))
    with computing():
        work = eqx.filter_jit(log_terms).lower(*given).lowered.compile().cost_analysis()["flops"]
    reached = work / typical(compiled(log_terms), *given) / 1e9
    print(f"The sampler's density: {reached:.0f} GFLOP/s, {reached / peak:.0%}")
    effort = Effort.at(rows, 5)
    seconds = typical(
        compiled(learn_network), key_from(0), data, bc.core.Binomial(), effort, repeats=2
    )
    # Forward and backward, each weight takes six operations for each row of a batch.
    weights = sum(a * b for a, b in layer_shapes(5, effort.width, DEPTH))
    work = 6 * weights * effort.batch * effort.members * effort.rounds * effort.steps
    with computing():
        single = square.astype("float32")
        peak = 2 * side**3 / typical(jax.jit(lambda a: a @ a), single) / 1e9
    reached = work / seconds / 1e9
    print(f"Training: {reached:.0f} GFLOP/s, {reached / peak:.0%} of float32's {peak:.0f}")


def training() -> None:
    """The network alone, on single runs of a simulator with five inputs and a kink."""
    rng = np.random.default_rng(7000)

    def chance(points: np.ndarray) -> np.ndarray:
        return realistic.chance("threshold", *np.hsplit(points, [2]))

    for rows in (20_000, 1_000_000):
        points, probes = rng.random((rows, 5)), rng.random((4096, 5))
        data = host_data(points, 1.0 * (rng.random(rows) < chance(points)), np.ones(rows))
        given = key_from(0), data, bc.core.Binomial(), Effort.at(rows, 5)
        times, networks = zip(
            *(timed(compiled(learn_network), *given) for _ in range(4)), strict=True
        )
        with computing():
            error = np.sqrt(np.mean((networks[0](probes) - chance(probes)) ** 2))
        print(f"Training on {rows:,} runs: {median(times[1:]):.2f} s, RMS error {error:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    bc.enable_cache(False)  # so that the times to compile are real
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    # The first reports times to compile, so no other may have compiled its programs.
    in_order = studies, gp, rate, training, command, edit, propose, calls
    named = {part.__name__: part for part in in_order}
    for chosen in sys.argv[1:] or named:
        (named | {"warm": warm})[chosen]()
        sys.stdout.flush()
