"""One replicate through the engine, in the form in which `calibrate` would hand it over."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from binarycal._inference import engine
from binarycal._inference.dependence import GROUPS, Clusters
from binarycal._inference.dispersion import Pearson
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import Scalar
from binarycal._inference.methods import Method
from binarycal._inference.prior import Prior
from binarycal._inference.simulators import Simulator
from binarycal._inference.sizes import padded_size
from binarycal._inference.solutions import Solution
from binarycal._inference.surfaces import Observations, Runs
from binarycal._latent.data import Data, collapsed
from binarycal._latent.likelihoods import rate_unit
from binarycal._studies.posed import Posed
from binarycal._studies.replicates import Replicate


def fit_replicate(
    key: PRNGKeyArray,
    replicate: Replicate,
    exact: Posed | None,
    method: Method,
    domain: Domain,
    counts: bool,
) -> Solution:
    """Against the replicate's runs, or else its problem's `exact` simulator."""
    drawn, clusters = replicate.physical, None
    unit = jnp.asarray(rate_unit(method.likelihood, drawn.outcomes, drawn.trials), float)
    data, row = _as_table(drawn, unit)
    if replicate.cluster is not None and method.has_posterior:
        clusters = Clusters(row, replicate.cluster % GROUPS, drawn.outcomes, drawn.trials)
    # Single trials cannot be overdispersed, but counts can.
    pearson = Pearson.without_replicates(unit.dtype) if counts else None
    simulated: Runs | Simulator
    if exact is None:
        simulated = Runs(_as_table(replicate.simulated, unit)[0], pearson)
    else:
        simulated = exact.simulator_for(replicate.truth, unit)
    physical = Observations(data, pearson, clusters)
    return engine.fit(key, physical, simulated, method, Prior(domain)).solution


def _as_table(data: Data, unit: Scalar) -> tuple[Data, Int[Array, " rows"]]:
    """Summed by setting, sorted and padded; and where each row went."""
    table, row = collapsed(data, padded_size(len(data)))
    return Data(table.inputs, table.outcomes, unit * table.trials), row
