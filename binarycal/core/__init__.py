"""The method as pure JAX functions, for `jit`, `vmap` and `grad`.

Everything here works on the unit cube, follows its input's dtype, and reports trouble in status
flags, since compiled code cannot raise. Start with `posterior`, which is the default method, or
`estimate`, which is the paper's. They take the same first arguments.

Only the names in `__all__` are public. The modules are for reading, and may change. Each holds one
topic, with its formulas, and imports only from those above it:

    arrays, transforms          shapes; loops and derivatives that hold under each transformation
    linalg, data                linear algebra; rows
    kernels, likelihoods        the prior of a latent function, and the family of its outcomes
    laplace                     its mode and covariance, exactly or at low rank
    gp, klr, network            each model of a surface, and how it is tuned
    interpolation               a function that is known only on a grid
    covariances                 between many nodes, at a cost that grows as their number does
    checks, noise, surfaces     held-out errors; dependent trials; from a table to η̂ and p̂
    emulators                   a simulator as a curve over θ, with its error
    l2, shares                  the measure, the objective, V and W; the data at its nodes
    priors, search, sampling    where θ may lie; all minima there; draws
    paper, bayes                the methods, step by step
    engine, calibrations        one calibration; the same as `estimate` and `posterior`
    groups                      many, whose parameters come from one population
    prediction, planning, sobol what is asked of a finished one

Examples:
    These data lie exactly on the simulator's curve for θ = 0.6.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> def p(x, theta):
    ...     return jax.nn.sigmoid(6 * theta[0] * x[0] - 2)
    >>> x = jnp.linspace(0, 1, 20)[:, None]
    >>> data = bc.core.Data(x, 100 * jax.vmap(p, (0, None))(x, jnp.array([0.6])), trials=100)
    >>> @jax.jit
    ... def mean(key, data):
    ...     return bc.core.posterior(key, data, p, parameters=1).mean[0]
    >>> round(float(mean(jax.random.key(0), data)), 1)
    0.6
"""

from binarycal.core.calibrations import estimate, posterior
from binarycal.core.data import Data
from binarycal.core.emulators import Emulator
from binarycal.core.gp import fit_gp, learn_gp
from binarycal.core.kernels import RBF, Kernel, Matern, PowerExponential, Separable
from binarycal.core.klr import cross_validate, fit_klr
from binarycal.core.l2 import L2Objective, integration_nodes, sandwich
from binarycal.core.laplace import Surface
from binarycal.core.likelihoods import Binomial, Likelihood, Poisson
from binarycal.core.paper import Tuning
from binarycal.core.search import minimise
from binarycal.core.sobol import sobol_indices

__all__ = [
    "RBF",
    "Binomial",
    "Data",
    "Emulator",
    "Kernel",
    "L2Objective",
    "Likelihood",
    "Matern",
    "Poisson",
    "PowerExponential",
    "Separable",
    "Surface",
    "Tuning",
    "cross_validate",
    "estimate",
    "fit_gp",
    "fit_klr",
    "integration_nodes",
    "learn_gp",
    "minimise",
    "posterior",
    "sandwich",
    "sobol_indices",
]
