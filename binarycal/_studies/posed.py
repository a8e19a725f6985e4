"""A problem on the unit cube, with its functions checked and frozen as they are now."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal._inference.emulator import Scalar, Theta
from binarycal._inference.points import sobol_points
from binarycal._inference.simulators import Exact, Simulator
from binarycal._problem.constraint import read_constraint
from binarycal._problem.function import Function, probe_points
from binarycal._problem.on_cube import TracedFunction, as_arrays
from binarycal._problem.tracing import Trace
from binarycal._runtime.process import is_forked_from_jax
from binarycal._studies.problem import MovedBowl, Problem, inputs_of

Shares = Float[Array, "points controls"]


class Posed:
    """Two are equal, and so share programs, only while all their functions do the same."""

    def __init__(self, problem: Problem, dtype: str = "float64") -> None:
        self.problem, self.dtype, self.inputs = problem, dtype, inputs_of(problem)
        self.controls, self.parameters = self.inputs.controls, self.inputs.parameters
        self.constraint = read_constraint(problem.constraint, self.inputs)
        self._values: list[np.ndarray] = []
        self._function, self._simulator = self._checked(problem.simulator, "simulator")
        reality = problem.reality
        self._reality = reality and self._checked(lambda x, _: reality(x), "reality")[1]
        self._design = self._checked_design(problem.design) if callable(problem.design) else None
        self.fingerprint = self._fingerprint()
        traces = self._simulator, self._reality, self._design
        constraint = self.constraint and self.constraint.traces[dtype]
        self._identity = repr(self.fingerprint), traces, constraint

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Posed) and self._identity == other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        return _posed_again, (self.problem, self.dtype)  # traces cannot be pickled

    @property
    def fixed_truth(self) -> Float[np.ndarray, " parameters"]:
        assert self.problem.truth is not None
        values = [self.problem.truth[name] for name in self.parameters.names]
        return self.parameters.to_unit(np.array(values))

    @property
    def has_own_target(self) -> bool:
        """Whether θ* must be found as the minimiser of the distance."""
        problem = self.problem
        return bool(problem.reality) and not (problem.truth or isinstance(problem, MovedBowl))

    def simulator_for(self, truth: Theta, unit: Scalar | float = 1.0) -> Simulator:
        if isinstance(self.problem, MovedBowl):
            return Exact(jax.tree_util.Partial(self.problem.moved_to(truth)))
        return self._on_cube(self._simulator, unit)

    def reality_for(self, truth: Theta) -> Simulator:
        """It gives η at θ = `truth`."""
        return self._on_cube(self._reality, 1.0) if self._reality else self.simulator_for(truth)

    def place(self, count: int) -> Shares:
        """The physical points of a design that is not random."""
        even = jnp.asarray(_even(count, len(self.controls)), float)
        return jax.vmap(self._design)(even, even[:, :0]) if self._design else even

    def _on_cube(self, trace: Trace, unit: Scalar | float) -> Simulator:
        inputs = jax.tree.map(lambda end: jnp.asarray(end, float), as_arrays(self.inputs))
        return TracedFunction(trace, inputs, self._function.ceiling, jnp.asarray(unit, float))

    def _checked(self, given: Callable[..., Any], role: str) -> tuple[Function, Trace]:
        function = Function(given, self.inputs, self.problem.family, role)
        if function.trace is not None:
            self._values.append(function.check(*probe_points(self.inputs, self.constraint)))
        trace = function.traces.get(self.dtype) or function.traces.get("float32")
        if trace is None or (role == "simulator" and trace.jacobian is None):
            cause = function.untraceable or "it has no derivative"
            raise InputError(
                f"The {role} function failed under JAX ({cause}). A study needs one that is "
                "written with jax.numpy, with derivatives and no Python branch on a value."
            )
        return function, trace

    def _checked_design(self, design: Callable[[Array], Array]) -> Trace:
        cure = "It must take a point of the unit cube and give another, with jax.numpy."
        even = _even(16, dim := len(self.controls))
        try:
            traces = {
                dtype: Trace(lambda x, _: design(x), (dim, 0), dtype)
                for dtype in ("float32", "float64")
            }
        except Exception as error:
            raise InputError(
                f"The design function failed under JAX ({type(error).__name__}). {cure}"
            ) from error
        # In JAX's default precision, which is that of the checkpoints that users have.
        own = "float64" if jax.config.values["jax_enable_x64"] else "float32"
        points = traces[own].many(even, even[:, :0])
        if points.shape != even.shape or not (abs(points - 0.5) <= 0.501).all():
            raise InputError(f"The design function leaves the unit cube. {cure}")
        self._values.append(points.ravel())
        return traces[self.dtype]

    def _fingerprint(self) -> dict[str, Any]:
        """What a checkpoint knows the problem by. The functions' names would not show an edit."""
        problem, inputs = self.problem, self.inputs
        text = " ".join(f"{value:.4g}" for value in np.concatenate(self._values))
        optional = {
            "constraint": self.constraint
            and hashlib.sha256(self.constraint.pool.tobytes()).hexdigest(),
            "clusters": problem.clusters and [problem.clusters, problem.correlation],
        }
        return {
            "kind": type(problem).__name__,
            "ranges": [
                [*inputs.stated(c).items()] for c in (inputs.x_columns, inputs.theta_columns)
            ],
            "truth": None if problem.truth is None else self.fixed_truth.tolist(),
            "design": "function" if callable(problem.design) else problem.design,
            "family": problem.family,
            "functions": hashlib.sha256(text.encode()).hexdigest(),
        } | {name: value for name, value in optional.items() if value}


def _even(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    return np.linspace(0, 1, count)[:, None] if dim == 1 else sobol_points(count, dim)


def _posed_again(problem: Problem, dtype: str) -> Posed | None:
    """An error in unpickling would kill a pool's worker. `run_chunk` refuses a forked one."""
    return None if is_forked_from_jax() else Posed(problem, dtype)
