"""Planned and finished simulator runs in an SQLite file, where each is safe as soon as it ends."""

import json
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from binarycal._errors import InputError
from binarycal._tables.files import PathLike
from binarycal._text import listed, printable

FORMAT_VERSION = 2
APPLICATION = 0x6263616C  # "bcal"
SYNC_INTERVAL = 1.0  # seconds: a power cut costs the runs of at most this long
_LATE_FAILURE = (
    "error IS NOT NULL AND number > "
    "(SELECT coalesce(max(number), -1) FROM runs WHERE outcome IS NOT NULL)"
)
_DAMAGED = (
    "The file is damaged, or is no run store. Restore a copy, or keep it and name a new file."
)
_CURES = {
    (
        "SQLITE_FULL",
        "SQLITE_IOERR",
    ): "The runs so far are safe. Make room on the disk, and call again to resume.",
    ("SQLITE_BUSY", "SQLITE_LOCKED"): "It is in use: wait for the other loop to end.",
    ("SQLITE_READONLY", "SQLITE_CANTOPEN"): "Make it and its folder writable, and call again.",
}


class Ledger:
    """A run is planned first, so that a resumed loop finishes the very runs that it had chosen."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database, self._synced = database, time.monotonic()

    def planned(self) -> int:
        return self._database.execute("SELECT count(*) FROM runs").fetchone()[0]

    def plan(self, points: Shaped[np.ndarray, "runs inputs"]) -> None:
        rows = [(i, json.dumps(point)) for i, point in enumerate(points.tolist(), self.planned())]
        with self._database:
            self._database.executemany("INSERT INTO runs (number, inputs) VALUES (?, ?)", rows)

    def pending(self) -> dict[int, Shaped[np.ndarray, " inputs"]]:
        rows = self._select("outcome IS NULL AND error IS NULL")
        return {number: np.array(inputs) for number, inputs, _, _ in rows}

    def finish(self, ended: Mapping[int, tuple[list[float] | None, str | None]]) -> None:
        """Keep each run's outcomes, or its error: all of them, or none."""
        rows = [
            (y and (y[0] if len(y) == 1 else json.dumps(y)), error and printable(error), number)
            for number, (y, error) in ended.items()
        ]
        with self._database:
            self._database.executemany(
                "UPDATE runs SET outcome = ?, error = ? WHERE number = ?", rows
            )
        if time.monotonic() - self._synced > SYNC_INTERVAL:
            self._database.execute("PRAGMA wal_checkpoint").fetchall()
            self._synced = time.monotonic()

    def late_failures(self) -> int:
        """How many runs have failed since the last one that gave an outcome."""
        return len(self._select(_LATE_FAILURE))

    def forget_late_failures(self) -> None:
        with self._database:
            self._database.execute(f"UPDATE runs SET error = NULL WHERE {_LATE_FAILURE}")

    def has_outcomes(self) -> bool:
        query = "SELECT EXISTS (SELECT 1 FROM runs WHERE outcome IS NOT NULL)"
        return bool(self._database.execute(query).fetchone()[0])

    def outcomes(self) -> dict[int, list[float]]:
        return {number: _values(y) for number, _, y, _ in self._select("outcome IS NOT NULL")}

    def results(self) -> Float[np.ndarray, "runs inputs+outcomes"]:
        return np.array([[*x, *_values(y)] for _, x, y, _ in self._select("outcome IS NOT NULL")])

    def failures(self) -> list[tuple[int, list[float], str]]:
        """Each one's number, inputs and error."""
        return [(number, x, error) for number, x, _, error in self._select("error IS NOT NULL")]

    def _select(self, condition: str) -> list[tuple[int, list[float], float, str]]:
        cursor = self._database.execute(f"SELECT * FROM runs WHERE {condition} ORDER BY number")
        rows = cursor.fetchall()
        inputs = json.loads(f"[{','.join(row[1] for row in rows)}]")  # far faster than one by one
        return [
            (number, x, y, error) for (number, _, y, error), x in zip(rows, inputs, strict=True)
        ]


def _values(outcome: float | str) -> list[float]:
    return json.loads(outcome) if isinstance(outcome, str) else [outcome]


@contextmanager
def open_ledger(path: PathLike | None, settings: dict[str, Any]) -> Iterator[Ledger]:
    """The ledger at `path`, new or with these same settings. With no path it is in memory.

    One in which no run has given an outcome takes other settings, and starts again.
    """
    name = printable(path)
    try:
        with closing(sqlite3.connect(path or ":memory:", timeout=1)) as database:
            # Held to the end: a second loop on the same file would repeat its runs.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            with database:
                database.execute("BEGIN EXCLUSIVE")
                stored = _settings(database, name, settings)
            wanted, ledger = json.loads(json.dumps(settings)), Ledger(database)
            if changed := [key for key in wanted if stored.get(key) != wanted[key]]:
                if ledger.has_outcomes():
                    raise InputError(
                        f"{name} holds runs made with other settings ({listed(changed)}). Resume "
                        "with the same ones, or name a new file."
                    )
                with database:
                    database.execute("DELETE FROM runs")
                    database.execute("UPDATE settings SET json = ?", [json.dumps(settings)])
            # With a write-ahead log, a run outlives a kill without waiting for the disk.
            database.execute("PRAGMA journal_mode = WAL").fetchall()
            database.execute("PRAGMA synchronous = NORMAL")
            try:
                yield ledger
            finally:
                with suppress(sqlite3.Error):  # the log is read when the store is next opened
                    database.execute("PRAGMA journal_mode = DELETE").fetchall()
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorname", "")
        cure = next((words for start, words in _CURES.items() if code.startswith(start)), _DAMAGED)
        raise InputError(f"Cannot keep runs in {name}: {error}. {cure}") from error


def _settings(database: sqlite3.Connection, name: str, settings: dict[str, Any]) -> dict[str, Any]:
    def value(query: str) -> Any:
        return database.execute(query).fetchone()[0]

    if not value("SELECT count(*) FROM sqlite_master"):
        database.execute(f"PRAGMA application_id = {APPLICATION}")
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        database.execute("CREATE TABLE settings (json TEXT)")
        database.execute("INSERT INTO settings VALUES (?)", [json.dumps(settings)])
        database.execute(
            "CREATE TABLE runs (number INTEGER PRIMARY KEY, inputs TEXT, outcome REAL, error TEXT)"
        )
    if value("PRAGMA application_id") != APPLICATION:
        raise InputError(f"{name} is another program's database. Name a new file.")
    if value("PRAGMA user_version") > FORMAT_VERSION:
        raise InputError(f"{name} was written by a newer binarycal. Upgrade to resume it.")
    try:
        if value("PRAGMA quick_check") != "ok":
            raise ValueError
        for (inputs,) in database.execute("SELECT inputs FROM runs"):
            json.loads(inputs)
        return dict(json.loads(value("SELECT json FROM settings")))
    except (TypeError, ValueError):
        raise sqlite3.DatabaseError("it is cut short") from None
