import sys
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from tables_support import COLUMNS, EXPECTED, experiment, listing, read

from binarycal._errors import InputError

FRAME = pd.DataFrame(COLUMNS)
SHEET = [list(COLUMNS), *EXPECTED]
RUNS = [["sigma", "holed", "distance"], [1, True, 2], [3, False, 10]]
SOURCES = {
    "lists": COLUMNS,
    "numpy": {name: np.array(values)[:, None] for name, values in COLUMNS.items()},
    "jax": {name: jnp.array(values) for name, values in COLUMNS.items()},
    "records": FRAME.to_records(),
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "categories": FRAME.astype("category"),
    "text": FRAME.astype(str),
    "decimals": FRAME.map(Decimal),
    "index": FRAME.set_index("distance"),
    "polars": pl.DataFrame(COLUMNS),
}


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_rows(kind):
    assert read(SOURCES[kind]) == EXPECTED


@pytest.mark.parametrize(
    "source",
    [
        {"distance": [1, 2, 3], "holed": [1, None, 0]},
        {"distance": [1, 2, 3], "holed": np.ma.array([1, 1, 0], mask=[0, 1, 0])},
        {"distance": [1, "-", 3], "holed": ["yes", "no", "no"]},
        pd.DataFrame({"distance": [1, 2, 3], "holed": pd.array([True, None, False])}),
        pd.DataFrame({"distance": [1, 2, 3], "holed": pd.array(["yes", None, "no"])}),
        pl.DataFrame({"distance": [1, 2, 3], "holed": [True, None, False]}),
    ],
)
def test_every_kind_of_gap_is_seen(source):
    with pytest.raises(InputError, match=r"The physical table, row 1, .*missing"):
        read(source, trials=None)
    rows = experiment(source, trials=None, drop_missing=True).physical
    assert (listing(rows), rows.dropped) == ([[1, 1, 1], [3, 1, 0]], 1)


@pytest.mark.parametrize(
    ("distance", "message"),
    [
        ([1, 2], "different lengths"),
        (2.0, "different lengths"),
        (np.ones((3, 2)), "shape"),
        ([[1], [2, 3], [4]], "lists"),
        (pd.Series([[1], [2, 3], [4]]), "lists"),
        ([1j, 2, 3], "complex"),
        (pd.date_range("2020", periods=3), "datetime"),
    ],
)
def test_columns_that_are_not_numbers(distance, message):
    with pytest.raises(InputError, match=message):
        read(COLUMNS | {"distance": distance})


def test_an_array_has_no_names():
    with pytest.raises(InputError, match="must be a path"):
        read(np.ones((3, 3)))


def test_parquet(tmp_path):
    path = tmp_path / "table.parquet"
    FRAME.assign(extra=[[1], [], None]).set_index("distance").to_parquet(path)
    assert read(path) == EXPECTED
    pl.DataFrame({"Distance": [1, 2], "holed": ["Yes", "no"]}).write_parquet(path)
    assert read(path, trials=None) == [[1, 1, 1], [2, 1, 0]]


def test_a_workbook_with_a_title_and_numbers_as_text(tmp_path):
    rows = [["Putts"], [], [None, *COLUMNS], [1, 2, "1,443", 1346], [], [2, 3.5, 694, 577]]
    path = workbook(tmp_path, notes=[["Read me"]], data=[*rows, [None, 10.25, 20, 3]])
    assert read(path) == EXPECTED


def test_a_workbook_gap_names_its_sheet_and_row(tmp_path):
    path = workbook(tmp_path, data=[[], *SHEET, [4, 10, "#DIV/0!"]])
    with pytest.raises(InputError, match="sheet 'data', row 6, column 'holed'"):
        read(path)


@pytest.mark.parametrize("sheet", [("Field", "runs"), (1, 2), ["1", "2"]])
def test_a_pair_of_sheets(tmp_path, sheet):
    path = workbook(tmp_path, field=SHEET, runs=RUNS)
    both = experiment(path, path, sheet=sheet)
    assert listing(both.physical) == EXPECTED
    assert listing(both.simulated) == [[2, 1, 1, 1], [10, 3, 1, 0]]


@pytest.mark.parametrize(
    ("sheet", "message"), [(None, "several sheets"), ("x", "no sheet"), ("runs", "would be both")]
)
def test_a_sheet_is_never_guessed(tmp_path, sheet, message):
    path = workbook(tmp_path, field=SHEET, runs=RUNS)
    with pytest.raises(InputError, match=f"{message}.*--sheet"):
        experiment(path, path, sheet=sheet)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"\[workbooks\]"):
        read(workbook(tmp_path, data=SHEET))
