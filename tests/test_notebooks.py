import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_its_rendered_page_is_current(path):
    folder = path.parents[1] / "docs" / "notebooks"
    page = (folder / f"{path.stem}.md").read_text("utf-8")
    for cell in nbformat.read(path, 4).cells:
        assert cell.source.rstrip(";") in page, "run scripts/render_notebooks.py"
    pictures = re.findall(r"!\[.*\]\((.*)\)", page)
    assert pictures and all((folder / name).exists() for name in pictures)
