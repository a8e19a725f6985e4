"""What is asked of a finished fit: bands, distances and Sobol indices."""

import functools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._fitting.estimates import LEVEL
from binarycal._fitting.model import Fitted, quantiles
from binarycal._fitting.resampling import RESAMPLERS
from binarycal._points import sobol_points
from binarycal._runtime.compiling import compiled, in_blocks, key_from
from binarycal.core.arrays import Thetas, mapped
from binarycal.core.emulators import Simulator
from binarycal.core.engine import Method
from binarycal.core.l2 import Distance
from binarycal.core.prediction import (
    Discrepancy,
    EmulatorError,
    Errorless,
    band_reach,
    learn_discrepancy,
)
from binarycal.core.priors import Domain
from binarycal.core.search import profile, within
from binarycal.core.shares import PhysicalShares
from binarycal.core.sobol import indices_from, sobol_design

Band = Float[np.ndarray, "3 points"]  # the value, then the lower and the upper end
Points = Float[np.ndarray, "points dim"]  # in the user's units
Curves = Float[np.ndarray, "draws points"]

CURVES = "simulator", "reality"
DRAWS, MORE_DRAWS, TAIL_DRAWS = 1024, 4096, 12  # the second, if fewer would lie outside a band
POINTS, BLOCK = 128, 64  # values of x, and of θ, in one call of a program
ANCHORS = 128  # across the controls' ranges, at which an emulator's error is drawn exactly
MOST_VALUES = 2**22  # of the simulator at the table's settings, at a time
PROFILE_SCREENED, PROFILE_BLOCK = 256, 8  # points for each value; values in one call
SOBOL_POINTS = 2048


def physical_band(fitted: Fitted, x: Points, level: float) -> Band:
    if "rows" not in fitted.kept:
        method = Method(fitted.eta.likelihood, "observed")
        fitted.kept["rows"] = fitted.losses(method, clustered=False).physical
    unit = fitted.experiment.controls.to_unit(x)
    reach = functools.partial(
        compiled(band_reach), fitted.eta, fitted.kept["rows"], _ends(level)[1:]
    )
    z = np.pad(in_blocks(reach, POINTS, unit), [(0, 0), (1, 0)])
    return fitted.unit * quantiles(fitted.eta, unit, z).T


def simulator_band(fitted: Fitted, x: Points, theta: Points, level: float) -> Band:
    """At given parameters. The band is the emulator's own uncertainty."""
    return fitted.simulator.values(x, theta, np.tile(_ends(level), (len(x), 1))).T


def at_estimate(fitted: Fitted, x: Points, level: float) -> Band:
    if not np.isfinite(fitted.estimate).all():
        return np.full((3, len(x)), np.nan)
    theta = np.tile(fitted.experiment.parameters.from_unit(fitted.estimate), (len(x), 1))
    return simulator_band(fitted, x, theta, level)


def calibrated_band(fitted: Fitted, x: Points, level: float) -> Band:
    """At the estimate. The band adds the posterior's spread, where there is a posterior."""
    band = at_estimate(fitted, x, level)
    if fitted.draws.size:
        band[1:] = Outlook.of(fitted, level).band("simulator", x, level)[1:]
    return band


@dataclass(frozen=True)
class Outlook:
    """Plausible curves of the simulator and of reality. Each is one function, wherever it is asked.

    The curves are worked out at `count` draws of θ, with the error of any emulator.
    """

    fitted: Fitted
    count: int

    @classmethod
    def of(cls, fitted: Fitted, level: float = LEVEL) -> "Outlook":
        count = DRAWS if DRAWS * (1 - level) >= TAIL_DRAWS else MORE_DRAWS
        return fitted.kept.setdefault(count, cls(fitted, count))

    @functools.cached_property
    def theta(self) -> Float[np.ndarray, "draws parameters"]:
        """Evenly spread along the first parameter. A fit with no interval has only its estimate."""
        fitted, draws = self.fitted, self.fitted.plausible()
        draws = draws[np.argsort(draws[:, 0])] if len(draws) else fitted.estimate[None]
        chosen = (np.arange(self.count) + 0.5) * len(draws) / self.count
        return fitted.experiment.parameters.snapped(draws[chosen.astype(int)])

    def curves(self, curve: str, x: Points) -> Curves:
        return in_blocks(lambda part: self._curves(curve, part).T, POINTS, x).T

    def band(self, curve: str, x: Points, level: float) -> Band:
        """Around the median."""
        return in_blocks(lambda part: _band(self._curves(curve, part), level).T, POINTS, x).T

    def counts(
        self, curve: str, x: Points, trials: Float[np.ndarray, " points"], level: float
    ) -> Band:
        """In new trials, which depend on each other as much as the table's do."""
        fitted, rng = self.fitted, np.random.default_rng([self.fitted.settings.seed, 4])
        rows, family = self._rows, RESAMPLERS[fitted.settings.family]
        dispersion = fitted.dispersion * float(rows.weights @ rows.dependence.diagonal)

        def ends(part: Points, trials: Float[np.ndarray, " points"]) -> Float[np.ndarray, "n 3"]:
            means = self._curves(curve, part)
            counts = family.draw(rng, means, trials + 0 * means, dispersion)
            # Rounded outwards, since a count cannot be split.
            low, high = _band(counts, level)[1:]
            return np.column_stack([trials * np.median(means, 0), np.floor(low), np.ceil(high)])

        return in_blocks(ends, POINTS, x, trials).T

    def _curves(self, curve: str, x: Points) -> Curves:
        fitted = self.fitted
        means, unit = fitted.simulator.curves(x, self.theta), fitted.experiment.controls.to_unit(x)
        if curve == "reality":
            means = compiled(Discrepancy.added)(self._discrepancy, unit, means)
        elif fitted.emulator is not None:
            means = compiled(EmulatorError.added)(self._error, self._error_weights, unit, means)
        return fitted.unit * means.clip(0, fitted.settings.outcome_family.ceiling)

    @functools.cached_property
    def _rows(self) -> PhysicalShares:
        """All of them, whatever the measure."""
        fitted = self.fitted
        return fitted.losses(
            Method(fitted.eta.likelihood, "observed", nodes=fitted.loss_nodes)
        ).physical

    @functools.cached_property
    def _error(self) -> EmulatorError:
        fitted, box = self.fitted, self.fitted.experiment.controls
        anchors = box.to_unit(box.place(sobol_points(ANCHORS, len(box))))
        if fitted.emulator is None:
            return EmulatorError(Errorless(), fitted.best, anchors[:1], np.zeros((1, 1)))  # type: ignore[arg-type]
        anchors = np.vstack([self._rows.cells.centres, anchors])
        return compiled(EmulatorError.of)(fitted.simulator.on_cube(), fitted.best, anchors)

    @functools.cached_property
    def _error_weights(self) -> Float[np.ndarray, "draws features"]:
        fitted, rng = self.fitted, np.random.default_rng([self.fitted.settings.seed, 3])
        normals = rng.standard_normal((self.count, len(self._error.anchors) + 1))
        if not fitted.joint_band or fitted.experiment.simulated is None:
            return normals
        given = self._error, self.theta, fitted.term, normals
        return compiled(EmulatorError.given)(*given, optimise=None)

    @functools.cached_property
    def _discrepancy(self) -> Discrepancy:
        fitted, rows = self.fitted, self._rows
        used, cells = np.flatnonzero(rows.trials), rows.cells
        cell = used if cells.cell is None else np.asarray(cells.cell)[used]
        means = np.zeros((len(cells.centres), self.count))
        for part in np.array_split(np.arange(len(used)), -(-len(used) * self.count // MOST_VALUES)):
            values = fitted.simulator.table(np.asarray(rows.nodes)[used[part]], self.theta)
            np.add.at(means, cell[part], (values * cells.share[used[part]]).T)
        given = key_from(fitted.settings.seed, 2), rows, means.T, self._error, fitted.eta.likelihood
        return compiled(learn_discrepancy)(*given)


def _band(curves: Curves, level: float) -> Band:
    """Sorting is several times quicker than `np.quantile`."""
    ordered = np.sort(np.ascontiguousarray(curves.T)).T
    places = np.array([0.5, (1 - level) / 2, (1 + level) / 2]) * (len(ordered) - 1)
    below, share = places.astype(int), places[:, None] % 1
    band = (1 - share) * ordered[below] + share * ordered[np.minimum(below + 1, len(ordered) - 1)]
    return np.where(np.isnan(ordered[-1]), np.nan, band)


def distances(
    fitted: Fitted, theta: Float[np.ndarray, "points parameters"], distance: Distance | None = None
) -> Float[np.ndarray, " points"]:
    """At points of the cube; NaN at an impossible one. The fit's `distance` may be at hand."""
    dtype = fitted.settings.dtype if distance else "float64"
    squared = functools.partial(
        compiled(_squared_distances),
        distance=distance or fitted.distance,
        simulator=fitted.simulator.on_cube(dtype),
        domain=fitted.domain(dtype),
        possible=fitted.best,
        optimise=None,
        dtype=dtype,
    )
    squares = in_blocks(squared, BLOCK, theta).astype(float)
    return fitted.unit * np.sqrt(np.where(np.isfinite(squares), squares, np.nan))


def _squared_distances(
    theta: Thetas, distance: Distance, simulator: Simulator, domain: Domain, possible: Array
) -> Float[Array, " points"]:
    objective = within(domain, distance.objective(simulator), possible)
    return mapped(objective, len(distance.nodes))(theta)


def _ends(level: float) -> Float[np.ndarray, " 3"]:
    return np.array([0.0, -1.0, 1.0]) * NormalDist().inv_cdf((1 + level) / 2)


def least_distances(
    fitted: Fitted, index: int, grid: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """Along one parameter, minimised over the others. `grid` is on the unit cube."""
    dim = len(fitted.estimate)
    if dim == 1:
        return distances(fitted, grid[:, None])
    least = functools.partial(
        compiled(profile),
        loss=fitted.distance,
        simulator=fitted.simulator.on_cube(),
        domain=fitted.domain(),
        pinned=np.arange(dim) == index,
    )
    screened = fitted.admitted(np.vstack([fitted.best, sobol_points(PROFILE_SCREENED, dim)]))
    first, ends = in_blocks(functools.partial(least, screened=screened), PROFILE_BLOCK, grid)
    # A valley that was found at one value may have been missed at the next.
    screened[-len(ends) :] = ends[:PROFILE_SCREENED]
    again, _ = in_blocks(functools.partial(least, screened=screened), PROFILE_BLOCK, grid)
    squares = np.minimum(first, again)
    return fitted.unit * np.sqrt(np.where(np.isfinite(squares), squares, np.nan))


def sobol_table(fitted: Fitted, seed: int) -> pd.DataFrame:
    if fitted.settings.constraint:
        raise InputError(
            "Sobol indices need inputs that vary independently, and this fit has a constraint."
        )
    inputs, simulator = fitted.experiment.inputs, fitted.simulator
    box, varying = inputs.box, np.array([variable.varies for variable in inputs.box.variables])
    design = compiled(sobol_design)(key_from(seed), int(varying.sum()), SOBOL_POINTS)
    shares = np.zeros((*design.shape[:-1], len(box)))
    shares[..., varying] = design
    found = compiled(indices_from)(simulator.draws(key_from(seed, 1), box.place(shares)))
    if found.constant:
        raise InputError("The simulator is constant over the ranges, so it has no Sobol indices.")
    roles = np.repeat(["control", "parameter"], [len(inputs.controls), len(inputs.parameters)])
    columns = {"role": roles[varying]}
    for name, part in (("first", found.first), ("total", found.total)):
        columns |= {name: part.estimate, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return pd.DataFrame(columns, index=pd.Index(box.names, name="input")[varying])
