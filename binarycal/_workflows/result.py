"""The result of a calibration."""

import copy
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.emulator import Emulator, Simulator
from binarycal._inference.term import Term
from binarycal._tables.box import Box
from binarycal._tables.experiment import Rows, read_points
from binarycal._tables.limits import check_level, check_seed
from binarycal._tables.table import Source
from binarycal._tables.writing import PathLike, check_writable
from binarycal._workflows import predictions, saving, stages, summary
from binarycal._workflows.fitted import Fitted
from binarycal._workflows.intervals import LEVEL


class Calibration:
    """What `calibrate` and `load` return. Every number is in the user's units."""

    def __init__(self, fitted: Fitted, record: dict[str, Any], inputs: Iterable[Any] = ()) -> None:
        self._fitted, self._record = fitted, record
        self._controls, self._parameters = fitted.experiment.controls, fitted.experiment.parameters
        paths = (path for path in inputs if isinstance(path, str | os.PathLike))
        self._inputs = [os.path.abspath(os.path.expanduser(path)) for path in paths]
        self._loaded_from: tuple[PathLike, ...] = ()  # `save` may replace this file; `report` not

    def to_dict(self) -> dict[str, Any]:
        """All the figures, as strict JSON: None stands where one does not exist."""
        return copy.deepcopy(self._record)

    def __repr__(self) -> str:
        return summary.as_text(self._record)

    def _repr_html_(self) -> str:
        from binarycal._workflows.report import summary_html

        return summary_html(self._record)

    @property
    def estimate(self) -> dict[str, float | None]:
        """Each parameter's estimate. Read `warnings` before quoting it."""
        return {name: figures["estimate"] for name, figures in self._record["parameters"].items()}

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each with a `code`, which is stable, and a `message` in plain words."""
        return copy.deepcopy(self._record["warnings"])

    @property
    def draws(self) -> pd.DataFrame:
        """Posterior draws, one a row."""
        draws = self._parameters.from_unit(self._posterior().flat_draws)
        return pd.DataFrame(draws, columns=self._parameters.names)

    @property
    def runs(self) -> pd.DataFrame | None:
        """The simulator's runs, one row a distinct setting. None for a function."""
        rows = self._fitted.experiment.simulated
        return None if rows is None else self._frame(rows, self._controls + self._parameters)

    def interval(self, level: float = LEVEL) -> pd.DataFrame:
        """The `lower` and `upper` end for each parameter, with equal tails. NaN if none exists."""
        _, _, lower, upper = self._fitted.figures(check_level(level))
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._parameters.names)

    def correlation(self) -> pd.DataFrame:
        """Between the parameters, on their modelled scales."""
        covariance, names = self._fitted.covariance, self._parameters.names
        sd = np.sqrt(np.diag(covariance))
        return pd.DataFrame(covariance / np.outer(sd, sd), index=names, columns=names)

    def predict(self, points: Source, level: float = LEVEL) -> pd.DataFrame:
        """Both surfaces at the controls in `points`, with bands.

        The columns are `physical` and `simulator`, each also with `_lower` and `_upper`. The
        simulator is the calibrated one, unless `points` has columns for the parameters.
        """
        level, fitted, count = check_level(level), self._fitted, len(self._controls)
        values = read_points(points, self._controls, self._parameters)
        if values.shape[1] == count:
            unit = self._controls.to_unit(values)
            simulator = predictions.calibrated_band(fitted, unit, level)
        else:
            unit = (self._controls + self._parameters).to_unit(values)
            simulator = predictions.simulator_band(fitted, unit, level)
        bands = np.vstack([predictions.physical_band(fitted, unit[:, :count], level), simulator])
        names = [f"{s}{end}" for s in ("physical", "simulator") for end in ("", "_lower", "_upper")]
        index = points.index if isinstance(points, pd.DataFrame) else None
        return pd.DataFrame(bands.T, index=index, columns=names)

    def distance(self, points: Source) -> Float[np.ndarray, " points"]:
        """The L2 distance at each row of parameter values."""
        unit = self._parameters.to_unit(read_points(points, self._parameters))
        objective = predictions.objective_of(self._fitted)
        return self._fitted.unit * stages.distances(objective, unit)

    def sensitivity(self, *, seed: int = 0) -> pd.DataFrame:
        """First-order and total Sobol indices of the emulator, with 95% intervals."""
        from binarycal._workflows.sensitivity import sensitivity

        return sensitivity(self._fitted, check_seed(seed))

    def emulator(self, key: PRNGKeyArray | None = None) -> Simulator:
        """The emulator as a JAX function p(x, theta); with a key, one of its posterior draws."""
        if self._fitted.emulator is None:
            raise InputError("This fit was made from a function, so it has no emulator.")
        surface = jax.tree.map(jnp.asarray, self._fitted.emulator)
        on_cube = Emulator(surface if key is None else surface.sample(key))
        controls, parameters, unit = self._controls.scale, self._parameters.scale, self._fitted.unit

        def emulator(x: ArrayLike, theta: ArrayLike) -> Float[Array, ""]:
            x = controls.to_unit(jnp.atleast_1d(jnp.asarray(x)), jnp)
            return unit * on_cube(x, parameters.to_unit(jnp.atleast_1d(jnp.asarray(theta)), jnp))

        return emulator

    def log_term(self, theta: Float[ArrayLike, " parameters"]) -> Float[Array, ""]:
        """The data's term in the log posterior, as a JAX function: for `numpyro.factor`.

        It holds no prior, and is −∞ outside the ranges.
        """
        term = jax.tree.map(jnp.asarray, self._term)
        unit = self._parameters.scale.to_unit(jnp.atleast_1d(jnp.asarray(theta)), jnp)
        inside = (jnp.abs(unit - 0.5) <= 0.5 + 1e-6).all()
        value = term(jnp.where(inside, unit, 0.5))
        if value.dtype == jnp.float32 and self._fitted.emulator is not None:
            # Rounding in the emulator's variance grows with the value, and would trap a chain
            # that starts far out. So past seven SDs the term falls only logarithmically.
            value = jnp.maximum(value, -25) - 25 * jnp.log(jnp.maximum(value / -25, 1))
        return jnp.where(inside, value, -jnp.inf)

    def to_arviz(self) -> Any:
        """The draws, by chain, as ArviZ's inference data."""
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ: install binarycal's `arviz` extra.") from None
        draws = np.moveaxis(self._parameters.from_unit(self._posterior().draws), -1, 0)
        groups: Any = {
            "posterior": dict(zip(self._parameters.names, draws, strict=True)),
            "sample_stats": {"lp": self._fitted.log_density},
        }
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def propose(self, n: int, *, seed: int = 0) -> pd.DataFrame:
        """The `n` simulator settings that would most reduce the uncertainty about θ."""
        from binarycal._workflows.proposals import propose

        return propose(self._fitted, n, seed)

    def compare_minima(
        self,
        simulator: Callable[..., Any],
        *,
        runs: int = 2048,
        exposure: float | None = None,
        seed: int = 0,
        executor: Any = None,
    ) -> pd.DataFrame:
        """Run the simulator itself about `runs` times at each rival, and compare their distances.

        The rivals are the posterior's modes if there are several, or else the four best minima.
        `simulator(x, theta, rng)` gives 1 for a success and 0 otherwise, or the count in one
        `exposure`, as in `calibrate_sequentially`.
        """
        from binarycal._workflows.rivals import compare

        return compare(self._fitted, self._record, simulator, runs, exposure, seed, executor)

    def save(self, path: PathLike) -> None:
        """Write all that `binarycal.load` needs. An older file stays whole until this one is."""
        saving.save(check_writable(path, self._inputs), self._fitted, self._record)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page: estimates, warnings, plots, settings, versions."""
        from binarycal._workflows.report import write_report

        write_report(self, check_writable(path, [*self._inputs, *self._loaded_from]))

    @functools.cached_property
    def _term(self) -> Term:
        # The first use may be inside the user's trace, which another thread does not see.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(self._fitted.term, self._posterior().settings.method).result()

    def _posterior(self) -> Fitted:
        if not self._fitted.draws.size:
            raise InputError(
                "This fit has no posterior: its method is 'paper', or its sampler failed. "
                "Calibrate with method='bayes'."
            )
        return self._fitted

    def _frame(self, rows: Rows, box: Box) -> pd.DataFrame:
        settings = self._fitted.settings
        trials = settings.trials or "trials"
        while trials in (*box.names, settings.outcome):
            trials += "_"
        values = np.column_stack([rows.inputs, rows.outcomes, rows.trials])
        return pd.DataFrame(values, columns=[*box.names, settings.outcome, trials])


def load(path: PathLike, *, simulator: Simulator | None = None) -> Calibration:
    """Open a saved result. One that was made from a function needs it again to predict or plot."""
    fit = Calibration(*saving.load(path, simulator))
    fit._loaded_from = (os.path.abspath(os.path.expanduser(path)),)
    return fit
