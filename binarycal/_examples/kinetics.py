"""The reactions of the kinetic proofreading model, which both of its solvers share."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Kinetics(NamedTuple):
    """One setting of the assay. Times are in seconds and rates in 1/s.

    `bind`, `bind_up` and `revert` are rates of the whole cluster. `unbind`, `unbind_up` and
    `activate` are rates of one bond. The suffix `_up` marks the upregulated state.
    """

    contact_time: Float[Array, ""]
    bind: Float[Array, ""]
    unbind: Float[Array, ""]
    activate: Float[Array, ""]
    bind_up: Float[Array, ""]
    unbind_up: Float[Array, ""]
    revert: Float[Array, ""]
    # The chance that an upregulated cluster is still upregulated after one wait.
    memory: Float[Array, ""]
