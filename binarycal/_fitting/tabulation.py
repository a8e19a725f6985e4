"""Emulate a function that the sampler cannot call, from a design that narrows in rounds.

It is called at the very nodes at which it meets the data, so only θ is interpolated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._choices import NARROW
from binarycal._fitting.model import Direct, admitted
from binarycal._fitting.refinement import Pooling
from binarycal._points import farthest, sobol_points
from binarycal._problem.function import UNTRUE
from binarycal._problem.priors import StatedPrior
from binarycal._runtime.compiling import compiled
from binarycal.core.bayes import PosteriorSolution
from binarycal.core.data import Data, scattered
from binarycal.core.emulators import Emulated, Simulator
from binarycal.core.engine import Fit, Method
from binarycal.core.interpolation import NUGGETS, GridSurface, Interpolant, Stabilised
from binarycal.core.kernels import half_integer_matern
from binarycal.core.l2 import integration_nodes

Points = Float[np.ndarray, "points dim"]
Table = Float[np.ndarray, "points columns"]
Bounds = Float[np.ndarray, "2 parameters"]

# The settings between which plots and predictions interpolate: the most, and the least a control.
MOST_SETTINGS, LEAST_SETTINGS = 96, 16
CALLS = 19_600  # of Python code with up to three parameters, if the table is short
MOST_THETAS = 96, 256, 384, 512  # for one parameter, two, three, and more
FIRST_SHARE, ROUNDS = 0.3, 4  # the first round covers the prior, and later ones the posterior
MOST_DRAWS = 1024  # that new values of θ are chosen among, at a cost of their square
WIDENING = 2.0  # of the posterior, so that its tails are interpolated and not extrapolated
# The sampler's work, in operations, beyond which a traced function is emulated: about ten seconds.
MOST_WORK = 2e10
LITTLE_WORK = 1e9  # below which optimising the sampler's code takes longer than running it
TUNING_POINTS = 192
LENGTHSCALES = 0.02, 30.0  # the bounds, as shares of the range that is tabulated
LOCAL_POINTS = 0.2  # the share of the θ, nearest to the posterior, whose errors set its size

# If the first round explains less than this share of the function's variance, as with fringes or a
# narrow peak, a search of the function itself finds the part of the ranges that is worth a table.
LEAST_EXPLAINED = 0.5
SEARCH_NODES, SCREENED, POPULATION, GENERATIONS = 512, 256, 24, 24
REJECTED_SDS = 3.5  # of a rise in the loss, which is about seven SDs of θ


def sampling_work(exact: Direct, method: Method, data: Data) -> float:
    """About how many operations of the function a posterior takes."""
    trace, count = exact.function.trace, len(exact.experiment.parameters)
    assert trace is not None
    thetas = 4000 if count == 1 else 5 * method.draws * (2 + 2 * count)
    nodes = method.loss_size(*data.inputs.shape)
    work = trace.cost * nodes * thetas
    return work if work < LITTLE_WORK else (trace.cost + trace.own_cost * nodes) * thetas


def why_tabulate(exact: Direct, method: Method, data: Data) -> str | None:
    """The reason, or None if the engine can call the function itself.

    The cost is counted and not timed, so that the same seed always takes the same route.
    """
    function = exact.function
    if (trace := function.trace) is None:
        return function.untraceable if function.untraceable == UNTRUE else "JAX cannot trace it"
    if trace.calls_back:
        return "it calls back to Python"
    if sampling_work(exact, method, data) > MOST_WORK:
        return "it is too costly for the sampler"
    if not method.has_posterior and exact.has_jumps:  # the sandwich is made of derivatives
        return "JAX cannot differentiate it"
    return None


def least_calls(method: Method, data: Data) -> int:
    """Those of the smallest table."""
    shape, settings = data.inputs.shape, int(np.count_nonzero(data.trials))
    more = 0 if method.has_posterior else method.distance_size(*shape)
    return MOST_THETAS[0] * (min(method.loss_size(*shape), settings) + more)


class Tabulation:
    """Each round calls `calibrate` on the table so far, and adds values of θ near its posterior."""

    grid: GridSurface
    _theta: Points
    _latent: Table  # for each θ
    _explained: float  # the share of the function's variance, in values that are left out

    def __init__(
        self,
        exact: Direct,
        method: Method,
        data: Data,
        prior: StatedPrior,
        calibrate: Callable[[Simulator, Method], Fit],
        seed: int,
    ) -> None:
        self._exact, self._calibrate = exact, calibrate
        self._rng, self._steering = np.random.default_rng([seed, 1]), method.for_steering()
        self._nodes = _nodes(data, method, exact.function.dtype)
        if len(self._nodes) > NARROW:
            self._steering = replace(self._steering, draws=MOST_DRAWS // 2)
        self._between, self._side = self._side_in_x()
        count, self._bounds = len(exact.experiment.parameters), None
        total = self._most = MOST_THETAS[min(count, len(MOST_THETAS)) - 1]
        if not exact.function.is_frozen:
            calls = int(CALLS * max(count / 3, 1) ** 2) - exact.function.calls
            settings = len(_distinct(np.vstack([self._side, self._nodes])))
            total = min(total, max(calls // settings, MOST_THETAS[0]))
        first = int(FIRST_SHARE * total)
        # Half cover the whole box, where the distance and plots look, even under a narrow prior.
        self._start(np.vstack([sobol_points(first // 2, count), prior.draw(first - first // 2)]))
        if self._explained < LEAST_EXPLAINED:
            term: Any = calibrate(Emulated(self.grid), self._steering).solution
            low, high = self._bounds = _worth_a_table(exact, term.term.physical, prior, self._rng)
            self._start(low + (high - low) * sobol_points(first, count))
        self.extend(total - first)

    @property
    def size(self) -> tuple[int, int]:
        """The values of θ, and the calls that each took."""
        return len(self._theta), len(_distinct(self._nodes))

    def extend(self, more: int) -> None:
        experiment, count = self._exact.experiment, self._theta.shape[1]
        first = len(self._theta)
        if first + more > self._most:
            self._most *= 2
            self._fit()
        low, high = (0.0, 1.0) if self._bounds is None else self._bounds
        for end in np.linspace(first, first + more, ROUNDS + 1)[1:].astype(int):
            solution = self._calibrate(Emulated(self.grid), self._steering).solution
            assert isinstance(solution, PosteriorSolution)
            drawn = np.asarray(solution.samples.draws, float).reshape(-1, count)
            drawn = self._rng.permutation(drawn)[:MOST_DRAWS]
            candidates = _candidates(drawn, np.asarray(solution.best), self._rng).clip(low, high)
            candidates = _distinct(np.vstack([self._theta, admitted(experiment, candidates)]))
            candidates, self._focus = candidates[len(self._theta) :], drawn[:64]
            if len(candidates):  # whole numbers may all have been tried
                real = np.arange(1 + 2 * MOST_DRAWS) < len(candidates)
                given = self.grid.in_theta, _padded(candidates, len(real), count), real
                order = compiled(Interpolant.least_known)(*given, self._most // ROUNDS)
                new = candidates[order[: min(end - len(self._theta), len(candidates))]]
                self._theta = np.vstack([self._theta, new])
                self._latent = np.vstack([self._latent, self._latent_at(new)])
            self._fit()

    def _side_in_x(self) -> tuple[Direct | None, Points]:
        """Some of the nodes; and more for a short table, if the function may be called there."""
        box, among = self._exact.experiment.controls, self._nodes
        side = among[farthest(among, among.mean(axis=0, keepdims=True) + 1, MOST_SETTINGS)]
        more = box.to_unit(box.place(sobol_points(256, len(box))))
        more = more[
            farthest(more, side, min(LEAST_SETTINGS * box.width, MOST_SETTINGS) - len(side))
        ]
        if not len(more) or (between := self._exact.anywhere()).only_settings:
            return None, side
        return between, np.vstack([side, more])

    def _latent_at(self, theta: Points) -> Table:
        """At the side in x, and then at the nodes."""
        # A short table is not pooled, so its nodes are the table's own settings in any case.
        values = (self._between or self._exact).table(np.vstack([self._side, self._nodes]), theta)
        return np.arcsin(values**0.5) if self._exact.function.ceiling == 1 else values**0.5

    def _start(self, theta: Points) -> None:
        self._theta = self._focus = _distinct(admitted(self._exact.experiment, theta))
        self._latent = self._latent_at(self._theta)
        self._fit()

    def _fit(self) -> None:
        """The error is measured near the last posterior."""
        theta, side, latent = self._theta, self._side, self._latent
        widths = 1.0 if self._bounds is None else np.ptp(self._bounds, axis=0)
        level = latent.mean(axis=0)
        in_theta, weights, sd = _side(theta, latent - level, self._most, widths)
        in_x, in_x_weights, x_sd = _side(
            side, latent[-TUNING_POINTS:, : len(side)].T, MOST_SETTINGS
        )
        missed = np.sum((weights * sd**2) ** 2) / (np.sum((latent - level) ** 2) + 1e-30)
        self._explained = 1 - missed
        gaps = np.linalg.norm((theta[:, None] - self._focus) / in_theta.lengthscale, axis=-1)
        nearest = np.argsort(gaps.min(axis=1))[: max(int(LOCAL_POINTS * len(theta)), 8)]
        errors = (weights * sd)[nearest] / len(nearest) ** 0.5
        # The side in x is padded with its last point, as the interpolant is.
        columns = np.minimum(np.arange(MOST_SETTINGS), len(side) - 1)
        columns = np.append(columns, np.arange(len(side), len(level)))
        arrays: Any = (
            level[columns],
            _padded(weights[:, columns], self._most, len(columns)),
            _padded(errors[:, columns].T, len(columns), int(LOCAL_POINTS * self._most)),
            np.sqrt(np.mean((in_x_weights * x_sd) ** 2, keepdims=True)).reshape(()),
            np.vstack([side, self._nodes])[columns],
            self._bounds,
        )
        link = Stabilised(self._exact.function.ceiling == 1)
        self.grid = GridSurface(link, in_x, in_theta, *arrays)


def _nodes(data: Data, method: Method, dtype: str) -> Points:
    """All at which the method asks the simulator. One with no weight repeats one that has."""
    pooling = Pooling.of(data, method, dtype)
    nodes, weights = pooling.nodes, pooling.used
    if not method.has_posterior:
        given = data, method.measure, method.distance_size(*data.inputs.shape)
        more = compiled(integration_nodes)(*given, dtype=dtype, optimise=None)
        nodes, weights = np.vstack([nodes, more[0]]), np.append(weights, more[1])
    return np.where(weights[:, None] > 0, nodes, nodes[np.flatnonzero(weights)[-1]]).astype(float)


def _worth_a_table(
    exact: Direct, physical: Any, prior: StatedPrior, rng: np.random.Generator
) -> Bounds:
    """Twice the span of the θ that a global search tries and finds about as good as its best."""
    from scipy.optimize import differential_evolution

    kept = np.flatnonzero(physical.trials)
    kept = kept[np.argsort(scattered(len(kept)))[:SEARCH_NODES]]
    weights, tried, gaps = physical.weights[kept], [], []

    def loss(theta: Points) -> Float[np.ndarray, " points"]:
        tried.append(admitted(exact.experiment, theta.T))
        gaps.append(exact.table(physical.nodes[kept], tried[-1]) - physical.shares[kept])
        return gaps[-1] ** 2 @ weights

    start = prior.draw(SCREENED)
    ranges = np.transpose([each.quantiles(np.array([1e-6, 1 - 1e-6])) for each in prior.marginals])
    start = start[np.argsort(loss(start.T))[:POPULATION]]
    search = {"init": start, "maxiter": GENERATIONS, "tol": 0, "polish": False}
    differential_evolution(loss, ranges.T, **search, vectorized=True, updating="deferred", rng=rng)
    theta, gap = np.vstack(tried), np.vstack(gaps)
    best = gap[(losses := gap**2 @ weights).argmin()]
    # Each residual stands for its own noise and misfit, but is never taken for less than is usual.
    square = np.maximum(best**2, physical.information[kept] / physical.trials[kept] ** 2)
    sd = 2 * np.sqrt((gap - best) ** 2 @ (weights**2 * square))
    near = theta[losses - losses.min() <= REJECTED_SDS * sd]
    reach = np.ptp(near, axis=0) / 2 + exact.experiment.parameters.steps + 1e-6
    return np.array([near.min(axis=0) - reach, near.max(axis=0) + reach]).clip(0, 1)


def _distinct(points: Points) -> Points:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _candidates(drawn: Points, best: np.ndarray, rng: np.random.Generator) -> Points:
    """The draws, and the same moved along differences of near draws, which follow each mode."""
    from scipy.spatial import KDTree

    scaled = drawn / (drawn.std(axis=0) + 1e-12)
    near = KDTree(scaled).query(scaled, k=len(drawn) // 4)[1]
    partners = near[np.arange(len(drawn)), rng.integers(near.shape[1], size=len(drawn))]
    moved = drawn + (WIDENING - 1) * (drawn - drawn[partners])
    return np.vstack([best, drawn, moved])


def _side(
    points: Points, values: Table, size: int, widths: np.ndarray | float = 1.0
) -> tuple[Interpolant, Table, Table]:
    """The interpolant, its weights, and each point's SD when it is left out.

    Its error is then its weight times its variance (Rasmussen and Williams 2006, section 5.4.2).
    """
    columns = np.argsort(scattered(values.shape[1]))[:SEARCH_NODES]
    scales = _tuned(points / widths, values[:, columns])
    scales[:-1] *= widths
    lengthscale, whitener = scales[:-1], _whitener(points, scales)
    padded = np.pad(points, [(0, size - len(points)), (0, 0)], mode="edge")
    arrays: Any = padded, lengthscale, _padded(whitener, size, size)
    sd = 1 / np.linalg.norm(whitener, axis=0)[:, None]
    return Interpolant(*arrays), whitener.T @ (whitener @ values), sd


def _tuned(points: Points, values: Table) -> Float[np.ndarray, " dim+1"]:
    """The lengthscales and nugget of greatest likelihood, at one amplitude for all columns."""
    from scipy.optimize import minimize

    chosen = np.argsort(scattered(len(points)))[:TUNING_POINTS]
    points, values = points[chosen], values[chosen]

    def cost(logs: np.ndarray) -> float:
        whitener = _whitener(points, np.exp(logs))
        square = np.mean((whitener @ values) ** 2) + 1e-30
        return 0.5 * np.log(square) - np.log(np.diag(whitener)).mean()

    dim, options = points.shape[1], {"maxiter": 20, "eps": 1e-3}
    bounds = np.log([LENGTHSCALES] * dim + [NUGGETS])
    start = np.append(np.zeros(dim), np.log(NUGGETS).mean())
    return np.exp(minimize(cost, start, bounds=bounds, options=options).x)


def _whitener(points: Points, scales: np.ndarray) -> Table:
    """Of `Interpolant.covariance`, in NumPy: the number of points changes too often to compile."""
    from scipy.linalg.lapack import dtrtri
    from scipy.spatial.distance import cdist

    z = 5**0.5 * cdist(scaled := points / scales[:-1], scaled)
    gram = 1 + half_integer_matern(2.5, z) + scales[-1] * np.eye(len(points))
    return dtrtri(np.linalg.cholesky(gram), lower=True)[0]


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, size - now) for size, now in zip(shape, array.shape, strict=True)])
