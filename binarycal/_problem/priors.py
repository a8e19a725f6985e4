"""The user's NumPyro priors, as a log density on the unit cube."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.emulator import Theta
from binarycal._problem.box import Box, Scale
from binarycal._runtime.compiling import compiled
from binarycal._tables.names import suggestion
from binarycal._text import listed, quoted

UNIFORM_SD = 12**-0.5


class Prior(eqx.Module):
    """Independent distributions in the user's units, cut off at the box. None is uniform."""

    distributions: tuple[Any, ...]
    scale: Scale

    def __call__(self, theta: Theta) -> Float[Array, ""]:
        return self.each(theta).sum()

    def each(self, theta: Theta) -> Theta:
        values, slopes = self.scale.from_unit(theta, jnp), self.scale.slope(theta, jnp)
        terms = [
            0.0 if d is None else jnp.where(d.support(v), d.log_prob(v) + jnp.log(slope), -jnp.inf)
            for d, v, slope in zip(self.distributions, values, slopes, strict=True)
        ]
        return jnp.array(terms, theta.dtype)


@compiled
def _on_grid(prior: Prior, grid: Float[Array, "points parameters"]) -> Array:
    return jax.vmap(prior.each)(grid)


def read_priors(priors: Mapping[str, Any] | None, box: Box) -> tuple[Prior | None, np.ndarray]:
    """The prior, and its SD for each parameter on the unit cube."""
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("Give priors as a dict from a parameter's name to a NumPyro distribution.")
    if not priors:
        return None, np.full(len(box), UNIFORM_SD)
    for name, distribution in priors.items():
        _check(name, distribution, box)
    prior = Prior(tuple(priors.get(name) for name in box.names), box.scale)
    grid = (np.arange(8192)[:, None] + np.full(len(box), 0.5)) / 8192
    log_density = _on_grid(prior, grid)
    for name, column in zip(box.names, log_density.T, strict=True):
        if np.isnan(column).any():
            raise InputError(f"The prior of {quoted(name)} gives NaN. Check its arguments.")
        if np.exp(column).mean() < 1e-6:
            raise InputError(
                f"The prior of {quoted(name)} has next to no mass in the parameter's range. Give "
                "it in the parameter's own units, or move the range."
            )
    weights = np.exp(log_density - log_density.max(axis=0))
    mean = np.average(grid, axis=0, weights=weights)
    return prior, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights)).clip(1e-4)


def _check(name: str, distribution: Any, box: Box) -> None:
    from numpyro.distributions import Distribution

    if name not in box.names:
        raise InputError(
            f"There is a prior for {quoted(name)}, which is not a parameter."
            f"{suggestion(str(name), box.names)} The parameters are {listed(box.names)}."
        )
    if (
        not isinstance(distribution, Distribution)
        or distribution.shape()
        or distribution.is_discrete
    ):
        raise InputError(
            f"The prior of {quoted(name)} must be a NumPyro distribution of one continuous value, "
            "such as numpyro.distributions.Normal(1.5, 0.2)."
        )
    try:
        distribution.validate_args()
    except ValueError as error:
        raise InputError(f"The prior of {quoted(name)} is invalid: {error} Correct it.") from None


def describe(priors: Mapping[str, Any] | None) -> dict[str, str]:
    """Each prior as text, for the record."""

    def text(distribution: Any) -> str:
        values = ", ".join(f"{np.ravel(leaf)[0]:g}" for leaf in jax.tree.leaves(distribution))
        named = [
            f"{n}={float(getattr(distribution, n)):g}"
            for n in distribution.arg_constraints
            if np.ndim(getattr(distribution, n, ())) == 0
        ]
        return f"{type(distribution).__name__}({', '.join(named) or values})"

    return {name: text(distribution) for name, distribution in (priors or {}).items()}
