import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchdiff as td
from tests.helpers import noisy_ball, save_nifti

PACKAGE = Path(__file__).parents[1] / "torchdiff"


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    return set(output.stdout.decode().split())


def test_the_layers_load_nothing_heavy():
    modules = loaded_after(
        "import torchdiff as td\n[getattr(td, n) for n in td.__all__ if n[0].isupper()]"
    )
    assert not modules & {"lightning", "matplotlib", "pydicom", "numba", "torch._dynamo"}


def test_training_on_the_fused_kernel_does_not_load_the_compiler():
    code = "import torch, torchdiff\n"
    code += "torchdiff.PeronaMalik(learn=True)(torch.rand(1, 1, 9, 9)).sum().backward()"
    modules = loaded_after(code)
    assert "numba" in modules
    assert "torch._dynamo" not in modules


def test_the_help_does_not_load_torch():
    code = "from torchdiff.cli import commands\ncommands(['--help'], standalone_mode=False)"
    assert not loaded_after(code) & {"torch", "numpy"}


WITHOUT_ONE = """
import numpy as np, pytest, torchdiff as td, torchdiff.cli
for name in {*td.__all__} - {"AdaptiveDiffusion"}:
    getattr(td, name)
assert td.functional.perona_malik
assert td.denoise(np.eye(9), layer=td.PeronaMalik(backend="shift")).any()
with pytest.raises(ImportError):
    td.AdaptiveDiffusion
"""


@pytest.mark.slow
def test_the_rest_works_without_a_schemes_folder(tmp_path):
    leave_out = shutil.ignore_patterns("adaptive", "__pycache__")
    shutil.copytree(PACKAGE, tmp_path / "torchdiff", ignore=leave_out)
    subprocess.run([sys.executable, "-c", WITHOUT_ONE], check=True, cwd=tmp_path)


def test_workflows_name_no_flags():
    for file in (PACKAGE / "workflows").rglob("*.py"):
        assert not re.search(r"(?<!-)--[a-z]", file.read_text("utf-8")), file.name


@pytest.mark.slow
def test_a_name_outside_the_code_page_is_printed_all_the_same(tmp_path):
    scan = save_nifti(tmp_path / "Dvořák.nii", noisy_ball(6, 7, 5))
    line = [sys.executable, "-m", "torchdiff", "info", scan]
    done = subprocess.run(
        line, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0 and rb"Dvo\u0159" in done.stdout


def test_the_citation_names_this_release():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"\nversion: {td.__version__}\n" in citation
