"""A simulator at fixed nodes, as a function of θ: one class for each kind of simulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, Emulator, Nodes, Simulator, Theta
from binarycal._latent.grid import GridSurface
from binarycal._latent.kernels import RBF, Separable, as_separable, placed, raised
from binarycal._latent.linalg import jitter
from binarycal._latent.network import Network
from binarycal._latent.surface import Surface, factors, spread_of


class Curve(eqx.Module):
    """θ ↦ p(nodes, θ), with the error of that. This is all that inference asks of a simulator.

    By itself it stands for an exact simulator whose values are computed elsewhere.
    """

    nodes: Nodes

    @property
    def is_emulated(self) -> bool:
        return type(self).covariance is not Curve.covariance

    def __call__(self, theta: Theta) -> AtNodes:
        raise NotImplementedError

    def slope(self, mean: AtNodes) -> AtNodes:
        """The derivative of p with respect to the latent ξ in which the error is stated."""
        return jnp.ones_like(mean)

    def covariance(self, theta: Theta) -> Float[Array, "nodes nodes"]:
        """That of p(nodes, θ)."""
        return jnp.zeros((len(self.nodes),) * 2, self.nodes.dtype)

    def covariance_with(
        self, theta: Theta, at_nodes: AtNodes, points: Float[Array, "points inputs"]
    ) -> Float[Array, " points"]:
        """The covariance of at_nodes·ξ(nodes, θ) with ξ at each point."""
        return jnp.zeros(len(points), self.nodes.dtype)

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Array:
        """The variance of at_a·ξ(nodes, a) − at_b·ξ(nodes, b)."""
        return jnp.zeros((), self.nodes.dtype)


class FunctionCurve(Curve):
    simulator: Simulator

    def __call__(self, theta: Theta) -> AtNodes:
        values = jax.vmap(lambda x: jnp.asarray(self.simulator(x, theta)).reshape(()))(self.nodes)
        return values.astype(self.nodes.dtype)


class FactoredCurve(Curve):
    """For an emulator whose kernel is a part in x times a part in θ.

    The part in x is computed once, so p at many θ is one matrix product.
    """

    surface: Surface
    to_centres: Float[Array, "nodes centres"]
    to_nodes: Float[Array, "nodes nodes"]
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

    def _in_theta(self, theta: Theta, points: Float[Array, "points inputs"]) -> Array:
        tail = slice(self.kernel.controls, None)
        correlation = RBF(self.kernel.lengthscale[tail])(theta[None], points[:, tail])[0]
        return raised(correlation, self.kernel.constants[1])

    def _factors(self, cross: Float[Array, " centres"], total: Array) -> tuple[Array, Array]:
        spread = spread_of(self.surface)
        return cross @ spread.explained.T, jnp.append(cross, total) @ spread.uncertain.T

    def __call__(self, theta: Theta) -> AtNodes:
        shape = (
            self._in_theta(theta, self.surface.centres) * self.surface.weights
        ) @ self.to_centres.T
        return self.surface.likelihood.mean(shape + self.surface.intercept)

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.variance(mean)

    def covariance(self, theta: Theta) -> Float[Array, "nodes nodes"]:
        points = jnp.hstack([self.nodes, jnp.tile(theta, (len(self.nodes), 1))])
        slope = self.slope(self(theta))
        return slope[:, None] * self.surface.latent_covariance(points, points) * slope

    def covariance_with(
        self, theta: Theta, at_nodes: AtNodes, points: Float[Array, "points inputs"]
    ) -> Float[Array, " points"]:
        controls = self.nodes.shape[1]
        prior = at_nodes @ self._in_x(points[:, :controls]) * self._in_theta(theta, points)
        cross = at_nodes @ self.to_centres * self._in_theta(theta, self.surface.centres)
        explained, uncertain = self._factors(cross, at_nodes.sum())
        of_points = factors(self.surface, points)
        return prior - of_points[0] @ explained + of_points[1] @ uncertain

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Array:
        # Written in differences, so that nothing cancels when a is close to b.
        gap = at_a - at_b
        apart = (a - b) / self.kernel.lengthscale[self.kernel.controls :]
        decay = -jnp.expm1(-0.5 * apart @ apart) / (self.kernel.constants[1] + 1)
        prior = gap @ self.to_nodes @ gap + 2 * decay * at_a @ (self.to_nodes @ at_b)
        cross = at_a @ self.to_centres * self._in_theta(a, self.surface.centres)
        cross -= at_b @ self.to_centres * self._in_theta(b, self.surface.centres)
        explained, uncertain = self._factors(cross, gap.sum())
        if len(uncertain) > 1:
            # Low rank resolves nothing below its jitter, and rounding there would stall NUTS.
            prior *= 1 - jitter(len(explained), prior.dtype)
        return jnp.maximum(prior - explained @ explained, 0.0) + uncertain @ uncertain


class NetworkCurve(Curve):
    surface: Network

    def _points(self, theta: Theta) -> Float[Array, "nodes inputs"]:
        return jnp.hstack([self.nodes, jnp.tile(theta, (len(self.nodes), 1))])

    def __call__(self, theta: Theta) -> AtNodes:
        return self.surface(self._points(theta))

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.variance(mean)

    def covariance(self, theta: Theta) -> Float[Array, "nodes nodes"]:
        root = self.slope(self(theta))[:, None] * self.surface.factors(self._points(theta))
        return root @ root.T

    def covariance_with(self, theta: Theta, at_nodes: AtNodes, points: Array) -> Array:
        root = self.surface.root.astype(jnp.float32)
        shift = root @ self.surface.pulled(self._points(theta), at_nodes) @ root
        return self.surface.moved(points, shift).astype(points.dtype)

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Array:
        pull = self.surface.pulled(self._points(a), at_a) - self.surface.pulled(
            self._points(b), at_b
        )
        return jnp.sum((self.surface.root.astype(jnp.float32) @ pull) ** 2).astype(a.dtype)


class GridCurve(Curve):
    """For a costly function that was tabulated."""

    surface: GridSurface
    across: Float[Array, "nodes anchors"]
    between: Float[Array, "nodes nodes"]  # the covariance of the error away from the anchors

    def __call__(self, theta: Theta) -> AtNodes:
        return self.surface.likelihood.mean(self.across @ self.surface.at_anchors(theta))

    def slope(self, mean: AtNodes) -> AtNodes:
        return self.surface.likelihood.slope(mean)

    def covariance(self, theta: Theta) -> Float[Array, "nodes nodes"]:
        slope, root = self.slope(self(theta)), self.across @ self.surface.error
        latent = self.surface.in_theta.doubt(theta[None])[0, 0] * root @ root.T + self.between
        return slope[:, None] * latent * slope

    def contrast_variance(self, a: Theta, at_a: AtNodes, b: Theta, at_b: AtNodes) -> Array:
        roots = jnp.stack([at_a, -at_b]) @ self.across @ self.surface.error
        doubt = self.surface.in_theta.doubt(jnp.stack([a, b]))
        gap = at_a - at_b
        return jnp.maximum(jnp.sum(doubt * (roots @ roots.T)) + gap @ self.between @ gap, 0.0)


def curve_at(simulator: Simulator | Curve, nodes: Nodes) -> Curve:
    if isinstance(simulator, Curve):
        return simulator
    surface = simulator.surface if isinstance(simulator, Emulator) else None
    if isinstance(surface, Surface) and (kernel := as_separable(surface.kernel, nodes.shape[1])):
        return FactoredCurve(surface, kernel, nodes)
    if isinstance(surface, Network):
        return NetworkCurve(nodes, surface)
    if isinstance(surface, GridSurface):
        between = surface.x_error**2 * surface.in_x.doubt(nodes)
        return GridCurve(nodes, surface, surface.across(nodes), between)
    # As a Partial, a plain function is a valid pytree, so results can leave jit and vmap.
    is_leaf = jax.tree_util.all_leaves([simulator])
    return FunctionCurve(nodes, jax.tree_util.Partial(simulator) if is_leaf else simulator)
