import json
import math
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchdiff as td
from tests.helpers import (
    OBLIQUE,
    ball,
    close,
    coarse_head,
    load_nifti,
    noisy_ball,
    rms,
    save_nifti,
    save_series,
)
from torchdiff.phantoms import add_noise

SHAPE, SPACING = (30, 35, 24), (0.9, 1.1, 1.4)
DENOISE = ("denoise", "in.nii.gz", "-o", "out.nii.gz")


@pytest.fixture
def x(tmp_path):
    image = noisy_ball(*SHAPE)
    save_nifti(tmp_path / "in.nii.gz", image)
    return image


def test_no_flags_cleans_the_scan_and_says_how(run, x):
    output = run(*DENOISE, "--report", "report.png")
    assert "estimated" in output and "0.9 x 1.1 x 1.4 mm" in output and "preset mri" in output
    assert rms(load_nifti("out.nii.gz") - ball(*SHAPE)) < 2.5
    assert imread("report.png").std() > 0.1


def test_the_header_is_kept_and_the_slope_applied_once(run):
    image = nib.Nifti1Image(noisy_ball(*SHAPE)[0, 0].numpy().astype(np.int16), None)
    image.set_qform(np.diag([*SPACING, 1]), 1)
    image.set_sform(OBLIQUE, 4)
    image.header.set_xyzt_units("micron", "msec")
    image.header.set_slope_inter(2.0, -50.0)
    image.to_filename("in.nii.gz")
    run(*DENOISE)
    before, after = nib.load("in.nii.gz"), nib.load("out.nii.gz")
    assert after.get_data_dtype() == np.float32
    for field in ("qform_code", "sform_code", "xyzt_units", "pixdim", "quatern_b", "srow_x", "dim"):
        np.testing.assert_array_equal(after.header[field], before.header[field])
    assert after.get_fdata().mean() == pytest.approx(before.get_fdata().mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "layer", "call"),
    [
        ("--preset mri-fast --sigma 3", lambda: td.pretrained("mri-fast"), {"sigma": 3}),
        (
            "--preset mri-fast --sigma 3 --strength 2",
            lambda: td.pretrained("mri-fast"),
            {"sigma": 6},
        ),
        ("--method perona-malik", td.PeronaMalik, {}),
        ("--kappa 4,6 --strength 2", lambda: td.PeronaMalik(kappa=[8, 12], iterations=2), {}),
        (
            "--edge-stop tukey --connectivity 3 --presmooth 0.5 --fidelity 0.1 --time-step 0.05",
            lambda: td.PeronaMalik(
                edge_stop="tukey", connectivity=3, presmooth=0.5, fidelity=0.1, time_step=0.05
            ),
            {},
        ),
    ],
)
def test_flags_reach_the_layer(run, x, flags, layer, call):
    run(*DENOISE, *flags.split())
    close(load_nifti("out.nii.gz"), layer()(x, spacing=SPACING, **call), 1e-3)


def test_a_layer_file_a_mask_and_the_rician_bias(run, x):
    layer, mask = td.PeronaMalik(kappa=9.0, learn=True), ball(*SHAPE) > 50
    td.save(layer, "layer.json")
    save_nifti("mask.nii.gz", mask.to(torch.uint8))
    run(*DENOISE, "--layer", "layer.json", "--mask", "mask.nii.gz", "--rician", "--sigma", 20)
    expected = td.remove_rician_bias(layer(x, spacing=SPACING, mask=mask), 20.0, coils=1).where(
        mask, x
    )
    close(load_nifti("out.nii.gz"), expected, 1e-3)


def test_thick_slices_are_filtered_one_by_one_by_default(run, x):
    save_nifti("in.nii.gz", x, np.diag([1, 3, 1, 1.0]))
    assert "slice by slice" in run(*DENOISE, "--kappa", 10)
    close(load_nifti("out.nii.gz"), td.PeronaMalik(kappa=10)(x, spacing=(1, math.inf, 1)), 1e-3)
    run(*DENOISE, "--kappa", 10, "--dimensions", 3, "--overwrite")
    close(load_nifti("out.nii.gz"), td.PeronaMalik(kappa=10)(x, spacing=(1, 3, 1)), 1e-3)


def test_each_volume_of_a_series_has_its_own_noise(run, x):
    save_nifti("in.nii.gz", torch.stack([x[0, 0], 100 * x[0, 0]], -1).numpy())
    run(*DENOISE)
    result = load_nifti("out.nii.gz")
    close(result[..., 1] / 100, result[..., 0], 0.1)  # 16-bit products, and sigma is 5
    assert rms(result[..., 0] - ball(*SHAPE)) < 2.5


@pytest.mark.parametrize("shape", [(60, 70), (60, 70, 1), (1, 60, 70), (60, 70, 1, 1)])
def test_a_single_slice(run, shape):
    save_nifti("in.nii.gz", noisy_ball(60, 70).reshape(shape).numpy())
    assert "in 2-D" in run(*DENOISE, "--report", "report.png")
    assert nib.load("out.nii.gz").shape == shape
    assert rms(load_nifti("out.nii.gz").reshape(60, 70) - ball(60, 70)) < 3


def test_a_constant_image_comes_back_with_a_warning(run):
    save_nifti("in.nii.gz", np.full(SHAPE, 7, np.int16))
    assert "no noise was found" in run(*DENOISE, "--report", "report.png")
    assert (load_nifti("out.nii.gz") == 7).all()


def test_a_nan_background_stays_where_it_is(run, x):
    inside = ball(*SHAPE) > 50
    save_nifti("in.nii.gz", x.where(inside, math.nan))
    run(*DENOISE, "--report", "report.png")
    result = load_nifti("out.nii.gz")
    assert torch.equal(result.isfinite(), inside)
    assert rms((result - ball(*SHAPE))[inside]) < 2.5


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time-step 0.5", "--time-step 0.5 is unstable"),
        ("--kappa 0", "--kappa 0 is out of range"),
        ("--kappa 5 --sigma 2", "--sigma has no effect"),
        ("--preset mri-fast --kappa 3", "keep one"),
        ("--layer in.nii.gz", "not a usable layer file"),
        ("--mask small.nii.gz", "differ in shape (30 x 35 x 24 against 3 x 4 x 5)"),
        ("--mask moved.nii.gz", "differ in position"),
        ("--device nowhere", "--device cpu"),
        ("--report report.jpg", ".html for a page, or .png"),
        ("--report missing/report.png", "folder does not exist"),
        ("-o out.txt", "cannot be written"),
        ("-o small.nii.gz", "--overwrite"),
        ("-o in.nii.gz --overwrite", "also an input"),
    ],
)
def test_bad_flags_give_one_message_and_no_file(refused, x, flags, message):
    save_nifti("small.nii.gz", np.ones((3, 4, 5), np.uint8))
    save_nifti("moved.nii.gz", np.ones(SHAPE, np.uint8), OBLIQUE + np.eye(4, k=3))
    assert message in refused(*DENOISE, *flags.split())


@pytest.mark.parametrize("name", ["bad.nii", "bad.nii.gz"])
def test_bad_files_give_one_message_and_no_file(refused, x, name):
    def message():
        return refused("denoise", name, "-o", "out.nii")

    assert "no such file" in message()
    whole = save_nifti(Path(name), x).read_bytes()
    for content, expected in ((b"", "is empty"), (whole[:-5000], "cut short"), (b"text", name)):
        Path(name).write_bytes(content)
        assert expected in message()
    save_nifti(name, np.ones((2,) * 6, np.float32))
    assert "has shape (2, 2, 2, 2, 2, 2)" in message()


def test_the_demo_ends_in_a_picture_and_replaces_nothing(run):
    assert "torchdiff-demo/report.png" in run("demo")
    assert "torchdiff-demo-2/report.png" in run("demo")
    before, after = (load_nifti(f"torchdiff-demo/{name}.nii.gz") for name in ("head", "clean"))
    assert td.estimate_noise(after) < 0.5 * td.estimate_noise(before)
    assert imread("torchdiff-demo/report.png").std() > 0.1


@pytest.mark.parametrize(
    ("flags", "layer"),
    [
        (
            "adaptive --scheme roberts --normalised",
            td.AdaptiveDiffusion(scheme="roberts", normalised=True),
        ),
        (
            "operational --decay paper --strength 0.8",
            td.OperationalDiffusion(decay="paper", strength=0.8),
        ),
    ],
)
def test_automatic_methods_print_their_steps(run, x, flags, layer):
    output = run(*DENOISE, "--report", "report.png", "--method", *flags.split())
    expected = layer.solve(x, spacing=SPACING)
    close(load_nifti("out.nii.gz"), expected.image, 1e-2)
    assert f"{expected.history['relative_snr'][-1].item():.2f} dB" in output


@pytest.mark.parametrize(
    ("flags", "layer"),
    [
        ("curvature --iterations 3", td.CurvatureDiffusion(iterations=3)),
        ("edge", td.TensorDiffusion(mode="edge")),
        ("coherence --window 1.5 --kappa 2", td.TensorDiffusion(window=1.5, kappa=2.0)),
    ],
)
def test_curvature_and_tensor_methods_are_their_layers(run, x, flags, layer):
    run(*DENOISE, "--method", *flags.split())
    close(load_nifti("out.nii.gz"), layer(x, spacing=SPACING), 1e-2)


def test_a_flag_of_another_method_is_refused(refused, x):
    assert "has no --kappa" in refused(*DENOISE, "--method", "adaptive", "--kappa", 3)


def test_the_preset_follows_the_scan(run, x, tmp_path):
    assert "preset mri (no sign of CT)" in run(*DENOISE)
    save_nifti("ct.nii", torch.where(ball(*SHAPE) > 50, x - 120, x - 1040))
    assert "preset ct (the values are Hounsfield" in run("denoise", "ct.nii", "-o", "a.nii")
    for modality, preset in (("CT", "ct"), ("MR", "mri"), ("PT", "pet"), ("NM", "mri-fast")):
        stored = x[0, 0, ..., :5].short().numpy()
        save_series(
            tmp_path / modality, stored, change=lambda d, k, m=modality: setattr(d, "Modality", m)
        )
        assert f"preset {preset} (the modality is" in run(
            "denoise", modality, "-o", f"{modality}.nii"
        )


def test_a_clean_scan_is_called_clean_and_a_noisy_one_is_not(run):
    for sigma, clean in ((0.3, True), (12.0, False)):
        save_nifti("in.nii.gz", add_noise(coarse_head(), sigma, kind="rician", seed=0))
        output = run(*DENOISE, "--overwrite", "--sidecar")
        assert ("already clean" in output) == clean
        assert bool(json.loads(Path("out.json").read_text())["torchdiff"]["notes"]) == clean


def test_a_scan_without_negative_values_gets_none(run):
    x = (add_noise(ball(*SHAPE, outside=0.0), 5.0, seed=0) - 3).clamp_min(0)
    assert td.pretrained("mri")(x).min() < 0
    save_nifti("in.nii.gz", torch.stack([x, x - 50], -1)[0, 0].numpy())
    run(*DENOISE)
    result = load_nifti("out.nii.gz")
    assert result[..., 0].min() == 0 and result[..., 1].min() < -49


@pytest.mark.slow
def test_a_closed_pipe_does_not_lose_the_result(tmp_path):
    save_nifti(tmp_path / "in.nii", noisy_ball(*SHAPE))
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "torchdiff", "denoise", "in.nii", "-o", "out.nii"]
    done = subprocess.run(command, cwd=tmp_path, stdout=writing, stderr=writing, check=False)
    os.close(writing)
    assert done.returncode == 0 and load_nifti(tmp_path / "out.nii").shape[2:] == SHAPE
