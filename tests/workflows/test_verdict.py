"""The verdict, putting noise back, and the observer."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import brain, close, coarse_head, load_nifti, randn, rms, save_nifti
from torchdiff.measure.removal import judge

FAST = {"preset": "mri-fast"}


def noisy(sigma=4.0):
    return td.phantoms.add_noise(coarse_head(), sigma, kind="rician", seed=0)[0, 0]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"strength": 8}, "lower strength="),
        ({"sigma": 30.0, **FAST}, "check that sigma="),
        ({"layer": td.PeronaMalik(kappa=100.0)}, "use the default preset"),
    ],
)
def test_a_result_that_is_worse_than_its_input_is_flagged(options, remedy):
    x, truth = noisy(), coarse_head()[0, 0]
    outcome = td.denoise(x, details=True, **options)
    assert rms((outcome.image - truth)[truth > 40]) > 1.2 * 4
    assert outcome.verdict.removed_anatomy
    assert "removed anatomy" in outcome.notes[-1] and remedy in outcome.notes[-1]
    assert outcome.verdict.map.shape == x.shape and outcome.verdict.map[truth > 40].mean() > 0.03


@pytest.mark.parametrize("sigma", [0.5, 4.0, 20.0])
def test_the_default_is_not_flagged(sigma):
    outcome = td.denoise(noisy(sigma), details=True)
    assert not outcome.verdict.removed_anatomy and outcome.verdict.map.mean() < 0.02


def test_the_score_ignores_scale_and_offset():
    layers = (td.PeronaMalik(kappa=kappa) for kappa in (14.0, 14e-5))
    pairs = zip((noisy(), 1e-5 * noisy() + 1e-3), layers, strict=True)
    first, second = (td.denoise(x, layer=layer, details=True).verdict.score for x, layer in pairs)
    assert first == pytest.approx(second, abs=0.01)


@pytest.mark.parametrize("steps", [(1, 1, 1), (4, 1, 1)])
def test_slabs_give_the_same_verdict_and_keep_the_same_noise(run, steps):
    save_nifti("in.nii", noisy().numpy(), np.diag([*steps, 1]))
    line = ("denoise", "in.nii", "--kappa", 100, "--keep-noise", 0.2, "--sidecar", "-o")
    assert "removed anatomy" in run(*line, "whole.nii")
    assert "removed anatomy" in run(*line, "slabs.nii", slabs=7)
    close(load_nifti("slabs.nii"), load_nifti("whole.nii"), 1e-3)
    whole, slabs = (
        json.loads(Path(f"{name}.json").read_text())["torchdiff"] for name in ("whole", "slabs")
    )
    assert whole["verdict"] == slabs["verdict"] and slabs["verdict"]["removed_anatomy"]
    assert "removed anatomy" in slabs["notes"][-1] and slabs["keep_noise"] == 0.2


def test_a_linear_filter_is_measured_as_its_kernel_says():
    x, layer = (
        100 + 5 * randn(40, 40, 40).float(),
        td.PeronaMalik(kappa=1e6, iterations=1, time_step=0.1),
    )
    found = td.denoise(x, layer=layer, details=True).measurements
    spot = (
        (torch.stack(torch.meshgrid([torch.arange(-4.0, 5)] * 3, indexing="ij")) ** 2).sum(0)
        <= 2.25
    ).float()
    assert found.contrast_kept == pytest.approx(
        layer(spot[None, None])[0, 0][spot > 0].mean().item(), abs=0.01
    )
    assert found.noise_kept == pytest.approx(0.4, abs=0.02) and found.spot_size == 3
    assert found.removed == pytest.approx((0.6**2 + 6 * 0.1**2) ** 0.5, rel=0.06)
    half = td.denoise(x, layer=layer, keep_noise=0.5, details=True).measurements
    assert half.contrast_kept == pytest.approx((1 + found.contrast_kept) / 2)
    assert half.removed == pytest.approx(found.removed / 2, rel=0.01)


def test_a_series_reports_its_response_and_smoothness_everywhere(run):
    x = brain()[0, 0, :48, :48, :12, None] + 6 * randn(48, 48, 12, 12).float()
    save_nifti("in.nii", x.numpy(), np.eye(4))
    said = run("denoise", "in.nii", "--output-dir", "out", "--preset", "mri-fast")
    record = json.loads(Path("out/in.json").read_text())["torchdiff"]
    statistics = record["measurements"]
    assert 0 < statistics["response_kept"] < 1.05 and statistics["added_smoothness"] > 1
    assert record["verdict"]["finding"] == "removed noise" and "Warning" not in said
    assert f"{statistics['contrast_kept']:.4g}" in Path("out/torchdiff-report.tsv").read_text()
    assert record["preset"] in record["methods"] and td.__version__ in record["methods"]
    said = run("denoise", "in.nii", "-o", "one.nii", "--preset", "mri-fast")
    assert "a change over time" in said and record["preset"] in said and "Diffusion(" not in said


def test_it_cannot_tell_where_there_is_too_little_to_measure():
    outcome = td.denoise(100 + randn(7, 8).float(), details=True, **FAST)
    assert outcome.verdict.finding == "cannot tell" and not outcome.verdict.removed_anatomy
    assert outcome.measurements.contrast_kept is None


def test_the_verdict_looks_inside_the_mask():
    inside = torch.zeros_like(noisy(), dtype=torch.bool)
    inside[20:45, 25:50, 40:46] = True
    blur = td.PeronaMalik(kappa=500.0, iterations=10)
    assert td.denoise(noisy(), mask=inside, layer=blur, details=True).verdict.removed_anatomy


def test_that_share_of_what_was_removed_is_put_back():
    x = noisy()
    x[5, 5, 5] = math.inf
    plain = td.denoise(x, **FAST)
    close(td.denoise(x, keep_noise=0.3, **FAST), 0.7 * plain + 0.3 * x, 1e-3)
    a, b = (brain()[0, 0] + 9 * randn(71, 80, 45, seed=seed).float() for seed in (0, 1))
    close(td.denoise_pair(a, b, method="wavelet", keep_noise=1), (a + b) / 2, 1e-3)
    with pytest.raises(ValueError, match="keep_noise=2 is out of range"):
        td.denoise(x, keep_noise=2)


def test_the_observer_is_ideal_for_a_smooth_spot_and_knows_its_error():
    place = torch.arange(25.0) - 12
    spot = 0.35 * torch.exp(-(place[:, None] ** 2 + place**2) / 18)
    found = [
        td.metrics.detectability(
            randn(300, 25, 25, seed=k) + spot, randn(300, 25, 25, seed=50 + k), radius=4
        )
        for k in range(30)
    ]
    values = [each.d_prime for each in found]
    assert np.mean(values) == pytest.approx(float(spot.norm()), rel=0.04)
    assert np.std(values) == pytest.approx(found[0].error, rel=0.35)
    with pytest.raises(ValueError, match="18 or more of each kind"):
        td.metrics.detectability(randn(5, 9, 9), randn(5, 9, 9), radius=2)


def test_an_estimate_that_is_slightly_low_raises_no_warning():
    # A filter removed just the noise, of which it kept 6%, but sigma was estimated 4% too low.
    removed = 0.94**0.5 / 0.96
    assert judge(removed, 0.06, 0.03)[1] == "removed noise"
    assert judge(removed, 0.06, 0.0)[1] == "removed anatomy"
