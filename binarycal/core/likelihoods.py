"""The families of outcomes, element by element: how a latent value ξ gives their mean and law.

Ours are exponential ones with their canonical links, and log likelihood y ξ − m b(ξ):

    family      mean g(ξ)           variance v(p)   cumulant b(ξ)
    binomial    1 / (1 + exp(−ξ))   p (1 − p)       log(1 + exp(ξ))
    Poisson     exp(ξ)              p               exp(ξ)

The paper has the first, with ξ = log(η / (1 − η)); its own formula has a wrong sign.
"""

import abc
import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from binarycal._errors import InputError
from binarycal.core.arrays import without_shortcuts
from binarycal.core.transforms import frozen, implicit_root, repeat

Values = Float[Array, "..."]

TAIL = 7.0  # c in `Tailed`: a probability of about 1 in 1,000
KNEE, BEND_PRIOR_SD = 4.0, 2.0  # of `Bent`: log C, and that of the logarithms of b₀ and b₁
FARTHEST = 30.0  # of a guess at ξ


class Likelihood(eqx.Module):
    """A family of outcomes with its link. Your own writes `mean`, `variance` and `log_likelihood`.

    The other methods follow from those, by autodiff and by bisection. Override one only for speed.

    Examples:
        >>> from jax.scipy.special import log_ndtr, ndtr
        >>> class Probit(bc.core.Likelihood):
        ...     def mean(self, latent):
        ...         return ndtr(latent)
        ...     def variance(self, mean):
        ...         return mean * (1 - mean)
        ...     def log_likelihood(self, latent, outcomes, trials):
        ...         return outcomes * log_ndtr(latent) + (trials - outcomes) * log_ndtr(-latent)
        >>> round(float(Probit().link(0.975)), 2)
        1.96
    """

    # Whether the log likelihood is concave, with a curvature that changes slowly.
    _is_mild_: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        shortcuts = "link", "derivatives", "_is_mild_", "_steepness_", "_secants_"
        without_shortcuts(cls, Likelihood, shortcuts)

    @abc.abstractmethod
    def mean(self, latent: Values) -> Values:
        """The expected outcome of one trial at the `latent` values: the paper's g(ξ)."""

    @abc.abstractmethod
    def variance(self, mean: Values) -> Values:
        """The variance of one trial with this `mean`."""

    @abc.abstractmethod
    def log_likelihood(self, latent: Values, outcomes: Values, trials: Values) -> Values:
        """That of `outcomes` in `trials` at each `latent` value, less any constant.

        It must be a sum over the trials, since rows are weighed by scaling both.
        """

    @property
    def ceiling(self) -> float:
        """The largest mean of one trial. It is 1 if the variance is 0 there, or else infinite."""
        with jax.ensure_compile_time_eval():  # its fields may be traced, so ones stand for them
            plain = jax.tree.map(lambda x: np.ones(x.shape) if eqx.is_array(x) else x, self)
            return 1.0 if plain.variance(jnp.ones(())) <= 0 else math.inf

    def link(self, mean: Values) -> Values:
        """The inverse of `mean`, kept finite at the ends of its range."""
        mean = jnp.asarray(mean, jnp.result_type(mean, float))
        margin = jnp.finfo(mean.dtype).eps
        wanted = jnp.clip(mean, margin, self.ceiling - margin)
        (fixed, target), one = frozen((self, wanted)), jnp.ones_like(mean)
        rises = fixed.mean(one) > fixed.mean(-one)

        def halve(_: Array, state: tuple[Values, Values]) -> tuple[Values, Values]:
            at, step = state
            return at + jnp.where(
                (fixed.mean(jnp.sinh(at)) < target) == rises, step, -step
            ), step / 2

        found = jnp.sinh(repeat(60, halve, (0 * one, 8 * one))[0])
        slope = jax.jvp(fixed.mean, (found,), (one,))[1]
        slope = jnp.where(abs(slope) > 1e-30, slope, jnp.inf)
        return implicit_root(lambda latent: self.mean(latent) - wanted, found, lambda b: b / slope)

    def derivatives(
        self, latent: Values, outcomes: Values, trials: Values
    ) -> tuple[Values, Values]:
        """The slope of `log_likelihood(latent, outcomes, trials)` in ξ, and minus its curvature."""
        score = jax.grad(lambda at: self.log_likelihood(at, outcomes, trials).sum())
        return jax.jvp(score, (latent,), (-jnp.ones_like(latent),))

    def _information_(self, latent: Values, trials: Values) -> Values:
        """What the `trials` are expected to tell of ξ."""
        return self.derivatives(latent, trials * self.mean(latent), trials)[1].clip(0)

    def within(self, mean: Values) -> Values:
        """The nearest value to `mean` that a trial's mean can have."""
        return jnp.clip(mean, 0, self.ceiling)

    def guess(self, outcomes: Values, trials: Values) -> Values:
        """A latent value near `outcomes` / `trials`, finite even with no trials."""
        # A link with a floor never reaches some shares.
        return self.link((outcomes + 0.5) / (trials + 1)).clip(-FARTHEST, FARTHEST)

    def _erring_(self, latent: Values, erred: Values) -> Values:
        """The mean, if a surface's error takes ξ from its mode `latent` to `erred`."""
        return self.mean(erred)

    def _scales_(self) -> list[tuple[str, Any, float]]:
        """Those that are learnt with a kernel's, in the same form."""
        return []

    def _plain_(self, latent: Values) -> Values:
        """ξ on a scale that does not move with those, such as the logit."""
        return latent

    def _from_plain_(self, plain: Values) -> Values:
        return plain

    def _steepness_(self, mean: Values) -> Values | float:
        """dp/dξ over v(p), where p is `mean`. One trial's information about ξ is v × this²."""
        latent = self.link(mean)
        mean, slope = jax.jvp(self.mean, (latent,), (jnp.ones_like(latent),))
        return slope / jnp.maximum(self.variance(mean), jnp.finfo(mean.dtype).eps)

    def _secants_(self, start: Values, end: Values, added: Values | float) -> tuple[Values, Values]:
        """∫ dp / (v + k) over the gap, and 2 ∫ (p − start) dp / (v + k) over its square.

        Both tend to 1 / (v + k) as the gap closes. The tanh-sinh rule copes with v = 0 at an end.
        """
        t = np.linspace(-3.25, 3.25, 53)
        along = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
        weights = np.cosh(t) * along * along[::-1]
        along, weights = (jnp.asarray(a, start.dtype) for a in (along, weights / weights.sum()))
        variance = self.variance(start + along[:, None] * (end - start))
        inverse = 1 / (jnp.maximum(variance, 0) + added + jnp.finfo(start.dtype).eps)
        return weights @ inverse, 2 * along * weights @ inverse


class Canonical(Likelihood):
    """Its variance, p − κp², is also the slope of g. κ is 1 for trials and 0 for counts."""

    _is_mild_: ClassVar[bool] = True

    def __check_init__(self) -> None:
        classes = (each for each in type(self).__mro__ if each.__module__ != __name__)
        own = {name for each in classes for name in vars(each)}
        if "mean" in own and not own & {"log_likelihood", "cumulant"}:
            raise InputError(
                f"{type(self).__name__} has its own mean, so write its log_likelihood."
            )

    @abc.abstractmethod
    def cumulant(self, latent: Values) -> Values:
        """The log normaliser b(ξ) of one trial, at the `latent` values ξ."""

    def log_likelihood(self, latent: Values, outcomes: Values, trials: Values) -> Values:
        """`outcomes` · `latent` − `trials` · b(`latent`), which leaves out a constant."""
        return outcomes * latent - trials * self.cumulant(latent)

    def derivatives(
        self, latent: Values, outcomes: Values, trials: Values
    ) -> tuple[Values, Values]:
        mean = self.mean(latent)
        return outcomes - trials * mean, trials * self.variance(mean)

    def _steepness_(self, mean: Values) -> Values | float:
        return 1.0

    def _secants_(self, start: Values, end: Values, added: Values | float) -> tuple[Values, Values]:
        """Both are logarithms, since v + k = (p + ε)(1 + κε − κp)."""
        return _logarithmic_secants(1 / self.ceiling, start, end, added)


@partial(jax.jit, static_argnums=0)  # so that it and its derivatives are traced once
def _logarithmic_secants(
    bend: float, start: Values, end: Values, added: Values | float
) -> tuple[Values, Values]:
    least = jnp.finfo(start.dtype).eps
    margin = 2 * added / (1 + jnp.sqrt(1 + 4 * bend * added)) + least
    sides = np.array([[1], [-bend]], start.dtype)  # successes, then failures
    room = np.array([[0], [1]], start.dtype) + sides * start + margin
    ratio = sides * (end - start) / room
    small = abs(ratio) < least ** (1 / 7)  # where the logarithm would lose digits
    t, safe = jnp.where(small, ratio, 0.0), jnp.where(small, 1.0, ratio)
    series = 1 - t * (2 / 3 - t * (1 / 2 - t * (2 / 5 - t / 3)))
    log = jnp.log(jnp.maximum(1 + safe, margin / room)) / safe
    slope = jnp.where(small, 1 - t * series / 2, log)
    curvature = jnp.where(small, series, 2 * (1 - log) / safe)
    scale = abs(sides) / room / (1 + 2 * bend * margin)
    return jnp.sum(scale * slope, axis=0), jnp.sum(scale * curvature, axis=0)


class Binomial(Canonical):
    """Successes in a number of trials: g(ξ) = 1 / (1 + exp(−ξ)). It takes no arguments."""

    ceiling: ClassVar[float] = 1.0

    def cumulant(self, latent: Values) -> Values:
        return jax.nn.softplus(latent)

    def mean(self, latent: Values) -> Values:
        return jax.nn.sigmoid(latent)

    def link(self, mean: Values) -> Values:
        margin = jnp.finfo(mean.dtype).eps
        return jax.scipy.special.logit(jnp.clip(mean, margin, 1 - margin))

    def variance(self, mean: Values) -> Values:
        return mean * (1 - mean)


class Poisson(Canonical):
    """Counts in an exposure, which stands for the trials: g(ξ) = exp(ξ). It takes no arguments."""

    ceiling: ClassVar[float] = math.inf

    def cumulant(self, latent: Values) -> Values:
        return jnp.exp(latent)

    def mean(self, latent: Values) -> Values:
        return jnp.exp(latent)

    def link(self, mean: Values) -> Values:
        return jnp.log(jnp.maximum(mean, 1e-30))

    def variance(self, mean: Values) -> Values:
        return mean

    def guess(self, outcomes: Values, trials: Values) -> Values:
        # Exposure has arbitrary units, so the pseudo-count is not added to it.
        return self.link((outcomes + 0.5) / jnp.where(trials > 0, trials, 0.5))


class Bent(Likelihood):
    """The `family` of an emulator of counted runs, at h(ξ) = ξ + b₁ ρ(ξ) − b₀ ρ(−ξ).

    A hazard or a threshold reaches 0 or 1 much sooner than a logistic curve does. Its logit then
    runs away, which a kernel of one amplitude cannot follow. The rise
    ρ(ξ) = C log((C + e^ξ) / (C + 1)) is like e^ξ − 1, and then straight, so that a slight bend
    stays slight far in a tail. Counts have no upper bend.
    """

    family: Likelihood
    bends: Float[Array, " 2"]  # b₀, b₁

    @property
    def ceiling(self) -> float:
        return self.family.ceiling

    def _scales_(self) -> list[tuple[str, Any, float]]:
        return [("bends", self.bends, BEND_PRIOR_SD)]

    def _bent(self, latent: Values) -> tuple[Values, Values, Values]:
        """h, and its first two derivatives."""
        lower, upper = jnp.unstack(math.exp(KNEE) * jnp.asarray(self.bends, latent.dtype))
        value, slope, bend = latent, jnp.ones_like(latent), jnp.zeros_like(latent)
        for side, size in [(-1, lower), (1, upper)][: 1 + (self.ceiling == 1)]:
            share = jax.nn.sigmoid(past := side * latent - KNEE)
            value += side * size * (jax.nn.softplus(past) - math.log1p(math.exp(-KNEE)))
            slope, bend = slope + size * share, bend + side * size * share * (1 - share)
        return value, slope, bend

    def _plain_(self, latent: Values) -> Values:
        return self._bent(latent)[0]

    @jax.jit  # so that it is traced once for each shape
    def _from_plain_(self, plain: Values) -> Values:
        """The root lies between 0 and `plain`. The last Newton step gives its derivatives."""

        def step(link: Bent, plain: Values, latent: Values) -> Values:
            value, slope, _ = Bent._bent(link, latent)
            return latent - (value - plain) / slope

        fixed, wanted = frozen((self, plain))
        ends = jnp.minimum(wanted, 0), jnp.maximum(wanted, 0)
        return step(self, plain, repeat(8, lambda _, x: step(fixed, wanted, x).clip(*ends), wanted))

    def mean(self, latent: Values) -> Values:
        return self.family.mean(self._plain_(latent))

    def variance(self, mean: Values) -> Values:
        return self.family.variance(mean)

    def log_likelihood(self, latent: Values, outcomes: Values, trials: Values) -> Values:
        return self.family.log_likelihood(self._plain_(latent), outcomes, trials)

    def link(self, mean: Values) -> Values:
        return self._from_plain_(self.family.link(mean))

    def guess(self, outcomes: Values, trials: Values) -> Values:
        return self._from_plain_(self.family.guess(outcomes, trials))

    def derivatives(
        self, latent: Values, outcomes: Values, trials: Values
    ) -> tuple[Values, Values]:
        plain, slope, bend = self._bent(latent)
        score, curvature = self.family.derivatives(plain, outcomes, trials)
        return score * slope, curvature * slope**2 - score * bend

    def _steepness_(self, mean: Values) -> Values:
        return self._bent(self.link(mean))[1]


class Tailed(Likelihood):
    """The `family` of an emulator of exact values, whose error in ξ counts √(1 + (ξ / c)²) times.

    Far in a tail ξ grows, and its bends with it, which a kernel of one amplitude cannot say. A
    `Bent` link is no more accurate on such values, and is too sure beyond the last of them.
    """

    family: Likelihood

    def mean(self, latent: Values) -> Values:
        return self.family.mean(latent)

    def variance(self, mean: Values) -> Values:
        return self.family.variance(mean)

    def log_likelihood(self, latent: Values, outcomes: Values, trials: Values) -> Values:
        return self.family.log_likelihood(latent, outcomes, trials)

    def link(self, mean: Values) -> Values:
        return self.family.link(mean)

    def _steepness_(self, mean: Values) -> Values:
        return jnp.hypot(1, self.link(mean) / TAIL)

    def _erring_(self, latent: Values, erred: Values) -> Values:
        return self.mean(latent + jnp.hypot(1, latent / TAIL) * (erred - latent))


def rate_unit(
    likelihood: Likelihood, outcomes: Float[Any, " rows"], trials: Float[Any, " rows"]
) -> Values | float:
    """Counts are modelled as multiples of their mean rate, so an exposure's unit is immaterial."""
    return outcomes.sum().clip(0.5) / trials.sum() if likelihood.ceiling > 1 else 1.0


BINOMIAL = Binomial()
# Each of several exclusive outcomes is binomial by itself. `noise.Links` joins them.
FAMILIES: dict[str, Likelihood] = {
    "binomial": BINOMIAL,
    "poisson": Poisson(),
    "multinomial": BINOMIAL,
}
