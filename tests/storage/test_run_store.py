import sqlite3

import numpy as np
import pytest

import binarycal as bc
from binarycal._storage.run_store import open_ledger


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.8, 0.95])
def test_a_store_that_is_cut_short_gets_one_message(tmp_path, share):
    with open_ledger(path := tmp_path / "runs", {"seed": 0}) as ledger:
        ledger.plan(np.random.default_rng(0).random((100, 3)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(bc.InputError, match="damaged"), open_ledger(path, {"seed": 0}) as ledger:
        ledger.pending()


def test_a_full_disk_advises_resuming(tmp_path, monkeypatch):
    def cramped(*arguments, connect=sqlite3.connect, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 4")
        return database

    monkeypatch.setattr(sqlite3, "connect", cramped)
    with (
        pytest.raises(bc.InputError, match=r"Make room.*resume"),
        open_ledger(tmp_path / "runs", {}) as ledger,
    ):
        ledger.plan(np.ones((5000, 3)))
