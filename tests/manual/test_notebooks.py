"""The notebooks run, in their quick mode, and are stored with their outputs."""

import runpy

import nbformat
import pytest
from shorthand import ROOT

pytestmark = pytest.mark.validation

execute = runpy.run_path(str(ROOT / "notebooks" / "execute.py"))["execute"]


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_draws_what_is_stored(path, monkeypatch):
    monkeypatch.setenv("TORCHTMLE_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    fresh, stored = outputs(execute(path)), outputs(nbformat.read(path, as_version=4))
    assert [output["text"] for output in fresh + stored if output.get("name") == "stderr"] == []
    pictures = [sum("image/png" in output.get("data", {}) for output in part) for part in (fresh, stored)]
    assert pictures[0] == pictures[1] > 0
