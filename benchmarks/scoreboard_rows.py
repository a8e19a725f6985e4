"""The scoreboard's simulated problems. Controls and parameters all lie on the unit cube.

The rows were fixed before any tuning, and those marked `held_out` played no part in it.
"""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import realistic
from jax.nn import sigmoid
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import qmc

from binarycal._studies.problems import four, wave


def hill(x, t):
    """Doses over a factor of 32 on a log scale, and a slope from 0.5 to 8."""
    return sigmoid(0.5 * 16 ** t[1] * jnp.log(32) * (x[0] - t[0]))


def steep_hill(x, t):
    """A slope from 2 to 50, so that often no dose kills only some."""
    return sigmoid(2 * 25 ** t[1] * jnp.log(32) * (x[0] - t[0]))


def infection(x, t):
    return -jnp.expm1(-(0.5 + 5.5 * t[0]) * (0.05 + 0.95 * x[0]))


def pools(x, t):
    """Pools of 1 to 50, and a prevalence from 1 in 10,000 to 1 in 20."""
    return 1 - (1 - 1e-4 * 500 ** t[0]) ** (1 + 49 * x[0])


def failures(x, t):
    """Rare failures, which gather at the cold end."""
    return sigmoid(-4.5 + 3 * t[0] - 8 * t[1] * (x[0] - 0.5))


def putts(x, t):
    angle = jnp.arcsin(0.107 / (2 + 18 * x[0]))
    return jax.scipy.special.erf(angle / jnp.radians(0.5 + 3.5 * t[0]) / 2**0.5)


def four_effects(x, t):
    return four(x, 3 * t - 1.5)


def twenty(x, t):
    """A logistic regression on twenty waves of falling size."""
    order = np.arange(20)
    waves = jnp.cos(jnp.pi * (order % 5) * x[0]) * jnp.cos(jnp.pi * (order // 5) * x[1])
    return sigmoid(waves @ ((2 * t - 1) / (1 + 0.1 * order)))


def _even(settings: int, trials: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(0, 1, settings)[:, None], np.full(settings, trials)


def _lopsided(settings: int, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Twenty times as dense at the low end as at the high end."""
    even = (np.arange(settings)[:, None] + 0.5) / settings
    return -np.log1p(even * np.expm1(-3.0)) / 3, np.full(settings, trials)


_PUTTS = pd.read_csv(files("binarycal._examples") / "putting_1996.csv", comment="#")
# name: (settings, trials at each). "putts" is the real table's design.
DESIGNS = {
    "4 × 50": _even(4, 50),
    "6 × 20": _even(6, 20),
    "6 × 100": _even(6, 100),
    "8 × 500": _even(8, 500),
    "50 × 1": _even(50, 1),
    "lopsided 200 × 1": _lopsided(200, 1),
    "lopsided 40 × 50": _lopsided(40, 50),
    "lopsided 40 × 500": _lopsided(40, 500),
    "mostly full": (
        np.array([[0], [4], [9], [24], [39], [49]]) / 49,
        np.array([3, 4, 4, 6, 8, 175]),
    ),
    "23 × 6": (np.linspace(0, 1, 23)[:, None] ** 0.6, np.full(23, 6)),
    "putts": (np.linspace(0, 1, len(_PUTTS))[:, None], _PUTTS.iloc[:, 1].to_numpy()),
    "64 × 100": (realistic.X, np.full(64, 100)),
    "250 × 1": (qmc.Sobol(2, rng=2).random(256)[:250], np.full(250, 1)),
}


def _wave(size: float) -> Callable:
    def added(x, p, phase):
        along = 5 * x[:, 0] + 4 * x[:, 1:].sum(axis=1)
        return expit(logit(p.clip(0, 1)) + size * 2**0.5 * np.sin(along + 2 * np.pi * phase))

    return added


# What nature does that the simulator does not. A wave has this RMS on the logit scale.
MISFITS = {
    "right": None,
    "wave 0.25": _wave(0.25),
    "wave 0.7": _wave(0.7),
    "ceiling": lambda x, p, phase: 0.75 * p,
    "background": lambda x, p, phase: 0.08 + 0.92 * p,
}


class Row(NamedTuple):
    simulator: Callable
    parameters: int
    design: str
    misfit: str = "right"
    measure: str = "uniform"
    runs: int = 0  # single runs at Sobol points; with none, the function itself is given
    replicates: int = 200
    held_out: bool = False


ROWS = [
    Row(hill, 2, "6 × 20"),
    Row(hill, 2, "4 × 50", held_out=True),
    Row(steep_hill, 2, "6 × 100"),
    Row(steep_hill, 2, "6 × 20", measure="observed", held_out=True),
    Row(pools, 1, "mostly full"),
    Row(failures, 2, "23 × 6"),
    Row(infection, 1, "lopsided 200 × 1"),
    Row(putts, 1, "putts", held_out=True),
    Row(realistic.threshold, 3, "64 × 100", replicates=100),
    Row(four_effects, 4, "250 × 1", replicates=100, held_out=True),
    Row(twenty, 20, "64 × 100", measure="observed", replicates=20),
    Row(hill, 2, "6 × 100", "wave 0.25"),
    Row(hill, 2, "8 × 500", "background"),
    Row(hill, 2, "6 × 20", "wave 0.7", "observed", held_out=True),
    Row(infection, 1, "lopsided 200 × 1", "ceiling"),
    Row(infection, 1, "lopsided 40 × 50", "ceiling"),
    Row(infection, 1, "lopsided 40 × 50", "wave 0.25"),
    Row(infection, 1, "lopsided 40 × 500", "ceiling", "observed"),
    Row(putts, 1, "putts", "wave 0.25", held_out=True),
    Row(failures, 2, "23 × 6", "wave 0.7", held_out=True),
    Row(realistic.threshold, 3, "64 × 100", "wave 0.25", "observed", replicates=100),
    Row(realistic.choice, 4, "64 × 100", "wave 0.7", replicates=100),
    Row(realistic.saturating, 5, "64 × 100", "wave 0.7", "observed", replicates=60, held_out=True),
    Row(wave, 1, "50 × 1", runs=400),
    Row(hill, 2, "6 × 100", runs=400, replicates=100),
    Row(four_effects, 4, "250 × 1", runs=500, replicates=60),
    Row(realistic.threshold, 3, "64 × 100", runs=500, replicates=60, held_out=True),
    Row(infection, 1, "lopsided 40 × 50", "ceiling", runs=400, replicates=100),
    Row(realistic.choice, 4, "64 × 100", "wave 0.25", runs=20_000, replicates=60),
    Row(realistic.ridge, 3, "64 × 100", runs=20_000, replicates=60, held_out=True),
]
FEW_RUNS = 1000  # up to this many are drawn anew for each replicate; more serve twenty


def label(row: Row) -> str:
    source = f"{row.runs:,} runs" if row.runs else "function"
    return f"{row.simulator.__name__}, {row.design}, {row.misfit}, {row.measure}, {source}"


@cache
def _mapped(simulator: Callable) -> Callable:
    return jax.jit(jax.vmap(simulator))


def chance(row: Row, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(
            _mapped(row.simulator)(x, np.broadcast_to(theta, (len(x), row.parameters)))
        )


def physical(row: Row, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A table, and its θ*. Nature's own parameters are drawn from the whole box."""
    (x, trials), own, phase = DESIGNS[row.design], rng.random(row.parameters), rng.random()
    misfit, target = MISFITS[row.misfit], own

    def nature(x):
        return misfit(x, chance(row, x, own), phase) if misfit else chance(row, x, own)

    if misfit:
        nodes, weights = x, trials
        if row.measure == "uniform":
            nodes, weights = qmc.Sobol(x.shape[1], rng=0).random(1024), None
        eta = nature(nodes)

        def loss(theta):
            return 1e4 * np.average((chance(row, nodes, theta) - eta) ** 2, weights=weights)

        starts = [own, *rng.random((2, row.parameters))]
        ends = [minimize(loss, start, bounds=[(0, 1)] * len(own)) for start in starts]
        target = min(ends, key=lambda end: end.fun).x
    table = {f"x{i}": column for i, column in enumerate(x.T)}
    return table | {"n": trials, "y": rng.binomial(trials, nature(x))}, target


def runs(row: Row, rng: np.random.Generator) -> dict[str, np.ndarray]:
    controls = DESIGNS[row.design][0].shape[1]
    points = qmc.Sobol(controls + row.parameters, rng=rng).random(1 << (row.runs - 1).bit_length())
    x, theta = np.hsplit(points[: row.runs], [controls])
    table = {f"x{i}": c for i, c in enumerate(x.T)} | {f"t{i}": c for i, c in enumerate(theta.T)}
    return table | {"y": 1 * (rng.random(row.runs) < chance(row, x, theta))}
