import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import fit, fit_of, line, observed, simulated, slope
from test_calibrate import slope_function
from test_counts import tables

import binarycal as bc
from binarycal._storage.files import read_archive, write_archive

SAVED = Path(__file__).parents[1] / "saved"
POINTS = {"x": [0.1, 0.5, 0.9]}


@pytest.mark.parametrize(
    "make",
    [
        lambda: fit_of(line, 0.4, 0.7),
        lambda: fit_of(slope, 0.6, method="paper"),
        lambda: fit(*tables(6), family="poisson"),
    ],
)
def test_a_saved_result_comes_back_whole(make, tmp_path):
    first = make()
    first.save(tmp_path / "fit.bcal")
    second = bc.load(tmp_path / "fit.bcal")
    assert second.to_dict() == first.to_dict()
    for part in (lambda f: f.predict(POINTS), lambda f: f.interval(0.5), lambda f: f.propose(5)):
        pd.testing.assert_frame_equal(part(second), part(first))


def test_a_fit_from_a_function_asks_for_it_again(tmp_path):
    first, path = fit(observed(lambda x: slope(x, 0.6)), slope_function), tmp_path / "fit.bcal"
    first.save(path)
    bare = bc.load(path)
    assert bare.draws.equals(first.draws)
    with pytest.raises(bc.InputError, match="simulator=function"):
        bare.predict(POINTS)
    bare.save(path)
    assert bc.load(path, simulator=slope_function).predict(POINTS).equals(first.predict(POINTS))
    with pytest.raises(bc.InputError, match="not the one"):
        bc.load(path, simulator=lambda x, theta: jax.nn.sigmoid(theta[0]))


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.json")))
def test_files_from_every_release_open(name):
    """Never write these files again: add new ones when the format changes."""
    expected = json.loads((SAVED / f"{name}.json").read_text())
    found = bc.load(SAVED / f"{name}.bcal")
    assert expected["record"].items() <= found.to_dict().items()
    now = found.predict(expected.get("points", POINTS))
    then = pd.DataFrame(expected["predicted"], columns=now.columns)
    bands = now.columns[now.columns.str.endswith(("_lower", "_upper"))]
    assert now.drop(columns=bands).to_numpy() == pytest.approx(then.drop(columns=bands), 1e-5)
    # Bands are not stored. The physical one may only be cut, where every trial agrees, and the
    # calibrated one is worked out from the posterior's term.
    assert (now.physical_lower >= then.physical_lower * (1 - 1e-5)).all()
    assert (now.physical_upper <= then.physical_upper * (1 + 1e-5)).all()
    for end in bands:
        side = end.split("_")[0]
        room = 0.1 * (then[f"{side}_upper"] - then[f"{side}_lower"])
        extreme = (abs(then.physical - 0.5) > 0.48) & (side == "physical")
        assert (extreme | (abs(now[end] - then[end]) <= room + 1e-9)).all(), end
    assert found.interval(0.5).to_numpy() == pytest.approx(np.array(expected["interval"]))


@pytest.mark.parametrize("path", sorted(SAVED.glob("groups/*.bcal")), ids=lambda path: path.stem)
def test_groups_from_every_release_open(path):
    expected, found = json.loads(path.with_suffix(".json").read_text()), bc.load(path)
    assert expected["record"].items() <= found.to_dict().items()
    means = found.to_arviz().posterior["a"].mean(("chain", "draw"))
    assert means.values == pytest.approx(expected["means"])


def test_a_file_with_a_part_missing_is_refused(tmp_path):
    metadata, arrays = read_archive(SAVED / "format1_bayes.bcal", "calibration")
    del arrays["simulated.weights"]
    write_archive(tmp_path / "fit.bcal", "calibration", metadata, arrays)
    with pytest.raises(bc.InputError, match="damaged"):
        bc.load(tmp_path / "fit.bcal")


def test_saving_never_overwrites_an_input(tmp_path):
    path = tmp_path / "real.csv"
    observed(lambda x: slope(x, 0.6)).to_csv(path)
    before, found = path.read_bytes(), fit(path, simulated(slope))
    for write in (found.save, found.report):
        with pytest.raises(bc.InputError, match="input"):
            write(path)
    assert path.read_bytes() == before
