"""Fit a `GridSurface` to a table of a function's values."""

from typing import Any

import numpy as np
from jaxtyping import Float

from binarycal._latent.data import scattered
from binarycal._latent.grid import GridSurface, Interpolant, Stabilised

Points = Float[np.ndarray, "points dim"]
Table = Float[np.ndarray, "points columns"]

NUGGETS = 1e-11, 1e-3  # the bounds of a solver's own noise, as a share of the variance
TUNING_POINTS = 192
LENGTHSCALES = 0.02, 30.0  # the bounds, on the unit cube
LOCAL_POINTS = 0.2  # the share of the θ, nearest to the posterior, whose errors set its size


def fit_grid(
    x: Points, theta: Points, values: Table, bounded: bool, focus: Points, sizes: tuple[int, int]
) -> GridSurface:
    """`values` has a row for each θ. The error is measured near `focus`; `sizes` are padded to."""
    latent = np.arcsin(np.sqrt(values)) if bounded else np.sqrt(values)
    level = latent.mean(axis=0)
    in_theta, weights, errors = _side(theta, latent - level, sizes[1])
    in_x, _, x_errors = _side(x, latent[-TUNING_POINTS:].T, sizes[0])
    gaps = np.linalg.norm((theta[:, None] - focus) / in_theta.lengthscale, axis=-1).min(axis=1)
    near = errors[np.argsort(gaps)[: max(int(LOCAL_POINTS * len(theta)), 8)]]
    root = np.transpose(np.linalg.qr(near / len(near) ** 0.5)[1])
    arrays: Any = (
        _padded(level, sizes[0]),
        _padded(weights, sizes[1], sizes[0]),
        _padded(root, sizes[0], sizes[0]),
        np.sqrt(np.mean(x_errors**2, keepdims=True)).reshape(()),
    )
    return GridSurface(Stabilised(bounded), in_x, in_theta, *arrays)


def unexplained(side: Interpolant, used: int, candidates: Points) -> Float[np.ndarray, "n n"]:
    """The covariance of the error between candidates, given the first `used` points."""
    points, lengthscale = np.asarray(side.points[:used]), np.asarray(side.lengthscale)
    explained = _gram(candidates, points, lengthscale) @ side.whitener[:used, :used].T
    return _gram(candidates, candidates, lengthscale) - explained @ explained.T


def _side(points: Points, values: Table, size: int) -> tuple[Interpolant, Table, Table]:
    """The interpolant, its weights, and each point's error when left out, in its own SDs."""
    scales = _tuned(points, values)
    lengthscale, whitener = scales[:-1], _whitener(points, scales)
    weights = whitener.T @ (whitener @ values)
    padded = np.pad(points, [(0, size - len(points)), (0, 0)], mode="edge")
    arrays: Any = padded, lengthscale, _padded(whitener, size, size)
    return Interpolant(*arrays), weights, weights / np.linalg.norm(whitener, axis=0)[:, None]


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
    found = minimize(
        cost, np.append(np.zeros(dim), np.log(NUGGETS).mean()), bounds=bounds, options=options
    )
    return np.exp(found.x)


def _gram(a: Points, b: Points, lengthscale: np.ndarray) -> Table:
    """`Interpolant.covariance` in NumPy: the number of points changes too often to compile."""
    from scipy.spatial.distance import cdist

    z = 5**0.5 * cdist(a / lengthscale, b / lengthscale)
    return 1 + (1 + z + z**2 / 3) * np.exp(-z)


def _whitener(points: Points, scales: np.ndarray) -> Table:
    from scipy.linalg.lapack import dtrtri

    gram = _gram(points, points, scales[:-1]) + scales[-1] * np.eye(len(points))
    return dtrtri(np.linalg.cholesky(gram), lower=True)[0]


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, size - now) for size, now in zip(shape, array.shape, strict=True)])
