"""The tutorial in a real kernel, and how things display there."""

import nbclient
import nbformat
from helpers import ROOT, linear_log, random_model

import koetc_learn as kl

SHORT = "import functools, koetc_learn as kl; kl.train = functools.partial(kl.train, steps=5, refine=1)"


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "experiments/tutorial.ipynb", as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHORT))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    controller, run, certified, uncertified = (data["text/html"] for data in shown if "text/html" in data)
    assert "Polynomial, 2 observables" in controller
    assert "<img" in run
    assert ("V shrinks" in certified, "does not cover" in uncertified) == (True, True)
    assert "image/png" in shown[-1]


def test_names_stay_text():
    data = linear_log(*random_model(0, 1, 1))
    named = kl.Trajectories(data.states, data.inputs, state_names=["<script>"])
    html = kl.design(named, kl.Polynomial(1, 1), 0.9)._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
