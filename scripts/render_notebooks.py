"""Run the notebooks, and write each with its output and pictures as a page in docs/notebooks."""

import argparse
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]


def render(path: Path, pages: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        cell.source = cell.source.rstrip(";")  # as ruff formats a page's code
        if "outputs" in cell:  # warnings and progress bars speak of this machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    for stale in pages.glob(f"{path.stem}_*.png"):
        stale.unlink()
    for name, picture in resources["outputs"].items():
        (pages / name).write_bytes(picture)
    source = f"This page is `notebooks/{path.name}` as it runs."
    (pages / f"{path.stem}.md").write_text(f"{text.strip()}\n\n{source}\n", "utf-8")


if __name__ == "__main__":
    arguments, every = argparse.ArgumentParser(description=__doc__), ROOT.glob("notebooks/*.ipynb")
    arguments.add_argument("notebooks", nargs="*", type=Path, default=sorted(every))
    arguments.add_argument("--output", type=Path, default=ROOT / "docs" / "notebooks")
    options = arguments.parse_args()
    options.output.mkdir(exist_ok=True)
    for path in options.notebooks:
        render(path, options.output)
