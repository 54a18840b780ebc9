import re

import nbformat
from nbclient import NotebookClient
from support import ROOT


def test_the_notebook_finds_the_order_of_its_synthetic_data():
    folder = ROOT / "examples" / "recovery"
    notebook = nbformat.read(folder / "recovery.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    guess, fit, ordinary, answer = (str(cell.outputs) for cell in notebook.cells if cell.cell_type == "code")
    value, low, high = map(float, re.findall(r"0\.\d+", answer))
    assert low < 0.7 < high and low < value < high < low + 0.05
    assert "text/html" in guess and "data:image/png" in fit
    assert "show a pattern" in ordinary and int(re.search(r"AIC is (\d+) higher", ordinary)[1]) > 50
