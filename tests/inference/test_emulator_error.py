"""The term under an emulator's error of known shape, against least squares in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_support import log_term_of

from binarycal._inference.curves import Curve
from binarycal._inference.simulators import Simulator
from binarycal.core import Data, Matern, fit_gp

X, TRIALS, GRID = (np.arange(40) + 0.5) / 40, np.full(40, 2000.0), np.linspace(0, 1, 2001)
SLOPE, SHAPE = 0.3 * X, 0.04 * X**3


class Straight(Curve):
    """0.3 + θ SLOPE, in error by SHAPE, and `doubt` times as unsure of that above θ = 0.8."""

    doubt: jnp.ndarray

    def __call__(self, theta):
        return 0.3 + theta[0] * SLOPE + SHAPE

    def slope(self, mean):
        return jnp.ones_like(mean)

    def covariance(self, theta):
        return jnp.outer(SHAPE, SHAPE)

    def contrast_variance(self, a, at_a, b, at_b):
        return ((at_a - at_b) @ SHAPE * jnp.where(a[0] > 0.8, self.doubt, 1)) ** 2


class StraightSimulator(Simulator):
    doubt: jnp.ndarray

    def at(self, nodes, weights):
        return Straight(nodes, self.doubt)


@eqx.filter_jit
def log_term(outcomes, doubt, method):
    physical = Data(X, outcomes, TRIALS)
    eta = fit_gp(physical, Matern(0.3, 2.0), intercept_sd=5.0)
    term, _ = log_term_of(physical, eta, StraightSimulator(doubt), "observed", method)
    return jax.vmap(term)(GRID[:, None])


def posterior(added=0.0, doubt=1.0, method="bayes"):
    share = 0.3 + 0.5 * SLOPE + added
    outcomes = np.random.default_rng(0).binomial(2000, share).astype(float)
    values = np.asarray(log_term(outcomes, np.asarray(doubt), method))
    mass = np.exp(values - values.max()) / np.exp(values - values.max()).sum()
    moments = mass @ GRID, np.sqrt(mass @ (GRID - mass @ GRID) ** 2)
    noise = np.diag(share * (1 - share) / TRIALS) + np.outer(SHAPE, SHAPE)
    return moments, values, outcomes / TRIALS - 0.3 - SHAPE, noise


def test_the_data_correct_the_emulator_as_generalised_least_squares_would():
    (mean, sd), _, gap, noise = posterior(method="likelihood")
    weights = np.linalg.solve(noise, SLOPE)
    plain_sd = np.sqrt(SLOPE @ noise @ SLOPE) / (SLOPE @ SLOPE)
    assert sd == pytest.approx((weights @ SLOPE) ** -0.5, rel=0.05) and sd < plain_sd / 2
    assert mean == pytest.approx(weights @ gap / (weights @ SLOPE), abs=0.2 * sd)


def test_the_default_corrects_it_in_part_since_it_allows_for_a_misfit_too():
    (mean, sd), _, _, noise = posterior()
    least = (np.linalg.solve(noise, SLOPE) @ SLOPE) ** -0.5
    assert least < sd < 0.7 * np.sqrt(SLOPE @ noise @ SLOPE) / (SLOPE @ SLOPE)
    assert mean == pytest.approx(0.5, abs=2 * sd)


def test_under_a_clear_misfit_the_answer_is_the_l2_projection():
    (mean, sd), _, gap, noise = posterior(added=0.2 * np.sin(15 * X))
    assert sd == pytest.approx(np.sqrt(SLOPE @ noise @ SLOPE) / (SLOPE @ SLOPE), rel=0.15)
    assert mean == pytest.approx(SLOPE @ gap / (SLOPE @ SLOPE), abs=0.2 * sd)


def test_an_unsure_emulator_neither_rules_a_region_out_nor_favours_it():
    sure, unsure = (posterior(doubt=doubt)[1] for doubt in (1.0, 30.0))
    far = GRID > 0.8
    assert sure[far].max() < sure.max() - 30
    assert unsure.max() - 6 < unsure[far].min() and unsure[far].max() < unsure.max() - 2
