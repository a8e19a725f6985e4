"""The user's NumPyro priors, tabulated on the unit cube so that they can be drawn from."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._inference.points import sobol_points
from binarycal._inference.prior import NOTHING, Marginals
from binarycal._latent.data import scattered
from binarycal._problem.box import Box
from binarycal._problem.constraint import Constraint
from binarycal._problem.distributions import log_density, typical_draws
from binarycal._problem.variables import Variable
from binarycal._runtime.compiling import computing, in_blocks
from binarycal._tables.names import suggestion
from binarycal._text import cause_of, listed, quoted

Values = Float[np.ndarray, " points"]

KNOTS = 2048  # spread over the range; as many are drawn from the prior, and added in each round
ROUNDS = 3
LEAST_TABLE = 8 * KNOTS
# A prior is taken to be in other units if the range has this little of its mass, and the density
# there stays below this share of that at its typical draw. A very wide one passes the second test.
LEAST_MASS, LEAST_HEIGHT = 1e-6, 1e-3


class Marginal(NamedTuple):
    """A log density that is linear between knots, and nothing beside a knot that has none."""

    knots: Values
    heights: Values

    def cumulative(self) -> Values:
        middles = (self.heights[1:] + self.heights[:-1]) / 2
        return np.append(0, np.cumsum(np.diff(self.knots) * np.exp(middles - middles.max())))

    def quantiles(self, levels: Values) -> Values:
        mass = self.cumulative()
        return np.interp(levels * mass[-1], mass, self.knots)


UNIFORM = Marginal(np.array([0.0, 1.0]), np.zeros(2))


class StatedPrior(NamedTuple):
    """Independent distributions, cut off at the ranges and by a constraint. None is uniform."""

    marginals: tuple[Marginal | None, ...]
    constraint: Constraint | None = None

    def tables(self) -> Marginals | None:
        """For the engine, padded so that priors share their programs."""
        if not any(self.marginals):
            return None
        each = [marginal or UNIFORM for marginal in self.marginals]
        size = max(LEAST_TABLE, 2 ** max(len(m.knots) - 1 for m in each).bit_length())
        rows = [
            np.pad(
                [*m, m.cumulative() / m.cumulative()[-1]],
                [(0, 0), (0, size - len(m.knots))],
                "edge",
            )
            for m in each
        ]
        return Marginals(*np.stack(rows, axis=1))

    def draw(self, count: int) -> Float[np.ndarray, "count parameters"]:
        """For a design, or a summary: the same points each time."""
        rng, dim = np.random.default_rng(0), len(self.marginals)

        def at(levels: Float[np.ndarray, "count parameters"]) -> np.ndarray:
            pairs = zip(self.marginals, levels.T, strict=True)
            return np.column_stack([(each or UNIFORM).quantiles(u) for each, u in pairs])

        if self.constraint:
            return self.constraint.among(lambda size: at(rng.random((size, dim))), count)
        return at((sobol_points(count, dim) + rng.random(dim)) % 1)

    @property
    def sd(self) -> Float[np.ndarray, " parameters"]:
        if self.constraint:
            return self.draw(KNOTS).std(axis=0)
        levels = (np.arange(KNOTS) + 0.5) / KNOTS
        return np.array([(each or UNIFORM).quantiles(levels).std() for each in self.marginals])


def read_priors(
    priors: Mapping[str, Any] | None, box: Box, constraint: Constraint | None = None
) -> StatedPrior:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("Give priors as a dict from a parameter's name to a NumPyro distribution.")
    priors = priors or {}
    with computing():
        for name, distribution in priors.items():
            _check(name, distribution, box)
        marginals = (_tabulated(priors.get(each.name), each) for each in box.variables)
        return StatedPrior(tuple(marginals), constraint)


def _tabulated(distribution: Any, variable: Variable) -> Marginal | None:
    try:
        return None if distribution is None else _tabulate(distribution, variable)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"NumPyro cannot give the density of the prior of {quoted(variable.name)} "
            f"({cause_of(error)}). State it in another way: a transform must be one to one, and "
            "FoldedDistribution gives an absolute value."
        ) from error


def _tabulate(distribution: Any, variable: Variable) -> Marginal:
    box, name = Box((variable,)), quoted(variable.name)

    def on_cube(knots: Values) -> Values:
        values = box.from_unit(knots[:, None])[:, 0]
        heights = in_blocks(functools.partial(log_density, distribution), KNOTS, values)
        return heights + np.log(box.slope(knots[:, None])[:, 0])

    def with_knots(knots: Values) -> Marginal:
        knots = np.unique(knots[(knots >= 0) & (knots <= 1)])
        heights = on_cube(knots)
        # At the very end of a support, a density may be infinite or 0 × ∞.
        return Marginal(knots, np.where(np.isfinite(heights), heights, NOTHING))

    typical = typical_draws(distribution, KNOTS)
    with np.errstate(all="ignore"):
        drawn = box.to_unit(typical[:, None].round() if variable.step else typical[:, None])
        marginal = with_knots(np.append(np.linspace(0, 1, KNOTS), drawn))
    if np.isnan(on_cube(scattered(KNOTS))).any():
        raise InputError(f"The prior of {name} gives NaN. Check its arguments.")
    if marginal.heights.max() > NOTHING:
        for _ in range(ROUNDS):
            marginal = with_knots(_refined(marginal))
    density = marginal.heights - np.log(box.slope(marginal.knots[:, None])[:, 0])
    heights = np.asarray(log_density(distribution, typical))
    usual = np.median(heights[heights > NOTHING]) if (heights > NOTHING).any() else NOTHING
    little = np.trapezoid(np.exp(marginal.heights), marginal.knots) < LEAST_MASS
    if little and not density.max() > max(usual + np.log(LEAST_HEIGHT), NOTHING):
        raise InputError(
            f"The prior of {name} has next to no mass in the parameter's range. Give it in the "
            "parameter's own units, or move the range."
        )
    return marginal


def _refined(marginal: Marginal) -> Values:
    """More knots where the mass is, at each end of the support, and on steep slopes."""
    knots, heights = marginal
    edges = np.flatnonzero(np.diff(heights > NOTHING))[:16]
    ladder = np.concatenate(
        [np.linspace(0, 1, 257), 0.8 ** np.arange(96), 1 - 0.8 ** np.arange(96)]
    )
    inside = np.where(heights > NOTHING, heights, np.nan).clip(heights.max() - 200)
    steep = np.flatnonzero(np.abs(np.diff(inside)) > 0.1)
    return np.concatenate(
        [
            knots,
            marginal.quantiles(scattered(KNOTS // 4)),
            (knots[edges, None] + np.diff(knots)[edges, None] * ladder).ravel(),
            (knots[steep, None] + np.diff(knots)[steep, None] * [0.25, 0.5, 0.75]).ravel(),
        ]
    )


def _check(name: str, distribution: Any, box: Box) -> None:
    from numpyro.distributions import Distribution

    if name not in box.names:
        raise InputError(
            f"There is a prior for {quoted(name)}, which is not a parameter to be found."
            f"{suggestion(str(name), box.names)} Those are {listed(box.names)}."
        )
    if (
        not isinstance(distribution, Distribution)
        or distribution.shape()
        or (distribution.is_discrete and not box.variables[box.names.index(name)].step)
    ):
        raise InputError(
            f"The prior of {quoted(name)} must be a NumPyro distribution of one continuous value, "
            "such as numpyro.distributions.Normal(1.5, 0.2)."
        )
    try:
        distribution.validate_args()
    except ValueError as error:
        raise InputError(f"The prior of {quoted(name)} is invalid: {error} Correct it.") from None
