"""Cross-validation, evidence tuning, posterior draws and the factored emulator."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_support import arrays, laplace, rbf, wavy
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit

from binarycal._errors import InputError
from binarycal.core import RBF, Data, Matern, cross_validate, fit_gp, gp, learn_gp
from binarycal.core.emulators import Emulated, FactoredCurve, KernelCurve
from binarycal.core.gp import INTERCEPT_SD, evidence_slopes
from binarycal.core.kernels import Stretched
from binarycal.core.klr import random_folds
from binarycal.core.likelihoods import BINOMIAL, Bent, Likelihood, Poisson

DATA = wavy(60)
FOLDS = np.arange(60) % 3
LENGTHSCALES, PENALTIES = np.array([[0.3, 0.5], [0.8, 0.6]]), np.array([0.001, 0.03])
CRITERIA = {
    "log_loss": lambda p, y, m: -y * np.log(p) - (m - y) * np.log1p(-p),
    "brier": lambda p, y, m: y * (1 - p) ** 2 + (m - y) * p**2,
    "misclassification": lambda p, y, m: (p > 0.5) * (m - y) + (p <= 0.5) * y,
}


def absolute_error(p, y, m):
    return abs(y - m * p)


def refitted_loss(criterion, lengthscale, penalty):
    loss, total = CRITERIA.get(criterion, criterion), 0.0
    for fold in range(3):
        train = [column[fold != FOLDS] for column in arrays(DATA)]
        inputs, outcomes, trials = (column[fold == FOLDS] for column in arrays(DATA))
        amplitude = 1.0 if penalty is None else (2 * train[2].sum() * penalty) ** -0.5
        fit = laplace(*train, rbf(lengthscale, amplitude), inputs, 0 if penalty is None else np.inf)
        total += loss(expit(fit.mean), outcomes, trials).sum()
    return total / arrays(DATA)[2].sum()


@pytest.mark.parametrize(
    ("criterion", "penalties", "rank"),
    [
        ("log_loss", PENALTIES, None),
        ("brier", PENALTIES, 50),
        ("misclassification", None, None),
        (absolute_error, None, None),
    ],
)
def test_cross_validation_equals_refitting(criterion, penalties, rank):
    found = eqx.filter_jit(cross_validate)(
        DATA, RBF(), LENGTHSCALES, penalties, folds=FOLDS, count=3, criterion=criterion, rank=rank
    )
    columns = [None] if penalties is None else penalties
    expected = [[refitted_loss(criterion, scale, p) for p in columns] for scale in LENGTHSCALES]
    assert_allclose(found, np.squeeze(expected), rtol=1e-3)


def test_rows_outside_the_folds_are_fitted_but_not_scored():
    run = eqx.filter_jit(cross_validate)
    found = run(DATA, RBF(), LENGTHSCALES[:1], folds=FOLDS, count=1, criterion="brier")
    train = [column[FOLDS != 0] for column in arrays(DATA)]
    inputs, outcomes, trials = (column[FOLDS == 0] for column in arrays(DATA))
    predicted = expit(laplace(*train, rbf(LENGTHSCALES[0], 1.0), inputs, 0).mean)
    expected = CRITERIA["brier"](predicted, outcomes, trials).sum() / trials.sum()
    assert_allclose(found, [expected], rtol=1e-3)


def test_unknown_criterion_is_refused():
    with pytest.raises(InputError, match="criterion"):
        cross_validate(DATA, RBF(), LENGTHSCALES, folds=FOLDS, criterion="accuracy")


def test_folds_are_balanced_over_rows_with_trials():
    real = np.arange(60) % 3 == 0
    folds = jax.jit(random_folds)(jax.random.key(0), Data(DATA.inputs, np.zeros(60), real))
    assert np.bincount(np.asarray(folds)[real]).tolist() == [4] * 5


TYPICAL = np.array([0.2, 0.2, 1.0])


@jax.jit
def learnt_scales(data):
    kernel = learn_gp(data, RBF(TYPICAL[0])).kernel
    return jnp.append(kernel.lengthscale, kernel.amplitude)


def penalised_evidence(data, log_scales):
    scales = np.exp(log_scales)
    kernel = rbf(scales[:2], scales[2])
    fit = laplace(*arrays(data), kernel, np.zeros((0, 2)), INTERCEPT_SD)
    sd = [RBF._prior_sd_[name] for name in ("lengthscale", "lengthscale", "amplitude")]
    prior = stats.t(gp.PRIOR_FREEDOM, np.log(TYPICAL), sd)
    return fit.log_evidence + prior.logpdf(log_scales).sum()


@pytest.mark.parametrize("trials", [1, 10, 1000])
def test_learning_reaches_the_optimum(trials):
    data = wavy(60, trials=trials)
    best = optimize.minimize(
        lambda s: -penalised_evidence(data, s), np.log(TYPICAL), method="L-BFGS-B", tol=1e-7
    )
    assert penalised_evidence(data, np.log(learnt_scales(data))) > -best.fun - 0.25


def test_the_closed_form_gradient_matches_finite_differences():
    scales = np.array([0.3, 0.5, 1.5])

    def reference(scales):
        kernel = rbf(scales[:2], scales[2])
        return laplace(*arrays(DATA), kernel, np.asarray(DATA.inputs), INTERCEPT_SD)

    def tangent(scales, mode):
        given = DATA.inputs, DATA, mode
        return evidence_slopes(lambda s: (RBF(s[:2], s[2]), BINOMIAL), scales, *given)

    mode = reference(scales).mean
    _, found, _, latent = jax.jit(tangent)(scales, mode)
    steps = 1e-4 * np.eye(3)
    rises = [reference(scales + s).log_evidence - reference(scales - s).log_evidence for s in steps]
    assert_allclose(found, np.array(rises) / 2e-4, rtol=1e-3)
    assert_allclose(latent, mode, atol=1e-4)


@pytest.mark.parametrize("family", [BINOMIAL, Poisson()])
def test_the_gradient_in_the_bends_matches_finite_differences(family):
    def model_at(scales):
        return RBF(scales[:2], scales[2]), Bent(family, scales[3:])

    @jax.jit
    def fitted(scales):
        kernel, link = model_at(scales)
        return fit_gp(DATA, kernel, intercept_sd=INTERCEPT_SD, likelihood=link)

    scales = np.array([0.3, 0.5, 1.5, 0.1, 0.3])
    mode = fitted(scales).latent_mean(DATA.inputs)
    found = jax.jit(lambda s: evidence_slopes(model_at, s, DATA.inputs, DATA, mode)[1])(scales)
    rises = [
        fitted(scales + s).log_evidence - fitted(scales - s).log_evidence for s in 1e-4 * np.eye(5)
    ]
    assert_allclose(found, np.array(rises) / 2e-4, rtol=2e-3)


@pytest.mark.parametrize("bends", [(1e-9, 1e-9), (0.03, 0.03), (1e-4, 0.5), (20.0, 1e-3)])
def test_a_bent_link_inverts_its_mean_and_has_its_own_derivatives(bends):
    link, mean = Bent(BINOMIAL, np.array(bends)), expit(np.linspace(-30, 15, 91))
    latent = link.link(mean)
    assert_allclose(link.mean(latent), mean, rtol=1e-9)
    given = latent, 3.0, 10.0
    assert_allclose(link.derivatives(*given), Likelihood.derivatives(link, *given), 1e-6, 1e-9)


def test_much_smooth_data_overrules_the_prior():
    inputs = np.asarray(DATA.inputs)
    outcomes = np.random.default_rng(0).binomial(2000, expit(inputs @ [2.0, -1.0]))
    assert (learnt_scales(Data(inputs, outcomes, 2000))[:2] > 5 * TYPICAL[:2]).all()


POINTS = np.array([[0.1, 0.2], [0.2, 0.3], [0.5, 0.5], [0.9, 0.1], [1.4, 1.2]])
STRETCHED = Stretched([0.3, 0.5], 1.5, (0.4, 1.2), poles=[[0.1, 2], [1, 0.3]], roughness=(1, 3))


@pytest.mark.parametrize(
    ("kernel", "rank"), [(STRETCHED, None), (RBF(0.3, 1.5), 12), (Matern(0.4) * 2 + RBF(), None)]
)
def test_draws_have_the_laplace_moments(kernel, rank):
    count = 4000

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
    def run(key):
        fit = fit_gp(DATA, kernel, intercept_sd=2.0, rank=rank)
        draws = jax.vmap(lambda k: fit.sample(k)(POINTS))(jax.random.split(key, count))
        one = fit.sample(key)
        step = np.array([1e-5, 0])
        slope = jax.grad(lambda points: one(points).sum())(POINTS)[:, 0]
        difference = (one(POINTS + step) - one(POINTS - step)) / 2e-5
        moments = fit.latent_mean(POINTS), fit.latent_covariance(POINTS, POINTS)
        return draws, *moments, slope, difference

    draws, mean, covariance, slope, difference = map(np.asarray, run(jax.random.key(0)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (logit(draws) - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=4 / count**0.5)
    assert_allclose(np.cov(white), np.eye(len(POINTS)), atol=4 * (2 / count) ** 0.5)
    assert_allclose(slope, difference, atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "rank"),
    [(STRETCHED, 12), (RBF(0.3, 1.5), None), (Matern(0.4), None), (Matern(0.4), 12)],
)
def test_a_curve_equals_the_surface(kernel, rank):
    rng = np.random.default_rng(0)
    nodes, (at_a, at_b) = rng.random((7, 1)), rng.normal(size=(2, 7))
    a, b = np.array([0.3]), np.array([0.55])
    both = np.vstack([np.insert(nodes, 1, theta, axis=1) for theta in (a, b)])

    @jax.jit
    def run(data):
        fit = fit_gp(data, kernel, intercept_sd=2.0, rank=rank)
        curve = Emulated(fit).at(jnp.asarray(nodes), jnp.ones(7))
        assert type(curve) is (KernelCurve if isinstance(kernel, Matern) else FactoredCurve)
        ours = curve(a), curve.contrast_variance(a, at_a, b, at_b)
        ours += curve.covariance_with(a, at_a, POINTS), curve.covariance(a).matrix
        return ours, (fit(both[:7]), fit.latent_covariance(both, np.vstack([both, POINTS])))

    ours, (mean, covariance) = jax.tree.map(np.asarray, run(DATA))
    contrast, slope = np.append(at_a, -at_b), mean * (1 - mean)
    close = functools.partial(assert_allclose, atol=1e-9)
    close(ours[0], mean)
    jitter = 1e-6 * contrast @ kernel(both, both) @ contrast if rank else 0  # left out by design
    close(ours[1], contrast @ covariance[:, :14] @ contrast - jitter)
    close(ours[2], at_a @ covariance[:7, 14:])
    close(ours[3], np.outer(slope, slope) * covariance[:7, :7])
