"""An experiment with its fitted surfaces: all that is needed to solve for the parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from binarycal._errors import InputError
from binarycal._fitting.domain import backend_for
from binarycal._fitting.host import HOST, Host
from binarycal._fitting.padding import padded, padded_clusters
from binarycal._inference.dependence import Dependence
from binarycal._inference.emulator import Emulator
from binarycal._inference.objective import Distance, fitted_distance
from binarycal._inference.points import Measure
from binarycal._inference.targets import Targets
from binarycal._inference.weighing import Weighed, loss_targets, weigh
from binarycal._latent.data import Data
from binarycal._latent.grid import GridSurface
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Direct, Function
from binarycal._problem.options import Settings


@dataclass(frozen=True)
class Model:
    """Surfaces are on the unit cube, and rates in multiples of `unit`."""

    experiment: Experiment
    settings: Settings
    unit: float
    divisors: tuple[float, float]  # of the physical and the simulated rows, for their dispersion
    freedom: float  # of the estimate of the first
    eta: Surface
    emulator: Surface | Network | GridSurface | None  # the last for a function that was emulated
    function: Function | None  # also None in a loaded fit that was not given it again

    @property
    def physical(self) -> Data:
        return padded(
            self.experiment.physical, self.experiment.controls, self.unit, self.divisors[0]
        )

    @property
    def simulator(self) -> Emulator | Direct:
        if self.emulator is not None:
            return Emulator(self.emulator)
        if self.function is None:
            raise InputError(
                "This fit was made from a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, simulator=function)."
            )
        return direct(self.function, self.experiment, self.settings, self.unit)

    @property
    def backend(self) -> Host:
        """Use it, and what `weighed` and `distance` give, `on_host`."""
        if self.settings.constraint and self.experiment.constraint is None:
            raise InputError(
                "This fit's constraint is a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, constraint=function)."
            )
        return backend_for(self.experiment)

    def targets(self, method: str) -> Targets:
        return HOST.call(loss_targets, self.physical, self.eta, *self._weighing(method))

    def weighed(self, best: Any = None, backend: Host | None = None) -> Weighed:
        """The paper's method has no posterior, so for it this is that of "bayes"."""
        given = self.physical, self.eta, self.simulator, len(self.experiment.parameters)
        return weigh(backend or self.backend, *given, *self._weighing(self.settings.method), best)

    def distance(self, backend: Host | None = None) -> Distance:
        simulator, measure = self.simulator, self.settings.measure
        simulator = simulator.under(measure) if isinstance(simulator, Direct) else simulator
        given = self.physical, self.eta, simulator, self.experiment.controls.measure(measure)
        return fitted_distance(backend or self.backend, *given)

    def _weighing(self, method: str) -> tuple[str, Measure, Dependence]:
        experiment = self.experiment
        clusters = padded_clusters(experiment.physical, self.unit, self.divisors[0])
        return (
            "bayes" if method == "paper" else method,
            experiment.controls.measure(self.settings.measure),
            Dependence(np.asarray(self.freedom), clusters),
        )


def direct(function: Function, experiment: Experiment, settings: Settings, unit: float) -> Direct:
    observed = settings.measure == "observed" or settings.method == "likelihood"
    return Direct(function, experiment.physical.inputs, observed, unit, experiment.constraint)
