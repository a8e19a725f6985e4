"""A problem whose answer is known, and the drawing of one replicate's data from it."""

import copy
import dataclasses
import functools
import hashlib
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.emulator import Simulator, Theta
from binarycal._inference.minimise import on_boundary, search
from binarycal._inference.nodes import integration_nodes, sobol_points
from binarycal._inference.objective import L2Objective, sandwich
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import FAMILIES
from binarycal._tables.box import Box
from binarycal._tables.names import check_choice, listed
from binarycal._tables.ranges import fixed_box
from binarycal._workflows.units import check_function, on_cube

Reality = Callable[[Float[Array, " controls"]], Float[Array, ""]]


class Replicate(NamedTuple):
    """On the unit cube."""

    physical: Data
    simulated: Data
    truth: Theta
    asymptotic_sd: Theta


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What a study draws its data from. `simulator` and `reality` work in the user's units.

    Attributes:
        simulator: the exact p(x, theta), in JAX. Runs are drawn from it, uniformly over the ranges.
        controls: from name to `(low, high)` or `(low, high, "log")`.
        parameters: the same.
        truth: the value that estimates are compared with, by name. If left out, each replicate
            draws its own from the middle 80% of the ranges; or, with a `reality`, it is the
            minimiser of the exact distance.
        reality: η(x), if the simulator is imperfect. By default it is p(x, truth).
        design: where the physical points lie: "random", "even", or a JAX function that moves an
            evenly spread point of the unit cube to its place, also in the unit cube.
        family: "binomial", or "poisson" for counts with a mean of p.
    """

    simulator: Simulator
    _: dataclasses.KW_ONLY
    controls: Mapping[str, Any]
    parameters: Mapping[str, Any]
    truth: Mapping[str, float] | None = None
    reality: Reality | None = None
    design: str | Callable[[Array], Array] = "random"
    family: str = "binomial"
    # Copies sent to a worker compare equal, so that it compiles once and not once a chunk.
    _token: str = dataclasses.field(
        default_factory=lambda: uuid.uuid4().hex, init=False, repr=False
    )

    def __post_init__(self) -> None:
        check_choice("family", self.family, tuple(FAMILIES))
        if not callable(self.simulator):
            raise InputError("A problem's simulator must be a JAX function p(x, theta).")
        if not callable(self.design):
            check_choice("design", self.design, ("random", "even"))
        names = (self._controls + self._parameters).names[len(self._controls) :]
        if self.truth is None:
            return
        if not isinstance(self.truth, Mapping) or set(self.truth) != set(names):
            raise InputError(f"truth must be a dict with a value for each of {listed(names)}.")
        if not (np.abs(self._fixed_truth - 0.5) <= 0.5).all():
            raise InputError("The truth lies outside the parameters' ranges. Widen them.")

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and other._token == self._token

    @property
    def _controls(self) -> Box:
        return fixed_box(self.controls, "control")

    @property
    def _parameters(self) -> Box:
        return fixed_box(self.parameters, "parameter")

    @property
    def _fixed_truth(self) -> Float[np.ndarray, " parameters"]:
        assert self.truth is not None
        return self._parameters.to_unit(np.array([self.truth[name] for name in self.parameters]))

    def _simulator_for(self, truth: Theta) -> Simulator:
        """p on the unit cube. A built-in problem moves its optimum by overriding this."""
        return on_cube(self.simulator, self._controls, self._parameters)

    def _target(self, drawn: Theta, objective: L2Objective) -> Theta:
        if self.reality is None or self.truth is not None:
            return drawn
        return search(objective, len(drawn), 8, drawn.dtype).theta[0]

    def _place(self, count: int) -> Float[Array, "count controls"]:
        dim = len(self._controls)
        even = np.linspace(0, 1, count)[:, None] if dim == 1 else sobol_points(count, dim)
        return (
            jax.vmap(self.design)(jnp.asarray(even)) if callable(self.design) else jnp.asarray(even)
        )

    def _checked_design(self) -> Float[np.ndarray, "16 controls"]:
        cure = "It must take a point of the unit cube and give another, with jax.numpy."
        try:
            points = np.asarray(self._place(16))
        except Exception as error:
            raise InputError(
                f"The design function failed under JAX ({type(error).__name__}). {cure}"
            ) from error
        if points.shape[1:] != (len(self._controls),) or not (abs(points - 0.5) <= 0.501).all():
            raise InputError(f"The design function leaves the unit cube. {cure}")
        return points

    def _as_of(self, fingerprint: dict[str, Any]) -> "Problem":
        """A copy that shares compiled programs only while the functions do the same."""
        pinned = copy.copy(self)
        object.__setattr__(pinned, "_token", f"{self._token} {fingerprint}")
        return pinned

    def _fingerprint(self) -> dict[str, Any]:
        """Checks the functions, and sums up what they do: their names would not show an edit."""
        boxes = self._controls, self._parameters
        # A new wrapper is traced again, so a change to a variable that it reads shows too.
        values = [check_function(functools.partial(self.simulator), *boxes, self.family)]
        if (reality := self.reality) is not None:
            values.append(check_function(lambda x, _: reality(x), *boxes, self.family, "reality"))
        if callable(self.design):
            values.append(self._checked_design().ravel())
        text = " ".join(f"{value:.4g}" for value in np.concatenate(values))
        return {
            "kind": type(self).__name__,
            "ranges": [list(box.ranges.items()) for box in boxes],
            "truth": None if self.truth is None else self._fixed_truth.tolist(),
            "design": "function" if callable(self.design) else self.design,
            "family": self.family,
            "functions": hashlib.sha256(text.encode()).hexdigest(),
        }


def draw_replicate(
    problem: Problem, key: PRNGKeyArray, physical: int, simulated: int, measure: str
) -> Replicate:
    controls, count = len(problem._controls), len(problem._parameters)
    truth_key, x_key, run_key, *outcome_keys = jax.random.split(key, 5)

    def uniform(key: PRNGKeyArray, *shape: int) -> Array:
        # The same numbers in either precision.
        return jax.random.uniform(key, shape, jnp.float32).astype(float)

    def observed(key: PRNGKeyArray, inputs: Array, mean: Array) -> Data:
        poisson = problem.family == "poisson"
        outcomes = jax.random.poisson(key, mean) if poisson else uniform(key, len(mean)) < mean
        return Data(inputs, jnp.where(jnp.isfinite(mean), outcomes, jnp.nan))

    truth = 0.1 + 0.8 * uniform(truth_key, count)
    if problem.truth is not None:
        truth = jnp.asarray(problem._fixed_truth, float)
    simulator, reality, scale = (
        problem._simulator_for(truth),
        problem.reality,
        problem._controls.scale,
    )

    def eta(x: Array) -> Array:
        if reality is None:
            return jax.vmap(simulator, (0, None))(x, truth)
        return jax.vmap(reality)(scale.from_unit(x, jnp)).reshape(len(x))

    x = (
        uniform(x_key, physical, controls)
        if problem.design == "random"
        else problem._place(physical)
    )
    data = observed(outcome_keys[0], x, eta(x))
    runs = uniform(run_key, simulated, controls + count)
    means = jax.vmap(simulator)(runs[:, :controls], runs[:, controls:])
    nodes, weights = integration_nodes(data, measure, 2048)
    objective = L2Objective(eta(nodes), simulator, nodes, weights)
    target = problem._target(truth, objective)
    theorem = sandwich(objective, target, physical, FAMILIES[problem.family]).covariance
    applies = ~on_boundary(target).any() & (measure == "observed" or not callable(problem.design))
    sd = jnp.where(applies, jnp.sqrt(jnp.diagonal(theorem)), jnp.nan)
    return Replicate(data, observed(outcome_keys[1], runs, means), target, sd)
