"""The posterior of the methods `bayes` and `likelihood`: prior × exp(−Δ(θ) / 2s²(θ)).

Setting i has nᵢ trials, of which the share yᵢ succeeded. N is their total, pᵢ(θ) the simulator's
probability, and v(p) the variance of one trial. The steps are those of docs/method.md:

1. Weights wᵢ make the settings stand for the measure (`shares.py`).
2. The loss is Q(θ) = Σ 2 nᵢ ∫ (p − yᵢ) / (v(p) + nᵢτ²/wᵢ) dp, from yᵢ to pᵢ(θ). Its minimum is θ̂,
   and Δ(θ) = Q(θ) − Q(θ̂) is its rise (`QuasiDeviance`).
3. The misfit has the size τ² = 2 R² v̄ / N and the shape δ̂ (`Misfit`).
4. The temperature is s²(θ) = Var Δ / 4 E Δ (`Term.parts`, `SandwichAxes`).
5. An emulator's error E joins the weighing of the gaps (`QuasiDeviance.around`), and the density
   is divided by h^(q/2) (`Term.parts`).
6. While the data show no misfit, a curve that one setting rules out gets next to no mass
   (`possible_values`).

This is a general-Bayes posterior (Bissiri, Holmes and Walker 2016). The added variance, the rule
for τ and the temperature are ours.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from binarycal._choices import DOUBT_LEVEL
from binarycal.core import linalg
from binarycal.core.arrays import (
    AtNodes,
    Flag,
    Matrix,
    NodeCovariance,
    Nodes,
    Scalar,
    Slopes,
    Theta,
    Thetas,
    Vector,
)
from binarycal.core.covariances import Covariance, Dense, LowRank
from binarycal.core.emulators import Curve, Simulator
from binarycal.core.kernels import RBF
from binarycal.core.l2 import Distance
from binarycal.core.likelihoods import Likelihood, Poisson
from binarycal.core.noise import (
    Dispersion,
    Gaps,
    Pearson,
    Split,
    as_normal,
    between_settings,
    widening,
)
from binarycal.core.priors import Domain, Prior
from binarycal.core.sampling import RANGE_PRECISION, Samples, sample
from binarycal.core.search import Minima, Objective, on_boundary
from binarycal.core.shares import PhysicalShares
from binarycal.core.transforms import frozen, precise

WINDOW = 0.08  # its SD on the unit cube: about six independent places along a control
WINDOW_GROWTH = 0.75  # this power of the number of controls keeps data inside it
MOST_RATIO = 100.0  # the largest R in τ, by which the loss is the L2 distance to four digits
FLATTEST = 0.02  # the least share of E Δ that δ̂ may leave: at a rival minimum it would be 0
LEAST_NOISE = 0.005  # along an axis, over the greatest: else steep curves get narrow intervals
NEAR_BEST = 1e-4  # within a hundredth of an SD of θ̂, s² is 0/0, and blends into its average
RULED_OUT = 1e-3  # the chance that a right curve is ruled out, and the share of its density left
FLAT_FROM = -25  # in the log term: seven SDs
SECANT = 0.02  # half the step, on the cube, over which a function with jumps has a slope

LOCAL_WINDOW = 0.015  # of the misfit's test: about one setting of a typical design
LEAST_EVENTS = 25  # in that window: with fewer, the far tail of z is not normal
LOCAL_LEVEL = 0.005  # the most of a level that the local test gets; below that, it gets half
LEAST_LEFT = (
    0.02  # of the noise along the slopes, for a table with no more settings than parameters
)
LOCAL_SHARE = 0.7  # one setting names the place if its z is this share of a broad window's
STRAIGHT = 0.1  # about the longest step, on the cube, over which the curve is taken to be straight
MOST_PRECISION = 100  # of a trial: where p is near 0 or 1, its variance is too rough to lean on

UNSHARED = 0.02  # of the emulator's variance in a part of a chain
LOOKED_AT = 64  # draws from each chain, for the estimate
# Leaving the mean costs accuracy. So its loss must exceed the draws' by the first of these, in
# their SDs, and the physical data must reject its curve by the second, in SDs of χ².
BEND_SDS, REJECTED_SDS = 0.5, 5.0


# 2. The loss


class Rise(NamedTuple):
    """How Q rises from the curve `base` to another. It is linear in y."""

    value: Scalar  # Δ
    size: Scalar  # Δ, if the data lay on `base`
    gradient: AtNodes  # half that of `size`, in the curve
    plain: Scalar  # Δ, if the emulator's error were no excuse
    pull: Float[Array, " terms"]  # that gradient, in the loss's own terms
    plain_size: Scalar  # `size` and `pull`, if the emulator's error were no excuse
    plain_pull: Float[Array, " terms"]


class QuasiDeviance(eqx.Module):
    """Q = Σ 2 n ∫ (p − y) / (v(p) + k) dp (Wedderburn 1974), less its value at the curve `base`.

    The added variance is k = n τ² / w. With τ = 0 this is the deviance, and for a large τ it is
    the squared L2 distance over τ².
    """

    nodes: Nodes
    trials: AtNodes  # n
    shares: AtNodes  # y
    base: AtNodes
    added: AtNodes  # k
    mixing: Covariance  # (I + D^-½ E D^-½)⁻¹
    likelihood: Likelihood

    @classmethod
    def around(
        cls,
        base: AtNodes,
        error: Covariance | None,
        physical: PhysicalShares,
        tau_squared: Scalar,
        likelihood: Likelihood,
    ) -> "QuasiDeviance":
        """`error` is the emulator's covariance E, or None before that is known.

        An emulator errs by a smooth curve of a few likely shapes, which the data can tell from a
        change of θ. So E joins the nodes' own variances D = (v + k) / n, as in generalised least
        squares.
        """
        trials, unmixed = physical.trials, LowRank.independent(jnp.zeros_like(base)).mixing()
        added = tau_squared * trials / jnp.where(trials > 0, physical.weights, 1.0)
        loss = cls(physical.nodes, trials, physical.shares, base, added, unmixed, likelihood)
        if error is not None:
            loss = replace(loss, mixing=error.scaled(loss.root).mixing())
        return loss if physical.links is None else LinkedDeviance.over(loss, error, physical)

    @property
    def root(self) -> AtNodes:
        """D^-½ at `base`."""
        least = jnp.finfo(self.base.dtype).eps
        return self._root(1 / (self.likelihood.variance(self.base) + self.added + least))

    def _root(self, curvature: AtNodes) -> AtNodes:
        return jnp.sqrt(jnp.where(self.trials > 0, self.trials, 1e-30) * curvature)

    def weighed(self, gaps: Float[Array, "*many nodes"]) -> Float[Array, "*many nodes"]:
        """(D + E)⁻¹ gaps, at `base`."""
        return self.mixing.times(gaps * (root := self.root)) * root

    def rise(self, mean: AtNodes) -> Rise:
        gap, residuals, at_base = mean - self.base, self.shares - self.base, self.root
        slope, curvature = self.likelihood._secants_(self.base, mean, self.added)
        root, contrast = self._root(curvature), self.trials * slope * gap
        mixed = self.mixing.times(root * gap)
        size = mixed @ (root * gap)
        # What is left of the residuals once the emulator's error has taken its share.
        unexplained = self.mixing.times(residuals * at_base) / at_base
        plain = (plain_size := jnp.sum((root * gap) ** 2)) - 2 * residuals @ contrast
        return Rise(
            size - 2 * unexplained @ contrast,
            size,
            root * mixed,
            plain,
            root * mixed,
            plain_size,
            root**2 * gap,
        )

    def noise(
        self, pull: Vector, ends: tuple[AtNodes, AtNodes], physical: PhysicalShares
    ) -> Scalar:
        """Var Δ / 4. A trial's variance is a mean between the `ends`, so that s² = 1 at τ = 0."""
        sd = jnp.sqrt(physical.per_trial / self.likelihood._secants_(*ends, added=0.0)[1] + 1e-30)
        return physical.dependence.of(pull * sd)

    def deviance(self, mean: AtNodes) -> Scalar:
        """Δ with τ = 0, for an exact simulator."""
        return replace(self, added=jnp.zeros_like(mean)).of(mean)

    def gaps(self, physical: PhysicalShares, tangent: "Tangent") -> Gaps:
        cells, slope = physical.cells, tangent.slope * ~on_boundary(tangent.theta)
        return Gaps(
            nodes=cells.centres,
            trials=cells.sum(self.trials),
            gaps=cells.mean(self.shares - self.base),
            variance=cells.mean(self.likelihood.variance(self.base) * physical.unevenness),
            error=jnp.diagonal(tangent.error.pooled(cells)),
            slope=cells.mean(slope.T).T,
        )

    @jax.jit  # so that it and its derivatives are traced once, whatever the simulator
    def of(self, mean: AtNodes) -> Scalar:
        return self.rise(mean).value

    def objective(self, simulator: Simulator) -> Objective:
        curve = simulator.at(self.nodes, self.trials)
        return jax.tree_util.Partial(lambda loss, curve, theta: loss.of(curve(theta)), self, curve)


class LinkedDeviance(QuasiDeviance):
    """Q for rows that count the same individuals.

    A multinomial deviance is the Poisson one of its exclusive `parts`. The misfit is still that of
    the nodes, so its covariance and the emulator's are carried over to the parts. With τ = 0 this
    is the exact deviance, and for a large τ the squared L2 distance of the nodes over τ².
    """

    split: Split
    parts: QuasiDeviance

    @classmethod
    def over(
        cls, loss: QuasiDeviance, error: Covariance | None, physical: PhysicalShares
    ) -> "LinkedDeviance":
        assert physical.links is not None
        split = physical.links.split(loss.trials)
        carried = LowRank.independent(loss.added * physical.per_trial).of(split.matrix)
        if error is not None:  # a part of it is each one's own, or a flat stretch would be singular
            carried += (of_error := error.of(split.matrix)) + UNSHARED * jnp.diag(
                of_error.diagonal()
            )
        own = carried.diagonal().clip(0)
        given = split.trials, split.of(loss.shares), split.of(loss.base), split.trials * own
        parts = QuasiDeviance(loss.nodes, *given, Dense(carried), Poisson())
        mixing = Dense(carried - jnp.diag(own)).scaled(parts.root).mixing()
        return cls(**vars(loss), split=split, parts=replace(parts, mixing=mixing))

    def weighed(self, gaps: Float[Array, "*many nodes"]) -> Float[Array, "*many nodes"]:
        return self.parts.weighed(gaps @ self.split.matrix.T) @ self.split.matrix

    def rise(self, mean: AtNodes) -> Rise:
        rise = self.parts.rise(self.split.of(mean))
        return rise._replace(gradient=rise.pull @ self.split.matrix)

    def noise(
        self, pull: Vector, ends: tuple[AtNodes, AtNodes], physical: PhysicalShares
    ) -> Scalar:
        """As for counts, less what a chain's fixed total rules out."""
        trials, members = self.split.trials, self.split.members
        curvature = Poisson()._secants_(self.split.of(ends[0]), self.split.of(ends[1]), 0.0)[1]
        variance = (trials > 0) / (trials * curvature + (trials == 0))
        common = members @ (variance * pull) / (members @ variance + 1e-15) @ members
        return variance @ (pull - common) ** 2 * widening(physical.freedom)

    def deviance(self, mean: AtNodes) -> Scalar:
        unmixed = LowRank.independent(0 * self.parts.added).mixing()
        return replace(self.parts, mixing=unmixed).deviance(self.split.of(mean))

    def gaps(self, physical: PhysicalShares, tangent: "Tangent") -> Gaps:
        (matrix, _, trials, members), parts = self.split, self.parts
        slope = matrix @ tangent.slope * ~on_boundary(tangent.theta)
        return Gaps(
            nodes=abs(matrix) @ self.nodes / jnp.maximum(abs(matrix).sum(1, keepdims=True), 1),
            trials=trials,
            gaps=parts.shares - parts.base,
            variance=parts.base,
            error=tangent.error.of(matrix).diagonal(),
            slope=jnp.hstack([slope, (members * parts.base).T]),
        )


class Tangent(eqx.Module):
    """The simulator at θ̂: p(nodes, θ) ≈ mean + slope (θ − theta), with the covariance `error`."""

    theta: Theta
    mean: AtNodes
    slope: Slopes
    error: Covariance  # E
    is_exact: bool = eqx.field(static=True)
    is_function: bool = eqx.field(static=True)  # exact, or tabulated


def tangent_at(
    theta: Theta, nodes: Nodes, trials: AtNodes, simulator: Simulator, domain: Domain
) -> Tangent:
    curve = simulator.at(nodes, trials)
    mean, slope = linearised(curve, domain, theta, simulator.is_smooth)
    return Tangent(theta, mean, slope, curve.covariance(theta), curve.is_exact, curve.is_function)


def linearised(
    curve: Curve, domain: Domain, theta: Theta, is_smooth: bool
) -> tuple[AtNodes, Slopes]:
    """p and ∂p/∂θ, by autodiff. A whole number, or one that only moves a jump, has a secant."""
    slope, mean = jax.jacfwd(lambda t: (curve(t),) * 2, has_aux=True)(theta)
    if domain.is_whole.any() or not is_smooth:
        steps = jnp.asarray(np.diag(np.where(domain.is_whole, domain.steps, SECANT)), theta.dtype)
        near = domain.snapped(jnp.vstack([theta + steps, theta - steps]).clip(0, 1))
        near = jnp.where(jax.vmap(domain.allows)(near)[:, None], near, theta)
        (up, down), (above, below) = jnp.split(near, 2), jnp.split(jax.vmap(curve)(near), 2)
        between = (above - below).T / jnp.maximum(jnp.diagonal(up - down), 1e-9)
        slope = jnp.where(domain.is_whole | ~(is_smooth | slope.any(axis=0)), between, slope)
    return mean, jnp.where(jnp.isfinite(slope), slope, 0.0)


# 3. The misfit


class Misfit(NamedTuple):
    tau_squared: Scalar
    shrinkage: Scalar  # max(1 − 2 / R, 0)
    delta: AtNodes  # δ̂, the estimate of η − p

    @classmethod
    def of(cls, physical: PhysicalShares, tangent: Tangent, likelihood: Likelihood) -> "Misfit":
        """From the residuals y − p(θ̂), averaged in a window around each node.

        R is the mean square of those averages, over what the noise and the emulator's error would
        give. So τ is at the level of the noise while the simulator fits, and outgrows any misfit.
        """
        cells, mean = physical.cells, tangent.mean
        weights, gaps = cells.sum(physical.weights), cells.mean(physical.shares - mean)
        average = _window(cells.centres, WINDOW) * weights
        average /= average.sum(axis=1, keepdims=True) + 1e-30
        gap = average @ gaps
        # At the simulator's own value the variance could be 0, whatever the data show.
        variance = likelihood.variance(likelihood.within(mean + cells.spread(gap) / 2))
        covariance = physical.covariance(variance).pooled(cells) + tangent.error.pooled(cells)
        noise = jnp.sum(average @ covariance * average, axis=1)
        ratio = weights @ gap**2 / (weights @ noise + 1e-30)
        # Unshrunk, the noise in δ̂ would widen the intervals of a right simulator.
        shrinkage = 1 - 2 / jnp.maximum(ratio, 2)
        # Averaging flattens a misfit. Averaging what it left over restores that (Tukey's twicing).
        gap = cells.spread(gap + average @ (gaps - gap))
        size = tau_squared(jnp.minimum(ratio, MOST_RATIO), variance, physical)
        return cls(size, shrinkage, likelihood.within(mean + shrinkage * gap) - mean)


def tau_squared(ratio: Scalar | float, variance: AtNodes, physical: PhysicalShares) -> Scalar:
    """2 R² v̄ / N."""
    return 2 * ratio**2 * (physical.weights @ variance) / physical.trials.sum()


def _window(nodes: Nodes, sd: float) -> NodeCovariance:
    return RBF(sd * nodes.shape[1] ** WINDOW_GROWTH)(nodes, nodes)


class MisfitTest(NamedTuple):
    """Whether the gap between the data and the best simulator is more than noise, and where."""

    place: Float[Array, " controls"]  # where the data disagree most clearly
    gap: Scalar  # η − p there
    p_value: Scalar

    @classmethod
    def of(cls, physical: PhysicalShares, tangent: Tangent, likelihood: Likelihood) -> "MisfitTest":
        """A test for a broad gap, of whose level a small part is spent on one for a local gap.

        Both weigh the nodes by their trials. So θ first takes a step along the tangent, to where
        it suits those weights best.
        """
        cells, gap = physical.cells, physical.shares - tangent.mean
        weights = cells.sum(physical.trials / physical.trials.sum())
        broad = _window(cells.centres, WINDOW)
        # A third of the way to the data, a squared gap over its variance is nearly the deviance. At
        # the curve itself the variance may be 0, and one stray event would reject any simulator.
        nearby = cells.spread(broad @ (weights * cells.mean(gap)) / (broad @ weights + 1e-30))
        variance = likelihood.variance(likelihood.within(tangent.mean + nearby / 3))
        # The noise is not widened to Student's, since `as_normal` does that.
        own = physical.covariance(variance / widening(physical.freedom))
        event = physical.trials.sum() ** -2.0  # the square of what one adds to a weighted gap
        # The noise that clusters show at one node depends on its outcomes, and would bias the step.
        usual = variance * physical.per_trial * (weights @ cells.mean(physical.dependence.diagonal))
        precision = (physical.trials > 0) / (usual + tangent.error.diagonal + 1e-12)
        slope = tangent.slope * ~on_boundary(tangent.theta)
        score = slope.T * jnp.minimum(precision, MOST_PRECISION * physical.trials)
        information = score @ slope

        def step(ridge: float) -> Float[Array, "parameters nodes"]:
            ridged = information + linalg.identity(information) * (
                ridge + 1e-5 * information.trace()
            )
            return (root := linalg.whitener(ridged)).T @ root @ score

        gap = weights * cells.mean(gap - slope @ (step(STRAIGHT**-2) @ gap))
        # The gaps vary less than the data do, since θ̂ has followed the noise.
        moves, along = step(1.0), cells.mean(slope.T)
        with_moves = own.times(moves) + tangent.error.times(moves)
        taken = along.T @ (cells.mean(with_moves) - with_moves @ moves.T @ along / 2)
        noise = own.pooled(cells) + tangent.error.pooled(cells)
        left = weights[:, None] * (noise - (1 - LEAST_LEFT) * (taken + taken.T)) * weights
        noise *= jnp.outer(weights, weights)

        def averaged(window: NodeCovariance) -> tuple[AtNodes, AtNodes, NodeCovariance]:
            """The gap around each node, its |z|, and the window that gives z."""
            sd = jnp.sqrt(jnp.sum(window @ noise * window, axis=1).clip(0) + event)
            to_z = jnp.where(weights > 0, 1 / sd, 0.0)[:, None] * window
            z = abs(as_normal(to_z @ gap, physical.freedom))
            return window @ gap / jnp.maximum(window @ weights, 1e-30), z, to_z

        # The mean of z², against the shifted χ² with its first three moments (Pearson 1959).
        broad_gap, broad_z, to_z = averaged(broad)
        form = weights[:, None] * (to_z @ left @ to_z.T)
        second, third = jnp.sum(form * form.T), jnp.sum(form @ form * form.T)
        # Where events are rare, the gaps have longer tails than normal ones (Haldane 1937).
        rare = (
            jnp.diagonal(noise) / event * cells.mean(1 - 6 * variance / likelihood.ceiling).clip(0)
        )
        each = event * weights @ to_z**2
        second, third = second + rare @ each**2 / 2 + 1e-20, third + rare @ each**3 / 8 + 1e-30
        unit = third / second
        excess = (weights @ broad_z**2 - form.trace()) / unit + (freedom := second / unit**2)
        by_mean = jax.scipy.special.gammaincc(freedom / 2, excess.clip(0) / 2)

        # The largest z, by Bonferroni's bound, among places with enough events for it to be normal.
        local_gap, local_z, _ = averaged(window := _window(cells.centres, LOCAL_WINDOW))
        tested = (window @ cells.sum(physical.information) > LEAST_EVENTS) & (weights > 0)
        local_z = jnp.where(tested, local_z, 0.0)
        by_largest = jnp.maximum(tested.sum(), 1) * jax.scipy.special.erfc(local_z.max() / 2**0.5)
        p_value = jnp.minimum(by_mean + jnp.minimum(by_mean, LOCAL_LEVEL), 1.0)
        p_value = jnp.where(by_largest < LOCAL_LEVEL, jnp.minimum(p_value, 2 * by_largest), p_value)

        # A clear misfit rounds both p-values to zero, so the place goes by z.
        is_local = local_z.max() > LOCAL_SHARE * broad_z.max()
        worst = jnp.where(is_local, local_z, broad_z).argmax()
        return cls(cells.centres[worst], jnp.where(is_local, local_gap, broad_gap)[worst], p_value)


# 4 and 5. The temperature, with the emulator's error


class SandwichAxes(NamedTuple):
    """In these the loss's curvature V is the identity, and its gradient's noise S diagonal."""

    score: Float[Array, "parameters nodes"]  # from a gap at the nodes to the gradient
    noise: Float[Array, " parameters"]  # the eigenvalues of S

    @classmethod
    def of(cls, loss: QuasiDeviance, slope: Slopes, *noises: Covariance) -> "SandwichAxes":
        """The `noises` add up to the covariance of the residuals."""
        score = loss.weighed(slope.T)
        steepness, axes = linalg.spectrum(score @ slope)
        # A parameter may have no effect at all.
        steepness = jnp.maximum(steepness, 1e-6 * steepness[-1] + 1e-30)
        score = axes.T @ score / jnp.sqrt(steepness)[:, None]
        noise = jnp.stack([each.of(score) for each in noises]).sum(axis=0)
        # Where the range says more than the data, the derivatives at one point say little, so
        # such a direction's noise is not set against that of others.
        own = jnp.diagonal(noise)
        firm = 1 / jnp.sqrt(1 + (RANGE_PRECISION * own / steepness) ** 2)
        values, axes = linalg.spectrum(
            noise * jnp.outer(firm, firm) + jnp.diag((1 - firm**2) * own)
        )
        return cls(axes.T @ score, jnp.maximum(values, LEAST_NOISE * values[-1] + 1e-12))

    def ratio_to_sandwich(self, gap: AtNodes, size: Scalar) -> Scalar:
        """By which s² is divided, where the curve has moved by `gap` and the loss by `size`.

        For a step a, the plain term is (aᵀa)² / aᵀSa. That is less than the sandwich's aᵀS⁻¹a, and
        far less where the noise is uneven, as with clusters. This is their ratio, fading as the
        curve leaves its tangent plane.
        """
        squares = (self.score @ gap) ** 2 + 1e-30
        shares, within = squares / squares.sum(), jnp.minimum(squares.sum() / size, 1.0)
        return 1 + ((shares @ self.noise) * (shares @ (1 / self.noise)) - 1) * within**2


class Parts(NamedTuple):
    value: Scalar  # of the log term
    rise: Scalar  # Δ, if the emulator's mean were exact
    physical: Scalar  # the parts of s² that come from the physical data and from the emulator
    emulator: Scalar
    lost: Scalar  # the share of the information that the emulator's error costs
    deviance: Scalar  # Δ with τ = 0, for an exact simulator that the data do not doubt; else 0


class Term(eqx.Module):
    """The data's term in the posterior: all that is known once θ̂ is. It holds no simulator."""

    physical: PhysicalShares
    tangent: Tangent
    loss: QuasiDeviance
    misfit: Misfit
    misfit_test: MisfitTest
    axes: SandwichAxes
    possible: Float[Array, "2 nodes"]  # the least and the most p that the data allow

    @property
    def information(self) -> Matrix:
        """The inverse of the sandwich, at θ̂."""
        return (scores := self.axes.score @ self.tangent.slope).T / self.axes.noise @ scores

    def curve(self, simulator: Simulator) -> Curve:
        return simulator.at(self.physical.nodes, self.physical.trials)

    def parts(self, curve: Curve, theta: Theta) -> Parts:
        """−Δ / 2s² − (q/2) log h. The data are taken to lie around p(θ̂) + δ̂."""
        loss, physical, tangent, delta = self.loss, self.physical, self.tangent, self.misfit.delta
        (mean, slope), mean_noise = curve.with_slope(theta), self.axes.noise.mean()
        gap, rise, weighed_delta = mean - tangent.mean, loss.rise(mean), loss.weighed(delta)

        # E Δ. A misfit bends the loss, as ∂²p does in the paper's V. Its part along the slopes,
        # which only a bound or the averaging leaves, does not.
        size = rise.size + NEAR_BEST * mean_noise
        bending = weighed_delta - self.axes.score @ delta @ self.axes.score
        expected = jnp.maximum(size - 2 * bending @ gap, FLATTEST * size)
        if len(theta) > 1:
            expected *= self.axes.ratio_to_sandwich(gap, size)

        # Var Δ / 4, from the trials.
        ends = tangent.mean + delta, loss.likelihood.within(mean + delta)
        of_trials = loss.noise(rise.pull, ends, physical) + NEAR_BEST * mean_noise**2
        # And from the emulator, which errs both at θ and at θ̂.
        at_theta = (rise.gradient - weighed_delta) * slope
        at_best = -weighed_delta * curve.slope(tangent.mean)
        of_emulator = curve.contrast_variance(theta, at_theta, tangent.theta, at_best)

        value = -0.5 * rise.value * expected / (of_trials + of_emulator)
        deviance = lost = jnp.zeros_like(value)
        if tangent.is_function:
            ruled_out = ((mean < self.possible[0]) | (mean > self.possible[1])).any()
            value += ruled_out * jnp.asarray(np.log(RULED_OUT), value.dtype)
        if tangent.is_exact:
            plain = loss.deviance(mean)
            dispersion = physical.weights @ physical.dependence.diagonal
            deviance = jnp.where(self.misfit_test.p_value > DOUBT_LEVEL, plain / dispersion, 0.0)
        else:
            # A normal's height falls as it widens: ignorance must not draw the mass to itself.
            if_as_sure = jnp.maximum(tangent.error.of(rise.gradient), 0.0)
            h = (of_trials + of_emulator) / (of_trials + if_as_sure)
            value -= 0.5 * len(theta) * jnp.log(h)
            # The weighing gives up some of the data to keep the error out, which is a loss too.
            if_exact = loss.noise(rise.plain_pull, ends, physical) / (rise.plain_size**2 + 1e-30)
            lost = 1 - jnp.minimum(size**2 * if_exact, of_trials) / (of_trials + of_emulator)
        return Parts(
            value, rise.plain, of_trials / expected, of_emulator / expected, lost, deviance
        )


def make_term(
    physical: PhysicalShares, tangent: Tangent, likelihood: Likelihood, trusts_simulator: bool
) -> Term:
    """With trust in the simulator, τ = 0 and δ̂ = 0, whatever the data say."""
    zero = jnp.zeros_like(tangent.mean)
    misfit = Misfit(zero[0], zero[0], zero)
    if not trusts_simulator:
        misfit = Misfit.of(physical, tangent, likelihood)
    error, test = tangent.error, MisfitTest.of(physical.around(tangent.mean), tangent, likelihood)
    physical = physical.around(tangent.mean + misfit.delta)
    loss = QuasiDeviance.around(tangent.mean, error, physical, misfit.tau_squared, likelihood)
    noise = physical.covariance(likelihood.variance(tangent.mean + misfit.delta))
    axes = SandwichAxes.of(loss, tangent.slope, noise, error)
    # The deviance needs no such help, and a misfit can explain anything.
    binds = (test.p_value > DOUBT_LEVEL) & (not trusts_simulator)
    slack = jnp.where(binds, REJECTED_SDS * jnp.sqrt(abs(error.diagonal)), jnp.inf)
    possible = possible_values(physical, likelihood) + jnp.stack([-slack, slack])
    return Term(physical, tangent, loss, misfit, test, axes, frozen(possible))


def possible_values(physical: PhysicalShares, likelihood: Likelihood) -> Float[Array, "2 nodes"]:
    """Chernoff's bounds on p from each node alone, which hold however few its events are.

    τ forgives a gap that is small beside the curve's height, such as twelve events where p is 0.
    """
    used = physical.trials > 0
    mean = physical.eta.clip(1e-3, likelihood.ceiling - 1e-3)  # a family may scatter more than ours
    excess = likelihood.variance(mean) / (mean - mean**2 / likelihood.ceiling)
    excess = jnp.maximum(excess * physical.dependence.diagonal, 1)
    trials = jnp.where(used, physical.trials / excess, 1.0)
    level = jnp.log(used.sum(dtype=trials.dtype) / RULED_OUT)

    def bounds(share: AtNodes) -> Float[Array, "2 nodes"]:
        count = jnp.maximum(share * trials, 1e-6)
        least, most = (
            count * jnp.exp(-1 - level / count),
            count + level + (2 * count * level) ** 0.5,
        )
        return jnp.stack([least, most]) / trials

    least, most = bounds(physical.shares)
    if likelihood.ceiling == 1:
        high, low = 1 - bounds(1 - physical.shares)
        least, most = jnp.maximum(least, low), jnp.minimum(most, high)
    return jnp.stack([jnp.where(used, least, -jnp.inf), jnp.where(used, most, jnp.inf)])


class LogTerm(eqx.Module):
    """θ ↦ the data's term in the log posterior, on the unit cube and up to a constant.

    It is −∞ outside the cube.
    """

    _term: Term
    _curve: Curve

    def __init__(self, term: Term, simulator: Simulator) -> None:
        self._term, self._curve = term, term.curve(simulator)

    @precise()
    def __call__(self, theta: Theta) -> Scalar:
        inside, best = (abs(theta - 0.5) <= 0.5 + 1e-6).all(), frozen(self._term.tangent.theta)
        value = self._term.parts(self._curve, jnp.where(inside, theta, best)).value
        if value.dtype == jnp.float32 and not self._curve.is_exact:
            # Rounding in the emulator's variance grows with the value, and would trap a chain
            # that starts far out. So out there the term falls only logarithmically.
            beyond = jnp.log(jnp.maximum(value / FLAT_FROM, 1))
            value = jnp.maximum(value, FLAT_FROM) + FLAT_FROM * beyond
        return jnp.where(inside, value, -jnp.inf)


def scatter_around(
    physical: PhysicalShares, tangent: Tangent, loss: QuasiDeviance, pearson: Pearson
) -> Dispersion:
    """The dispersion of the settings around the calibrated simulator."""
    found = between_settings(frozen(loss.gaps(physical, tangent)), pearson.leverage)
    return found.without_derivative(physical.shares - tangent.mean)


# The draws, and the estimate


class Summary(NamedTuple):
    emulator_share: Theta  # of each variance
    estimate: Theta  # the mean if it fits the data, or else a draw near it that does
    mean_fits: Flag  # as well as draws do


class PosteriorSolution(NamedTuple):
    best: Theta  # θ̂
    distance: Distance
    minima: Minima | None  # of that, if they were asked for
    converged: Flag
    term: Term
    samples: Samples
    summary: Summary

    @property
    def suspect(self) -> tuple[Nodes, AtNodes, Theta]:
        """Weighted nodes, and a θ at which the simulator is NaN at one of them if it ever was."""
        return self.term.physical.nodes, self.term.physical.trials, self.samples.undefined_at


def sample_posterior(
    key: PRNGKeyArray, term: Term, simulator: Simulator, prior: Prior, minima: Thetas, draws: int
) -> tuple[Samples, Summary]:
    """Draws from prior × term, given the `minima` of the term's loss. They have no derivatives."""
    term, simulator, prior, minima = frozen((term, simulator, prior, minima))
    curve = term.curve(simulator)

    @jax.jit
    def parts(theta: Theta) -> Parts:
        return frozen(term.parts(curve, prior.domain.snapped(theta)))

    width = len(term.physical.nodes)
    samples, parts_at = sample(key, parts, prior, minima, draws, width, term.information)
    return frozen(samples), _summarise(frozen(samples), parts_at, prior.domain)


def _summarise(samples: Samples, parts: Callable[[Thetas], Parts], domain: Domain) -> Summary:
    """The share is what the emulator costs, averaged with weights (θ − mean)²."""
    draws, dim = samples.draws, domain.dim
    mean = draws.mean(axis=(0, 1))
    theta = draws[:, :: max(draws.shape[1] // LOOKED_AT, 1)].reshape(-1, dim)
    allowed = domain.allows(mean)
    found = parts(jnp.vstack([theta, jnp.where(allowed, mean, theta[0])]))
    others, own = (jax.tree.map(lambda part, at=at: part[at], found) for at in (slice(-1), -1))
    square = (theta - mean) ** 2
    share = others.lost @ square
    share /= square.sum(axis=0) + 1e-30
    fits = allowed & (own.value >= jnp.quantile(others.value, 0.05) - 0.5)
    limit = dim + REJECTED_SDS * (2 * dim) ** 0.5
    if dim > 1:
        # An unsure emulator excuses any misfit. But unless the ridge bends, the loss is convex.
        straight = own.rise <= others.rise.mean() + BEND_SDS * others.rise.std()
        fits &= straight | (own.rise <= own.physical * limit)
    # τ forgives an event where the curve is near 0. Without a misfit, nothing else explains it.
    rejected = found.deviance - others.deviance.min() > limit
    # The draw that is both near the mean and of low loss, each on the draws' own scale.
    excess = others.rise - others.rise.min()
    far = jnp.sum(square / (theta.var(axis=0) + 1e-24), axis=1)
    cost = far + dim / 2 * excess / (excess.mean() + 1e-30)
    on_crest = theta[jnp.argmin(jnp.where(rejected[:-1], jnp.inf, cost))]
    return Summary(share, jnp.where((fits | (dim == 1)) & ~rejected[-1], mean, on_crest), fits)
