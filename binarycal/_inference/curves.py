"""A simulator at fixed nodes, as a function of θ: one class for each kind of simulator."""

import abc
import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import (
    AtNodes,
    FittedSurface,
    Formula,
    NodeCovariance,
    Nodes,
    Scalar,
    Theta,
)
from binarycal._latent.grid import GridSurface
from binarycal._latent.kernels import RBF, Separable, as_separable, placed, raised
from binarycal._latent.linalg import jitter
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface, factors, spread_of

Points = Float[Array, "points inputs"]
AtPoints = Float[Array, " points"]


class Curve(eqx.Module):
    """θ ↦ p(nodes, θ), with the error of that. This is all that inference asks of a simulator.

    The error is normal in a latent value ξ, of which p is a smooth function.
    """

    nodes: Nodes
    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, theta: Theta) -> AtNodes: ...

    @abc.abstractmethod
    def slope(self, mean: AtNodes) -> AtNodes:
        """dp/dξ, where p is `mean`."""

    @abc.abstractmethod
    def covariance(self, theta: Theta) -> NodeCovariance:
        """That of p(nodes, θ), to first order in the error of ξ."""

    @abc.abstractmethod
    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        """The variance of at_a·ξ(nodes, a) − at_b·ξ(nodes, b)."""


class FormulaCurve(Curve):
    """An exact simulator."""

    formula: Formula
    is_exact: ClassVar[bool] = True

    def __call__(self, theta: Theta) -> AtNodes:
        values = jax.vmap(lambda x: jnp.asarray(self.formula(x, theta)).reshape(()))(self.nodes)
        return values.astype(self.nodes.dtype)

    def slope(self, mean: AtNodes) -> AtNodes:
        return jnp.ones_like(mean)

    def covariance(self, theta: Theta) -> NodeCovariance:
        return jnp.zeros((len(self.nodes),) * 2, self.nodes.dtype)

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        return jnp.zeros((), self.nodes.dtype)


class RunsCurve(Curve):
    """An emulator of runs, which has a latent mean and covariance at any point."""

    surface: eqx.AbstractVar[Surface | Network]

    def _points(self, theta: Theta) -> Float[Array, "nodes inputs"]:
        return jnp.hstack([self.nodes, jnp.tile(theta, (len(self.nodes), 1))])

    def __call__(self, theta: Theta) -> AtNodes:
        return self.surface(self._points(theta))

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.variance(mean)

    def covariance(self, theta: Theta) -> NodeCovariance:
        points, slope = self._points(theta), self.slope(self(theta))
        return slope[:, None] * self.surface.latent_covariance(points, points) * slope

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Points) -> AtPoints:
        """The covariance of at_nodes·ξ(nodes, θ) with ξ at each point: what a run there teaches."""
        return at_nodes @ self.surface.latent_covariance(self._points(theta), points)


class KernelCurve(RunsCurve):
    """A GP with any kernel."""

    surface: Surface

    def _factors(self, cross: Float[Array, " centres"], total: Scalar) -> tuple[Array, Array]:
        """`factors` of a weighted sum of points, from that sum of the kernel and of the weights."""
        spread = spread_of(self.surface)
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
    kernel: Separable

    def __init__(self, surface: Surface, kernel: Separable, nodes: Nodes) -> None:
        kernel = jax.tree.map(lambda scale: jnp.asarray(scale, nodes.dtype), kernel)
        lengthscale = jnp.broadcast_to(kernel.lengthscale, surface.centres.shape[1:])
        self.kernel = eqx.tree_at(lambda k: k.lengthscale, kernel, lengthscale)
        self.surface, self.nodes = surface, nodes
        self.to_centres = self._in_x(surface.centres[:, : kernel.controls])
        self.to_nodes = self._in_x(nodes)

    def _in_x(self, x: Float[Array, "points controls"]) -> Float[Array, "nodes points"]:
        correlation = RBF(self.kernel.lengthscale[: x.shape[1]])(
            placed(self.kernel, self.nodes), placed(self.kernel, x)
        )
        return self.kernel.amplitude**2 * raised(correlation, self.kernel.constants[0])

    def _in_theta(self, theta: Theta, points: Points) -> AtPoints:
        tail = slice(self.kernel.controls, None)
        correlation = RBF(self.kernel.lengthscale[tail])(theta[None], points[:, tail])[0]
        return raised(correlation, self.kernel.constants[1])

    def __call__(self, theta: Theta) -> AtNodes:
        shape = (
            self._in_theta(theta, self.surface.centres) * self.surface.weights
        ) @ self.to_centres.T
        return self.surface.likelihood.mean(shape + self.surface.intercept)

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Points) -> AtPoints:
        controls = self.nodes.shape[1]
        prior = at_nodes @ self._in_x(points[:, :controls]) * self._in_theta(theta, points)
        cross = at_nodes @ self.to_centres * self._in_theta(theta, self.surface.centres)
        explained, uncertain = self._factors(cross, at_nodes.sum())
        of_points = factors(self.surface, points)
        return prior - of_points[0] @ explained + of_points[1] @ uncertain

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        # Written in differences, so that nothing cancels when a is close to b.
        gap = at_a - at_b
        apart = (a - b) / self.kernel.lengthscale[self.kernel.controls :]
        decay = -jnp.expm1(-0.5 * apart @ apart) / (self.kernel.constants[1] + 1)
        prior = gap @ self.to_nodes @ gap + 2 * decay * at_a @ (self.to_nodes @ at_b)
        cross = at_a @ self.to_centres * self._in_theta(a, self.surface.centres)
        cross -= at_b @ self.to_centres * self._in_theta(b, self.surface.centres)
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
    across: Float[Array, "nodes anchors"]
    between: NodeCovariance  # the covariance of the error away from the anchors

    def __call__(self, theta: Theta) -> AtNodes:
        return self.surface.likelihood.mean(self.across @ self.surface.at_anchors(theta))

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.slope(mean)

    def covariance(self, theta: Theta) -> NodeCovariance:
        slope, root = self.slope(self(theta)), self.across @ self.surface.error
        latent = self.surface.in_theta.doubt(theta[None])[0, 0] * root @ root.T + self.between
        return slope[:, None] * latent * slope

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Scalar:
        roots = jnp.stack([at_a, -at_b]) @ self.across @ self.surface.error
        doubt = self.surface.in_theta.doubt(jnp.stack([a, b]))
        gap = at_a - at_b
        return jnp.maximum(jnp.sum(doubt * (roots @ roots.T)) + gap @ self.between @ gap, 0.0)


@functools.singledispatch
def curve_of(surface: FittedSurface, nodes: Nodes) -> Curve:
    """A surface of a kind that is not registered is an error, and is never taken for exact."""
    raise TypeError(f"An Emulator needs a Surface or a draw of one, not {type(surface).__name__}.")


@curve_of.register
def _(surface: Surface, nodes: jax.Array) -> Curve:
    kernel = as_separable(surface.kernel, nodes.shape[1])
    return KernelCurve(nodes, surface) if kernel is None else FactoredCurve(surface, kernel, nodes)


@curve_of.register
def _(surface: Network, nodes: jax.Array) -> Curve:
    return NetworkCurve(nodes, surface)


@curve_of.register
def _(surface: GridSurface, nodes: jax.Array) -> Curve:
    between = surface.x_error**2 * surface.in_x.doubt(nodes)
    return GridCurve(nodes, surface, surface.across(nodes), between)
