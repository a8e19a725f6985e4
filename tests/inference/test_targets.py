"""The loss against numerical integrals, and the settings' weights against known rules."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

from binarycal import core
from binarycal._inference.loss import secants
from binarycal._inference.points import sobol_points
from binarycal._inference.targets import balancing_weights


@pytest.mark.parametrize("family", [core.Binomial(), core.Poisson()])
@pytest.mark.parametrize("added", [0.0, 0.01, 300.0])
def test_the_quasi_deviance_is_its_integral(family, added):
    start = np.array([0.3, 0.3, 0.3, 1e-4, 0.9, 0.5])
    end = np.array([0.8, 0.301, 0.01, 0.2, 0.999, 0.5 + 1e-7])
    slope, curvature = secants(family, start, end, added)

    def mean_of(power, a, b):
        return quad(lambda t: t**power / (family.variance(a + t * (b - a)) + added), 0, 1)[0]

    pairs = [*zip(start, end, strict=True)]
    assert slope == pytest.approx([mean_of(0, *pair) for pair in pairs], rel=1e-8)
    assert curvature == pytest.approx([2 * mean_of(1, *pair) for pair in pairs], rel=1e-8)


def weights_of(nodes):
    points = sobol_points(512, nodes.shape[1])
    return jax.jit(balancing_weights)(
        nodes, np.full(len(nodes), 1e4), points, np.full(512, 1 / 512)
    )


def test_with_many_trials_the_weights_are_near_the_trapezoid_rules():
    weights = weights_of(np.array([[0], [0.1], [0.2], [0.5], [0.7], [1]]))
    assert weights == pytest.approx([0.05, 0.1, 0.2, 0.25, 0.25, 0.15], rel=0.1)
