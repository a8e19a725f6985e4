import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import UNIT, codes, figures, fit, fit_of, mirror, observed, simulated, slope

import binarycal as bc


def run_slope(x, theta, rng):
    return rng.random() < slope(x[0], theta[0])


def loop(simulator=run_slope, **options):
    ranges = {"controls": {"x": UNIT}, "parameters": {"a": UNIT}, "budget": 400, "rounds": 4}
    physical = observed(lambda x: slope(x, 0.6))
    return bc.calibrate_sequentially(
        physical, simulator, outcome="y", trials="n", **ranges | options
    )


@pytest.fixture(scope="module")
def looped():
    return loop()


def test_proposed_runs_beat_space_filling_ones():
    physical, runs = observed(lambda x: slope(x, 0.6)), simulated(slope, trials=1, size=300)
    proposed = fit(physical, runs).propose(270)
    y = np.random.default_rng(0).random(270) < slope(proposed.x, proposed.a)
    steered = fit(physical, pd.concat([runs, proposed.assign(n=1, y=y * 1)]))
    filled = fit(physical, simulated(slope, trials=1, size=570))
    assert figures(steered)["sd"] < 0.85 * figures(filled)["sd"]


def test_a_batch_is_diverse_covers_both_modes_and_explores():
    batch = fit_of(mirror, 0.2, trials=10, run_trials=100).propose(100)
    assert list(batch.columns) == ["x", "a"]
    assert len(batch.drop_duplicates()) == 100
    near = [(batch.a - mode).abs() < 0.1 for mode in (0.2, 0.8)]
    assert min(part.sum() for part in near) >= 25
    assert (~near[0] & ~near[1]).sum() >= 5


def test_proposals_are_in_the_users_ranges():
    runs = simulated(slope)
    physical = observed(lambda x: slope(x, 0.6))
    batch = fit(
        physical, runs.assign(a=10 * 100**runs.a), parameters={"a": (10, 1000, "log")}
    ).propose(300)
    assert batch.a.between(10, 1000).all()
    assert batch.a.median() == pytest.approx(10 * 100**0.6, rel=0.4)


def test_the_loop_finds_the_truth_with_its_budget(looped):
    assert looped.runs.n.sum() == 400
    assert abs(looped.estimate["a"] - 0.6) < 3 * figures(looped)["sd"]


def test_the_loop_gathers_its_runs_near_the_answer(looped):
    steered, filled = (
        np.average((result.runs.a - 0.6).abs() < 0.25, weights=result.runs.n)
        for result in (looped, loop(rounds=1))
    )
    assert filled == pytest.approx(0.5, abs=0.02)
    assert steered > 0.5 + 3 * (0.25 / 400) ** 0.5  # beyond the chance of a random design


def test_a_growing_table_keeps_its_program(looped, caplog):
    with jax.log_compiles():
        loop(budget=500, rounds=7, seed=1)
    assert not caplog.records


def test_a_process_pool_gives_the_same_result(looped):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert loop(executor=pool).to_dict() == looped.to_dict()


def test_a_killed_loop_loses_and_repeats_no_run(looped, tmp_path):
    store = tmp_path / "runs.sqlite"
    script = (
        "import itertools, os, signal, sys, conftest, test_next_runs as t\n"
        "calls = itertools.count()\n"
        "def dying(x, theta, rng):\n"
        "    if next(calls) == 150: os.kill(os.getpid(), signal.SIGKILL)\n"
        "    return t.run_slope(x, theta, rng)\n"
        "t.loop(dying, store=sys.argv[1])"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    killed = subprocess.run([sys.executable, "-c", script, store], env=environment)
    assert killed.returncode == -signal.SIGKILL
    calls = []
    resumed = loop(lambda x, theta, rng: calls.append(1) or run_slope(x, theta, rng), store=store)
    assert len(calls) == 250
    assert resumed.to_dict() == looped.to_dict()
    with pytest.raises(bc.InputError, match=r"other settings \('seed'\)"):
        loop(store=store, seed=1)


def test_a_store_from_the_first_release_resumes(tmp_path):
    store = tmp_path / "runs.sqlite"
    store.write_bytes((Path(__file__).parent / "saved" / "format1_runs.sqlite").read_bytes())
    calls = []
    resumed = loop(lambda x, theta, rng: calls.append(1) or run_slope(x, theta, rng), store=store)
    assert len(calls) == 250
    assert resumed.runs.n.sum() == 400


def test_another_file_is_never_used_as_a_store(tmp_path):
    (tmp_path / "notes.txt").write_text("not a database, and worth keeping")
    sqlite3.connect(tmp_path / "other.db").execute("CREATE TABLE mine (a)").connection.close()
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(bc.InputError, match="new file"):
            loop(store=path)
        assert path.read_bytes() == before


def test_failed_runs_are_recorded_and_reported():
    def flaky(x, theta, rng):
        luck = rng.random()
        if luck < 0.05:
            raise RuntimeError("diverged")
        return (
            [np.nan, 0.5, None, "1", 2][int(luck * 1e4) % 5]
            if luck < 0.1
            else run_slope(x, theta, rng)
        )

    found = loop(flaky)
    failed = found.to_dict()["failed_runs"]
    assert "failed_runs" in codes(found)
    assert len(failed) + found.runs.n.sum() == 400
    assert {run["error"].split()[0] for run in failed} == {"raised", "returned"}


def test_a_simulator_that_always_fails_can_be_mended(looped, tmp_path):
    with pytest.raises(bc.InputError, match="ZeroDivisionError"):
        loop(lambda x, theta, rng: 1 // 0, store=tmp_path / "runs")
    assert loop(store=tmp_path / "runs").to_dict() == looped.to_dict()
    with pytest.raises(bc.InputError, match=r"\(x, theta, rng\)"):
        loop(lambda x, theta: 1)


def test_fresh_runs_settle_rivals_that_the_emulator_cannot():
    found = fit_of(mirror, 0.2, trials=200, run_trials=2000)

    def lopsided(x, a):
        return expit(-1.5 + 24 * (a - 0.5) ** 2 * x + 0.8 * (a > 0.5))

    table = found.compare_minima(
        lambda x, theta, rng: rng.random() < lopsided(x[0], theta[0]), runs=4096
    )
    assert table.a.to_numpy() == pytest.approx([0.2, 0.8], abs=0.02)
    assert list(table.ruled_out) == [False, True]
    x = np.linspace(0, 1, 999)
    true = [np.mean((lopsided(x, a) - mirror(x, 0.2)) ** 2) for a in table.a]
    assert abs(table.excess[1] - (true[1] - true[0])) < 3 * table.excess_sd[1]


def test_the_comparisons_sd_is_not_too_small_for_tied_rivals():
    found = fit_of(mirror, 0.2, trials=200, run_trials=2000)
    tables = [
        found.compare_minima(
            lambda x, t, rng: rng.random() < mirror(x[0], t[0]), runs=1024, seed=seed
        )
        for seed in range(40)
    ]
    z = np.array([table.excess[1] / table.excess_sd[1] for table in tables])
    assert 0.3 < np.sqrt(np.mean(z**2)) < 1.3
