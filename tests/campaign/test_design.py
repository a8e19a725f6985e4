import itertools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from binarycal._campaign.design import design
from binarycal._errors import InputError
from binarycal._limits import MAX_RUNS

KINDS = ["sobol", "lhs", "oa-lhs"]


def cube(dim):
    return {f"x{i}": (0, 1) for i in range(dim)}


def one_in_each_cell(unit, slices):
    cells = np.floor(np.asarray(unit) * slices).astype(int).reshape(len(unit), -1)
    grid = itertools.product(range(slices), repeat=cells.shape[1])
    return sorted(map(tuple, cells)) == list(grid)


@pytest.mark.parametrize(("kind", "size"), [("sobol", 128), ("lhs", 120), ("oa-lhs", 121)])
def test_each_range_is_stratified_on_its_own_scale(kind, size):
    table = design({"time": (-2, 6), "rate": (1e-8, 1e-5, "log")}, size, kind=kind)
    assert list(table) == ["time", "rate"]
    assert one_in_each_cell((table["time"] + 2) / 8, size)
    assert one_in_each_cell((np.log10(table["rate"]) + 8) / 3, size)


@pytest.mark.parametrize(
    ("levels", "dim"),
    [(2, 3), (3, 4), (4, 5), (6, 3), (8, 9), (9, 10), (11, 6), (12, 4), (16, 17), (27, 6), (5, 1)],
)
def test_an_orthogonal_design_is_stratified_in_every_pair(levels, dim):
    table = design(cube(dim), levels**2, kind="oa-lhs")
    assert table.shape == (levels**2, dim)
    assert all(one_in_each_cell(table[name], levels**2) for name in table)
    assert all(one_in_each_cell(table[[a, b]], levels) for a, b in itertools.combinations(table, 2))


@pytest.mark.filterwarnings("error")
def test_a_sobol_design_is_a_net_and_extends_a_smaller_one():
    table = design(cube(2), 256)
    assert one_in_each_cell(table, 16)
    for size in (1, 120):
        pd.testing.assert_frame_equal(design(cube(2), size), table[:size])


@pytest.mark.parametrize(
    ("size", "dim", "nearest"), [(120, 6, 121), (100, 6, 81), (25, 7, 49), (1, 2, 4), (66, 6, 64)]
)
def test_the_nearest_orthogonal_size_is_named(size, dim, nearest):
    with pytest.raises(InputError, match=rf"nearest size that it builds is {nearest}\b"):
        design(cube(dim), size, kind="oa-lhs")
    assert len(design(cube(dim), nearest, kind="oa-lhs")) == nearest


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_repeat_each_setting_in_adjacent_rows(kind):
    once = design(cube(3), 16, kind=kind)
    expected = once.loc[once.index.repeat(3)].reset_index(drop=True)
    pd.testing.assert_frame_equal(design(cube(3), 16, kind=kind, replicates=3), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_the_seed_decides_the_design(kind):
    first, again, other = (design(cube(3), 16, kind=kind, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not np.isin(first, other).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "grid"}, "oa-lhs"),
        ({"size": 0}, "size"),
        ({"size": 2.5}, "size"),
        ({"replicates": 0}, "replicates"),
        ({"size": MAX_RUNS, "replicates": 2}, "replicates"),
        ({"seed": -1}, "seed"),
        ({"ranges": {}}, "at least one"),
        ({"ranges": ["rate"]}, "range"),
        ({"ranges": {"rate": (2, 1)}}, "rate"),
        ({"ranges": {"rate": (0, 1, "log")}}, "rate"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        design(**{"ranges": cube(2), "size": 16} | change)


def test_a_design_loads_no_jax():
    code = (
        "import sys; from binarycal._campaign.design import design;"
        "design({'x': (0, 1)}, 4); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
