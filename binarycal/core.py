"""The method as pure JAX functions, for `jit`, `vmap` and `grad`.

Everything here works on the unit cube, follows its input's dtype, and reports trouble in status
flags, since compiled code cannot raise.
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
