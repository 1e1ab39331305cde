"""The notebooks run from top to bottom, and are saved with their plots and nothing local."""

import os
import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[2]
WIDGET_STATE = "application/vnd.jupyter.widget-state+json"
each_notebook = pytest.mark.parametrize("name", ["tour", "paper", "multistart", "training"])


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def assert_plots_without_complaint(notebook):
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr", output


@each_notebook
def test_runs(name, monkeypatch, tmp_path):
    for module in ("ipykernel", "ipywidgets", "matplotlib", "sklearn", "tqdm"):
        pytest.importorskip(module)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)  # the kernel makes its sockets in the working directory
    notebook = read(name)
    client = nbclient.NotebookClient(notebook, timeout=300)
    client.km = client.create_kernel_manager()
    if os.name == "posix":  # elsewhere the kernel listens on loopback
        client.km.transport = "ipc"
    client.execute()

    assert_plots_without_complaint(notebook)
    if name == "tour":
        widgets = notebook.metadata.widgets[WIDGET_STATE]["state"].values()
        bars = [widget["state"] for widget in widgets if "Progress" in widget["model_name"]]
        bars = [bar for bar in bars if "bar_style" in bar]
        assert len(bars) == 2
        assert all(bar["bar_style"] == "success" and bar["value"] > 0 for bar in bars)
        assert all(bar["value"] == bar["max"] for bar in bars)


@each_notebook
def test_is_saved_clean(name):
    notebook = read(name)
    assert_plots_without_complaint(notebook)
    assert "widgets" not in notebook.metadata
    for output in outputs(notebook):
        data = output.get("data", {})
        assert not any("widget" in kind for kind in data)
        text = output.get("text", "") + data.get("text/plain", "")
        assert not re.search(r"(?<!\w)/\w+/|\w:\\", text), f"a local path in {text!r}"
