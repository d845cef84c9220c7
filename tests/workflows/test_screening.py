"""What is no measurement is left as it is, and the rest is filtered as if it were absent."""

import json
import math
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import (
    ball,
    close,
    decays,
    load_nifti,
    noise_like,
    noisy_ball,
    randn,
    rms,
    save_nifti,
)
from torchdiff.measure.phase import full_turn
from torchdiff.workflows.settings import METHODS, PRESETS

FAST, SHAPE = {"preset": "mri-fast"}, (24, 26, 12)
FILTERS = [{"preset": name} for name in PRESETS] + [{"method": name} for name in METHODS]


def with_value(x, value):
    x = x.clone()
    x[9, 11, 5], x[3, 20, 8] = value, -value
    return x


@pytest.mark.parametrize("value", [1e6, 3e38])
@pytest.mark.parametrize("options", FILTERS, ids=lambda options: next(iter(options.values())))
def test_an_extreme_voxel_is_treated_as_an_infinity(options, value):
    x = noisy_ball(*SHAPE)[0, 0]
    outcome = td.denoise(with_value(x, value), details=True, **options)
    close(outcome.image, with_value(td.denoise(with_value(x, math.inf), **options), value), 0)
    assert "2 voxels have an extreme value" in outcome.notes[0]


@pytest.mark.parametrize(
    "job",
    [
        lambda x: td.denoise_pair(x, noisy_ball(*SHAPE, seed=1)[0, 0], **FAST),
        lambda x: td.denoise_pair(noisy_ball(*SHAPE, seed=1)[0, 0], x, method="isotropic"),
        lambda x: td.upsample(x, (1, 1, 2)),
    ],
)
def test_pairs_and_upsampling_leave_it_alone_too(job):
    x = noisy_ball(*SHAPE)[0, 0]
    found, expected = job(with_value(x, 1e12)), job(with_value(x, math.inf))
    close(found[expected.isfinite()], expected[expected.isfinite()], 1e-3)
    assert found.isfinite().all() and expected.isfinite().float().mean() > 0.999


@pytest.mark.parametrize(("scale", "value"), [(1, 30_000), (1e5, 2e7), (1e-6, 0.01)])
def test_metal_and_bright_vessels_are_no_such_voxels(scale, value):
    x = with_value(scale * noisy_ball(*SHAPE)[0, 0], value)
    assert not any("extreme" in note for note in td.denoise(x, details=True, **FAST).notes)


def test_slabs_find_the_same_extremes(run):
    save_nifti("in.nii", with_value(noisy_ball(24, 26, 40)[0, 0], 1e20).numpy())
    line = ("denoise", "in.nii", "--preset", "mri-fast", "-o")
    run(*line, "whole.nii")
    assert "2 voxels have" in run(*line, "slabs.nii", slabs=7)
    close(load_nifti("slabs.nii"), load_nifti("whole.nii"), 1e-3)


def steady():
    clean = ball(*SHAPE)[0, 0, ..., None].expand(*SHAPE, 8)
    return clean, clean + 8 * noise_like(clean)


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("kind", ["blank", "a scan of noise alone", "a trace image"])
def test_another_kind_of_volume_is_left_out(run, kind, is_streamed):
    x = steady()[1]
    other = {"b": 0 * x[..., 0], "s": 8 * randn(*SHAPE).float().abs(), "t": x.mean(-1)}[
        kind.removeprefix("a ")[0]
    ]
    save_nifti(
        "in.nii", torch.cat([x[..., :3], other[..., None], x[..., 3:]], -1).numpy(), np.eye(4)
    )
    if "trace" in kind:
        np.savetxt("in.bval", [[0] + [1000] * 8])
        np.savetxt("in.bvec", np.eye(3)[:, np.arange(9) % 3] * ~np.isin(np.arange(9), (0, 3)))
    output = run(
        "denoise", "in.nii", "-o", "out.nii", "--preset", "mri-fast", slabs=is_streamed * 2 or None
    )
    assert f"volume 3, counted from 0, is {kind}" in output and ("on disk" in output) == is_streamed
    result = load_nifti("out.nii")[0, 0]
    assert torch.equal(result[..., 3], other)
    close(result[..., torch.arange(9) != 3], td.denoise(x, **FAST), 1e-2)


def test_a_fading_series_has_no_scan_of_noise():
    clean = decays(10, *SHAPE)[0].movedim(0, -1) * torch.logspace(0, -1.3, 10)
    notes = td.denoise(clean + noise_like(clean), details=True, **FAST).notes
    assert not any("left as it is" in note for note in notes)


@pytest.mark.parametrize("axis", [0, 2])
def test_a_blank_slice_in_one_volume_does_not_cost_the_others_theirs(axis):
    clean, x = steady()
    x.select(axis, 6)[..., 2] = 0
    result = td.denoise(x, **FAST)
    assert not result.select(axis, 6)[..., 2].any()
    assert rms((result - clean).select(axis, 6)[..., 3:]) < 4


def ramps(*slopes):
    """A volume for each slope, in radians."""
    return [
        (slope * (torch.arange(40.0) - 19.7) + math.pi)
        .remainder(math.tau)
        .sub(math.pi)
        .expand(1, 1, 6, 5, 40)
        for slope in slopes
    ]


@pytest.mark.parametrize("turn", [1.0, math.tau, 360, 4096, 8192])
def test_the_unit_of_a_phase_shows_in_any_volume_that_wraps(turn):
    stored = [each * turn / math.tau for each in ramps(0.01, 0.171, 0.233)]
    assert full_turn(stored) == pytest.approx(turn, rel=0.03)


def test_a_phase_that_never_wraps_needs_its_sidecar_or_the_flag(run, refused):
    save_nifti("in.nii", noisy_ball(6, 5, 40))
    save_nifti("phase.nii", ramps(0.05)[0].contiguous() * 180 / math.pi)
    line = ("denoise", "in.nii", "--phase", "phase.nii", "--preset", "mri-fast", "-o")
    assert "--phase-turn" in refused(*line, "a.nii")
    assert "a full turn is 360" in run(*line, "a.nii", "--phase-turn", 360)
    Path("phase.json").write_text(json.dumps({"Units": "degrees"}))
    run(*line, "b.nii")
    assert torch.equal(load_nifti("a.nii"), load_nifti("b.nii"))


def test_the_phase_is_smoothed_within_the_slices_that_the_header_names():
    clean = ball(*SHAPE)[0, 0, ..., None].expand(*SHAPE, 4)
    angles = 3 * randn(1, 1, SHAPE[2], 4).float()
    data = torch.polar(clean, angles) + 8 * torch.complex(*randn(2, *clean.shape).float())
    turned = nib.Nifti1Image(data.movedim(2, 0).numpy(), np.eye(4))
    turned.header.set_dim_info(slice=0)
    found = torch.from_numpy(np.asarray(td.denoise(turned, **FAST).dataobj)).movedim(0, 2)
    assert rms(found.abs() - clean) == pytest.approx(
        rms(td.denoise(data, **FAST).abs() - clean), rel=0.1
    )


def test_a_cohort_copies_noise_scans_and_derived_maps(run):
    Path("in").mkdir()
    for name in ("sub-1_task-a_noRF", "sub-1_FA", "sub-1_T1w"):
        save_nifti(f"in/{name}.nii", noisy_ball(*SHAPE))
    assert "1 denoised" in run("denoise", "in", "--output-dir", "out", "--preset", "mri-fast")
    assert Path("out/sub-1_FA.nii").read_bytes() == Path("in/sub-1_FA.nii").read_bytes()


@pytest.mark.parametrize("options", [FAST, {"method": "perona-malik"}, {"preset": "mri@4"}])
@pytest.mark.parametrize("plane", [0, 6])
def test_a_slice_of_zeros_in_every_volume_stays_zero(options, plane):
    x = steady()[1][..., :3] - 35
    x[:, :, plane] = 0
    assert not td.denoise(x, **options)[:, :, plane].any()
    assert not td.denoise(x[..., 0], **options)[:, :, plane].any()


def test_a_dark_volume_that_shows_anatomy_is_filtered():
    clean = steady()[0] * torch.tensor([0.15] + [1.0] * 7)
    x = (clean + 4 * noise_like(clean)).abs()
    outcome = td.denoise(x, details=True, **FAST)
    assert rms((outcome.image - clean)[..., 0]) < 0.5 * rms((x - clean)[..., 0])


def test_one_negative_voxel_does_not_lift_the_floor_at_zero():
    x = (noisy_ball(*SHAPE)[0, 0] - 42).clamp_min(0)
    x[1, 1, 1] = -30
    assert (td.denoise(x, preset="mri@3") < 0).sum() <= 1


@pytest.mark.parametrize("slabs", [None, 3])
def test_a_ct_series_is_ct_on_every_route_and_within_any_border(run, slabs):
    clean = steady()[0][..., :3]
    x = torch.where(clean > 50, clean - 110, -1000) + 8 * noise_like(clean)
    save_nifti("in.nii", np.pad(x.numpy(), [(0, 60), (0, 60), (0, 0), (0, 0)]))
    said = run("denoise", "in.nii", "-o", "out.nii", slabs=slabs)
    assert "preset ct" in said and "jointly" not in said


@pytest.mark.parametrize("is_default", [False, True])
def test_the_limits_for_extreme_voxels_are_the_presets_own(is_default, monkeypatch):
    x, layer = with_value(noisy_ball(*SHAPE)[0, 0], 2e4), td.pretrained("mri-fast")
    assert not any("extreme" in note for note in td.denoise(x, layer=layer, details=True).notes)
    layer.outlier_limits = layer.outlier_limits._replace(ratio=20, ratio_if_huge=20)
    monkeypatch.setattr("torchdiff.workflows.choice._pretrained", lambda name: layer)
    outcome = td.denoise(x, layer=None if is_default else layer, details=True)
    assert "2 voxels have an extreme value" in outcome.notes[0]
    close(outcome.image, layer(x[None, None])[0, 0].where(x.abs() < 1e4, x).maximum(x.min()), 1e-3)


@pytest.mark.parametrize("preset", ["ct", "ct@3", "pet"])
def test_a_preset_for_another_modality_removes_no_rician_bias_unless_the_scan_is_mr(preset):
    x = noisy_ball(*SHAPE).abs()
    with pytest.raises(ValueError, match="only MR has a Rician bias"):
        td.denoise(x[0, 0], preset=preset, rician=True)
    scan = td.io.Scan(x, modality="MR")
    assert td.denoise(scan, preset=preset, rician=True).image.mean() < x.mean()
