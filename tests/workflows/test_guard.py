"""No output of any command lands on an input."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import pytest

import torchdiff as td
from tests.helpers import noisy_ball, save_nifti, save_series

QUICK = ("--kappa", 5, "--overwrite")


@pytest.fixture(autouse=True)
def _scans(tmp_path):
    (tmp_path / "clean").mkdir()
    for seed, name in enumerate(("a.nii", "b.nii", "clean/a.nii")):
        save_nifti(tmp_path / name, noisy_ball(12, 13, 9, seed=seed))


@pytest.mark.parametrize(
    "line",
    [
        "a.nii clean/a.nii --output-dir clean",
        "a.nii clean --output-dir clean",
        "a.nii clean/a.nii --output-dir clean --coupled",
        "b.nii a.nii --output-dir clean --mask clean/a.nii",
    ],
)
def test_one_scans_output_is_not_anothers_input(refused, line):
    assert "also an input" in refused("denoise", *line.split(), *QUICK)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    "line",
    [
        "denoise alias.nii -o clean/a.nii",
        "denoise clean/a.nii -o alias.nii",
        "denoise a.nii alias.nii --output-dir clean",
        "denoise-pair a.nii alias.nii -o clean/a.nii",
        "upsample alias.nii --factor 2 -o clean/a.nii",
        "fit clean -o alias.nii",
    ],
)
def test_links_are_seen_through(refused, tmp_path, link, line):
    link(tmp_path / "clean/a.nii", tmp_path / "alias.nii")
    assert "also an input" in refused(*line.split(), "--overwrite")


def test_a_linked_output_folder_is_seen_through(refused):
    Path("out").symlink_to("clean")
    assert "also an input" in refused("denoise", "a.nii", "clean", "--output-dir", "out", *QUICK)


def test_a_sidecar_replaces_neither_a_layer_file_nor_another_sidecar(refused):
    td.save(td.PeronaMalik(), "clean/b.json")
    line = ("denoise", "b.nii", "--layer", "clean/b.json", "--overwrite")
    assert "also an input" in refused(*line, "--output-dir", "clean")
    assert "also an input" in refused(*line, "-o", "clean/b.nii", "--sidecar")
    Path("a.json").write_text("{}")
    assert "also an input" in refused("denoise", "a.nii", "-o", "a.nii.gz", "--sidecar", *QUICK)
    assert "also an input" in refused("fit", "a.nii", "-o", "a.json", "--overwrite")


def test_a_series_is_not_replaced_in_part_or_with_its_folder(refused, run, tmp_path):
    save_series(tmp_path / "study/ct", noisy_ball(12, 13, 3)[0, 0].short().numpy())
    assert "also an input" in refused("denoise", "study/ct/IM1_0", "-o", "study/ct/IM1_0", *QUICK)
    assert "also an input" in refused("denoise", "study/ct", "-o", "study/ct/IM1_1", *QUICK)
    assert "holds the input" in refused("denoise", "study/ct", "-o", "study", *QUICK)
    shutil.copytree("study/ct", "other")
    assert "holds the input" in refused(
        "denoise", "other", "-o", "clean", "--layer", "clean/a.nii", "--overwrite"
    )
    for _ in range(2):  # an earlier result among the files is no input
        run("denoise", "study/ct", "-o", "study/ct/out.nii", *QUICK)


def test_the_voxels_behind_a_header_are_inputs(refused):
    Path("a.nhdr").write_text("NRRD0004\ntype: float\ndimension: 3\ndata file: a.nii\n")
    assert "also an input" in refused("denoise", "a.nhdr", "-o", "a.nii", *QUICK)
    nib.save(nib.load("a.nii"), "pair.hdr")
    assert "also an input" in refused("fit", "pair.hdr", "-o", "pair.img", "--overwrite")
