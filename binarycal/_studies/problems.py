"""Problems whose answers are known, and how one replicate's data are drawn from one.

The built-in ones come last: the paper's two, and others that each stress one weakness.
"""

import copy
import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from binarycal._choices import OUTCOME_FAMILIES
from binarycal._errors import InputError
from binarycal._limits import MAX_ROWS, check_count
from binarycal._points import sobol_points
from binarycal._problem.constraint import read_constraint
from binarycal._problem.function import Function, TracedFunction, as_arrays, domain_of, probe_points
from binarycal._problem.tracing import Trace
from binarycal._problem.variables import Box, Inputs, fixed_box
from binarycal._runtime.cache import is_forked_from_jax
from binarycal._text import check_choice, listed
from binarycal.core.arrays import AtNodes, Nodes, Scalar, Theta, Thetas
from binarycal.core.data import Data
from binarycal.core.emulators import Exact, Formula, Simulator
from binarycal.core.l2 import L2Objective, integration_nodes, sandwich
from binarycal.core.likelihoods import FAMILIES
from binarycal.core.priors import uniform
from binarycal.core.search import on_boundary, search

Controls = Float[Array, " controls"]
Reality = Callable[[Float[Array, " controls"]], Float[Array, ""]]

TRUTH_MARGIN = 0.1  # of each range, at either end, from which no truth is drawn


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
        check_choice("family", self.family, ("binomial", "poisson"))  # it has one outcome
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
        if not (np.abs(_on_cube(self.truth, box) - 0.5) <= 0.5).all():
            raise InputError("The truth lies outside the parameters' ranges. Widen them.")

    @staticmethod
    def built_in(name: str, **changes: Any) -> "Problem":
        """The built-in problem of this `name`, with `changes` to any of its attributes.

        Examples:
            >>> harder = bc.Problem.built_in("example1", truth={"theta": 0.8}, design="random")
            >>> harder.parameters
            {'theta': (0.0, 1.0)}
        """
        check_choice("problem", name, tuple(PROBLEMS))
        return dataclasses.replace(copy.deepcopy(PROBLEMS[name]), **changes)


def inputs_of(problem: Problem) -> Inputs:
    x, theta = fixed_box(problem.controls, "control"), fixed_box(problem.parameters, "parameter")
    return Inputs.of(x.variables, theta.variables)


def _on_cube(truth: Mapping[str, float], box: Box) -> Float[np.ndarray, " parameters"]:
    return box.to_unit(np.array([truth[name] for name in box.names]))


class Posed:
    """A problem on the unit cube, with its functions checked and frozen as they are now.

    Two are equal, and so share programs, only while all their functions do the same.
    """

    def __init__(self, problem: Problem, dtype: str = "float64") -> None:
        self.problem, self.dtype, self.inputs = problem, dtype, inputs_of(problem)
        self.controls, self.parameters = self.inputs.controls, self.inputs.parameters
        self.constraint = read_constraint(problem.constraint, self.inputs)
        self.truth = None if problem.truth is None else _on_cube(problem.truth, self.parameters)
        self._values: list[np.ndarray] = []  # of the functions, for the fingerprint
        self._simulator, reality = self._checked(problem.simulator, "simulator"), problem.reality
        self._reality = reality and self._checked(lambda x, _: reality(x), "reality")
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
    def has_own_target(self) -> bool:
        """Whether θ* must be found as the minimiser of the distance."""
        problem = self.problem
        return bool(problem.reality) and not (problem.truth or isinstance(problem, MovedBowl))

    def simulator_for(self, truth: Theta, unit: Scalar | float = 1.0) -> Simulator:
        if isinstance(self.problem, MovedBowl):
            return Exact(jax.tree_util.Partial(self.problem.moved_to(truth)))
        return self._traced(self._simulator, unit)

    def reality_for(self, truth: Theta) -> Simulator:
        """It gives η at θ = `truth`."""
        return self._traced(self._reality, 1.0) if self._reality else self.simulator_for(truth)

    def place(self, count: int) -> Float[Array, "points controls"]:
        """The physical points of a design that is not random."""
        even = jnp.asarray(_even(count, len(self.controls)), float)
        return jax.vmap(self._design)(even, even[:, :0]) if self._design else even

    def _traced(self, trace: Trace, unit: Scalar | float) -> Simulator:
        inputs = jax.tree.map(lambda end: jnp.asarray(end, float), as_arrays(self.inputs))
        ceiling = OUTCOME_FAMILIES[self.problem.family].ceiling
        return TracedFunction(trace, inputs, ceiling, jnp.asarray(unit, float))

    def _checked(self, given: Callable[..., Any], role: str) -> Trace:
        function = Function(given, self.inputs, self.problem.family, role)
        if function.trace is not None:
            self._values.append(function.check(*probe_points(self.inputs, self.constraint)))
        trace = function.trace_in(self.dtype)
        if trace is None or (role == "simulator" and trace.jacobian is None):
            cause = function.untraceable or "it has no derivative"
            raise InputError(
                f"The {role} function failed under JAX ({cause}). A study needs one that is "
                "written with jax.numpy, with derivatives and no Python branch on a value."
            )
        return trace

    def _checked_design(self, design: Callable[[Array], Array]) -> Trace:
        cure = "It must take a point of the unit cube and give another, with jax.numpy."
        even = _even(16, dim := len(self.controls))
        try:
            traces = {t: Trace(lambda x, _: design(x), (dim, 0), t) for t in ("float32", "float64")}
        except Exception as error:
            cause = type(error).__name__
            raise InputError(f"The design function failed under JAX ({cause}). {cure}") from error
        # In JAX's default precision, which is that of the checkpoints that users have.
        own = "float64" if jax.config.values["jax_enable_x64"] else "float32"
        points = traces[own].many(even, even[:, :0])
        if points.shape != even.shape or not (abs(points - 0.5) <= 0.501).all():
            raise InputError(f"The design function leaves the unit cube. {cure}")
        self._values.append(points.ravel())
        return traces[self.dtype]

    def _fingerprint(self) -> dict[str, Any]:
        """What a checkpoint knows the problem by. The functions' names would not show an edit."""
        problem, inputs, constraint = self.problem, self.inputs, self.constraint
        text = " ".join(f"{value:.4g}" for value in np.concatenate(self._values))
        roles = inputs.x_columns, inputs.theta_columns
        optional = {
            "constraint": constraint and hashlib.sha256(constraint.pool.tobytes()).hexdigest(),
            "clusters": problem.clusters and [problem.clusters, problem.correlation],
        }
        return {
            "kind": type(problem).__name__,
            "ranges": [[*inputs.stated(columns).items()] for columns in roles],
            "truth": None if self.truth is None else self.truth.tolist(),
            "design": "function" if callable(problem.design) else problem.design,
            "family": problem.family,
            "functions": hashlib.sha256(text.encode()).hexdigest(),
        } | {name: value for name, value in optional.items() if value}


def _even(count: int, dim: int) -> Float[np.ndarray, "count dim"]:
    return np.linspace(0, 1, count)[:, None] if dim == 1 else sobol_points(count, dim)


def _posed_again(problem: Problem, dtype: str) -> Posed | None:
    """An error in unpickling would kill a pool's worker. A chunk refuses a forked one."""
    return None if is_forked_from_jax() else Posed(problem, dtype)


class Replicate(NamedTuple):
    """One data set from a problem, on the unit cube."""

    physical: Data
    cluster: Int[Array, " points"] | None
    simulated: Data
    truth: Theta
    asymptotic_sd: Theta


def draw_replicate(
    posed: Posed, key: PRNGKeyArray, physical: int, simulated: int, measure: str
) -> Replicate:
    problem, inputs, dtype = posed.problem, posed.inputs, jnp.dtype(posed.dtype)
    domain, controls = domain_of(inputs, posed.constraint, posed.dtype), len(inputs.controls)
    truth_key, x_key, run_key, physical_key, simulated_key = jax.random.split(key, 5)

    def observed(key: PRNGKeyArray, points: Array, mean: Array, cluster: Array | None) -> Data:
        if problem.family == "poisson":
            outcomes = jax.random.poisson(key, mean)
        else:
            outcomes = _levels(key, mean, cluster, problem.correlation) < mean
        return Data(points, jnp.where(jnp.isfinite(mean), outcomes, jnp.nan))

    def inner(shares: Thetas) -> Thetas:
        return _placed(inputs.parameters, TRUTH_MARGIN + (1 - 2 * TRUTH_MARGIN) * shares)

    truth = domain.redrawn(truth_key, inner(uniform(truth_key, (1, domain.dim), dtype)), inner)[0]
    if posed.truth is not None:
        truth = jnp.asarray(posed.truth, dtype)
    simulator, reality = posed.simulator_for(truth), posed.reality_for(truth)
    random = problem.design == "random"
    x = uniform(x_key, (physical, controls), dtype) if random else posed.place(physical)
    x, cluster = _placed(inputs.controls, x), None
    if problem.clusters:
        cluster = jnp.arange(physical) % problem.clusters
    data = observed(physical_key, x, _means(reality, x, truth), cluster)

    runs = _placed(inputs.box, uniform(run_key, (simulated, controls + domain.dim), dtype))
    at, theta = runs[:, : -domain.dim], runs[:, -domain.dim :]
    theta = domain.snapped(domain.redrawn(run_key, theta, domain.placed))
    means = jax.vmap(lambda x, theta: _means(simulator, x[None], theta)[0])(at, theta)

    nodes, weights = integration_nodes(data, inputs.controls.measure(measure), 2048)
    objective = L2Objective(_means(reality, nodes, truth), simulator, nodes, weights)
    target = search(objective, domain, 8, dtype)[0].theta[0] if posed.has_own_target else truth
    theorem = sandwich(objective, target, physical, FAMILIES[problem.family]).covariance
    assumed = (measure == "observed" or not callable(problem.design)) and not problem.correlation
    sd = jnp.where(assumed & ~on_boundary(target).any(), jnp.sqrt(jnp.diagonal(theorem)), jnp.nan)
    table = observed(simulated_key, jnp.hstack([at, theta]), means, None)
    return Replicate(data, cluster, table, target, sd)


def _means(simulator: Simulator, x: Nodes, theta: Theta) -> AtNodes:
    return simulator.at(x, jnp.ones_like(x[:, 0]))(theta)


def _placed(box: Box, shares: Float[Array, "points dim"]) -> Float[Array, "points width"]:
    plain = isinstance(box.measure("uniform"), str)
    return shares if plain else box.to_unit(box.place(shares, jnp), jnp)


def _levels(
    key: PRNGKeyArray, like: AtNodes, cluster: Int[Array, " nodes"] | None, correlation: float
) -> AtNodes:
    """Uniform numbers, tied within each cluster by a Gaussian copula."""
    levels = uniform(key, like.shape, like.dtype)
    if cluster is None:
        return levels
    shared = jax.random.normal(jax.random.fold_in(key, 1), like.shape, jnp.float32)[cluster]
    return ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * ndtri(levels))


# The built-in problems.

UNIT = (0.0, 1.0)
OPTIMUM = {"theta1": 0.3, "theta2": 0.5, "theta3": 0.7}  # of the paper's Example 2
SQUARE, CUBE = {"x1": UNIT, "x2": UNIT}, dict.fromkeys(OPTIMUM, UNIT)
FOUR = dict.fromkeys(["level", "slope", "ripple", "twist"], (-1.5, 1.5))


class MovedBowl(Problem):
    """Example 2 with its optimum drawn anew, since the centre is a good guess at the paper's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.controls, self.parameters) != (SQUARE, CUBE):
            raise InputError("The ranges of example2-moving are fixed. Change those of example2.")

    def moved_to(self, truth: Theta) -> Formula:
        optimum = jnp.array(list(OPTIMUM.values()))
        return lambda x, theta: self.simulator(x, theta + (optimum - truth))


def wave(x: Controls, theta: Theta) -> Scalar:
    return jnp.exp(jnp.exp(-0.5 * x[0]) * jnp.cos(3.5 * jnp.pi * x[0] * (theta[0] + 0.7))) / 3


def bump(x: Controls) -> Scalar:
    return jnp.exp(-4 * jnp.sum((2 * x - 1) ** 2)) * (2 * x[0] - 1) + 0.65


def bowl(x: Controls, theta: Theta) -> Scalar:
    """The paper says that this stays within [0, 1], but it reaches 1.29."""
    away = jnp.sum((theta - jnp.array(list(OPTIMUM.values()))) ** 2)
    return jnp.minimum(bump(x) + 0.35 * away + 0.01 * (x[0] - x[1]) ** 2, 1.0)


def infection(x: Controls, theta: Theta) -> Scalar:
    return -jnp.expm1(-theta[0] * x[0])


def partial_immunity(x: Controls) -> Scalar:
    """A quarter are never infected, which `infection` cannot match at any rate."""
    return 0.75 * -jnp.expm1(-4 * x[0])


def mostly_young(even: Controls) -> Controls:
    """Twenty times as dense at the low end as at the high end."""
    return -jnp.log1p(even * jnp.expm1(-3.0)) / 3


def steep(x: Controls, theta: Theta) -> Scalar:
    threshold, floor = theta
    return floor + (1 - floor) * sigmoid(40 * (x[0] - threshold))


def rare(x: Controls, theta: Theta) -> Scalar:
    """About one event in forty."""
    level, load, wear = theta
    return sigmoid(level + load * (x[0] - 0.5) + wear * (x[1] - 0.5))


def four(x: Controls, theta: Theta) -> Scalar:
    level, slope, ripple, twist = theta[:4]
    a, b = 2 * x - 1
    return sigmoid(level + slope * a + ripple * jnp.sin(jnp.pi * b) + twist * a * b)


def inert(x: Controls, theta: Theta) -> Scalar:
    """The fifth parameter acts weakly, and the sixth not at all."""
    return four(x, theta) * (1 - 0.2 * theta[4] * x[1])


def rivals(x: Controls, theta: Theta) -> Scalar:
    """θ and −θ give nearly the same curve."""
    return sigmoid((1 + 4 * theta[0] ** 2) * (x[0] - 0.4) + 0.4 * theta[0] * jnp.cos(6 * x[0]))


def aliased(x: Controls, theta: Theta) -> Scalar:
    """θ and θ + ½ give the same phase, and differ about as little as the two of `rivals`."""
    return sigmoid(1.5 * jnp.sin(2 * jnp.pi * (x[0] - 2 * theta[0])) + 0.7 * (theta[0] - 0.5))


def decay(x: Controls, theta: Theta) -> Scalar:
    return theta[0] * jnp.exp(-theta[1] * x[0])


_WAVE = Problem(wave, controls={"x": UNIT}, parameters={"theta": UNIT}, design="even")
PROBLEMS = {
    "example1": dataclasses.replace(_WAVE, truth={"theta": 0.3}),
    "example1-moving": _WAVE,
    "example2": Problem(bowl, controls=SQUARE, parameters=CUBE, truth=OPTIMUM, reality=bump),
    "example2-moving": MovedBowl(bowl, controls=SQUARE, parameters=CUBE, reality=bump),
    "imperfect": Problem(
        infection,
        controls={"age": (0.05, 1.0)},
        parameters={"rate": (0.5, 4.0)},
        reality=partial_immunity,
        design=mostly_young,
    ),
    "steep": Problem(
        steep, controls={"dose": UNIT}, parameters={"threshold": (0.2, 0.8), "floor": (0.0, 0.4)}
    ),
    "rare": Problem(
        rare, controls=SQUARE, parameters={"level": (-5, -3), "load": (0, 4), "wear": (0, 4)}
    ),
    "inert": Problem(inert, controls=SQUARE, parameters=FOUR | {"weak": UNIT, "inert": UNIT}),
    "four": Problem(four, controls=SQUARE, parameters=FOUR),
    "rivals": Problem(
        rivals, controls={"x": UNIT}, parameters={"theta": (-1, 1)}, truth={"theta": 0.6}
    ),
    "aliased": Problem(
        aliased, controls={"x": UNIT}, parameters={"theta": UNIT}, truth={"theta": 0.3}
    ),
    "counts": Problem(
        decay,
        controls={"time": UNIT},
        parameters={"start": (2, 10), "rate": (0.5, 3)},
        family="poisson",
    ),
}
