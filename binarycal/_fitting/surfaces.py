"""Fit the physical surface or the emulator to a table, with the weight that its rows deserve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._fitting.dispersion import (
    RUN_LEVEL,
    RUN_Z,
    Dispersion,
    around_surface,
    between_replicates,
)
from binarycal._fitting.held_out import error_factor, widened
from binarycal._fitting.host import HOST, on_host
from binarycal._fitting.padding import padded
from binarycal._inference import paper, posterior
from binarycal._inference.choices import Rank
from binarycal._inference.paper import Tuning
from binarycal._inference.sizes import GP_ROWS, NETWORK_ROWS, resolve_rank
from binarycal._latent.checks import LEAST_GAIN, Checks, check_surface
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import FAMILIES, Likelihood
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface
from binarycal._latent.training import Effort, learn_network
from binarycal._problem.box import Box
from binarycal._problem.experiment import Experiment
from binarycal._problem.options import Options
from binarycal._runtime.compiling import compiled, key_from
from binarycal._tables.rows import Rows, setting_numbers

REFITS = 3
# Exact probabilities count as shares of so many trials that the surface's own error looks like
# their noise. That error is shared by neighbours, so it is doubled.
EXACT_TRIALS, MOST_EXACT_TRIALS, EXACT_MARGIN = 1e3, {"float64": 1e6, "float32": 1e4}, 2.0


class FittedTable(NamedTuple):
    surface: Any  # a `Surface`; for the runs, also a `Network`
    checks: Checks
    dispersion: Dispersion
    divisor: float  # of the rows' outcomes and trials


@compiled
def fit_surface(
    key: PRNGKeyArray,
    data: Data,
    controls: int,
    tuning: paper.Tuning | None,
    likelihood: Likelihood,
    rank: Rank,
) -> tuple[Surface, Checks]:
    """The physical surface or the emulator: by the paper's rules if there is a `tuning`."""
    physical = data.inputs.shape[1] == controls
    if tuning is not None:
        fit = paper.fit_physical if physical else paper.fit_emulator
        surface = fit(key, data, tuning, likelihood, rank)
    elif physical:
        surface = posterior.learn_physical(data, likelihood, rank)
    else:
        surface = posterior.learn_emulator(data, controls, likelihood, rank)
    return surface, check_surface(surface, data)


@compiled
def fit_network(
    key: PRNGKeyArray, data: Data, likelihood: Likelihood, effort: Effort
) -> tuple[Network, Checks]:
    network = learn_network(key, data, likelihood, effort)
    return network, check_surface(network, data)


@dataclass(frozen=True)
class Fitter:
    experiment: Experiment
    options: Options
    unit: float

    def physical(self, dispersion: Dispersion) -> FittedTable:
        experiment = self.experiment
        # Too few rows to learn how their outcomes depend on each other are taken at the worst.
        copies = experiment.inputs.outcomes if experiment.physical.clusters is None else 1
        divisor = self._believed(dispersion) * copies
        return FittedTable(
            *self._fit(experiment.physical, experiment.controls, divisor), dispersion, divisor
        )

    def emulator(self, runs: Rows, expected_runs: int, brief: bool) -> FittedTable:
        """A table that will grow to `expected_runs` keeps one shape. A `brief` fit only steers."""
        options, box = self.options, self.experiment.inputs.box
        rows = max(len(runs.trials), expected_runs * self.experiment.inputs.outcomes)
        gp = functools.partial(self._fit, runs, box, at_least=rows)

        def network(divisor: float) -> tuple[Network, Checks]:
            table = padded(runs, box, self.unit, divisor, rows)
            effort = Effort.at(*table.inputs.shape)
            given = table, FAMILIES[options.family], effort.brief() if brief else effort
            return fit_network(key_from(options.seed, box.width), *given, dtype=options.dtype)

        free = options.emulator == options.rank == "auto" and options.method != "paper"
        chosen = network if options.emulator == "network" or (free and rows > GP_ROWS) else gp
        divisor = (
            1 / EXACT_TRIALS
            if options.deterministic
            else self._believed(between_replicates(runs.scatter, RUN_LEVEL))
        )
        surface, checks = chosen(divisor)
        doubted = free and not brief and (rows <= NETWORK_ROWS or _is_poor(checks))
        if chosen is network and (doubted or not surface.converged):
            other = gp(divisor)
            if not (surface.converged and checks.gain > other[1].gain):
                chosen, (surface, checks) = gp, other
        table = self._weighted(chosen, runs, divisor, surface, checks)
        if options.method == "paper" or brief or not table.surface.converged:
            return table
        data = padded(runs, box, self.unit, table.divisor)
        factor = error_factor(table.surface, data, options.deterministic)
        return table._replace(surface=widened(table.surface, factor)) if factor > 1 else table

    def _weighted(
        self,
        fit: Callable[[float], tuple[Any, Checks]],
        runs: Rows,
        divisor: float,
        surface: Any,
        checks: Checks,
    ) -> FittedTable:
        """Fit again for as long as held-out runs show that the last `divisor` was wrong."""
        if self.options.deterministic:
            for _ in range(REFITS):
                divisor *= EXACT_MARGIN * float(checks.scatter)
                divisor = float(
                    np.clip(
                        np.nan_to_num(divisor, nan=1.0),
                        1 / MOST_EXACT_TRIALS[self.options.dtype],
                        1,
                    )
                )
                surface, checks = fit(divisor)
            return FittedTable(surface, checks, Dispersion(), divisor)
        dispersion = between_replicates(runs.scatter, RUN_LEVEL)
        for _ in range(REFITS):
            if not (more := around_surface(checks, runs.scatter)).is_clear:
                break
            dispersion = dispersion.times(more)
            if self._believed(dispersion) == 1:
                break
            surface, checks = fit(dispersion.ratio)
        divisor = self._believed(dispersion)
        if self.experiment.inputs.outcomes > 1:
            divisor *= self._copies(runs, surface)
            surface, checks = fit(divisor)
        return FittedTable(surface, checks, dispersion, divisor)

    def _believed(self, dispersion: Dispersion) -> float:
        """The paper's formula for binary data stays as it was published."""
        published = self.options.method == "paper" and self.options.family == "binomial"
        return 1.0 if published else float(dispersion.ratio)

    def _copies(self, runs: Rows, surface: Surface) -> float:
        """How many times over the outcomes of one run say the same, at most."""
        inputs, rows = self.experiment.inputs, slice(2**16)
        points, which = runs.inputs[rows], len(inputs.controls) - 1
        mean = quantiles(surface, inputs.box.to_unit(points), np.zeros((len(points), 3)))[:, 0]
        expected = self.unit * runs.trials[rows] * mean
        spread = expected * (1 - mean * (self.options.family == "binomial")) + 0.1
        setting = setting_numbers(np.delete(points, which, axis=1))
        residuals = np.zeros((setting.max() + 1, inputs.outcomes))
        residuals[setting, points[:, which].astype(int)] = (
            runs.outcomes[rows] - expected
        ) / spread**0.5
        residuals /= np.linalg.norm(residuals, axis=0) + 1e-30
        return max(float(np.linalg.norm(residuals, 2) ** 2), 1.0)

    def _fit(
        self, rows: Rows, box: Box, divisor: float, at_least: int = 0
    ) -> tuple[Surface, Checks]:
        options = self.options
        tuning = (options.tuning or Tuning()) if options.method == "paper" else None
        table, rank = padded(rows, box, self.unit, divisor, at_least), options.rank
        if options.deterministic and at_least and tuning is None:  # then only the rank limits it
            rank = resolve_rank(rank, table, exact_rows=288, share=2) or "exact"
        rules = self.experiment.controls.width, tuning, FAMILIES[options.family], rank
        return fit_surface(
            key_from(options.seed, box.width),
            table,
            *rules,
            dtype=options.dtype,
            once=tuning is None,
        )


def _is_poor(checks: Checks) -> bool:
    return not (checks.gain > LEAST_GAIN and max(checks.neighbour_z, checks.scatter_z) < RUN_Z)


def quantiles(
    surface: Any, points: Float[np.ndarray, "points dim"], z: Float[np.ndarray, "points 3"]
) -> np.ndarray:
    """The surface at points of the cube, with its latent value moved by z of its SDs."""
    with on_host():
        return HOST.each(_at_point, surface)(points, z)


def _at_point(surface: Surface, point: Array, z: Array) -> Array:
    sd = jnp.sqrt(surface.latent_variance(point[None]))
    return surface.likelihood.mean(surface.latent_mean(point[None]) + z * sd)
