"""Remove what only a live kernel can show from executed notebooks: widgets and timestamps."""

import sys

import nbformat


def tidy(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if "outputs" in cell:
            cell.outputs = [o for o in cell.outputs if "widget" not in " ".join(o.get("data", {}))]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        tidy(path)
