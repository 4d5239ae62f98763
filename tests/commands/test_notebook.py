"""A notebook, executed in a real kernel."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

CELLS = {
    "data": "import bayes_sf as sf\ndata = sf.synthetic(grid={'x': [0.1] * 3 + [0.3] * 3, "
    "'y': [0.2, 0.5, 0.8] * 2})\ndata",
    "fit": "fit = sf.fit(data)\nfit",
    "figure": "fit.plot()",
    "axes": "import matplotlib.pyplot as plt\n_, ax = plt.subplots()\nfit.plot('g', ax=ax);",
    "progress": "study = sf.compare(data, methods='chi2', toys=100)",
}


def test_results_figures_and_progress_each_show_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    shown = {
        name: [output["data"] for output in cell["outputs"] if "data" in output]
        for name, cell in zip(CELLS, notebook.cells, strict=True)
    }
    assert {name: len(outputs) for name, outputs in shown.items()} == dict.fromkeys(CELLS, 1)
    assert "<table" in shown["data"][0]["text/html"]
    assert "<table" in shown["fit"][0]["text/html"]
    assert shown["fit"][0]["text/plain"].startswith("χ²/ndf")
    assert "image/png" in shown["figure"][0]
    assert "image/png" in shown["axes"][0]
    assert '<progress value="100" max="100">' in shown["progress"][0]["text/html"]
