"""What a calibration leaves behind, on the host: all that predictions and saving need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.intervals import Figures, from_draws, from_normal
from binarycal._fitting.padding import Padded, padded
from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.posterior import make_loss, make_term
from binarycal._inference.term import Term
from binarycal._latent.surface import Surface
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import on_cube
from binarycal._problem.options import Settings
from binarycal._runtime.compiling import compiled


@dataclass(frozen=True)
class Fitted:
    """Surfaces and parameters are on the unit cube, and rates in multiples of `unit`."""

    experiment: Experiment
    settings: Settings
    unit: float
    dispersion: tuple[float, float]  # physical, simulated
    eta: Surface
    emulator: Surface | None
    function: Simulator | None  # also None in a loaded fit that was not given it again
    estimate: Float[np.ndarray, " parameters"]
    best: Float[np.ndarray, " parameters"]  # where the loss is least
    covariance: Float[np.ndarray, "parameters parameters"]
    draws: Float[np.ndarray, "chains draws parameters"]  # empty for the paper's method
    log_density: Float[np.ndarray, "chains draws"]
    function_values: Float[np.ndarray, " points"] | None = None  # by which to know it again

    @property
    def physical(self) -> Padded:
        rows, box = self.experiment.physical, self.experiment.controls
        return padded(rows, box, self.unit, self.dispersion[0])

    @property
    def simulator(self) -> Simulator:
        if self.emulator is not None:
            return Emulator(self.emulator)
        if self.function is None:
            raise InputError(
                "This fit was made from a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, simulator=function)."
            )
        return on_cube(
            self.function, self.experiment.controls, self.experiment.parameters, self.unit
        )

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

    def term(self, method: str) -> Term:
        return _term(
            self.physical, self.eta, self.simulator, self.best, method, self.settings.measure
        )


@compiled
def _term(
    physical: Padded, eta: Surface, simulator: Simulator, best: Any, method: str, measure: str
) -> Term:
    return make_term(make_loss(physical.data(), eta, simulator, method, measure), best)[0]
