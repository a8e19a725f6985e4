"""Emulate a function that the sampler cannot call, from a design that narrows in rounds."""

from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.host import HOST, on_host
from binarycal._fitting.interpolation import NUGGETS, fit_grid, unexplained
from binarycal._fitting.stages import draw
from binarycal._inference.emulator import Emulator
from binarycal._inference.nodes import sobol_points
from binarycal._inference.weighing import loss_targets, weigh
from binarycal._latent.data import Data
from binarycal._latent.grid import GridSurface
from binarycal._latent.surface import Surface
from binarycal._problem.function import Direct, Function
from binarycal._problem.options import Settings
from binarycal._problem.priors import Prior

Points = Float[np.ndarray, "points dim"]

# The settings at which it is called: a table's own if they are this few, or else so many a control.
MOST_SETTINGS, SETTINGS_A_CONTROL = 96, 32
LEAST_SETTINGS = 16  # for each control: more are added to a small table, for plots
CALLS = 18_500  # of Python code with up to three parameters, which leaves room for the checks
MOST_THETAS = 96, 256, 384, 512  # for one parameter, two, three, and more
FIRST_SHARE, ROUNDS = 0.3, 4  # the first round covers the prior, and later ones the posterior
WIDENING = 2.0  # of the posterior, so that its tails are interpolated and not extrapolated
# The sampler's work, in operations, beyond which a traced function is emulated: about ten seconds.
MOST_WORK = 2e10


def why_emulate(function: Function, settings: int, draws: int) -> str | None:
    """The reason, or None if the sampler can call the function itself.

    The cost is counted and not timed, so that the same seed always takes the same route.
    """
    if function.trace is None:
        return "JAX cannot trace it"
    if function.trace.calls_back:
        return "it calls back to Python"
    count = len(function.parameters)
    thetas = 4000 if count == 1 else 5 * draws * (2 + 2 * count)
    return (
        "it is too costly for the sampler"
        if function.trace.cost * settings * thetas > MOST_WORK
        else None
    )


def tabulate(
    exact: Direct, physical: Data, eta: Surface, prior: Prior, settings: Settings
) -> GridSurface:
    count, rng = len(prior.marginals), np.random.default_rng([settings.seed, 1])
    method = "bayes" if settings.method == "paper" else settings.method  # to steer by
    targets = HOST.call(loss_targets, physical, eta, method, settings.measure)
    used = np.flatnonzero(targets.weights > 0)
    if len(used) > MOST_SETTINGS or not exact.only_settings:
        most = min(SETTINGS_A_CONTROL * len(exact.function.controls), MOST_SETTINGS)
        nodes = targets.nodes[used]
        used = used[_farthest(nodes, nodes.mean(axis=0, keepdims=True) + 1, min(most, len(used)))]
    x, anchors = exact.controls_at(targets.nodes)[used], targets.nodes[used]
    theta = prior.draw(1, rng)
    x, anchors = _with_settings_for_plots(exact, x, anchors, theta)
    total = most = MOST_THETAS[min(count, len(MOST_THETAS)) - 1]
    if not exact.function.is_frozen:
        total = min(most, int(CALLS * max(count / 3, 1) ** 2 / len(x)))
    first = int(FIRST_SHARE * total)
    # Half cover the whole box, where the distance and the plots look, even under a narrow prior.
    spread = np.vstack([sobol_points(first // 2, count), prior.draw(first - first // 2, rng)])
    theta = focus = spread
    values, bounded = exact.table(x, theta), settings.family == "binomial"
    with on_host():
        for end in np.linspace(first, total, ROUNDS + 1)[1:].astype(int):
            grid = fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))
            weighed = weigh(HOST, physical, eta, Emulator(grid), count, method, settings.measure)
            drawn = np.asarray(draw(weighed, prior, 512, rng).draws).reshape(-1, count)
            focus = drawn[rng.permutation(len(drawn))[:64]]
            new = _least_known(
                grid,
                len(theta),
                _candidates(drawn, weighed.lowest[0], prior, rng),
                end - len(theta),
            )
            theta, values = np.vstack([theta, new]), np.vstack([values, exact.table(x, new)])
        return fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))


def _with_settings_for_plots(
    exact: Direct, x: Points, anchors: Points, theta: Points
) -> tuple[Points, Points]:
    box = exact.function.controls
    if (spare := min(LEAST_SETTINGS * len(box), MOST_SETTINGS) - len(x)) <= 0:
        return x, anchors
    candidates = sobol_points(256, anchors.shape[1])
    added = candidates[_farthest(candidates, anchors, spare)]
    more = box.from_unit(added)
    try:
        exact.table(more, theta)
    except InputError:  # it need only be defined at the table's own settings
        return x, anchors
    return np.vstack([x, more]), np.vstack([anchors, added])


def _farthest(candidates: Points, taken: Points, count: int) -> list[int]:
    """One after another, the candidate that is farthest from all that are taken."""
    from scipy.spatial.distance import cdist

    gaps, chosen = cdist(candidates, taken).min(axis=1), []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return chosen


def _candidates(drawn: Points, best: Any, prior: Prior, rng: np.random.Generator) -> Points:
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
