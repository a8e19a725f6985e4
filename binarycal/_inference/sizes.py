"""The static sizes of a calibration. They depend on shapes alone, so they never recompile."""

from binarycal._errors import InputError
from binarycal._inference.choices import Rank
from binarycal._inference.emulator import Formula
from binarycal._latent.data import Data

NETWORK_ROWS = 6912  # distinct runs, past which a stationary GP is slow and seldom as good


def uses_network(emulator: str, rank: Rank, runs: Data) -> bool:
    """The one choice between a GP and a network. A rank can only be meant for the GP."""
    return emulator == "network" or (emulator == rank == "auto" and len(runs) > NETWORK_ROWS)


def parameter_count(physical: Data, simulated: Data | Formula, given: int | None) -> int:
    if isinstance(simulated, Data):
        given = simulated.inputs.shape[1] - physical.inputs.shape[1]
    if given is None or given < 1:
        raise InputError(
            "There is no parameter to calibrate. Give simulated inputs as the controls followed "
            "by the parameters or, with a function, say how many with `parameters`."
        )
    return given


def start_count(parameters: int) -> int:
    return 12 if parameters == 1 else 24


def node_count(rows: int, controls: int) -> int:
    """More nodes where there are more controls, or enough data to notice quadrature error."""
    return 128 * (1 + (rows > 576)) * (1 + (controls > 2))


def resolve_rank(rank: Rank, data: Data, exact_rows: int = 0, share: float = 1.0) -> int | None:
    """The number of centres, or None for the exact solver.

    A `share` below one suits the physical surface, which has fewer inputs and less data.
    """
    if isinstance(rank, int):
        return rank
    if rank == "exact" or len(data) <= exact_rows:
        return None
    small = {1: 96, 2: 96, 3: 160, 4: 192, 5: 192, 6: 256}.get(data.inputs.shape[1], 384)
    grown = small * (1 + (len(data) > 2304) + (len(data) > 32768))
    return max(64, min(int(share * min(grown, 768)), 768))


def padded_size(rows: int) -> int:
    """Few sizes, so that tables share programs; none is near a round number."""
    size = 72
    while size < rows:
        if size >= 1152 and 1.5 * size >= rows:
            return size * 3 // 2
        size *= 2
    return size
