"""A problem on the unit cube, and the drawing of one replicate's data from it."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._errors import InputError
from binarycal._inference.backend import TRACED
from binarycal._inference.emulator import Simulator, Theta
from binarycal._inference.minimise import batched, on_boundary, search
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.objective import L2Objective, sandwich
from binarycal._inference.points import sobol_points
from binarycal._latent.data import Data
from binarycal._latent.likelihoods import FAMILIES
from binarycal._problem.box import Box
from binarycal._problem.function import Function, probe_points
from binarycal._problem.inputs import Inputs
from binarycal._studies.problem import MovedBowl, Problem, inputs_of


class Replicate(NamedTuple):
    """On the unit cube."""

    physical: Data
    simulated: Data
    truth: Theta
    asymptotic_sd: Theta


@dataclass(frozen=True)
class Posed:
    """Those with one `identity` share programs, so a worker compiles once and not once a chunk."""

    problem: Problem = field(compare=False)
    identity: str

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.problem)

    @property
    def controls(self) -> Box:
        return self.inputs.controls

    @property
    def parameters(self) -> Box:
        return self.inputs.parameters

    @property
    def fixed_truth(self) -> Float[np.ndarray, " parameters"]:
        assert self.problem.truth is not None
        return self.parameters.to_unit(
            np.array([self.problem.truth[name] for name in self.parameters.names])
        )

    def simulator_for(self, truth: Theta) -> Simulator:
        """p on the unit cube."""
        if isinstance(self.problem, MovedBowl):
            return self.problem.moved_to(truth)
        inputs, function = self.inputs, self.problem.simulator

        def on_cube(x: Array, theta: Theta) -> Float[Array, ""]:
            point = (
                inputs.controls.from_unit(x, jnp, False),
                inputs.parameters.from_unit(theta, jnp, bool(inputs.parameters.steps.any())),
            )
            return jnp.asarray(function(*inputs.arguments(*point, jnp))).reshape(())

        return on_cube

    def target(self, drawn: Theta, objective: L2Objective) -> Theta:
        if (
            self.problem.reality is None
            or self.problem.truth is not None
            or isinstance(self.problem, MovedBowl)
        ):
            return drawn
        return search(TRACED, batched(objective), len(drawn), 8, drawn.dtype).theta[0]

    def place(self, count: int) -> Float[Array, "count controls"]:
        dim = len(self.controls)
        even = np.linspace(0, 1, count)[:, None] if dim == 1 else sobol_points(count, dim)
        design = self.problem.design
        return jax.vmap(design)(jnp.asarray(even)) if callable(design) else jnp.asarray(even)

    def _checked_design(self) -> Float[np.ndarray, "16 controls"]:
        cure = "It must take a point of the unit cube and give another, with jax.numpy."
        try:
            points = np.asarray(self.place(16))
        except Exception as error:
            raise InputError(
                f"The design function failed under JAX ({type(error).__name__}). {cure}"
            ) from error
        if points.shape[1:] != (len(self.controls),) or not (abs(points - 0.5) <= 0.501).all():
            raise InputError(f"The design function leaves the unit cube. {cure}")
        return points

    def fingerprint(self) -> dict[str, Any]:
        """Checks the functions, and sums up what they do: their names would not show an edit."""
        inputs, values = self.inputs, []
        functions = {"simulator": self.problem.simulator}
        if (reality := self.problem.reality) is not None:
            functions["reality"] = lambda x, _: reality(x)
        for role, given in functions.items():
            function = Function(given, inputs, self.problem.family, role)
            if function.trace is None:
                raise InputError(
                    f"The {role} function failed under JAX ({function.untraceable}). A study needs "
                    "one that is written with jax.numpy, with no Python branch on a value."
                )
            values.append(function.check(*probe_points(inputs)))
        if callable(self.problem.design):
            values.append(self._checked_design().ravel())
        text = " ".join(f"{value:.4g}" for value in np.concatenate(values))
        return {
            "kind": type(self.problem).__name__,
            "ranges": [
                [*inputs.stated(c).items()] for c in (inputs.x_columns, inputs.theta_columns)
            ],
            "truth": None if self.problem.truth is None else self.fixed_truth.tolist(),
            "design": "function" if callable(self.problem.design) else self.problem.design,
            "family": self.problem.family,
            "functions": hashlib.sha256(text.encode()).hexdigest(),
        }


def draw_replicate(
    posed: Posed, key: PRNGKeyArray, physical: int, simulated: int, measure: str
) -> Replicate:
    problem, controls, count = posed.problem, len(posed.controls), len(posed.parameters)
    truth_key, x_key, run_key, *outcome_keys = jax.random.split(key, 5)

    def uniform(key: PRNGKeyArray, *shape: int) -> Array:
        # The same numbers in either precision.
        return jax.random.uniform(key, shape, jnp.float32).astype(float)

    def observed(key: PRNGKeyArray, inputs: Array, mean: Array) -> Data:
        poisson = problem.family == "poisson"
        outcomes = jax.random.poisson(key, mean) if poisson else uniform(key, len(mean)) < mean
        return Data(inputs, jnp.where(jnp.isfinite(mean), outcomes, jnp.nan))

    def on_cube(box: Box, shares: Array) -> Array:
        plain = isinstance(box.measure("uniform"), str)
        return shares if plain else box.to_unit(box.place(shares, jnp), jnp)

    truth = on_cube(posed.parameters, 0.1 + 0.8 * uniform(truth_key, count))
    if problem.truth is not None:
        truth = jnp.asarray(posed.fixed_truth, float)
    simulator, reality, inputs = posed.simulator_for(truth), problem.reality, posed.inputs

    def eta(x: Array) -> Array:
        if reality is None:
            return jax.vmap(simulator, (0, None))(x, truth)
        return jax.vmap(reality)(
            inputs.controls.from_unit(x, jnp, False)[:, : len(inputs.x_columns)]
        ).reshape(len(x))

    x = uniform(x_key, physical, controls) if problem.design == "random" else posed.place(physical)
    x = on_cube(inputs.controls, x)
    data = observed(outcome_keys[0], x, eta(x))
    runs = on_cube(inputs.box, uniform(run_key, simulated, controls + count))
    means = jax.vmap(simulator)(runs[:, :-count], runs[:, -count:])
    nodes, weights = integration_nodes(data, inputs.controls.measure(measure), 2048)
    objective = L2Objective(eta(nodes), simulator, nodes, weights)
    target = posed.target(truth, objective)
    theorem = sandwich(objective, target, physical, FAMILIES[problem.family]).covariance
    applies = ~on_boundary(target).any() & (measure == "observed" or not callable(problem.design))
    sd = jnp.where(applies, jnp.sqrt(jnp.diagonal(theorem)), jnp.nan)
    return Replicate(data, observed(outcome_keys[1], runs, means), target, sd)
