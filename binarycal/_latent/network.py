"""A Laplace GP classifier whose kernel is learnt: the tangent kernel of a small network.

The mean is that of a few networks. The covariance is that of one, linearised in its weights
(Immer, Korzepa and Bauer 2021). Networks compute in float32: its rounding is far below their error.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from binarycal._latent.implicit import frozen
from binarycal._latent.likelihoods import Likelihood
from binarycal._latent.precision import precise

Points = Float[Array, "points dim"]
AtPoints = Float[Array, " points"]
Weights = Float[Array, " weights"]

TAIL_SD, TAIL_SDS = 2.0, 4.0  # an SD above the first keeps ξ this many SDs from zero
BLOCK = 1024  # points whose features are held at a time


def layer_shapes(dim: int, width: int, depth: int) -> list[tuple[int, int]]:
    """The last row of each layer holds its biases."""
    return [(dim + 1, width), *[(width + 1, width)] * (depth - 1), (width + 1, 1)]


def forward(weights: Weights, width: int, points: Points) -> AtPoints:
    """Hidden layers of SiLU units, as many as the weights fill, on standardised points."""
    dim = points.shape[1]
    shapes = layer_shapes(dim, width, 1 + (len(weights) - (dim + 1) * width) // (width**2 + width))
    sizes = [size for rows, columns in shapes for size in ((rows - 1) * columns, columns)]
    parts = jax.lax.split(weights, sizes)  # the gradient of slices would be padded and summed
    units = points.T  # with the long axis last, a CPU fills its vector registers
    for layer, (slopes, biases) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
        units = slopes.reshape(-1, len(biases)).T @ (_silu(units) if layer else units)
        units += biases[:, None]
    return units[0]


def _gate(z: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * z)  # on a CPU, the fastest way to the logistic function


@jax.custom_jvp
def _silu(z: Array) -> Array:
    return z * _gate(z)


@_silu.defjvp
def _silu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Autodiff's own rule keeps more arrays for the backward pass, and is slower."""
    gate = _gate(*primals)
    value = primals[0] * gate
    return value, tangents[0] * (gate + value - value * gate)


def tangents(weights: Weights, width: int, points: Points) -> Float[Array, "points weights"]:
    return jax.vmap(jax.grad(lambda w, point: forward(w, width, point[None])[0]), (None, 0))(
        weights, points
    )


class Network(eqx.Module):
    """A surface with the same ways to ask it as a `Surface`."""

    likelihood: Likelihood
    width: int = eqx.field(static=True)
    centre: Float[Array, " dim"]
    spread: Float[Array, " dim"]
    members: Float[Array, "members weights"]
    root: Float[Array, "weights weights"]  # of the first member's posterior covariance, RᵀR
    prior_sd: Float[Array, " groups"]
    converged: Bool[Array, ""]

    def __call__(self, points: Points) -> AtPoints:
        return self.likelihood.mean(self.latent_mean(points))

    @precise()
    def latent_mean(self, points: Points) -> AtPoints:
        standard, members = self._standard(points), self.members.astype(jnp.float32)
        each = [forward(weights, self.width, standard) for weights in members]
        return jnp.stack(each).mean(axis=0).astype(points.dtype)

    @precise()
    def factors(self, points: Points) -> Float[Array, "points weights"]:
        """The latent covariance is the product of these with their transpose."""
        found = tangents(self._first, self.width, self._standard(points))
        return (found @ self.root.astype(jnp.float32).T).astype(points.dtype)

    def pulled(self, points: Points, by: AtPoints) -> Weights:
        """The gradient of by·ξ(points) in the weights."""
        standard, by = self._standard(points), by.astype(jnp.float32)
        return jax.grad(lambda w: by @ forward(w, self.width, standard))(self._first)

    def latent_variance(self, points: Points) -> AtPoints:
        """Bounded far out in a tail, where runs rule out a rise but give no curvature."""
        linearised = jax.lax.map(
            lambda point: jnp.sum(self.factors(point[None]) ** 2), points, batch_size=BLOCK
        )
        return jnp.minimum(linearised, TAIL_SD**2 + (self.latent_mean(points) / TAIL_SDS) ** 2)

    def latent_covariance(self, a: Points, b: Points) -> Float[Array, "points m"]:
        return self.factors(a) @ self.factors(b).T

    def sample(self, key: PRNGKeyArray) -> Callable[[Points], AtPoints]:
        with precise():
            shift = jax.random.normal(key, self.root.shape[:1], jnp.float32) @ self.root.astype(
                jnp.float32
            )
        return NetworkDraw(self, shift)

    def moved(self, points: Points, shift: Weights) -> AtPoints:
        """The change in ξ when the weights shift, to first order."""
        standard, first = self._standard(points), self._first
        return jax.jvp(
            lambda w: forward(w, self.width, standard), (first,), (shift.astype(first.dtype),)
        )[1]

    @property
    def _first(self) -> Weights:
        """The member whose tangents are the features. They do not move with the data."""
        return frozen(self.members[0]).astype(jnp.float32)

    def _standard(self, points: Points) -> Points:
        return ((points - self.centre) / self.spread).astype(jnp.float32)


class NetworkDraw(eqx.Module):
    network: Network
    shift: Weights

    @precise()
    def __call__(self, points: Points) -> AtPoints:
        network = self.network
        return network.likelihood.mean(
            network.latent_mean(points) + network.moved(points, self.shift)
        )
