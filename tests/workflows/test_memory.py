import re

import nibabel as nib
import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import ball, close, load_nifti, noisy_ball, rms, save_nifti
from torchdiff.workflows.pipeline import workspace

SHAPE = (40, 37, 203)


@pytest.fixture(autouse=True)
def _scans(tmp_path, monkeypatch):
    """With the process's own memory left out, a small limit streams a small scan."""
    monkeypatch.setattr(workspace, "_overhead", lambda: 0)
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
        ("denoise a.nii.gz --preset mri", "18M", 1e-4),
        ("denoise series.nii --method adaptive --mask mask.nii.gz --rician", "6M", 1e-5),
        ("denoise a.nii.gz --method adaptive --scheme difference --normalised", "6M", 1e-5),
        ("denoise b.nii --method adaptive --scheme central", "6M", 1e-5),
        ("denoise b.nii --method curvature", "4M", 1e-5),
        ("denoise b.nii --method implicit", "10M", 1e-4),
        ("denoise b.nii --method implicit --tau 10", "20M", 1e-3),
        ("denoise-pair a.nii.gz b.nii --method isotropic", "20M", 1e-4),
        ("denoise-pair a.nii.gz b.nii --method wavelet", "20M", 1e-5),
    ],
)
def test_slabs_give_the_result_of_the_whole(run, line, limit, tolerance):
    run(*line.split(), "-o", "whole.nii")
    assert "slabs of" in run(*line.split(), "-o", "slabs.nii.gz", "--max-memory", limit)
    whole = load_nifti("whole.nii")
    close(load_nifti("slabs.nii.gz"), whole, tolerance * float(whole.max() - whole.min()))
    assert nib.load("slabs.nii.gz").header == nib.load("whole.nii").header


def test_the_operational_filter_surveys_a_sample_of_the_volume(run):
    x = noisy_ball(70, 75, 150)
    line = ("denoise", save_nifti("c.nii", x), "--method", "operational")
    run(*line, "-o", "whole.nii")
    assert "slabs of" in run(*line, "-o", "slabs.nii", "--max-memory", "60M")
    whole = load_nifti("whole.nii")
    assert rms(load_nifti("slabs.nii") - whole) < 0.1 * rms(x - whole)


def test_the_default_gives_way_to_the_fast_preset(run):
    assert "mri-fast (the default for --max-memory)" in run(
        "denoise", "b.nii", "-o", "out.nii", "--max-memory", "3M"
    )


def test_a_pair_that_is_too_large_to_align_says_what_it_gets(run):
    output = run("denoise-pair", "a.nii.gz", "b.nii", "-o", "out.nii", "--max-memory", "20M")
    assert "so it gets --method isotropic" in output and "slabs of" in output


def test_a_scan_that_fits_is_not_cut(run):
    assert "slabs" not in run("denoise", "b.nii", "-o", "out.nrrd", "--max-memory", "1GiB")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("b.nii -o out.nii --max-memory 1M", "give at least"),
        ("b.nii -o out.nii --max-memory 4M --layer stops.json", "whole volume"),
        ("b.nii -o out.nrrd --max-memory 4M --preset mri-fast", "an output that is not NIfTI"),
        ("b.npy -o out.nii --max-memory 3M --preset mri-fast", "give at least"),
    ],
)
def test_what_cannot_be_streamed_is_refused(refused, flags, message):
    td.save(td.PeronaMalik(stop=td.RelativeSNR()), "stops.json")
    np.save("b.npy", load_nifti("b.nii")[0, 0].numpy())
    assert message in refused("denoise", *flags.split())


def test_the_default_stays_where_its_slabs_fit(run):
    output = run("denoise", "b.nii", "-o", "out.nii", "--max-memory", "41M")
    assert "preset mri (no sign of CT)" in output and "slabs of" in output


def test_slabs_see_repeated_slices_and_negative_values_as_the_whole_does(run):
    x = (noisy_ball(40, 37, 100) - 42).clamp_min(0).repeat_interleave(2, 4)
    far = x.clone()
    far[..., :20, :20, -4:] = -1
    save_nifti("c.nii", torch.stack([x, far], -1)[0, 0].numpy())
    run("denoise", "c.nii", "-o", "whole.nii", "--preset", "mri@3")
    line = ("denoise", "c.nii", "-o", "slabs.nii", "--preset", "mri@3", "--max-memory", "18M")
    assert "slabs of" in run(*line)
    result = load_nifti("slabs.nii")
    close(result, load_nifti("whole.nii"), 1e-2)
    assert result[..., 0].min() == 0 > result[..., :100, 1].min()


def test_slabs_find_the_same_air(run):
    clean = ball(24, 44, 170, outside=0.0) * (torch.arange(170) % 85 < 50)
    line = (
        "denoise",
        save_nifti("c.nii", td.phantoms.add_noise(clean, 5.0, kind="rician", seed=0)),
    )
    run(*line, "-o", "whole.nii")
    assert "slabs of" in run(*line, "--preset", "mri", "-o", "slabs.nii", "--max-memory", "18M")
    close(load_nifti("slabs.nii"), load_nifti("whole.nii"), 2e-3)


@pytest.mark.parametrize(
    "line",
    [
        "denoise b.nii",
        "denoise series.nii --volumes joint --preset mri-fast",
        "denoise b.nii --preset mri-fast --report look.html",
        "denoise-pair a.nii.gz b.nii --method wavelet",
        "upsample b.nii --factor 1 1 2",
    ],
)
def test_the_limit_that_a_refusal_names_is_enough(run, refused, line):
    line = (*line.split(), "-o", "out.nii", "--max-memory")
    run(*line, re.search(r"at least (\d+M)", refused(*line, "0.3M"))[1])
