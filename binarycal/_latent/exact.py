"""The exact kernel: one centre at each row."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._latent import linalg
from binarycal._latent.basis import Basis, Coefficients, Rows, Spread


class Exact(Basis):
    """ξ = K a + b. Every solve goes through B = I + W½ K W½, whose eigenvalues are at least 1."""

    gram: Float[Array, "rows rows"]

    def latent(self, coefficients: Coefficients) -> Rows:
        return coefficients[:-1] @ self.gram + self.has_intercept * coefficients[-1]

    def pull(self, score: Rows) -> Coefficients:
        return jnp.append(score, self.has_intercept * score.sum())

    def penalty(self, coefficients: Coefficients, latent: Rows) -> Float[Array, ""]:
        weights, intercept = coefficients[:-1], coefficients[-1]
        return 0.5 * (weights @ (latent - intercept) + self.intercept_precision * intercept**2)

    def solver(self, curvature: Rows, slack: float) -> Callable[[Coefficients], Coefficients]:
        root = _root(curvature)
        if slack:
            return lambda right: self._iterate(root, right, slack)
        whitener = linalg.whitener(self._conditioned(root))

        def inverse(right: Rows) -> Rows:
            return root * (whitener @ (right / root) @ whitener)

        level = inverse(self.has_intercept * curvature)
        return lambda right: self._bordered(right, inverse(right[:-1]), level)

    def _iterate(self, root: Rows, right: Coefficients, slack: float) -> Coefficients:
        """Conjugate gradients: under vmap, all folds share each product with K."""

        def solve(column: Rows) -> Rows:
            found, _ = jax.scipy.sparse.linalg.cg(
                lambda v: v + root * ((root * v) @ self.gram), column, tol=slack, maxiter=300
            )
            return root * found

        return self._bordered(right, solve(right[:-1] / root), solve(self.has_intercept * root))

    def _bordered(self, right: Coefficients, shape: Rows, level: Rows) -> Coefficients:
        """Eliminate the intercept, given the solves for the right side and for a constant."""
        excess = right[-1] + self.has_intercept * (shape - right[:-1]).sum()
        intercept = excess / (level.sum() + self.intercept_precision)
        return jnp.append(shape - intercept * level, intercept)

    def _conditioned(self, root: Rows) -> Float[Array, "rows rows"]:
        scaled = root[:, None] * self.gram * root
        # Rows with very many trials make rounding in K larger than the identity.
        rounding = 16 * jnp.finfo(root.dtype).eps * scaled
        return scaled + linalg.identity(scaled) * (1 + rounding)

    def log_determinant(self, curvature: Rows) -> Float[Array, ""]:
        root = _root(curvature)
        matrix = self._conditioned(root)
        level = linalg.whitener(matrix) @ root
        intercept = self.has_intercept * level @ level + self.intercept_precision
        return linalg.log_determinant(matrix) + jnp.log(intercept)

    def weights(self, coefficients: Coefficients) -> Rows:
        return coefficients[:-1]

    def spread(self, curvature: Rows) -> Spread:
        root = _root(curvature)
        explained = linalg.whitener(self._conditioned(root)) * root
        level = explained.sum(axis=1)
        scale = self.has_intercept / jnp.sqrt(level @ level + self.intercept_precision)
        return Spread(explained, scale * jnp.append(-level @ explained, 1.0)[None])


def _root(curvature: Rows) -> Rows:
    """W½, off zero so that padding can be divided by it and differentiated."""
    return jnp.sqrt(jnp.maximum(curvature, 1e-14))
