"""Simulated problems that look like real ones. Each function is p(x, theta) on the unit cube.

`saturating` and `ridge` were kept out of all tuning.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from scipy.optimize import minimize
from scipy.stats import qmc

import binarycal as bc

SETTINGS, TRIALS = 64, 100
X = qmc.Sobol(2, rng=1).random(SETTINGS)
ASSAY = bc.Assay()


def adhesion(x, t):
    low, high = jnp.log(jnp.array([[0.1, 1e-8, 0.1, 0.01], [100, 1e-5, 10, 100]]))
    times = jnp.array([0.25, 1]) + x * jnp.array([4.75, 5])
    return ASSAY.probability(times, jnp.exp(low + t * (high - low)))


def saturating(x, t):
    """Two drugs that interact, with a ceiling below one."""
    a, b = 10 ** (2 * (x[0] - t[0]) - 0.3), 10 ** (2 * (x[1] - t[1]) - 0.3)
    dose = (a + b + 3 * t[2] * a * b) ** (0.8 + 1.7 * t[3])
    return (0.5 + 0.5 * t[4]) * dose / (1 + dose)


def threshold(x, t):
    """A part fails only above a load that falls with its wear."""
    excess = jnp.maximum(x[0] - 0.1 - 0.5 * t[0] * (1 - 0.8 * t[1] * x[1]), 0)
    return -jnp.expm1(-excess * 10 ** (0.1 + 0.8 * t[2]))


def ridge(x, t):
    """Infection and waning. Contacts and transmission act nearly as their product alone."""
    force = (0.3 + 2 * t[0]) * (0.3 + 2 * t[1]) * (0.5 + x[1] * (0.9 + 0.2 * t[1]))
    total = force + 0.1 + 1.5 * t[2]
    return force / total * -jnp.expm1(-total * (0.1 + 2 * x[0]))


def twelve(x, t):
    """Six parameters matter, and six are weak."""
    a, b = 2 * x - 1
    u = 2 * t - 1
    bump = jnp.exp(-4 * (a - 0.4 * u[6]) ** 2)
    strong = u[0] + (1 + u[1]) * a + u[2] * b + 1.2 * u[3] * a * b + u[4] * (2 * b**2 - 0.7)
    weak = 0.1 * (u[7] * a**3 + u[8] * jnp.sin(3 * b) + u[9] * u[0])
    share = sigmoid(strong + 1.2 * u[5] * (bump - 0.4) + weak)
    return 0.03 * t[10] + (1 - 0.03 * t[10] - 0.03 * t[11]) * share


def choice(x, t):
    """A choice between two options, with a bias, a weight on the second cue, and lapses."""
    evidence = (x[0] - 0.3 - 0.4 * t[0]) + 0.8 * t[1] * (x[1] - 0.5)
    return 0.15 * t[3] + (1 - 0.3 * t[3]) * sigmoid((4 + 12 * t[2]) * evidence)


def unmodelled(x, p):
    """What reality adds to `choice`."""
    return sigmoid(jnp.log(p / (1 - p)) + 0.5 * jnp.sin(7 * x[:, 1]) * (0.5 + x[:, 0]))


# name: (function, parameters, what reality adds)
PROBLEMS = {
    "adhesion": (adhesion, 4, None),
    "saturating": (saturating, 5, None),
    "threshold": (threshold, 3, None),
    "ridge": (ridge, 3, None),
    "twelve": (twelve, 12, None),
    "imperfect": (choice, 4, unmodelled),
}
_MAPPED = {name: jax.jit(jax.vmap(problem[0])) for name, problem in PROBLEMS.items()}


def chance(name, x, theta):
    with jax.enable_x64(True):
        return np.asarray(_MAPPED[name](x, np.broadcast_to(theta, (len(x), theta.shape[-1]))))


def names(name):
    parameters = {f"t{i}": (0, 1) for i in range(PROBLEMS[name][1])}
    return {"controls": {"x0": (0, 1), "x1": (0, 1)}, "parameters": parameters}


def runs(name, count, seed):
    """Single runs at Sobol points."""
    ranges = names(name)
    table = bc.design(ranges["controls"] | ranges["parameters"], count, seed=seed)
    share = chance(name, *np.hsplit(table.to_numpy(), [2]))
    return table.assign(y=1 * (np.random.default_rng([seed, 1]).random(count) < share))


def physical(name, seed):
    """A table, and its θ* under the observed measure. The truth is drawn from the whole box."""
    rng, (_, count, added) = np.random.default_rng([seed, 2]), PROBLEMS[name]
    truth = rng.random(count)
    share = chance(name, X, truth)
    if added:
        with jax.enable_x64(True):
            share = np.asarray(added(X, share))

        def loss(theta):
            return 1e3 * np.mean((chance(name, X, theta) - share) ** 2)

        truth = minimize(loss, truth, bounds=[(0, 1)] * count).x
    table = {"x0": X[:, 0], "x1": X[:, 1], "n": np.full(SETTINGS, TRIALS)}
    return table | {"y": rng.binomial(TRIALS, share)}, truth
