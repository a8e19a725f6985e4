"""The micropipette adhesion frequency assay, under the kinetic proofreading model."""

import dataclasses
import math
import warnings
from numbers import Real
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from binarycal._errors import CalibrationWarning, InputError
from binarycal._examples import gillespie, master_equation
from binarycal._examples.kinetics import Kinetics
from binarycal._limits import check_count, check_seed
from binarycal._tables.cells import numbers
from binarycal._tables.sources import read_table
from binarycal._tables.table import Request, Source

# Times are in seconds, kf is in µm²/s and the other rates are in 1/s.
CONTROLS = {"Tc": (0.25, 5.0), "Tw": (1.0, 6.0)}
PARAMETERS = {
    "kc": (0.1, 100.0, "log"),
    "kf": (1e-8, 1e-5, "log"),
    "kr": (0.1, 10.0, "log"),
    "krp": (0.01, 100.0, "log"),
}
PAPER_ESTIMATE = {"kc": 3.16, "kf": 7.77e-7, "kr": 0.79, "krp": 3.68}

_COLUMNS = (*CONTROLS, *PARAMETERS)
# Events and contacts are counted in 32 bits.
_MAX_COUNT = 10**9
# Far above any real rate or time, and small enough that no total rate overflows single precision.
_MAX_VALUE = 1e12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assay:
    """A T cell brought into contact with a ligand-coated cell, again and again.

    A resting cluster of receptors forms bonds at the rate kf · area · both densities. Each bond
    breaks at the rate kr, and upregulates the cluster at the rate kc. An upregulated cluster has
    the rates kfp and krp instead, and reverts with a half-life. A run starts at rest and
    alternates contacts of length Tc with waits of length Tw. Its outcome is whether a bond stands
    at the end of the last contact.

    `x` is (Tc, Tw) and `theta` is (kc, kf, kr, krp). The paper gives none of the constants below,
    so their defaults are our assumptions.

    Attributes:
        receptor_density: receptors on the T cell, per µm².
        ligand_density: ligands on the presenting cell, per µm².
        contact_area: in µm².
        kfp: the on-rate of an upregulated cluster (k_f,p), in µm²/s.
        half_life: of the upregulated state, in seconds.
        contacts: the number of contacts in a run.
        event_limit: the most events in a run. Each reaction and each end of a contact is one.

    Examples:
        >>> rates = [3.16, 7.77e-7, 0.79, 3.68]
        >>> round(float(bc.Assay().probability([1.0, 3.0], rates)), 2)
        0.42
    """

    receptor_density: float = 200.0
    ligand_density: float = 1000.0
    contact_area: float = 3.0
    kfp: float = 1e-5
    half_life: float = 5.0
    contacts: int = 10
    event_limit: int = 10_000

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type is int:
                object.__setattr__(self, field.name, check_count(field.name, value, 1, _MAX_COUNT))
            elif not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{field.name} must be a positive, finite number, not {value!r}.")

    def run(
        self, key: PRNGKeyArray, x: Float[ArrayLike, " 2"], theta: Float[ArrayLike, " 4"]
    ) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """The Gillespie run for this `key` at `x` and `theta`, as (adhesion, hit_limit).

        With `hit_limit`, there is no outcome.
        """
        kinetics = self._kinetics(_setting(x, theta), jnp)
        return gillespie.run_one(key, kinetics, self.contacts, self.event_limit)

    def simulate(self, settings: Source, seed: int = 0) -> pd.DataFrame:
        """The settings with one Gillespie run a row, as 0 or 1 in the column `adhesion`.

        `settings` is a path, a frame or a dict, with the columns Tc, Tw, kc, kf, kr and krp. In a
        dict, one number stands for a whole column. A pandas frame is copied with its index and
        its other columns. A run that hits the event limit gets NaN, and a warning. The same `seed`
        gives the same runs.
        """
        seed = check_seed(seed)
        table, values = _read_settings(settings)
        adhesion, hit_limit = gillespie.run_many(
            len(table),
            lambda rows: self._kinetics(values[:, rows], np),
            self.contacts,
            self.event_limit,
            seed,
        )
        if hit_limit.any():
            warnings.warn(
                f"{hit_limit.sum()} of {len(table)} runs hit the limit of {self.event_limit} "
                "events and have no outcome. They are the busiest runs, so dropping them would "
                "bias the rest. Raise event_limit and simulate again.",
                CalibrationWarning,
                stacklevel=2,
            )
        return table.assign(adhesion=np.where(hit_limit, np.nan, adhesion))

    def probability(
        self, x: Float[ArrayLike, " 2"], theta: Float[ArrayLike, " 4"]
    ) -> Float[Array, ""]:
        """The chance of adhesion at `x` and `theta`, from the master equation, with no noise.

        With the default constants, the error is below 1e-4 within `CONTROLS` and `PARAMETERS`.
        """
        most_formed = self._encounters * max(PARAMETERS["kf"][1], self.kfp) * CONTROLS["Tc"][1]
        kinetics = self._kinetics(_setting(x, theta), jnp)
        return master_equation.adhesion_probability(kinetics, self.contacts, most_formed)

    @property
    def _encounters(self) -> float:
        """What turns an on-rate in µm²/s into bonds a second, with both molecules in excess."""
        return float(self.contact_area * self.receptor_density * self.ligand_density)

    def _kinetics(self, setting: Float[Any, "6 ..."], xp: ModuleType) -> Kinetics:
        contact_time, wait, kc, kf, kr, krp = setting
        revert = math.log(2) / float(self.half_life)
        return Kinetics(
            contact_time=contact_time,
            bind=self._encounters * kf,
            unbind=kr,
            activate=kc,
            bind_up=xp.full_like(kf, self._encounters * self.kfp),
            unbind_up=krp,
            revert=xp.full_like(kf, revert),
            memory=xp.exp(-revert * wait),
        )


def _setting(x: Float[ArrayLike, " 2"], theta: Float[ArrayLike, " 4"]) -> Float[Array, " 6"]:
    x, theta = jnp.asarray(x), jnp.asarray(theta)
    if x.shape != (2,) or theta.shape != (4,):
        raise InputError(
            f"x must be (Tc, Tw) and theta (kc, kf, kr, krp), but their shapes are {x.shape} and "
            f"{theta.shape}. Use jax.vmap for many settings."
        )
    return jnp.concatenate([x, theta], dtype=jnp.result_type(x, theta, float))


def _read_settings(settings: Source) -> tuple[pd.DataFrame, Float[np.ndarray, "6 runs"]]:
    table = read_table(settings, "settings", Request(_COLUMNS, broadcast=True))
    values = np.stack([numbers(table, name) for name in _COLUMNS])
    for name, column in zip(_COLUMNS, values, strict=True):
        usable = (column >= 0) & (column <= _MAX_VALUE)
        table.forbid(name, ~usable, f"is no time or rate. Give a number from 0 to {_MAX_VALUE:g}.")
    if not isinstance(settings, pd.DataFrame):
        settings = pd.DataFrame(values.T, columns=_COLUMNS)
    return settings, values
