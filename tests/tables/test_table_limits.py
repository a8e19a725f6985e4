import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables_support import COLUMNS, CSV, read, saved

from binarycal import _limits as limits
from binarycal._errors import InputError

# The cap is set after the imports, as headroom, because libraries reserve much address space.
CAPPED = """
import resource, sys
import pyarrow.parquet, python_calamine, tables_support
from binarycal._errors import InputError
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 300 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        print(tables_support.read(path))
    except InputError as error:
        print(error)
"""


def workbook(path, sheet, strings=""):
    """A workbook whose sheet is these pieces of XML."""
    openpyxl.Workbook().save(blank := path.with_suffix(".blank"))
    with (
        zipfile.ZipFile(blank) as source,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        for name in source.namelist():
            if "sheet1" not in name and "sharedStrings" not in name:
                target.writestr(name, source.read(name))
        target.writestr("xl/sharedStrings.xml", f"<sst><si><t>{strings}</t></si></sst>")
        with target.open("xl/worksheets/sheet1.xml", "w") as part:
            for piece in [b"<worksheet><sheetData>", *sheet, b"</sheetData></worksheet>"]:
                part.write(piece)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory the Linux way")
def test_excess_is_refused_under_a_cap_on_memory(tmp_path):
    with open(large := tmp_path / "large.csv", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    zeros = pa.array(np.zeros(limits.MAX_ROWS + 1, np.int8))
    pq.write_table(pa.table(dict.fromkeys(COLUMNS, zeros)), long := tmp_path / "long.parquet")
    corners = b'<row><c r="A1"><v>1</v></c></row><row><c r="XFD1048576"><v>1</v></c></row>'
    repeated = [b'<row><c t="s"><v>0</v></c></row>'] * 50_000
    cases = {
        large: "bytes",
        saved(tmp_path, CSV + "1,1,1\n" * limits.MAX_ROWS): "rows",
        long: "rows",
        workbook(tmp_path / "padded.xlsx", [b" " * 2**20] * 513): "bytes",
        workbook(tmp_path / "corners.xlsx", [corners]): "cells",
        workbook(tmp_path / "strings.xlsx", repeated, "x" * 30_000): "bytes",
    }
    command = [sys.executable, "-c", CAPPED, *cases]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for message, unit in zip(run.stdout.splitlines(), cases.values(), strict=True):
        assert "over the limit" in message
        assert f" {unit}." in message


def test_a_formatted_empty_cell_far_away_costs_nothing(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(COLUMNS), [1, 2, 1], [2, 2, 0]]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.0"
    book.save(tmp_path / "book.xlsx")
    assert read(tmp_path / "book.xlsx") == [[1, 2, 1], [2, 2, 0]]


def test_too_many_rows_in_memory():
    with pytest.raises(InputError, match="over the limit"):
        read(dict.fromkeys(COLUMNS, range(10**12)))


@pytest.mark.parametrize("value", [5, 5.0, np.int64(5), np.array(5)])
def test_a_count_is_any_whole_number(value):
    assert limits.check_count("draws", value, 1, 10) == 5


@pytest.mark.parametrize("value", [0, 11, 2.5, True, "5", None, np.nan])
def test_a_bad_count(value):
    with pytest.raises(InputError, match="draws must be a whole number from 1 to 10"):
        limits.check_count("draws", value, 1, 10)
