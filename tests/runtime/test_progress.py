import io
import sys
import time

import pytest

import binarycal as bc
from binarycal._runtime import cache, progress


@pytest.fixture
def shown(monkeypatch):
    def run(seconds, total=None, show=True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        with progress.progress("Outer", show, total) as advance, progress.progress("Inner", show):
            advance(3)
            deadline = time.monotonic() + seconds
            while time.monotonic() < deadline and len(
                {*stream.getvalue().split("\r")}
            ) < 5 - 2 * bool(total):
                time.sleep(0.01)
        return stream.getvalue()

    monkeypatch.setattr(progress, "PATIENCE", 0.05)
    monkeypatch.setattr(progress, "TICK", 0.01)
    return run


def test_a_notebook_gets_one_bar_that_moves(shown, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    text = shown(20)
    assert len({frame.index("#") for frame in text.split("\r") if "#" in frame}) > 1
    assert "Inner" not in text and "\n" not in text and "3/10" in shown(20, total=10)
    assert shown(0) == shown(0.2, show=False) == ""


def test_a_log_gets_one_line(shown, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert shown(0.5) == "Outer...\n"


def test_the_cache_needs_no_asking_and_can_be_turned_off(tmp_path, monkeypatch):
    for setting, expected in ((str(tmp_path), tmp_path), ("off", None)):
        monkeypatch.setattr(cache, "_chosen", [])
        monkeypatch.setenv("BINARYCAL_CACHE", setting)
        assert cache.folder() == expected
    assert bc.enable_cache(tmp_path) == cache.folder() == tmp_path
    assert bc.enable_cache(False) is cache.folder() is None
