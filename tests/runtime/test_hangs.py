import multiprocessing
import pickle
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor

import jax
import pytest
from support import fit_of, slope
from threadpoolctl import threadpool_info

import binarycal as bc
from binarycal._runtime.compiling import computing
from binarycal._runtime.executors import as_they_finish


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(bc.InputError, match="spawn"):
        bc.study("example1", [(20, 50)], replicates=1, executor=pool)


def test_a_cancelled_future_loses_no_finished_task():
    class Cancelling:
        def submit(self, function, task):
            future = Future()
            future.cancel() if task == 1 else future.set_result(function(task))
            return future

    found = []
    with pytest.raises(bc.InputError, match="cancelled"):
        found.extend(as_they_finish(str, {n: n for n in range(3)}, Cancelling()))
    assert found == [(0, "0"), (2, "2")]


def test_fits_that_overlap_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def hold():
        with computing():
            inside.set()
            leave.wait()

    inside, leave = threading.Event(), threading.Event()
    before = threads()
    with computing():
        (other := threading.Thread(target=hold)).start()
        inside.wait()
    assert threads() == {1}
    leave.set()
    other.join()
    assert threads() == before


def test_the_users_jax_settings_change_no_result():
    expected = fit_of(slope, 0.6)
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.default_prng_impl("rbg"):
        assert fit_of(slope, 0.6).to_dict() == expected.to_dict()
    with jax.numpy_rank_promotion("raise"):
        emulator = pickle.loads(pickle.dumps(expected.emulator()))
        assert emulator([0.5], [0.6]) == pytest.approx(slope(0.5, 0.6), abs=0.02)
        assert expected.log_term(0.6) > -5
