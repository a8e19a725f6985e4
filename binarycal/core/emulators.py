"""A simulator as a curve over θ, with the error of that curve.

Inference asks a `Simulator` for its `Curve` at some nodes: p(nodes, θ), and its covariance E. A
function has no error. An emulator, whether a GP, a network or a tabulated function, has one that is
normal in a latent value ξ.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal.core.arrays import (
    AtNodes,
    AtPoints,
    Flag,
    NodeCovariance,
    Nodes,
    Points,
    Scalar,
    Theta,
    Thetas,
)
from binarycal.core.covariances import Covariance, Dense, LowRank
from binarycal.core.interpolation import Columns, GridSurface
from binarycal.core.kernels import Separable, decay, factor, scaled, squared_gaps
from binarycal.core.laplace import Draw, Surface
from binarycal.core.linalg import jitter
from binarycal.core.network import Network

Formula = Callable[[Float[Array, " controls"], Theta], Scalar]
FittedSurface = Surface | Network | GridSurface


class Emulator(eqx.Module):
    """A surface over (x, θ) as the function p(x, theta) of two 1-D arrays, on the unit cube.

    Args:
        surface: a `Surface` whose inputs are x and then θ, or one of its posterior draws.
    """

    surface: FittedSurface | Draw

    def __call__(self, x: Float[Array, " controls"], theta: Theta) -> Scalar:
        return self.surface(jnp.concatenate([x, theta])[None])[0]


class Simulator(eqx.Module):
    """p(x, θ) on the unit cube, which knows its own error."""

    @abc.abstractmethod
    def at(self, nodes: Nodes, weights: AtNodes) -> "Curve":
        """Its values at `nodes`, as a function of θ. A node with no weight may get any value."""

    @property
    def converged(self) -> Flag | bool:
        return True

    @property
    def is_smooth(self) -> bool:
        """Whether its derivatives tell how it changes with each parameter."""
        return True

    @property
    def bounds(self) -> Float[Array, "2 parameters"] | None:
        """Those of θ, if it is known only within a part of the cube."""
        return None

    def unmixed(self, count: int, dtype: jnp.dtype) -> Covariance:
        """The identity, in the form of `Covariance.mixing` for its error at `count` nodes."""
        return LowRank(np.ones(count, dtype), np.zeros((0, count), dtype), -1)  # type: ignore[arg-type]


class Exact(Simulator):
    """A JAX function of (x, θ), which has no error."""

    formula: Formula

    def at(self, nodes: Nodes, weights: AtNodes) -> "Curve":
        return FormulaCurve(nodes, self.formula)


class Emulated(Simulator):
    """A GP, a network or a tabulated function."""

    surface: FittedSurface

    def at(self, nodes: Nodes, weights: AtNodes) -> "Curve":
        match surface := self.surface:
            case Network():
                return NetworkCurve(nodes, surface)
            case GridSurface():
                return GridCurve(nodes, surface, surface.at(nodes))
            case Surface() if kernel := surface.kernel._factored_(nodes.shape[1]):
                return FactoredCurve(surface, kernel, nodes)
            case Surface():
                return KernelCurve(nodes, surface)
        # An unknown kind is an error, and is never taken for exact.
        kind = type(surface).__name__
        raise TypeError(f"An Emulator needs a Surface or a draw of one, not {kind}.")

    @property
    def converged(self) -> Flag | bool:
        return self.surface.converged

    @property
    def bounds(self) -> Float[Array, "2 parameters"] | None:
        return self.surface.bounds if isinstance(self.surface, GridSurface) else None

    def unmixed(self, count: int, dtype: jnp.dtype) -> Covariance:
        if isinstance(self.surface, GridSurface):
            root = np.zeros((self.surface.error.shape[1] + 1, count), dtype)
            return LowRank(np.ones(count, dtype), root, -1)  # type: ignore[arg-type]
        return Dense(np.eye(count, dtype=dtype))  # type: ignore[arg-type]


def as_simulator(given: Formula | Simulator) -> Simulator:
    """What a user of the core gave. An emulator's draw stands for the truth: it is exact."""
    if isinstance(given, Simulator):
        return given
    if isinstance(given, Emulator) and not isinstance(given.surface, Draw):
        return Emulated(given.surface)
    # As a Partial, a plain function is a valid pytree, so results can leave jit and vmap.
    return Exact(jax.tree_util.Partial(given) if jax.tree_util.all_leaves([given]) else given)


class Curve(eqx.Module):
    """θ ↦ p(nodes, θ), with the error of that. This is all that inference asks of a simulator.

    The error is normal in a latent value ξ, of which p is a smooth function.
    """

    nodes: Nodes
    is_exact: ClassVar[bool] = False
    is_function: ClassVar[bool] = False  # and not an emulator of runs

    @abc.abstractmethod
    def __call__(self, theta: Theta) -> AtNodes: ...

    @abc.abstractmethod
    def slope(self, mean: AtNodes) -> AtNodes:
        """dp/dξ, where p is `mean`."""

    def with_slope(self, theta: Theta) -> tuple[AtNodes, AtNodes]:
        return (mean := self(theta)), self.slope(mean)

    def erred(self, mean: AtNodes, error: AtNodes) -> AtNodes:
        """p, if ξ is off by `error`."""
        return mean + self.slope(mean) * error

    @abc.abstractmethod
    def covariance(self, theta: Theta) -> Covariance:
        """That of p(nodes, θ), to first order in the error of ξ."""

    @abc.abstractmethod
    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        """The variance of at_a·ξ(nodes, a) − at_b·ξ(nodes, b)."""


class FormulaCurve(Curve):
    """An exact simulator."""

    formula: Formula
    is_exact: ClassVar[bool] = True
    is_function: ClassVar[bool] = True

    def __call__(self, theta: Theta) -> AtNodes:
        values = jax.vmap(lambda x: jnp.asarray(self.formula(x, theta)).reshape(()))(self.nodes)
        return values.astype(self.nodes.dtype)

    def slope(self, mean: AtNodes) -> AtNodes:
        return jnp.ones_like(mean)

    def covariance(self, theta: Theta) -> Covariance:
        return LowRank.independent(jnp.zeros(len(self.nodes), self.nodes.dtype))

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        return jnp.zeros((), self.nodes.dtype)


class RunsCurve(Curve):
    """An emulator of runs, which has a latent mean and covariance at any point."""

    surface: eqx.AbstractVar[Surface | Network]

    def _points(self, theta: Theta) -> Float[Array, "nodes inputs"]:
        return jnp.hstack([self.nodes, jnp.tile(theta, (len(self.nodes), 1))])

    def _latent(self, theta: Theta) -> AtNodes:
        return self.surface.latent_mean(self._points(theta))

    def __call__(self, theta: Theta) -> AtNodes:
        return self.surface.likelihood.mean(self._latent(theta))

    def with_slope(self, theta: Theta) -> tuple[AtNodes, AtNodes]:
        """Quicker than `slope`, which must invert the link."""
        erring = partial(self.surface.likelihood._erring_, latent := self._latent(theta))
        return jax.jvp(erring, (latent,), (jnp.ones_like(latent),))

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.variance(mean) * self.surface.likelihood._steepness_(mean)

    def erred(self, mean: AtNodes, error: AtNodes) -> AtNodes:
        likelihood = self.surface.likelihood
        latent = likelihood.link(mean)  # which is clipped far in a tail, where the ratio matters
        moved = likelihood._erring_(latent, latent + error)
        return moved * jnp.minimum(mean / likelihood.mean(latent), 1)

    def covariance(self, theta: Theta) -> Covariance:
        points, (_, slope) = self._points(theta), self.with_slope(theta)
        return Dense(self.surface.latent_covariance(points, points)).scaled(slope)

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Points) -> AtPoints:
        """The covariance of at_nodes·ξ(nodes, θ) with ξ at each point: what a run there teaches."""
        return at_nodes @ self.surface.latent_covariance(self._points(theta), points)


class KernelCurve(RunsCurve):
    """A GP with any kernel."""

    surface: Surface

    def _factors(self, cross: Float[Array, " centres"], total: Scalar) -> tuple[Array, Array]:
        """`Spread.factors` of a weighted sum of points, from the sums of kernel and weights."""
        spread = self.surface.spread
        return cross @ spread.explained.T, jnp.append(cross, total) @ spread.uncertain.T

    def _variance(self, prior: Scalar, cross: Float[Array, " centres"], total: Scalar) -> Scalar:
        explained, uncertain = self._factors(cross, total)
        if len(uncertain) > 1:
            # Low rank resolves nothing below its jitter, and rounding there would stall NUTS.
            prior *= 1 - jitter(len(explained), prior.dtype)
        return jnp.maximum(prior - explained @ explained, 0.0) + uncertain @ uncertain

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        points, weights = jnp.vstack([self._points(a), self._points(b)]), jnp.append(at_a, -at_b)
        kernel, centres = self.surface.kernel, self.surface.centres
        prior = weights @ kernel(points, points) @ weights
        return self._variance(prior, weights @ kernel(points, centres), weights.sum())


class FactoredCurve(KernelCurve):
    """A GP whose kernel is a part in x times a part in θ.

    The part in x is computed once, so p at many θ is one matrix product.
    """

    to_centres: Float[Array, "nodes centres"]
    to_nodes: NodeCovariance
    thetas: Thetas  # of the centres, scaled
    kernel: Separable

    def __init__(self, surface: Surface, kernel: Separable, nodes: Nodes) -> None:
        self.kernel = jax.tree.map(lambda scale: jnp.asarray(scale, nodes.dtype), kernel)
        self.surface, self.nodes = surface, nodes
        x, thetas = jnp.hsplit(jnp.asarray(surface.centres), np.array([kernel.controls]))
        both, self.thetas = self._in_x(jnp.vstack([nodes, x])), self._scaled(thetas)
        self.to_nodes, self.to_centres = both[:, : len(nodes)], both[:, len(nodes) :]

    def _in_x(self, x: Float[Array, "points controls"]) -> Float[Array, "nodes points"]:
        kernel, count = self.kernel, len(self.nodes)
        both = scaled(kernel, jnp.vstack([self.nodes, x]))
        return kernel.amplitude**2 * factor(kernel, 0, squared_gaps(both[:count], both[count:]))

    def _scaled(self, thetas: Thetas) -> Thetas:
        return scaled(self.kernel, thetas, self.kernel.controls)

    def _in_theta(self, theta: Theta, others: Thetas) -> AtPoints:
        """The `others` are scaled already."""
        return factor(self.kernel, 1, jnp.sum((self._scaled(theta[None]) - others) ** 2, axis=1))

    def _latent(self, theta: Theta) -> AtNodes:
        weights = self._in_theta(theta, self.thetas) * self.surface.weights
        return weights @ self.to_centres.T + self.surface.intercept

    def covariance(self, theta: Theta) -> Covariance:
        factors = self.surface.spread.factors(self.to_centres * self._in_theta(theta, self.thetas))
        explained, uncertain = (each @ each.T for each in factors)
        return Dense(self.to_nodes - explained + uncertain).scaled(self.with_slope(theta)[1])

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Points) -> AtPoints:
        controls = self.nodes.shape[1]
        x, thetas = points[:, :controls], self._scaled(points[:, controls:])
        prior = at_nodes @ self._in_x(x) * self._in_theta(theta, thetas)
        cross = at_nodes @ self.to_centres * self._in_theta(theta, self.thetas)
        explained, uncertain = self._factors(cross, at_nodes.sum())
        of_points = self.surface.spread.factors(self.surface.kernel(points, self.surface.centres))
        return prior - of_points[0] @ explained + of_points[1] @ uncertain

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        # Written in differences, so that nothing cancels when a is close to b.
        ends = self._scaled(jnp.stack([a, b]))
        gap, lost = at_a - at_b, decay(self.kernel, jnp.sum((ends[0] - ends[1]) ** 2))
        prior = gap @ self.to_nodes @ gap + 2 * lost * at_a @ (self.to_nodes @ at_b)
        cross = at_a @ self.to_centres * self._in_theta(a, self.thetas)
        cross -= at_b @ self.to_centres * self._in_theta(b, self.thetas)
        return self._variance(prior, cross, gap.sum())


class NetworkCurve(RunsCurve):
    """A network, whose error is that of its weights, carried by its gradient in them."""

    surface: Network

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Points) -> AtPoints:
        root = self.surface.root.astype(jnp.float32)
        shift = root @ self.surface.pulled(self._points(theta), at_nodes) @ root
        return self.surface.moved(points, shift).astype(points.dtype)

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        pulled = self.surface.pulled
        pull = pulled(self._points(a), at_a) - pulled(self._points(b), at_b)
        return jnp.sum((self.surface.root.astype(jnp.float32) @ pull) ** 2).astype(a.dtype)


class GridCurve(Curve):
    """A tabulated function."""

    surface: GridSurface
    columns: Columns
    is_function: ClassVar[bool] = True

    def __call__(self, theta: Theta) -> AtNodes:
        latent = self.columns.level + self.surface.reach(theta) @ self.columns.weights
        return self.surface.likelihood.mean(latent)

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.slope(mean)

    def covariance(self, theta: Theta) -> Covariance:
        sd = jnp.sqrt(jnp.maximum(self.surface.in_theta.variance(theta), 1e-30))
        root = jnp.vstack([sd * self.columns.error, self.columns.between])
        return LowRank(jnp.zeros_like(root[0]), root * self.slope(self(theta)))

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        roots = jnp.stack([at_a, -at_b]) @ self.columns.error.T
        doubt = self.surface.in_theta.doubt(ends := jnp.stack([a, b]), ends)
        between = (at_a - at_b) @ self.columns.between
        return jnp.maximum(jnp.sum(doubt * (roots @ roots.T)) + between**2, 0.0)
