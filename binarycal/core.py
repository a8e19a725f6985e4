"""The method as pure JAX functions, for `jit`, `vmap` and `grad`.

Everything here works on the unit cube, follows its input's dtype, and reports trouble in status
flags, since compiled code cannot raise. Start with `posterior`, which is the default method, or
`estimate`, which is the paper's. They take the same first arguments.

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

from binarycal._inference.emulator import Emulator
from binarycal._inference.entry_points import estimate, posterior
from binarycal._inference.minimise import minimise
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.objective import L2Objective, sandwich
from binarycal._inference.sobol import sobol_indices
from binarycal._inference.tuning import Tuning
from binarycal._latent.crossvalidation import cross_validate
from binarycal._latent.data import Data
from binarycal._latent.evidence import learn_gp
from binarycal._latent.kernels import RBF, Matern, PowerExponential, Separable
from binarycal._latent.likelihoods import Binomial, Poisson
from binarycal._latent.models import fit_gp, fit_klr
from binarycal._latent.surface import Surface

__all__ = [
    "RBF",
    "Binomial",
    "Data",
    "Emulator",
    "L2Objective",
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
