"""The Matérn correlation as a function of squared distance, with derivatives that hold at zero.

With g_ν(s) = z^ν K_ν(z) and s = z², dg_ν/ds = −g_{ν−1}/2. Differentiating by that rule never
takes a square root at zero, which is where plain autodiff gives NaN.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matern_correlation(nu: float, square: Float[Array, "..."]) -> Float[Array, "..."]:
    """z^ν K_ν(z) / (2^(ν−1) Γ(ν)), where `square` is z²."""
    return _scaled_bessel(nu, -_log_at_zero(nu), square)


def _log_at_zero(order: float) -> float:
    return (order - 1) * math.log(2) + math.lgamma(order)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _scaled_bessel(
    order: float, log_scale: float, square: Float[Array, "..."]
) -> Float[Array, "..."]:
    apart = square > 1e-20
    z = jnp.sqrt(jnp.maximum(square, 1e-20))
    evaluate = _closed_form if order % 1 == 0.5 and order < 20 else _quadrature
    # Orders up to 0 are infinite at zero, but the chain rule multiplies them by a faster zero.
    at_zero = math.exp(_log_at_zero(order) + log_scale) if order > 0 else 0.0
    return jnp.where(apart, evaluate(order, log_scale, z), at_zero)


@_scaled_bessel.defjvp
def _scaled_bessel_jvp(
    order: float, log_scale: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slope = -0.5 * _scaled_bessel(order - 1, log_scale, *primals)
    return _scaled_bessel(order, log_scale, *primals), slope * tangents[0]


def _closed_form(order: float, log_scale: float, z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Half-integer orders: a polynomial times exp(−z)."""
    degree = int(abs(order))
    scale = math.sqrt(math.pi / 2) * math.exp(log_scale)
    z = jnp.minimum(z, 750.0)  # exp(−z) is zero by here, and the polynomial has yet to overflow
    polynomial = jnp.zeros_like(z)
    for k in range(degree + 1):
        polynomial = (
            polynomial * z + scale * math.perm(degree + k, 2 * k) / math.factorial(k) / 2**k
        )
    value = polynomial * jnp.exp(-z)
    return value if order > 0 else value / z ** (2 * degree + 1)


def _quadrature(order: float, log_scale: float, z: Float[Array, "..."]) -> Float[Array, "..."]:
    """K_ν(z) = ∫₀^∞ exp(−z cosh t) cosh νt dt, where the trapezoid rule converges geometrically."""
    points = 64 + int(24 * math.sqrt(abs(order)))
    step = jnp.arccosh(1 + (40 + 4 * abs(order)) / z) / points
    log_factor = order * jnp.log(z) + log_scale

    def add_point(index: Array, total: Array) -> Array:
        t = index * step
        exponent = log_factor - z * jnp.cosh(t)
        return total + jnp.exp(exponent + order * t) + jnp.exp(exponent - order * t)

    return step / 2 * jax.lax.fori_loop(1, points + 1, add_point, jnp.exp(log_factor - z))
