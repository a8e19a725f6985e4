"""An experiment with its fitted surfaces, from which the engine's stages can be run again."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.padding import observations
from binarycal._fitting.simulators import Direct, Emulation, FittedSimulator
from binarycal._fitting.staging import in_stages
from binarycal._inference import engine
from binarycal._inference.domain import Domain
from binarycal._inference.emulator import FittedSurface
from binarycal._inference.methods import METHODS, Criterion, Losses, Method, make_losses
from binarycal._inference.term import Term
from binarycal._inference.tuning import Tuning
from binarycal._latent.likelihoods import FAMILIES
from binarycal._latent.surface import Surface
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import Function
from binarycal._problem.on_cube import domain_of
from binarycal._problem.options import Settings
from binarycal._runtime.compiling import compiled

Thetas = Float[np.ndarray, "points parameters"]


@dataclass(frozen=True, kw_only=True)
class Model:
    """Surfaces are on the unit cube, and rates in multiples of `unit`.

    What is worked out from a finished fit is in float64, whatever the fit's own precision.
    """

    experiment: Experiment
    settings: Settings
    unit: float
    divisors: tuple[float, float]  # of the physical and the simulated rows, for their dispersion
    freedom: float  # of the estimate of the first
    eta: Surface
    emulator: FittedSurface | None  # also for a function that was tabulated
    function: Function | None  # also None in a loaded fit that was not given it again
    best: Float[np.ndarray, " parameters"]  # where the loss is least

    @property
    def method(self) -> Method:
        return method_of(self.experiment, self.settings)

    @property
    def weighs_rows(self) -> bool:
        return weighs_rows(self.settings)

    @property
    def trials(self) -> float:
        """The physical ones, counted as independent."""
        return self.experiment.physical.trials.sum() * self.unit / self.divisors[0]

    @property
    def simulator(self) -> FittedSimulator:
        if self.emulator is not None:
            return Emulation(self.experiment, self.unit, self.emulator)
        if self.function is None:
            raise InputError(
                "This fit was made from a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, simulator=function)."
            )
        return direct(self.function, self.experiment, self.settings, self.unit)

    def domain(self, dtype: str = "float64") -> Domain:
        if self.settings.constraint and self.experiment.constraint is None:
            raise InputError(
                "This fit's constraint is a function, which a saved file cannot hold. Give it "
                "again: binarycal.load(path, constraint=function)."
            )
        return domain_of(self.experiment.inputs, self.experiment.constraint, dtype)

    def admitted(self, theta: Thetas) -> Thetas:
        return admitted(self.experiment, theta)

    def losses(self, criterion: Criterion | None = None, clustered: bool = True) -> Losses:
        table = observations(self.experiment, self.unit)
        return compiled(make_losses)(
            optimise=None,
            criterion=criterion or self.method.criterion(),
            table=table if clustered else replace(table, clusters=None),
            eta=self.eta,
            divisor=np.asarray(self.divisors[0], float),
            freedom=np.asarray(self.freedom if clustered else np.inf, float),
        )

    @functools.cached_property
    def term(self) -> Term:
        """The data's term in the posterior. A constraint plays no part in it."""
        domain = domain_of(self.experiment.inputs, self.experiment.constraint, "float64")
        given = self.best, self.losses(), self.simulator.on_cube(), domain, self.method
        return in_stages(functools.partial(engine.term_at, *given))


def method_of(
    experiment: Experiment, settings: Settings, tuning: Tuning | None = None, brief: bool = False
) -> Method:
    return METHODS[settings.method](
        likelihood=FAMILIES[settings.family],
        measure=experiment.measured.measure(settings.measure),
        rank=settings.rank,
        emulator=settings.emulator,
        draws=settings.draws,
        brief=brief,
        tuning=tuning,
    )


def weighs_rows(settings: Settings) -> bool:
    """Whether the loss looks only at the physical table's own settings."""
    return settings.measure == "observed" or METHODS[settings.method].trusts_simulator


def direct(function: Function, experiment: Experiment, settings: Settings, unit: float) -> Direct:
    found = Direct(experiment, unit, function, keeps_to_table=weighs_rows(settings))
    # The distance that is reported may look between the settings, though the loss does not.
    return found.anywhere() if settings.measure == "uniform" else found


def admitted(experiment: Experiment, theta: Thetas) -> Thetas:
    """With a possible point in the place of each that is not."""
    constraint = experiment.constraint
    return experiment.parameters.snapped(constraint.admitted(theta) if constraint else theta)
