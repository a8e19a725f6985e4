"""A problem whose answer is known."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.emulator import Formula, Theta
from binarycal._latent.likelihoods import FAMILIES
from binarycal._limits import MAX_ROWS, check_count
from binarycal._problem.inputs import Inputs
from binarycal._problem.ranges import fixed_box
from binarycal._text import check_choice, listed

OPTIMUM = {"theta1": 0.3, "theta2": 0.5, "theta3": 0.7}  # of the paper's Example 2

Reality = Callable[[Float[Array, " controls"]], Float[Array, ""]]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a study draws its data from. `simulator` and `reality` work in the user's units.

    Attributes:
        simulator: the exact p(x, theta), in JAX. Runs are drawn from it, uniformly over the ranges.
        controls: from name to a range or `Levels`, as in `calibrate`.
        parameters: the same.
        truth: the value that estimates are compared with, by name. If left out, each replicate
            draws its own from the middle 80% of the ranges; or, with a `reality`, it is the
            minimiser of the exact distance.
        reality: η(x), if the simulator is imperfect. By default it is p(x, truth).
        design: where the physical points lie: "random", "even", or a JAX function that moves an
            evenly spread point of the unit cube to its place, also in the unit cube.
        family: "binomial", or "poisson" for counts with a mean of p.
        constraint: as in `calibrate`. Truths and runs are drawn where it holds.
        clusters: how many subjects the physical points are dealt out to, if they are dependent.
        correlation: that of two points of one subject, on the scale of a normal threshold. The
            curve of the whole population stays η(x).

    Examples:
        >>> import jax.numpy as jnp
        >>> problem = bc.Problem(
        ...     lambda x, theta: 1 - jnp.exp(-theta[0] * x[0]),
        ...     controls={"age": (1, 50)},
        ...     parameters={"rate": (0.01, 0.2, "log")},
        ...     truth={"rate": 0.05},
        ... )
    """

    simulator: Formula
    _: dataclasses.KW_ONLY
    controls: Mapping[str, Any]
    parameters: Mapping[str, Any]
    truth: Mapping[str, float] | None = None
    reality: Reality | None = None
    design: str | Callable[[Array], Array] = "random"
    family: str = "binomial"
    constraint: Callable[..., Any] | str | None = None
    clusters: int | None = None
    correlation: float = 0.0

    def __post_init__(self) -> None:
        check_choice("family", self.family, tuple(FAMILIES))
        if not callable(self.simulator):
            raise InputError("A problem's simulator must be a JAX function p(x, theta).")
        if not callable(self.design):
            check_choice("design", self.design, ("random", "even"))
        if self.clusters is not None:
            check_count("clusters", self.clusters, 2, MAX_ROWS)
        if not 0 <= self.correlation < 1 or (self.correlation and not self.clusters):
            raise InputError("correlation must be from 0 to below 1, and needs `clusters`.")
        if self.clusters and self.family != "binomial":
            raise InputError("A problem has clusters only with yes/no outcomes. Leave them out.")
        box = inputs_of(self).parameters
        if self.truth is None:
            return
        if not isinstance(self.truth, Mapping) or set(self.truth) != set(box.names):
            raise InputError(f"truth must be a dict with a value for each of {listed(box.names)}.")
        if not (
            np.abs(box.to_unit(np.array([self.truth[n] for n in box.names])) - 0.5) <= 0.5
        ).all():
            raise InputError("The truth lies outside the parameters' ranges. Widen them.")


def inputs_of(problem: Problem) -> Inputs:
    x, theta = fixed_box(problem.controls, "control"), fixed_box(problem.parameters, "parameter")
    return Inputs.of(x.variables, theta.variables)


class MovedBowl(Problem):
    """Example 2 with its optimum drawn anew, since the centre is a good guess at the paper's."""

    def moved_to(self, truth: Theta) -> Formula:
        optimum = jnp.array(list(OPTIMUM.values()))
        return lambda x, theta: self.simulator(x, theta + (optimum - truth))
