import types

import nibabel as nib
import numpy as np
import pytest
import torch

from tests.helpers import ball, close, load_nifti, noisy_ball, save_nifti
from torchdiff.cli import streaming

SHAPE = (40, 37, 203)


@pytest.fixture(autouse=True)
def _scans(tmp_path, monkeypatch):
    """With the process's own memory left out, a small limit streams a small scan."""
    monkeypatch.setattr(streaming, "_RESERVE", 0)
    idle = types.SimpleNamespace(memory_info=lambda: types.SimpleNamespace(rss=0))
    monkeypatch.setattr(streaming, "psutil", types.SimpleNamespace(Process=lambda: idle))
    a, b = (noisy_ball(*SHAPE, seed=seed) * torch.linspace(1, 2, SHAPE[2]) for seed in (0, 1))
    for name, image in (
        ("a.nii.gz", a),
        ("b.nii", b),
        ("series.nii", torch.stack([a, 9 * b], -1).short()),
    ):
        save_nifti(tmp_path / name, image)
    save_nifti(tmp_path / "mask.nii.gz", (ball(*SHAPE) > 50).byte())


@pytest.mark.parametrize(
    ("line", "limit", "tolerance"),
    [
        ("denoise a.nii.gz --preset mri-fast", "3M", 1e-6),
        ("denoise series.nii --preset mri-fast --mask mask.nii.gz --rician", "4M", 1e-6),
        ("denoise b.nii --fidelity 0.3 --connectivity 3 --presmooth 1.2", "3M", 1e-6),
        ("denoise b.nii --method implicit", "10M", 1e-4),
        ("denoise b.nii --method implicit --tau 10", "20M", 1e-3),
        ("denoise-pair a.nii.gz b.nii", "20M", 1e-4),
        ("denoise-pair a.nii.gz b.nii --method wavelet", "20M", 1e-5),
    ],
)
def test_slabs_give_the_result_of_the_whole(run, line, limit, tolerance):
    run(*line.split(), "-o", "whole.nii")
    assert "slabs of" in run(*line.split(), "-o", "slabs.nii.gz", "--max-memory", limit)
    whole = load_nifti("whole.nii")
    close(load_nifti("slabs.nii.gz"), whole, tolerance * float(whole.max() - whole.min()))
    assert nib.load("slabs.nii.gz").header == nib.load("whole.nii").header


def test_a_scan_that_fits_is_not_cut(run):
    assert "slabs" not in run("denoise", "b.nii", "-o", "out.nrrd", "--max-memory", "1GiB")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("b.nii -o out.nii --max-memory 1M", "give at least"),
        ("b.nii -o out.nii --max-memory 4M --method operational", "whole volume"),
        ("b.nii -o out.nrrd --max-memory 4M --preset mri-fast", "only NIfTI is written"),
        ("b.npy -o out.nii --max-memory 4M --preset mri-fast", "only NIfTI is read"),
    ],
)
def test_what_cannot_be_streamed_is_refused(refused, flags, message):
    np.save("b.npy", load_nifti("b.nii")[0, 0].numpy())
    assert message in refused("denoise", *flags.split())
