"""The noise that the debiased targets claim, against their errors over simulated experiments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from binarycal import core
from binarycal._inference.nodes import integration_nodes
from binarycal._inference.targets import debiased_targets

KERNEL, REPLICATES = core.Matern(0.7), 100


@pytest.mark.parametrize("trials", [10, 10_000])
def test_the_noise_is_right_for_surfaces_from_the_prior_at_few_settings(trials):
    rng = np.random.default_rng(0)
    x = rng.random((20, 2))
    nodes, _ = integration_nodes(core.Data(x, np.zeros(20)), "uniform", 128)
    points = np.vstack([x, nodes])
    prior = KERNEL(points, points), REPLICATES
    eta = expit(rng.multivariate_normal(np.zeros(len(points)), *prior, method="eigh"))
    shapes = np.polynomial.legendre.legvander2d(*(2 * np.asarray(nodes).T - 1), [2, 2])

    def chi_square(outcomes, truth):
        data = core.Data(x, outcomes, trials)
        found = debiased_targets(data, core.fit_gp(data, KERNEL), "uniform", 128)
        error = (found.weights * (found.values - truth)) @ shapes
        return error @ jnp.linalg.solve(shapes.T @ found.noise @ shapes, error)

    outcomes = 1.0 * rng.binomial(trials, eta[:, :20])
    found = jax.jit(lambda *rows: jax.lax.map(lambda row: chi_square(*row), rows))(
        outcomes, eta[:, 20:]
    )
    assert found.min() > 0
    assert found.mean() == pytest.approx(9, abs=3 * (18 / REPLICATES) ** 0.5)
