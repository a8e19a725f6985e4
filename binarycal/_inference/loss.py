"""The losses that a simulator's curve can have against values at nodes."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from binarycal._inference.emulator import AtNodes, NodeCovariance, Nodes, Scalar
from binarycal._inference.targets import Targets
from binarycal._latent import linalg
from binarycal._latent.likelihoods import Likelihood


class SquaredError(eqx.Module):
    """The squared L2 distance, Σ weights (values − p)²."""

    nodes: Nodes
    weights: AtNodes
    values: AtNodes
    likelihood: Likelihood

    def of(self, mean: AtNodes) -> Scalar:
        return self.weights @ (mean - self.values) ** 2


class Step(eqx.Module):
    """From the curve `base` to another."""

    size: Scalar  # the rise in the loss, if the data lay on `base`
    contrast: AtNodes  # the rise falls by twice this for each unit of the data's residual
    plain_size: Scalar  # `size`, if the emulator's error were no excuse
    pull: AtNodes  # half the derivative of `size` in the curve


class QuasiDeviance(eqx.Module):
    """Σ 2 n ∫ (p − y) / (v(p) + k) dp, from the curve `base` (Wedderburn 1974).

    A node has n trials with the share y, v is the variance of one, and k = n τ² / weight. With
    τ = 0 this is the deviance, and for a large τ it is the squared L2 distance over τ².

    An emulator errs by a smooth curve of a few likely shapes, which the data can tell from a
    change of θ. So its covariance E joins the nodes' own variances D = (v + k) / n, as in
    generalised least squares: in their SDs, gaps are weighed by (I + D^-½ E D^-½)⁻¹.
    """

    nodes: Nodes
    weights: AtNodes  # the trials
    values: AtNodes
    base: AtNodes
    added: AtNodes  # k
    mixing: NodeCovariance  # (I + D^-½ E D^-½)⁻¹
    likelihood: Likelihood

    @classmethod
    def around(
        cls,
        base: AtNodes,
        error: NodeCovariance | None,
        targets: Targets,
        allowance: Scalar,
        likelihood: Likelihood,
    ) -> "QuasiDeviance":
        """`allowance` is τ², and `error` is E, or None for an exact simulator."""
        trials = targets.trials
        added = allowance * trials / jnp.where(trials > 0, targets.weights, 1.0)
        plain = jnp.eye(len(base), dtype=base.dtype)
        loss = cls(targets.nodes, trials, targets.values, base, added, plain, likelihood)
        if error is None:
            return loss
        scaled = loss.root[:, None] * error * loss.root
        rounding = 100 * jnp.finfo(base.dtype).eps * jnp.diagonal(scaled)
        whitener = linalg.whitener(scaled + jnp.diag(1 + rounding))
        return replace(loss, mixing=whitener.T @ whitener)

    @property
    def root(self) -> AtNodes:
        """D^-½ at `base`."""
        least = jnp.finfo(self.base.dtype).eps
        return self._root(1 / (self.likelihood.variance(self.base) + self.added + least))

    def _root(self, curvature: AtNodes) -> AtNodes:
        return jnp.sqrt(jnp.where(self.weights > 0, self.weights, 1e-30) * curvature)

    def weighed(self, gaps: Float[Array, "*many nodes"]) -> Float[Array, "*many nodes"]:
        """(D + E)⁻¹ gaps, at `base`."""
        return (gaps * self.root) @ self.mixing * self.root

    def unexplained(self, residuals: AtNodes) -> AtNodes:
        """What is left of them once the emulator's error has taken its share."""
        return (residuals * self.root) @ self.mixing / self.root

    def step(self, mean: AtNodes) -> Step:
        gap = mean - self.base
        slope, curvature = secants(self.likelihood, self.base, mean, self.added)
        root = self._root(curvature)
        mixed = (root * gap) @ self.mixing
        return Step(
            size=mixed @ (root * gap),
            contrast=self.weights * slope * gap,
            plain_size=jnp.sum((root * gap) ** 2),
            pull=root * mixed,
        )

    def rise(self, step: Step) -> Scalar:
        return step.size - 2 * self.unexplained(self.values - self.base) @ step.contrast

    @jax.jit  # so that it and its derivatives are traced once, whatever the simulator
    def of(self, mean: AtNodes) -> Scalar:
        return self.rise(self.step(mean))


Loss = SquaredError | QuasiDeviance


def secants(
    likelihood: Likelihood, start: AtNodes, end: AtNodes, added: AtNodes | float
) -> tuple[AtNodes, AtNodes]:
    """∫ dp / (v + k) over the gap, and 2 ∫ (p − start) dp / (v + k) over its square.

    Both tend to 1 / (v + k) as the gap closes. The variance is v = p − κp², where κ is 1 for
    trials and 0 for counts, so v + k = (p + ε)(1 + κε − κp), and both integrals are logarithms.
    """
    bend, least = 1 - likelihood.variance(jnp.ones((), start.dtype)), jnp.finfo(start.dtype).eps
    margin = 2 * added / (1 + jnp.sqrt(1 + 4 * bend * added)) + least
    sides = jnp.stack([jnp.ones_like(bend), -bend])[:, None]  # successes, then failures
    room = jnp.array([[0], [1]], start.dtype) + sides * start + margin
    ratio = sides * (end - start) / room
    small = abs(ratio) < least ** (1 / 7)  # where the logarithm would lose digits
    t, safe = jnp.where(small, ratio, 0.0), jnp.where(small, 1.0, ratio)
    series = 1 - t * (2 / 3 - t * (1 / 2 - t * (2 / 5 - t / 3)))
    log = jnp.log(jnp.maximum(1 + safe, margin / room)) / safe
    slope = jnp.where(small, 1 - t * series / 2, log)
    curvature = jnp.where(small, series, 2 * (1 - log) / safe)
    scale = abs(sides) / room / (1 + 2 * bend * margin)
    return jnp.sum(scale * slope, axis=0), jnp.sum(scale * curvature, axis=0)
