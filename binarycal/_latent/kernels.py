"""Stationary kernels. A lengthscale is one number, or one for each input."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from binarycal._errors import InputError
from binarycal._latent.bessel import matern_correlation
from binarycal._latent.precision import precise


def as_leaf(value: Any) -> Any:
    """Plain numbers as one NumPy array: a single pytree leaf, which keeps its precision."""
    if not isinstance(value, int | float | list | tuple):
        return value
    traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if traced else np.asarray(value, float)


class Kernel(eqx.Module):
    """amplitude² times a correlation of the gaps Δ = (a − b) / lengthscale."""

    lengthscale: Float[Array, "*dim"] = eqx.field(default=1.0, converter=as_leaf)
    amplitude: Float[Array, ""] = eqx.field(default=1.0, converter=as_leaf)

    @precise()
    def __call__(self, a: Float[Array, "n dim"], b: Float[Array, "m dim"]) -> Float[Array, "n m"]:
        """The covariance of every row of `a` with every row of `b`."""
        rates = jnp.broadcast_to(1 / jnp.asarray(self.lengthscale, a.dtype), a.shape[1:])
        a, b = placed(self, a), placed(self, b)
        # One matrix an input, which XLA fuses; an [n, m, dim] array would be written to memory.
        # Subtract before scaling: a fused multiply-add would leave equal points slightly apart.
        gaps = [(u[:, None] - v) * rate for u, v, rate in zip(a.T, b.T, rates, strict=True)]
        return jnp.asarray(self.amplitude, a.dtype) ** 2 * self._correlation(gaps)

    @abc.abstractmethod
    def _correlation(self, gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]: ...


class RBF(Kernel):
    """exp(−‖Δ‖² / 2). The paper's φ is 1 / (2 lengthscale²).

    With Δ = (a − b) / lengthscale, `kernel(a, b)` gives amplitude² times this for all pairs of
    rows.

    Args:
        lengthscale: one number, or one for each input.
        amplitude: the prior SD of the latent function.
    """

    def _correlation(self, gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
        return _gaussian(gaps)


class Separable(Kernel):
    """An RBF in the first `controls` inputs times an RBF in the rest, each raised by a constant.

    Each factor is (constant + RBF) / (constant + 1). Multiplied out, that gives x and θ effects
    of their own, which few runs can reveal, beside their interaction, which needs many.

    With Δ = (a − b) / lengthscale, `kernel(a, b)` gives amplitude² times this for all pairs of
    rows.

    Args:
        lengthscale: one number, or one for each input.
        amplitude: the prior SD of the latent function.
        constants: that of the factor in x, and that of the factor in θ.
        controls: how many of the inputs are x.
    """

    constants: Float[Array, " 2"] = eqx.field(default=(0.5, 0.5), converter=as_leaf)
    controls: int = eqx.field(default=1, static=True, kw_only=True)

    def _correlation(self, gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
        constants = jnp.asarray(self.constants, gaps[0].dtype)
        parts = gaps[: self.controls], gaps[self.controls :]
        in_x, in_theta = (_gaussian(part) for part in parts)
        return raised(in_x, constants[0]) * raised(in_theta, constants[1])


class Warped(Separable):
    """`Separable`, after each control u has become w u / (1 + (w − 1) u).

    A response that rises fast and then levels off is smooth in the warped control. Unwarped, its
    rise would set a short lengthscale, and so put ripples on its plateau.
    """

    warps: Float[Array, "*controls"] = eqx.field(default=1.0, converter=as_leaf, kw_only=True)


def placed(kernel: Kernel, points: Float[Array, "points dim"]) -> Float[Array, "points dim"]:
    """The points, in the space where the kernel is stationary."""
    if not isinstance(kernel, Warped):
        return points
    x, warps = points[:, : kernel.controls], jnp.asarray(kernel.warps, points.dtype)
    inside = jnp.where(x < 0, 0.0, jnp.where(x > 1, 1.0, x))  # beyond the range lies a pole
    warped = warps * inside / (1 + (warps - 1) * inside) + (x - inside)
    return jnp.hstack([warped, points[:, kernel.controls :]])


def _gaussian(gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
    return jnp.exp(-0.5 * sum(gap**2 for gap in gaps))


def raised(correlation: Float[Array, "..."], constant: ArrayLike) -> Float[Array, "..."]:
    share = 1 / (constant + 1)  # so that no matrix is divided, here or in a derivative
    return share * correlation + share * constant


def as_separable(kernel: Kernel, controls: int) -> Separable | None:
    """The kernel as a part in x times a part in θ, if it is one."""
    if isinstance(kernel, RBF):
        return Separable(kernel.lengthscale, kernel.amplitude, as_leaf([0, 0]), controls=controls)
    return kernel if isinstance(kernel, Separable) and kernel.controls == controls else None


class Matern(Kernel):
    """z^ν K_ν(z) / (2^(ν−1) Γ(ν)) with z = √(2ν) ‖Δ‖. The paper's ρ is √2 lengthscale.

    With `product`, it is the product over inputs of that function of |Δᵢ|.

    With Δ = (a − b) / lengthscale, `kernel(a, b)` gives amplitude² times this for all pairs of
    rows.

    Args:
        lengthscale: one number, or one for each input.
        amplitude: the prior SD of the latent function.
        nu: the smoothness ν, at least 0.5.
        product: whether to multiply over the inputs.
    """

    nu: float = eqx.field(default=2.5, static=True, kw_only=True)
    product: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not 0.5 <= self.nu < math.inf:
            raise InputError(f"nu is {self.nu}; give a finite value of at least 0.5, or use RBF.")

    def _correlation(self, gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
        squares = [2 * self.nu * gap**2 for gap in gaps]
        if self.product:
            return math.prod(matern_correlation(self.nu, s) for s in squares)  # type: ignore
        return matern_correlation(self.nu, jnp.asarray(sum(squares)))


class PowerExponential(Kernel):
    """exp(−Σ |Δᵢ|^power). The R package's ρ is lengthscale^power.

    With Δ = (a − b) / lengthscale, `kernel(a, b)` gives amplitude² times this for all pairs of
    rows.

    Args:
        lengthscale: one number, or one for each input.
        amplitude: the prior SD of the latent function.
        power: above 0, and at most 2.
    """

    power: float = eqx.field(default=1.95, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if not 0 < self.power <= 2:
            raise InputError(f"power is {self.power}; give a value above 0 and at most 2.")

    def _correlation(self, gaps: list[Float[Array, "n m"]]) -> Float[Array, "n m"]:
        return jnp.exp(-sum(self._raise(gap) for gap in gaps))

    def _raise(self, gap: Float[Array, "n m"]) -> Float[Array, "n m"]:
        if self.power == 2:
            return gap**2
        apart = gap != 0
        return jnp.where(apart, jnp.abs(jnp.where(apart, gap, 1.0)) ** self.power, 0.0)


def rescaled(kernel: Kernel, lengthscale: ArrayLike, amplitude: ArrayLike) -> Kernel:
    """The same kind of kernel with other scales."""
    return eqx.tree_at(lambda k: (k.lengthscale, k.amplitude), kernel, (lengthscale, amplitude))
