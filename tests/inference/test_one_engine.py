"""`calibrate`, the core and studies are one engine, which stays on the device and in its dtype."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import fit, fit_of, line, observed
from test_compiled_pipeline import host_calls

import binarycal as bc
from binarycal import core
from binarycal._examples.catalogue import problem_tables
from binarycal._runtime.compiling import Compiled, cast, computing, key_from
from binarycal._studies.problems import PROBLEMS

KEY = jax.random.key(0)


def line_function(x, theta):
    return jax.nn.sigmoid(4 * (theta[0] - 0.5) + 8 * (theta[1] - 0.5) * (x[0] - 0.5))


@pytest.mark.parametrize(("name", "method"), [("steep", "bayes"), ("example1", "paper")])
def test_calibrate_the_core_and_a_replicate_give_one_answer(name, method):
    studied = bc.study(name, [(50, 400)], methods=[method], replicates=1, seed=3).table
    tables, seed = problem_tables(name, 50, 400, 3)[0], int(key_from(3)[0])
    fitted = bc.calibrate(**tables, method=method, seed=seed)
    figures = fitted.to_dict()["parameters"].values()
    for column in ("estimate", "sd", "lower", "upper"):
        assert_allclose([each[column] for each in figures], studied[column], rtol=1e-5)

    ranges = PROBLEMS[name].controls | PROBLEMS[name].parameters
    low, high = np.transpose([*ranges.values()])

    def on_cube(table):
        table = table.sort_values([*table.columns])
        values = table.to_numpy()[:, :-1]
        used = slice(values.shape[1])
        return core.Data((values - low[used]) / (high - low)[used], table.y.to_numpy())

    given = jax.random.key(seed), on_cube(tables["physical"]), on_cube(tables["simulated"])
    if method == "paper":
        found, expected = jax.jit(lambda *a: core.estimate(*a).theta)(*given), studied.estimate
    else:
        found = jax.jit(lambda *a: core.posterior(*a).samples.draws.reshape(-1, 2))(*given)
        expected = fitted.draws
    assert_allclose(low[1:] + (high - low)[1:] * found, expected, rtol=1e-5)


@pytest.fixture
def programs(monkeypatch):
    """Each compiled call from here on, as a pure function and its arrays."""
    calls, call = [], Compiled.__call__

    def recorded(self, *positional, dtype="float64", optimise=True, meanwhile=None, **named):
        arrays, others = eqx.partition(cast((positional, named), dtype), eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def pure(*leaves):
            positional, named = eqx.combine(structure.unflatten(leaves), others)
            return jax.tree.leaves(self._function(*positional, **named))

        calls.append((self._function.__name__, dtype, pure, leaves))
        return call(self, *positional, dtype=dtype, optimise=optimise, meanwhile=meanwhile, **named)

    monkeypatch.setattr(Compiled, "__call__", recorded)
    return calls


FITS = {
    "runs": lambda **options: fit_of(line, 0.4, 0.7, **options),
    "function": lambda **options: fit(
        observed(lambda x: line(x, 0.4, 0.7)), line_function, "ab", **options
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_a_few_programs_that_lower_for_cuda_in_its_own_precision(name, programs):
    single = FITS[name](dtype="float32", draws=16_384)
    assert 8 <= len(programs) <= 20
    # A function is known again by its values in float64, whatever the fit's precision.
    assert [dtype for _, dtype, *_ in programs].count("float64") == (name == "function")
    for _, dtype, pure, leaves in {each[0]: each for each in programs[::-1]}.values():
        with computing(dtype):
            text = jax.export.export(jax.jit(pure), platforms=["cuda"])(*leaves).mlir_module()
        assert not re.search(r"custom_call @\S*(callback|lapack|cpu|host)|[<x]f64>", text)
    double = FITS[name](draws=16_384).to_dict()["parameters"]
    for parameter, figures in single.to_dict()["parameters"].items():
        for key in ("estimate", "sd"):
            assert abs(figures[key] - double[parameter][key]) < 0.1 * figures["sd"]


def test_every_feature_at_once_lowers_for_cuda_under_vmap():
    def run(key, x, runs, clusters):
        found = core.posterior(
            key,
            core.Data(x, x[:, 0] > 0.5, 3),
            core.Data(runs, runs[:, 0] > 0.5, 3),
            emulator="network",
            clusters=clusters,
            overdispersion=True,
            constraint=lambda theta: theta.sum() < 1.5,
            whole={0: 5},
        )
        return jax.tree.leaves(found)

    shapes = [jax.ShapeDtypeStruct((3, *shape), np.float32) for shape in [(50, 1), (400, 3)]]
    assert not host_calls(jax.vmap(run), jax.random.split(KEY, 3), *shapes, np.zeros((3, 50), int))


def test_whole_numbers_and_a_constraint_under_vmap_give_the_enumerated_posterior():
    x = np.linspace(0, 1, 20)
    grid = np.stack(np.meshgrid((np.arange(8) + 0.5) / 8, (np.arange(800) + 0.5) / 800), -1)
    grid = grid.reshape(-1, 2)[grid.sum(axis=-1).ravel() < 1.1]
    outcomes = np.random.default_rng(0).binomial(10, line(x, np.array([[0.44], [0.31]]), 0.66))

    def moments(y):
        options = {"constraint": lambda theta: theta.sum() < 1.1, "whole": {0: 8}, "draws": 8192}
        found = core.posterior(
            KEY, core.Data(x, y, 10), line_function, parameters=2, method="likelihood", **options
        )
        return found.mean, jnp.sqrt(jnp.diagonal(found.covariance))

    for y, mean, sd in zip(outcomes, *jax.jit(jax.vmap(moments))(outcomes), strict=True):
        weights = special.softmax(
            stats.binom.logpmf(y, 10, line(x, *grid.T[..., None])).sum(axis=1)
        )
        expected = np.sqrt(weights @ (grid - weights @ grid) ** 2)
        assert (np.abs(mean - weights @ grid) < 0.1 * expected).all()
        assert_allclose(sd, expected, rtol=0.1)


def test_dependent_rows_widen_the_cores_posterior_under_vmap():
    """Each row holds ten copies of its trials, so the SD is √10 times the plain one."""

    def p(x, theta):
        return line_function(x, jnp.append(theta, 0.7))

    def found_over_expected(x, trials, **options):
        share = line(x, 0.5, 0.7)
        outcomes = 10 * np.random.default_rng(0).binomial(trials, share, (8, len(x)))

        def sd(y):
            found = core.posterior(KEY, core.Data(x, y, 10 * trials), p, parameters=1, **options)
            return found.covariance[0, 0] ** 0.5

        information = 16 * trials * np.sum(share * (1 - share))
        return np.mean(jax.jit(jax.vmap(sd))(outcomes)) * information**0.5

    x = np.linspace(0, 1, 40)
    assert found_over_expected(x, 20, overdispersion=True) == pytest.approx(1, rel=0.2)
    x = np.repeat(np.linspace(0, 1, 7), 20)  # twenty subjects at each
    assert found_over_expected(x, 1, clusters=np.arange(140) * 1000) == pytest.approx(1, rel=0.25)


def test_an_emulator_with_any_kernel_carries_its_error():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 40)
    runs = rng.random((100, 2))
    physical = core.Data(x, np.round(500 * special.expit(3.6 * x - 2)), 500)
    simulated = core.Data(runs, rng.binomial(1, special.expit(6 * runs.prod(axis=1) - 2)))

    def sd(kernel):
        emulator = core.Emulator(core.fit_gp(simulated, kernel))
        return core.posterior(KEY, physical, emulator, parameters=1).covariance[0, 0] ** 0.5

    smooth, rough = jax.jit(lambda: (sd(core.RBF(0.5)), sd(core.Matern(0.5))))()
    assert smooth > 0.05 and 0.6 < rough / smooth < 1.6


def test_a_study_has_clusters_and_a_constraint():
    problem = bc.Problem(
        lambda x, theta: jax.nn.sigmoid(theta[0] + 2 * x[0]),
        controls={"x": (-1, 1)},
        parameters={"a": (-3, 3)},
        constraint="a < 1",
        clusters=20,
        correlation=0.3,
    )
    found = bc.study(problem, [(500, 0)], replicates=12)
    (ours,) = found.summary().itertuples()
    assert found.table.truth.max() < 1 and found.table.upper.max() <= 1
    assert ours.coverage > 0.95 - 3 * (0.95 * 0.05 / 12) ** 0.5
    # In NumPy, least squares on such data errs by 0.23: twice what independent trials would give.
    assert ours.width == pytest.approx(2 * 1.96 * 0.23, rel=0.25)
