"""Emulate a function that the sampler cannot call, from a design that narrows in rounds."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.interpolation import NUGGETS, fit_grid, unexplained
from binarycal._fitting.model import admitted
from binarycal._fitting.padding import observations
from binarycal._fitting.simulators import Direct
from binarycal._inference.engine import Fit
from binarycal._inference.methods import Method, loss_nodes
from binarycal._inference.points import farthest, sobol_points
from binarycal._inference.simulators import Emulated, Simulator
from binarycal._inference.solutions import PosteriorSolution
from binarycal._latent.grid import GridSurface
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import UNTRUE, Function, probe_points
from binarycal._problem.priors import StatedPrior
from binarycal._runtime.compiling import compiled

Points = Float[np.ndarray, "points dim"]

# The settings at which it is called: a table's own if they are this few, or else so many a control.
MOST_SETTINGS, SETTINGS_A_CONTROL = 96, 32
LEAST_SETTINGS = 16  # for each control: more are added to a small table, for plots
CALLS = 19_900  # of Python code with up to three parameters, with the checks
MOST_THETAS = 96, 256, 384, 512  # for one parameter, two, three, and more
FIRST_SHARE, ROUNDS = 0.3, 4  # the first round covers the prior, and later ones the posterior
MOST_DRAWS = 1024  # that new values of θ are chosen among, at a cost of their square
WIDENING = 2.0  # of the posterior, so that its tails are interpolated and not extrapolated
# The sampler's work, in operations, beyond which a traced function is emulated: about ten seconds.
MOST_WORK = 2e10
LITTLE_WORK = 1e9  # below which optimising the sampler's code takes longer than running it


def sampling_work(function: Function, experiment: Experiment, method: Method) -> float:
    """About how many operations of the function a posterior takes."""
    assert function.trace is not None
    count, rows = len(experiment.parameters), len(experiment.physical.trials)
    thetas = 4000 if count == 1 else 5 * method.draws * (2 + 2 * count)
    return function.trace.cost * method.criterion().size(rows, experiment.controls.width) * thetas


def why_tabulate(function: Function, experiment: Experiment, method: Method) -> str | None:
    """The reason, or None if the engine can call the function itself.

    The cost is counted and not timed, so that the same seed always takes the same route.
    """
    if (trace := function.trace) is None:
        return function.untraceable if function.untraceable == UNTRUE else "JAX cannot trace it"
    if trace.calls_back:
        return "it calls back to Python"
    if sampling_work(function, experiment, method) > MOST_WORK:
        return "it is too costly for the sampler"
    rows, theta = (
        experiment.physical.inputs,
        probe_points(experiment.inputs, experiment.constraint)[1],
    )
    x = rows[np.linspace(0, len(rows) - 1, len(theta)).astype(int)]
    if trace.jacobian is None or function.hides_a_slope(x, theta):
        return "JAX cannot differentiate it"
    return None


def tabulate(
    exact: Direct,
    method: Method,
    prior: StatedPrior,
    calibrate: Callable[[Simulator, Method], Fit],
    seed: int,
) -> GridSurface:
    """Each round calls `calibrate` on the table so far, and adds values of θ near its posterior."""
    experiment, rng = exact.experiment, np.random.default_rng([seed, 1])
    count, steering = len(experiment.parameters), method.for_steering()
    data = observations(experiment, exact.unit).data
    nodes, weights = compiled(loss_nodes)(method.criterion(), data)
    x, anchors = _settings(exact, nodes, weights, prior.draw(1))
    total = most = MOST_THETAS[min(count, len(MOST_THETAS)) - 1]
    if not exact.function.is_frozen:
        calls = int(CALLS * max(count / 3, 1) ** 2) - exact.function.calls
        total = min(most, max(calls // len(x), MOST_THETAS[0]))
    first = int(FIRST_SHARE * total)
    # Half cover the whole box, where the distance and the plots look, even under a narrow prior.
    spread = np.vstack([sobol_points(first // 2, count), prior.draw(first - first // 2)])
    theta = focus = _distinct(admitted(experiment, spread))
    values, bounded = exact.table(x, theta), exact.function.ceiling == 1
    for end in np.linspace(first, total, ROUNDS + 1)[1:].astype(int):
        grid = fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))
        solution = calibrate(Emulated(grid), steering).solution
        assert isinstance(solution, PosteriorSolution)
        drawn = np.asarray(solution.samples.draws, float).reshape(-1, count)
        drawn = rng.permutation(drawn)[:MOST_DRAWS]
        focus = drawn[:64]
        candidates = admitted(experiment, _candidates(drawn, np.asarray(solution.best), rng))
        candidates = _distinct(np.vstack([theta, candidates]))[len(theta) :]
        if len(candidates):  # whole numbers may all have been tried
            new = _least_known(grid, len(theta), candidates, min(end - len(theta), len(candidates)))
            theta, values = np.vstack([theta, new]), np.vstack([values, exact.table(x, new)])
    return fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))


def _distinct(points: Points) -> Points:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _settings(
    exact: Direct, nodes: Points, weights: np.ndarray, theta: Points
) -> tuple[Points, Points]:
    """Where the function is called: in the user's units, and on the cube."""
    box, used = exact.function.inputs.controls, np.flatnonzero(weights > 0)
    if len(used) > MOST_SETTINGS or not exact.only_settings:
        among, most = nodes[used], min(SETTINGS_A_CONTROL * box.width, MOST_SETTINGS)
        used = used[farthest(among, among.mean(axis=0, keepdims=True) + 1, most)]
    x, anchors = exact.controls_at(nodes)[used], nodes[used]
    more = box.place(sobol_points(256, len(box)))
    more = more[
        farthest(
            box.to_unit(more), anchors, min(LEAST_SETTINGS * box.width, MOST_SETTINGS) - len(x)
        )
    ]
    if len(more):
        with suppress(InputError):  # it need only be defined at the table's own settings
            exact.table(more, theta)
            return np.vstack([x, more]), np.vstack([anchors, box.to_unit(more)])
    return x, anchors


def _candidates(drawn: Points, best: np.ndarray, rng: np.random.Generator) -> Points:
    """The draws, and the same moved along differences of near draws, which follow each mode."""
    from scipy.spatial import KDTree

    scaled = drawn / (drawn.std(axis=0) + 1e-12)
    near = KDTree(scaled).query(scaled, k=len(drawn) // 4)[1]
    partners = near[np.arange(len(drawn)), rng.integers(near.shape[1], size=len(drawn))]
    moved = drawn + (WIDENING - 1) * (drawn - drawn[partners])
    return np.vstack([best, drawn, moved.clip(0, 1)])


def _least_known(grid: GridSurface, used: int, candidates: Points, count: int) -> Points:
    """One after another, the candidate that the points so far leave most in doubt."""
    covariance = unexplained(grid.in_theta, used, candidates)
    left, factor, chosen = np.diag(covariance).copy(), np.zeros((count, len(candidates))), []
    for index in range(count):
        chosen.append(best := left.argmax())
        factor[index] = (covariance[best] - factor[:, best] @ factor) / np.sqrt(
            max(left[best], 0) + NUGGETS[0]
        )
        left -= factor[index] ** 2
        left[best] = -np.inf
    return candidates[chosen]
