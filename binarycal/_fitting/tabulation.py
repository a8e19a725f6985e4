"""Emulate a function that the sampler cannot call, from a design that narrows in rounds."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._errors import InputError
from binarycal._fitting.host import on_host
from binarycal._fitting.interpolation import NUGGETS, fit_grid, unexplained
from binarycal._fitting.model import Model
from binarycal._fitting.stages import draw
from binarycal._inference.points import farthest, sobol_points
from binarycal._latent.grid import GridSurface
from binarycal._problem.function import Direct, Function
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


def why_emulate(function: Function, model: Model) -> str | None:
    """The reason, or None if the sampler can call the function itself.

    The cost is counted and not timed, so that the same seed always takes the same route.
    """
    if function.trace is None:
        return "JAX cannot trace it"
    if function.trace.calls_back:
        return "it calls back to Python"
    draws, settings = (
        model.settings.draws,
        np.count_nonzero(model.targets(model.settings.method).weights),
    )
    count = len(function.inputs.parameters)
    thetas = 4000 if count == 1 else 5 * draws * (2 + 2 * count)
    return (
        "it is too costly for the sampler"
        if function.trace.cost * settings * thetas > MOST_WORK
        else None
    )


def tabulate(model: Model, prior: Prior) -> GridSurface:
    exact, settings, backend = model.simulator, model.settings, model.backend
    assert isinstance(exact, Direct)
    count, rng = len(prior.marginals), np.random.default_rng([settings.seed, 1])
    x, anchors = _settings(exact, model.targets(settings.method), prior.draw(1, rng))
    total = most = MOST_THETAS[min(count, len(MOST_THETAS)) - 1]
    if not exact.function.is_frozen:
        total = min(most, int(CALLS * max(count / 3, 1) ** 2 / len(x)))
    first = int(FIRST_SHARE * total)
    # Half cover the whole box, where the distance and the plots look, even under a narrow prior.
    spread = np.vstack([sobol_points(first // 2, count), prior.draw(first - first // 2, rng)])
    theta = focus = _distinct(backend.admitted(spread))
    values, bounded = exact.table(x, theta), settings.family == "binomial"
    with on_host():
        for end in np.linspace(first, total, ROUNDS + 1)[1:].astype(int):
            grid = fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))
            weighed = replace(model, emulator=grid).weighed()
            drawn = np.asarray(draw(weighed, prior, 512, rng).draws).reshape(-1, count)
            focus = drawn[rng.permutation(len(drawn))[:64]]
            candidates = backend.admitted(_candidates(drawn, weighed.lowest[0], rng))
            candidates = _distinct(np.vstack([theta, candidates]))[len(theta) :]
            if len(candidates):  # whole numbers may all have been tried
                new = _least_known(
                    grid, len(theta), candidates, min(end - len(theta), len(candidates))
                )
                theta, values = np.vstack([theta, new]), np.vstack([values, exact.table(x, new)])
        return fit_grid(anchors, theta, values, bounded, focus, (MOST_SETTINGS, most))


def _distinct(points: Points) -> Points:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _settings(exact: Direct, targets: Any, theta: Points) -> tuple[Points, Points]:
    """Where the function is called: in the user's units, and on the cube."""
    box, used = exact.function.inputs.controls, np.flatnonzero(targets.weights > 0)
    if len(used) > MOST_SETTINGS or not exact.only_settings:
        nodes, most = targets.nodes[used], min(SETTINGS_A_CONTROL * box.width, MOST_SETTINGS)
        used = used[farthest(nodes, nodes.mean(axis=0, keepdims=True) + 1, most)]
    x, anchors = exact.controls_at(targets.nodes)[used], targets.nodes[used]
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


def _candidates(drawn: Points, best: Any, rng: np.random.Generator) -> Points:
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
