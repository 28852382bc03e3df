"""The example notebook runs, and shows models as diagrams and results as mathematics."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

TOUR = Path(__file__).parents[2] / "examples/tour.ipynb"


def test_tour(tmp_path, monkeypatch):
    # The kernel of this Python, with none of the user's own kernels or settings.
    for variable in ("JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(TOUR, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, startup_timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}
    assert [output.text for each in outputs.values() for output in each if output.output_type == "stream"] == []
    shown = {name: each[-1].data for name, each in outputs.items()}
    assert "<svg" in shown["model"]["text/html"]
    assert "<math" in shown["model"]["text/html"]
    for name in ("equations", "solution", "equilibria", "r0"):
        assert r"\begin{align*}" in shown[name]["text/latex"]
        assert r"\gamma" in shown[name]["text/latex"]
    assert "0.833333" in shown["solution"]["text/latex"]  # beta = gamma N / S
    assert "image/png" in shown["run"]
    assert "3 -> 4.2" in shown["difference"]["text/plain"]
    assert "<svg" in shown["diagram"]["image/svg+xml"]
