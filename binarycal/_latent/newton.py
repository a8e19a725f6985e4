"""The one solver: damped Newton steps on a penalised likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from binarycal._latent.basis import Basis, Coefficients, Rows
from binarycal._latent.data import Data
from binarycal._latent.implicit import frozen, implicit_root
from binarycal._latent.likelihoods import Likelihood

MAX_STEPS = 60


class Mode(NamedTuple):
    coefficients: Coefficients
    latent: Rows
    converged: Bool[Array, ""]


class _State(NamedTuple):
    coefficients: Coefficients
    latent: Rows
    anchor: Rows  # where the likelihood is expanded: the start at first, then `latent`
    change: Float[Array, ""]
    steps: Int[Array, ""]


def slopes(likelihood: Likelihood, data: Data, latent: Rows) -> tuple[Rows, Rows]:
    """The log likelihood's gradient, and its negated second derivative W."""
    mean = likelihood.mean(jnp.where(data.trials > 0, latent, 0.0))
    # A probability can round to one, which would leave a flat intercept with no curvature at all.
    curvature = jnp.maximum(data.trials * likelihood.variance(mean), 1e-14)
    return data.outcomes - data.trials * mean, curvature


def log_posterior(
    basis: Basis, likelihood: Likelihood, data: Data, coefficients: Coefficients, latent: Rows
) -> Float[Array, ""]:
    at_rows = jnp.where(data.trials > 0, latent, 0.0)
    fit = likelihood.log_likelihood(at_rows, data.outcomes, data.trials).sum()
    return fit - basis.penalty(coefficients, latent)


def find_mode(
    basis: Basis,
    likelihood: Likelihood,
    data: Data,
    *,
    tolerance: float | None = None,
    slack: float = 0.0,
) -> Mode:
    """Maximise `log_posterior`, until no latent value moves by more than `tolerance`.

    With `slack`, each step may be solved only to that relative residual.
    """
    if tolerance is None:
        tolerance = 1e-5 if data.inputs.dtype == jnp.float64 else 5e-3
    start = likelihood.guess(data.outcomes, data.trials)
    fixed_basis, fixed_data, start = frozen((basis, data, start))
    end = _iterate(fixed_basis, likelihood, fixed_data, start, tolerance, slack)

    def residual(coefficients: Coefficients) -> Coefficients:
        score, _ = slopes(likelihood, data, basis.latent(coefficients))
        return basis.shrinkage() * coefficients - basis.pull(score)

    _, curvature = slopes(likelihood, fixed_data, fixed_basis.latent(end.coefficients))
    coefficients = implicit_root(residual, end.coefficients, fixed_basis.solver(curvature, 0.0))
    # With one class and a flat intercept the optimum is at infinity: only rounding ends the steps.
    mixed = likelihood.variance(data.outcomes.sum() / data.trials.sum()) > 0
    converged = (end.change <= tolerance) & (mixed | (basis.intercept_precision > 0))
    return Mode(coefficients, basis.latent(coefficients), converged)


def _iterate(
    basis: Basis, likelihood: Likelihood, data: Data, start: Rows, tolerance: float, slack: float
) -> _State:
    def step(state: _State) -> _State:
        score, curvature = slopes(likelihood, data, state.anchor)
        score += curvature * (state.anchor - state.latent)
        right = basis.pull(score) - basis.shrinkage() * state.coefficients
        direction = basis.solver(curvature, slack)(right)
        shift = basis.latent(direction)
        reach = jnp.where(data.trials > 0, jnp.abs(shift), 0.0).max()

        def value(length: Array | float) -> Array:
            moved = state.coefficients + length * direction, state.latent + length * shift
            return log_posterior(basis, likelihood, data, *moved)

        # Within one unit of ξ a Newton step always gains, even where rounding hides it.
        def overshoots(length: Array) -> Array:
            return (length * reach > 1) & (length > 1e-9) & ~(value(length) >= current)

        current = value(0.0)
        length = jax.lax.while_loop(overshoots, lambda t: t / 2, jnp.ones_like(reach))
        latent = state.latent + length * shift
        change = jnp.where(state.steps == 0, jnp.inf, reach)
        coefficients = state.coefficients + length * direction
        return _State(coefficients, latent, latent, change, state.steps + 1)

    zero = jnp.zeros_like(basis.shrinkage())
    first = _State(zero, jnp.zeros_like(start), start, jnp.array(jnp.inf, zero.dtype), jnp.array(0))
    return jax.lax.while_loop(lambda s: (s.change > tolerance) & (s.steps < MAX_STEPS), step, first)
