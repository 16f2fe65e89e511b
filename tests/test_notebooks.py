from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_small_run_draws_every_committed_figure(path, monkeypatch, tmp_path):
    monkeypatch.setenv("SMALL_RUN", "1")
    notebook = nbformat.read(path, as_version=4)
    committed = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert figures(notebook) == committed > 0
