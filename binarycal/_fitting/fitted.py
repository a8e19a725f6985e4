"""What a calibration leaves behind, on the host: all that predictions and saving need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.host import HOST, on_host
from binarycal._fitting.intervals import Figures, from_draws, from_normal
from binarycal._fitting.padding import padded
from binarycal._fitting.stages import distance_of
from binarycal._inference.emulator import Emulator
from binarycal._inference.objective import Distance
from binarycal._inference.term import Term
from binarycal._inference.weighing import weigh
from binarycal._latent.data import Data
from binarycal._latent.grid import GridSurface
from binarycal._latent.surface import Surface
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Direct, Function, fingerprint
from binarycal._problem.options import Settings


@dataclass(frozen=True)
class Fitted:
    """Surfaces and parameters are on the unit cube, and rates in multiples of `unit`."""

    experiment: Experiment
    settings: Settings
    unit: float
    dispersion: tuple[float, float]  # physical, simulated
    eta: Surface
    emulator: Surface | GridSurface | None  # the latter stands for a function that was emulated
    function: Function | None  # also None in a loaded fit that was not given it again
    estimate: Float[np.ndarray, " parameters"]
    best: Float[np.ndarray, " parameters"]  # where the loss is least
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty for the paper's method
    log_density: Float[np.ndarray, "chains draws"]
    function_values: Float[np.ndarray, " points"] | None = None  # by which to know it again

    @property
    def physical(self) -> Data:
        rows, box = self.experiment.physical, self.experiment.controls
        return padded(rows, box, self.unit, self.dispersion[0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling traces the function anew. If it has changed, it is not this fit's."""
        vars(self).update(state)
        if self.function is not None and not self.recognises(self.function):
            vars(self)["function"] = None

    def recognises(self, function: Function) -> bool:
        assert self.function_values is not None
        values = fingerprint(function), self.function_values
        return bool(np.allclose(*values, rtol=1e-4, atol=1e-7, equal_nan=True))

    @property
    def simulator(self) -> Emulator | Direct:
        if self.emulator is not None:
            return Emulator(self.emulator)
        if self.function is None:
            raise InputError(
                "This fit was made from a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, simulator=function)."
            )
        return exact_simulator(self.function, self.experiment, self.settings, self.unit)

    @property
    def flat_draws(self) -> Float[np.ndarray, "draws parameters"]:
        return self.draws.reshape(-1, len(self.estimate))

    def with_posterior(self) -> "Fitted":
        if not self.draws.size:
            raise InputError(
                "This fit has no posterior: its method is 'paper', or its sampler failed. "
                "Calibrate with method='bayes'."
            )
        return self

    def figures(self, level: float) -> Figures:
        box = self.experiment.parameters
        if self.draws.size:
            return from_draws(box, self.estimate, self.flat_draws, level)
        return from_normal(box, self.estimate, self.covariance, level)

    def spread_draws(self, count: int) -> Float[np.ndarray, "count parameters"]:
        """`count` draws from across all chains; without a posterior, the estimate."""
        draws = self.flat_draws if self.draws.size else self.estimate[None]
        return draws[np.linspace(0, len(draws) - 1, count).astype(int)]

    def term(self) -> Term:
        settings, best = self.settings, np.asarray(self.best)
        given = (
            self.physical,
            self.eta,
            self.simulator,
            len(best),
            settings.method,
            settings.measure,
        )
        with on_host():
            return weigh(HOST, *given, best).term  # type: ignore[arg-type]

    def distance(self) -> Distance:
        """Use it `on_host`."""
        return distance_of(self.physical, self.eta, self.simulator, self.settings.measure)


def exact_simulator(
    function: Function, experiment: Experiment, settings: Settings, unit: float
) -> Direct:
    observed = settings.measure == "observed" or settings.method == "likelihood"
    return Direct(function, experiment.physical.inputs, observed, unit)
