"""The choice of rows: for a batch of training, and for a sample of a large table."""

import jax
import jax.numpy as jnp
import numpy as np

from binarycal._latent.data import Data, spread_rows
from binarycal._latent.training import _batches


def test_batches_hold_each_row_as_often_as_its_trials_and_span_the_table():
    trials = np.tile([2.0, 0.0, 6.0], 50)
    rows = np.asarray(_batches(jax.random.key(0), jnp.asarray(trials), count=40, size=10))
    assert (np.bincount(rows.ravel(), minlength=150) == trials).all()
    assert (rows // 15 == np.arange(10)).all()
    # A factorial table repeats in each stretch, so batches must not keep to one place in them.
    assert np.ptp(rows % 15, axis=1).min() > 3


def test_a_sample_leaves_out_padding_first_and_keeps_no_step_with_a_factorial_design():
    trials = 1.0 * (np.arange(6000) < 4000)
    data = Data(np.zeros(6000), 0 * trials, trials)
    few, many = (np.asarray(spread_rows(data, count)) for count in (1000, 5000))
    assert len(set(few)) == 1000 and few.max() < 4000
    for levels in (few % 4, few // 1000):
        assert abs(np.bincount(levels) - 250).max() <= 10
    assert len(set(many)) == 5000 and set(range(4000)) <= set(many)
