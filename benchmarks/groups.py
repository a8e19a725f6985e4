"""Subjects, grades and cohorts. All data are simulated.

    python benchmarks/groups.py [subjects] [linked] [speed] [--replicates N] [--seed N]

`subjects` sets a population beside separate fits, `linked` the default beside the exact likelihood
on a grid, and `speed` times `calibrate_groups` beside the same model written in NumPyro.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import markdown, pool
from jax.scipy.special import ndtr
from scipy import special

import binarycal as bc

SEED = 2026
LEVELS = np.linspace(-2, 2, 7)
RANGES = {"middle": (-2, 2), "noise": (0.2, 5, "log")}
NAMES = {"outcome": "y", "trials": "n", "controls": ["x"], "parameters": RANGES, "progress": False}
CENTRE, SPREAD = np.array([0.2, 0.0]), np.array([0.4, 0.25])  # the noise by its logarithm


def seen(x, theta):
    return ndtr((x[0] - theta[0]) / theta[1])


def population(rng, count, trials):
    truths = rng.normal(CENTRE, SPREAD, (count, 2))
    who, x = np.repeat(np.arange(count), len(LEVELS)), np.tile(LEVELS, count)
    y = rng.binomial(trials, special.ndtr((x - truths[who, 0]) / np.exp(truths[who, 1])))
    return pd.DataFrame({"who": who, "x": x, "n": trials, "y": y}), truths


def modelled(table):
    """Its columns estimate, lower and upper, as [groups, parameters, 3] on the modelled scales."""
    values = table[["estimate", "lower", "upper"]].to_numpy(copy=True).reshape(-1, 2, 3)
    values[:, 1] = np.log(values[:, 1])
    return values.transpose(2, 0, 1)


def subjects(task):
    warnings.simplefilter("ignore")
    table, truths = population(np.random.default_rng(task), 12, 5)
    groups = bc.calibrate_groups(table, seen, group="who", draws=1024, **NAMES)
    fits = (bc.calibrate(own, seen, draws=512, **NAMES) for _, own in table.groupby("who"))
    alone = modelled(pd.concat(f.interval().assign(estimate=pd.Series(f.estimate)) for f in fits))
    own, centre = modelled(groups.members()), modelled(groups.population())
    return {
        "square": np.mean(((own[0] - truths) / SPREAD) ** 2),
        "square alone": np.mean(((alone[0] - truths) / SPREAD) ** 2),
        "groups' cover": np.mean((own[1] <= truths) & (truths <= own[2])),
        "centres' cover": np.mean((centre[1] <= CENTRE) & (centre[2] >= CENTRE)),
        "warned": bool(groups.warnings),
    }


# Each of these has two parameters on the unit square.


def grades(x, t):
    ill, severe = (
        jax.nn.sigmoid(6 * (x[0] - 0.2 - 0.5 * t[0] - d)) for d in (0, 0.05 + 0.3 * t[1])
    )
    return jnp.array([1 - ill, ill - severe, severe])


def dead(x, t):
    """By day x[0], with a Weibull life that the dose x[1] shortens."""
    return -jnp.expm1(-((x[0] * (1 + x[1]) / (4 + 8 * t[0])) ** (0.8 + 2 * t[1])))


DAYS = np.arange(1.0, 11)
# The simulator, its chains' settings, and the individuals in each chain.
LINKED = {
    "3 grades, 8 settings × 40": (grades, np.linspace(0, 1, 8)[:, None], 40),
    "3 grades, 60 settings × 1": (grades, np.linspace(0, 1, 60)[:, None], 1),
    "1 cohort of 100, 10 days": (dead, np.array([[(day, 0.0) for day in DAYS]]), 100),
    "4 cohorts of 20, 5 days": (dead, np.array([[(d, x) for d in DAYS[:5]] for x in range(4)]), 20),
}


def parts(name, thetas):
    """[thetas, chains, parts] probabilities."""
    function, x, _ = LINKED[name]
    at = jax.vmap(jax.vmap(function, (0, None)), (None, 0))
    with jax.enable_x64(True):
        p = np.asarray(at(x.reshape(-1, x.shape[-1]), thetas)).reshape(len(thetas), len(x), -1)
    return np.diff(p, prepend=0, append=1) if function is dead else p


def linked(name, seed, replicates):
    warnings.simplefilter("ignore")
    (function, x, count), side, lines = LINKED[name], (np.arange(200) + 0.5) / 200, []
    logs = np.log(
        parts(name, np.stack(np.meshgrid(side, side, indexing="ij"), -1).reshape(-1, 2)) + 1e-300
    )
    for replicate in range(replicates):
        rng = np.random.default_rng([seed, len(x), replicate])
        counts = rng.multinomial(count, parts(name, truth := rng.uniform(0.1, 0.9, (1, 2)))[0])
        if function is grades:
            table = {"x": x[:, 0]} | dict(zip("abc", counts.T, strict=True))
            names = {"outcome": [*"abc"], "family": "multinomial", "controls": ["x"]}
        else:
            table = dict(zip(("day", "dose"), x.reshape(-1, 2).T, strict=True))
            table |= {"y": counts.cumsum(axis=1)[:, :-1].ravel(), "n": np.full(x.size // 2, count)}
            names = {"outcome": "y", "trials": "n", "cumulative": "day"}
            names |= {"controls": {"day": None, "dose": (0, 3)}, "measure": "observed"}
        ranges = dict.fromkeys("tu", (0, 1))
        ends = bc.calibrate(table, function, parameters=ranges, progress=False, **names).interval()
        exact = special.softmax(np.tensordot(logs, counts)).reshape(200, 200)
        width = [np.ptp(np.interp([0.025, 0.975], exact.sum(a).cumsum(), side)) for a in (1, 0)]
        held = (ends.lower <= truth[0]) & (truth[0] <= ends.upper)
        lines.append([held.mean(), (ends.upper - ends.lower).mean(), np.mean(width)])
    cover, ours, theirs = np.mean(lines, axis=0)
    return {"table": name, "cover": f"{cover:.1%}", "width over the exact": f"{ours / theirs:.2f}"}


def by_hand(table, count):
    """With the same priors, warm-up, target and draws, and its four chains vectorised."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS

    low, high = np.array([(-2, np.log(0.2)), (2, np.log(5))])
    x, n, y = (table[name].to_numpy().reshape(count, -1) for name in "xny")

    def model():
        centre = numpyro.sample("centre", dist.Uniform(low, high))
        spread = numpyro.sample("spread", dist.HalfNormal((high - low) / 4))
        own = centre + spread * numpyro.sample("z", dist.Normal().expand([count, 2]))
        p = ndtr((x - own[:, :1]) / jnp.exp(own[:, 1:]))
        numpyro.sample("y", dist.Binomial(n, p.clip(1e-12, 1 - 1e-12)), obs=y)

    sizes = {"num_warmup": 500, "num_samples": 512, "num_chains": 4, "chain_method": "vectorized"}
    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(model, target_accept_prob=0.9), progress_bar=False, **sizes)
        mcmc.run(jax.random.key(0))
        jax.block_until_ready(mcmc.get_samples())


def speed(count):
    table, seconds = population(np.random.default_rng(SEED), count, 40)[0], {}

    def ours():
        bc.calibrate_groups(table, seen, group="who", **NAMES)

    for name, task in (
        ("NumPyro", lambda: by_hand(table, count)),
        ("first", ours),
        ("again", ours),
    ):
        start = time.perf_counter()
        task()
        seconds[name] = time.perf_counter() - start
    ratio = {"first over NumPyro": f"{seconds['first'] / seconds['NumPyro']:.1f}"}
    return {"groups": count} | {name: f"{value:.1f} s" for name, value in seconds.items()} | ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["subjects", "linked", "speed"])
    parser.add_argument("--replicates", type=int, default=200, help="a quarter, for subjects")
    parser.add_argument("--seed", type=int, default=SEED)
    given = parser.parse_args()
    with pool() as executor:
        if "subjects" in given.parts:
            tasks = [(given.seed, index) for index in range(given.replicates // 4)]
            mean = pd.DataFrame(executor.map(subjects, tasks)).mean()
            error = (mean.pop("square") / mean.pop("square alone")) ** 0.5
            line = {"error over separate fits'": f"{error:.2f}"} | dict(mean.map("{:.1%}".format))
            print(markdown([line]), flush=True)
        if "linked" in given.parts:
            tasks = [executor.submit(linked, name, given.seed, given.replicates) for name in LINKED]
            print(markdown([task.result() for task in tasks]), flush=True)
    if "speed" in given.parts:
        print(markdown([speed(9), speed(90)]))


if __name__ == "__main__":
    main()
