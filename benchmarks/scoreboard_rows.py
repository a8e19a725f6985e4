"""The scoreboard's simulated problems. Controls and parameters all lie on the unit cube.

The rows were fixed before any tuning, and those marked `held_out` played no part in it.
"""

import itertools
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
from jax.scipy.special import ndtr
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


def wide_rate(x, t):
    """Ages of 2 to 60, and a rate of unknown size: 0.0001 to 1, on a linear scale."""
    return -jnp.expm1(-(1e-4 + t[0]) * (2 + 58 * x[0]))


def survival(x, t):
    """Through 1 to 40 steps, each with a chance that is known only to lie between 0 and 1."""
    return (0.001 + 0.998 * t[0]) ** (1 + 39 * x[0])


def wide_hill(x, t):
    """Doses of 0.5 to 20 and a midpoint of 0.1 to 100, both on linear scales."""
    return sigmoid((0.5 + 3.5 * t[1]) * jnp.log((0.5 + 19.5 * x[0]) / (0.1 + 99.9 * t[0])))


def wide_putts(x, t):
    """An aim that is off by 0.1 to 20 degrees."""
    return putts(x, (0.1 + 19.9 * t - 0.5) / 3.5)


def waning(x, t):
    """Rates of infection and of recovery, each from 0.001 to 1."""
    force, total = 0.001 + t[0], 0.002 + t[0] + t[1]
    return force / total * -jnp.expm1(-total * (1 + 39 * x[0]))


def switch(x, t):
    """The threshold's range is six times that of the loads, so most runs are all 0 or all 1."""
    return sigmoid(12 * (x[0] - (6 * t[0] - 2.5)))


def outbreak(x, t):
    """The chance of a large outbreak, which is 0 over most of the ranges."""
    return jnp.maximum(1 - 1 / ((0.2 + 2.8 * x[0]) * (0.05 + 0.95 * t[0])), 0)


def survey(x, t):
    """Ages of 1.5 to 44.5, and a rate of 0.02 to 0.5 on a log scale."""
    return -jnp.expm1(-0.02 * 25 ** t[0] * (1.5 + 43 * x[0]))


def early_failures(x, t):
    """A Weibull life with a shape below 1, which starts vertically."""
    return -jnp.expm1(-(((0.002 + x[0]) / (0.2 + 1.8 * t[0])) ** (0.4 + 0.4 * t[1])))


def cracks(x, t):
    """A log-normal life, seen from 200 to 2,000 hours: far out in its tail."""
    return ndtr(jnp.log((200 + 1800 * x[0]) / (2000 + 7000 * t[0])) / (0.3 + 0.9 * t[1]))


def rate(x, t):
    """Ages of 2 to 40, and a rate of 0.01 to 0.2."""
    return -jnp.expm1(-(0.01 + 0.19 * t[0]) * (2 + 38 * x[0]))


def onset(x, t):
    """Nothing fails below a load, so many probabilities are exactly 0."""
    return -jnp.expm1(-jnp.maximum(x[0] - 0.1 - 0.6 * t[0], 0) * (1 + 5 * t[1]))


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
    "8 × 20,000": _even(8, 20_000),
    "12 × 200": _even(12, 200),
    "44 × 100": _even(44, 100),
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


def sobol(rng, x, parameters, count):
    points = qmc.Sobol(x.shape[1] + parameters, rng=rng).random(1 << (count - 1).bit_length())
    return points[:count]


def _at_each_setting(x, theta):
    return np.hstack([np.tile(x, (len(theta), 1)), np.repeat(theta, len(x), axis=0)])


def grid(rng, x, parameters, count):
    """`count` values of each parameter."""
    values = itertools.product(np.linspace(0, 1, count), repeat=parameters)
    return _at_each_setting(x, np.array([*values]))


def one_at_a_time(rng, x, parameters, count):
    """`count` values of each parameter, with the others at their middles."""
    steps = np.linspace(-0.5, 0.5, count)[:, None, None] * np.eye(parameters)
    return _at_each_setting(x, np.unique(0.5 + steps.reshape(-1, parameters), axis=0))


def bunched(rng, x, parameters, count):
    """Normal around a guess at the middle, with an SD of a tenth of each range."""
    theta = rng.normal(0.5, 0.1, (count, parameters)).clip(0, 1)
    return np.hstack([rng.random((count, x.shape[1])), theta])


EXACT = 0  # for the trials of a run: it gives the probability itself


class Row(NamedTuple):
    simulator: Callable
    parameters: int
    design: str
    misfit: str = "right"
    measure: str = "uniform"
    runs: int = 0  # the layout's count; with none, the function itself is given
    replicates: int = 200
    held_out: bool = False
    each: int = 1  # trials in a run
    layout: Callable = sobol
    truth: tuple = (0, 1)  # the ends between which nature's parameters are drawn


def hard(simulator: Callable, parameters: int, design: str, runs: int, each: int, **more) -> Row:
    """Ranges and runs such as people bring."""
    return Row(simulator, parameters, design, runs=runs, each=each, replicates=100, **more)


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
    Row(realistic.threshold, 3, "64 × 100", runs=500, replicates=60),
    Row(infection, 1, "lopsided 40 × 50", "ceiling", runs=400, replicates=100),
    Row(realistic.choice, 4, "64 × 100", "wave 0.25", runs=20_000, replicates=60),
    Row(realistic.ridge, 3, "64 × 100", runs=20_000, replicates=60, held_out=True),
    hard(wide_rate, 1, "12 × 200", 400, 50, truth=(0.01, 0.08)),
    hard(survival, 1, "12 × 200", 400, 50, truth=(0.9, 0.98), held_out=True),
    hard(wide_hill, 2, "8 × 500", 400, 50, truth=((0.02, 0), (0.1, 1))),
    hard(wide_putts, 1, "putts", 400, 50, truth=(0.04, 0.15), held_out=True),
    hard(waning, 2, "12 × 200", 400, 50, truth=(0.02, 0.12)),
    hard(switch, 1, "12 × 200", 400, 20, truth=(0.42, 0.58)),
    hard(outbreak, 1, "12 × 200", 400, 50, truth=(0.4, 1), held_out=True),
    hard(survey, 1, "44 × 100", 512, 8, truth=(0.34, 0.72)),
    hard(early_failures, 2, "12 × 200", 400, 50, held_out=True),
    hard(cracks, 2, "8 × 20,000", 400, 10_000),
    hard(cracks, 2, "8 × 20,000", 256, EXACT, held_out=True),
    hard(onset, 2, "12 × 200", 256, EXACT),
    hard(rate, 1, "12 × 200", 70, 10**8),
    hard(hill, 2, "6 × 100", 400, 10**6),
    hard(rate, 1, "12 × 200", 3, 500, layout=grid),
    hard(rate, 1, "12 × 200", 5, 500, layout=grid, truth=(0, 0.25)),
    hard(wide_rate, 1, "12 × 200", 10, 500, layout=grid, truth=(0.01, 0.2)),
    hard(hill, 2, "6 × 100", 4, 200, layout=grid),
    hard(putts, 1, "putts", 3, 2000, layout=grid, held_out=True),
    hard(waning, 2, "12 × 200", 6, 200, layout=grid, truth=(0.02, 0.5), held_out=True),
    hard(hill, 2, "6 × 100", 7, 500, layout=one_at_a_time),
    hard(early_failures, 2, "12 × 200", 5, 500, layout=one_at_a_time, held_out=True),
    hard(rate, 1, "12 × 200", 400, 50, layout=bunched),
    hard(hill, 2, "6 × 100", 400, 50, layout=bunched, held_out=True),
    hard(infection, 1, "12 × 200", 400, 10, truth=(0, 0)),
    hard(hill, 2, "6 × 100", 400, 10, truth=((0.2, 1), (0.8, 1))),
    hard(putts, 1, "putts", 400, 10, truth=(0, 0), held_out=True),
]
FEW_RUNS = 1000  # up to this many are drawn anew for each replicate; more serve twenty


def label(row: Row) -> str:
    source = f"{row.runs:,} runs" if row.runs else "function"
    if row.each != 1:
        each = f"× {row.each:,}" if row.each else "exact"
        source = f"{row.layout.__name__.replace('_', ' ')} {row.runs} {each}"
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
    """A table, and its θ*."""
    (x, trials), own = DESIGNS[row.design], rng.uniform(*row.truth, row.parameters)
    phase = rng.random()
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
    settings = DESIGNS[row.design][0]
    x, theta = np.hsplit(row.layout(rng, settings, row.parameters, row.runs), [settings.shape[1]])
    table = {f"x{i}": c for i, c in enumerate(x.T)} | {f"t{i}": c for i, c in enumerate(theta.T)}
    p = chance(row, x, theta)
    if row.each == 1:
        return table | {"y": 1 * (rng.random(len(p)) < p)}
    if row.each == EXACT:
        return table | {"y": p}
    return table | {"n": np.full(len(p), row.each), "y": rng.binomial(row.each, p)}
