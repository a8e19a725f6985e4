"""The interface between the Newton solver and a representation of the kernel."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._latent.kernels import Kernel

Rows = Float[Array, " rows"]
Coefficients = Float[Array, " centres+1"]


class Spread(eqx.Module):
    """The Laplace covariance, k(a, b) − (E kₐ)ᵀ(E k_b) + (U [kₐ; 1])ᵀ(U [k_b; 1]).

    kₐ is the kernel between a and the centres; E is `explained` and U is `uncertain`. Factors
    keep their precision in float32, where one combined matrix would not.
    """

    explained: Float[Array, "centres centres"]
    uncertain: Float[Array, "directions centres+1"]


class Basis(eqx.Module):
    """A prior on the latent values at the rows, which are linear in the coefficients.

    The last coefficient is the intercept. Its prior SD is 0 for none and infinite for unpenalised.
    """

    kernel: Kernel
    centres: Float[Array, "centres dim"]
    intercept_sd: Float[Array, ""]

    @property
    def has_intercept(self) -> Float[Array, ""]:
        return (self.intercept_sd > 0).astype(self.centres.dtype)

    @property
    def intercept_precision(self) -> Float[Array, ""]:
        return jnp.where(self.intercept_sd > 0, self.intercept_sd, 1.0) ** -2

    def shrinkage(self) -> Coefficients:
        """The prior's pull on each coefficient: the mode has `pull(score) = shrinkage * c`."""
        return jnp.append(jnp.ones_like(self.centres[:, 0]), self.intercept_precision)

    @abc.abstractmethod
    def latent(self, coefficients: Coefficients) -> Rows: ...

    @abc.abstractmethod
    def pull(self, score: Rows) -> Coefficients:
        """A gradient with respect to the latent values, carried to the coefficients."""

    @abc.abstractmethod
    def penalty(self, coefficients: Coefficients, latent: Rows) -> Float[Array, ""]:
        """Half the squared RKHS norm, with the intercept's term."""

    @abc.abstractmethod
    def solver(self, curvature: Rows, slack: float) -> Callable[[Coefficients], Coefficients]:
        """The inverse of c ↦ shrinkage * c + pull(curvature * latent(c)).

        It may leave the share `slack` of the right side unsolved.
        """

    @abc.abstractmethod
    def log_determinant(self, curvature: Rows) -> Float[Array, ""]:
        """log |posterior precision|, with the kernel's part of the prior whitened."""

    @abc.abstractmethod
    def weights(self, coefficients: Coefficients) -> Float[Array, " centres"]:
        """The weight of the kernel at each centre."""

    @abc.abstractmethod
    def spread(self, curvature: Rows) -> Spread: ...
