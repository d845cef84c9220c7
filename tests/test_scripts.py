"""Each benchmark and quality script runs to its end, at a tiny size and on generated scans.

The results mean nothing at that size, so only the form of the output is checked. The scripts that
train weights are in test_training_scripts.py.
"""

import logging
import re
import runpy
import shutil
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch

import torchdiff as td
from tests.miniature import write_miniature

ROOT = Path(__file__).parents[1]
SCRIPTS = ROOT / "scripts"
ON_SCANS = ["compare_quality", "compare_dicom", "fitting", "learning", "networks", "propagation"]
ON_SCANS += ["reproduce", "segmenter"]

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="peak memory comes from /proc")
needs_git = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a clone")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_miniature(tmp_path_factory.mktemp("scans"))


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Run a script as a program, in an empty folder, and return what it printed.

    It runs in this process, since importing torch would take longer than most scripts do.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHDIFF_TINY", "1")
    monkeypatch.syspath_prepend(SCRIPTS)
    logger = logging.getLogger("torchdiff")
    level, threads = logger.level, torch.get_num_threads()

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    yield run
    logger.setLevel(level)
    torch.set_num_threads(threads)


def tables_in(printed):
    """How many tables there are. Each must have rows, and a cell for each of its columns."""
    tables = re.findall(r"(?:^\|.*\n)+", printed, re.M)
    for table in tables:
        lines = table.splitlines()
        assert len(lines) > 2 and len({line.count("|") for line in lines}) == 1, table
    return len(tables)


def test_no_script_is_left_without_a_test():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    programs = [path for path in SCRIPTS.glob("*.py") if '"__main__"' in path.read_text("utf-8")]
    assert [path.name for path in programs if f'"{path.stem}' not in tests] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_SCANS)
def test_a_script_prints_its_tables(script, data, name):
    assert tables_in(script(name, "--data", data))


@pytest.mark.slow
def test_launches_are_counted(script):
    assert tables_in(script("count_launches"))


@pytest.mark.slow
@needs_linux
@pytest.mark.parametrize("part", range(3))
def test_every_benchmark_runs_and_fills_its_place_on_the_page(script, data, tmp_path, part):
    if not shutil.which("chromium"):
        pytest.skip("the viewer's benchmark needs Chromium")
    names = list(runpy.run_path(str(SCRIPTS / "benchmark.py"))["SECTIONS"])
    text = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    assert set(re.findall(r"<!-- (\w+) -->", text)) <= {*names, "end"}
    page = tmp_path / "page.md"
    page.write_text("".join(f"Kept.\n<!-- {name} -->\nStale.\n<!-- end -->\n" for name in names))
    chosen, flags = names[part::3], ("--threads", 1, "--rounds", 1, "--against", "--write", page)
    printed = script("benchmark", "--data", data, "--only", *chosen, *flags)
    assert tables_in(page.read_text()) == tables_in(printed) >= len(chosen)
    assert page.read_text().count("Kept.") == len(names)
    assert page.read_text().count("Stale.") == len(names) - len(chosen)


@pytest.mark.slow
@needs_linux
@needs_git
def test_a_commit_is_timed_too_and_a_failing_benchmark_loses_no_other(script, data, tmp_path):
    shutil.copy(data / "ct_abdomen_3mm_HU.nii.gz", tmp_path)  # and no head
    page = Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))
    flags = ("--threads", 1, "--rounds", 1, "--against", "HEAD", "--write", page)
    with pytest.raises(SystemExit, match=r"--only head$"):
        script("benchmark", "--data", tmp_path, "--only", "head", "ct", *flags)
    assert re.search(r"^\| `ct@\d+` at HEAD \|", page.read_text("utf-8"), re.M)


@pytest.mark.slow
@needs_git
def test_results_are_compared_with_a_commit(script, capsys):
    with pytest.raises(SystemExit):  # with a failure if uncommitted work changes a result
        script("compare_release", "HEAD")
    same, differ = re.search(
        r"(\d+) results are the same, and (\d+)", capsys.readouterr().out
    ).groups()
    assert int(same) + int(differ) >= 3


@pytest.mark.slow
def test_references_are_stored(script, tmp_path):
    script("store_references", td.__version__, "mri-fast@3", "--output", tmp_path)
    with np.load(tmp_path / f"presets-{td.__version__}.npz") as stored:
        assert {name.split()[0] for name in stored} == {"mri-fast@3"}


@pytest.mark.slow
def test_pictures_are_drawn(script, data, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("the viewer's picture needs Chromium")
    script("draw_pictures", "--data", data, "--only", "curvature", "--output", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "before-after",
        "checking",
        "curvature",
    }
    assert {path.stem for path in tmp_path.glob("thumbnails/*")} == {"checking", "curvature"}


@pytest.mark.slow
def test_a_notebook_is_rendered_with_its_output(script, tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell("print(6 * 7)")])
    nbformat.write(notebook, tmp_path / "sum.ipynb")
    script("render_notebooks", tmp_path / "sum.ipynb", "--output", tmp_path)
    assert "42" in (tmp_path / "sum.md").read_text("utf-8")


def test_every_dependency_has_a_lowest_version():
    """The rest of that script installs them, which takes gigabytes."""
    pins = runpy.run_path(str(SCRIPTS / "check_lowest.py"))["lowest"]()
    assert pins and all(re.fullmatch(r"[\w-]+==[\d.]+", pin) for pin in pins)
