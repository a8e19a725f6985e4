import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import shared

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def has_output(notebook):
    return [bool(cell.outputs) for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_outputs(path, monkeypatch):
    monkeypatch.setenv("BINARYCAL_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    stored = has_output(notebook)
    for name in re.findall(r"shared/data/([\w.]+)", path.read_text(encoding="utf-8")):
        shared(name)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    assert stored[-1] and has_output(notebook)[-1]
