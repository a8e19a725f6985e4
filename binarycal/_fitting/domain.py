"""The host's backend where not every point of the cube is possible: whole numbers, a constraint."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from binarycal._fitting.host import HOST, Host
from binarycal._inference.backend import OfBatch
from binarycal._inference.curves import Curve
from binarycal._inference.minimise import descend
from binarycal._problem.box import Box
from binarycal._problem.constraint import POOL, Constraint
from binarycal._problem.experiment import Experiment
from binarycal._problem.function import INSIDE

Thetas = Float[np.ndarray, "points parameters"]
Ends = tuple[Thetas, Any, Any]  # with their values, and whether each converged

MOST_HOPS = 30
GENERATIONS, ELITE = 80, 0.25  # of the evolution that slides along a constraint
LEARNING = 0.3  # how far its covariance follows the best steps in a generation


class Restricted(Host):
    def __init__(self, parameters: Box, constraint: Constraint | None) -> None:
        self._box, self._constraint, self.steps = parameters, constraint, parameters.steps

    def snapped(self, theta: Thetas) -> Thetas:
        return np.where(self.steps > 0, self._box.to_unit(self._box.from_unit(theta)), theta)

    def admitted(self, theta: Thetas) -> Thetas:
        if self._constraint:
            spare = self._constraint.pool[np.arange(len(theta)) % POOL]
            theta = np.where(self._constraint(theta)[:, None], theta, spare)
        return self.snapped(theta)

    def bind(self, simulator: Any, nodes: Any, weights: Any) -> tuple[Curve, Callable[..., Any]]:
        curve, values = super().bind(simulator, nodes, weights)

        def where_possible(theta: Thetas) -> np.ndarray:
            found, theta = np.full((len(theta), len(nodes)), np.nan), self.snapped(theta)
            possible = (
                self._constraint(theta.clip(INSIDE, 1 - INSIDE))
                if self._constraint
                else np.full(len(theta), True)
            )
            if possible.any():
                found[possible] = values(theta[possible])
            return found

        return curve, where_possible

    def refined(self, objective: OfBatch, ends: Ends, pinned: Any = False) -> Ends:
        if (self.steps > 0).any():
            ends = self._hopped(objective, ends, pinned)
        if self._constraint and not ends[2].all():
            ends = self._slid(objective, ends, pinned)
        return ends

    def _hopped(self, objective: OfBatch, ends: Ends, pinned: Any) -> Ends:
        """Step each whole number either way and descend in the rest, with a stride that adapts."""
        moves = np.diag(self.steps)[(self.steps > 0) & ~np.asarray(pinned)]
        moves, (count, dim) = np.vstack([moves, -moves]), ends[0].shape
        stride, each = np.ones(count), np.arange(count)
        for _ in range(MOST_HOPS * bool(len(moves))):
            starts = (ends[0][:, None] + stride[:, None, None] * moves).reshape(-1, dim)
            found = descend(self, objective, self.snapped(starts.clip(0, 1)), pinned)
            best = each * len(moves) + found[1].reshape(count, -1).argmin(axis=1)
            gains = found[1][best] < ends[1] - 1e-9 * np.abs(ends[1])
            if not gains.any() and (stride == 1).all():
                break
            ends = _where(gains, [part[best] for part in found], ends)
            stride = np.where(gains, 2 * stride, np.maximum(stride // 2, 1))
        return ends

    def _slid(self, objective: OfBatch, ends: Ends, pinned: Any) -> Ends:
        """Newton's method stops at the constraint. Random steps that learn its shape go on."""
        (theta, value, _), rng = ends, np.random.default_rng(0)
        (count, dim), each = theta.shape, np.arange(len(theta))
        brood, free = 12 + 4 * dim, (self.steps == 0) & ~np.asarray(pinned)
        covariance = np.tile(0.05**2 * np.eye(dim), (count, 1, 1))
        for _ in range(GENERATIONS):
            root = np.linalg.cholesky(covariance + 1e-18 * np.eye(dim))
            steps = rng.normal(size=(count, brood, dim)) @ root.swapaxes(1, 2)
            tried = (theta[:, None] + steps * free).clip(0, 1)
            values = objective(tried.reshape(-1, dim)).reshape(count, brood)
            order = np.argsort(values, axis=1)
            elite, best = steps[each[:, None], order[:, : int(ELITE * brood)]], order[:, 0]
            gains = values[each, best] < value
            theta, value, _ = _where(
                gains, (tried[each, best], values[each, best], gains), (theta, value, gains)
            )
            covariance += LEARNING * (elite.swapaxes(1, 2) @ elite / elite.shape[1] - covariance)
            covariance *= np.where(gains, 1.2, 0.7)[:, None, None]
        return theta, value, np.isfinite(value)


def backend_for(experiment: Experiment) -> Host:
    plain = experiment.constraint is None and not experiment.parameters.steps.any()
    return HOST if plain else Restricted(experiment.parameters, experiment.constraint)


def _where(chosen: Bool[np.ndarray, " points"], new: Any, old: Ends) -> Ends:
    theta, value, converged = (np.where(chosen, a.T, b.T).T for a, b in zip(new, old, strict=True))
    return theta, value, converged
