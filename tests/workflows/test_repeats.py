"""A second scan: aligning it, measuring the noise from it, and filtering the mean."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdiff as td
from tests.helpers import brain, correlated_noise, load_nifti, randn, rms, save_nifti
from torchdiff.core.image import checked_image
from torchdiff.layers.scan_noise import applicable_noise
from torchdiff.measure.alignment import aligned
from torchdiff.measure.noise.profile import read_profile, scaled
from torchdiff.measure.noise.repeats import compare

SHAPE, FAST = (60, 66, 20), {"preset": "mri-fast"}


def truth(shift=(0, 0, 0)):
    moved = ndimage.shift(brain()[0, 0].numpy(), shift, order=5, mode="mirror")
    return torch.from_numpy(moved[5:65, 6:72, 12:32].copy())


def scan(seed, shift=(0, 0, 0), sigma=10.0):
    return truth(shift) + sigma * randn(*SHAPE, seed=seed).float()


def decibels(result):
    return 20 * np.log10(rms(result - truth()))


@pytest.mark.parametrize("shift", [(0, 0, 0), (0.8, 0, 0), (-1.7, 0.35, 0.6)])
def test_the_shift_and_the_scale_are_found_and_the_noise_is_not_smoothed(shift):
    a, b = scan(0).numpy(), 0.5 * scan(1, shift).numpy() + 30
    found = aligned(a, b, np.ones(SHAPE, bool))
    assert found.shift == pytest.approx(np.negative(shift), abs=0.08)
    assert found.scale == pytest.approx(2, rel=0.02)
    assert np.nanstd(found.image - a) == pytest.approx(10 * 2**0.5, rel=0.04)


def test_pure_noise_is_not_moved():
    a, b = (100 + randn(40, 44, 12, seed=seed).float().numpy() for seed in (0, 1))
    assert aligned(a, b, np.ones(a.shape, bool)).shift == (0, 0, 0)


@pytest.mark.parametrize(("shift", "scale"), [((0, 0, 0), 1.0), ((1.3, -0.5, 0), 1.2)])
def test_the_measured_profile_has_the_map_and_the_correlation(shift, scale):
    level = torch.linspace(4, 12, SHAPE[0])[:, None, None].expand(SHAPE)
    first, second = correlated_noise((2, *SHAPE), (0, 0, 0.7, 0))
    a, b = truth() + level * first, scale * (truth(shift) + level * second)
    profile = td.profile_noise(a[None, None], repeat=b[None, None])
    assert (profile.map() / level - 1).abs().median() < 0.06
    neighbours = float((first[:, 1:] * first[:, :-1]).mean())
    assert profile.correlation.flatten().tolist() == pytest.approx([0, neighbours, 0], abs=0.08)


def test_motion_costs_little_and_the_pair_beats_one_scan(run):
    still = decibels(td.denoise_pair(scan(0), scan(1), **FAST))
    assert still < decibels(td.denoise(scan(0), **FAST)) - 1
    assert still < decibels(td.denoise_pair(scan(0), scan(1), method="isotropic"))
    save_nifti("a.nii", scan(0).numpy(), np.eye(4))
    save_nifti("b.nii", scan(1, (0.8, -0.4, 0)).numpy(), np.eye(4))
    output = run("denoise-pair", "a.nii", "b.nii", "-o", "out.nii", "--preset", "mri-fast")
    assert "moved by (-0." in output and "measured" in output
    assert decibels(load_nifti("out.nii")[0, 0]) < still + 0.2
    assert "moved by (-0." in run("score", "a.nii", "b.nii", "--preset", "mri-fast")


def test_what_only_the_second_scan_shows_stays_out():
    second, spot = scan(1), (slice(20, 28), slice(30, 38), slice(6, 14))
    second[spot] += 80
    assert abs((td.denoise_pair(scan(0), second, **FAST) - truth())[spot].mean()) < 4


def test_a_far_noisier_second_scan_does_no_harm():
    alone = decibels(td.denoise(scan(0), **FAST))
    assert decibels(td.denoise_pair(scan(0), scan(1, sigma=40), **FAST)) < alone + 0.1


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: scan(0), "not independent"),
        (lambda: scan(0) + randn(*SHAPE, seed=2).float(), "not independent"),
        (lambda: scan(1).flip(1), "cannot be aligned"),
    ],
)
def test_what_is_no_pair_of_repeats_is_refused(refused, tmp_path, second, message):
    save_nifti(tmp_path / "a.nii", scan(0).numpy())
    save_nifti(tmp_path / "b.nii", second().numpy())
    assert message in refused("denoise-pair", "a.nii", "b.nii", "-o", "out.nii")


@pytest.mark.parametrize("preset", ["mri", "mri-fast"])
def test_a_given_map_is_used(run, refused, preset):
    level = torch.where(torch.arange(SHAPE[0]) // 6 % 2 == 0, 2.0, 16.0)[:, None, None].expand(
        SHAPE
    )
    x = truth() + level * randn(*SHAPE).float()
    given = td.denoise(x, sigma=level.numpy(), preset=preset)
    assert decibels(given) < decibels(td.denoise(x, preset=preset)) - 0.5
    save_nifti("in.nii", x.numpy(), np.eye(4))
    save_nifti("map.nii", level.numpy(), np.eye(4))
    line = ("denoise", "in.nii", "--sigma", "map.nii", "--preset", preset, "--overwrite", "-o")
    run(*line, "out.nii", "--sidecar")
    assert torch.equal(load_nifti("out.nii")[0, 0], given)
    with open("out.json") as file:  # noqa: PTH123
        assert json.load(file)["torchdiff"]["noise_estimate"] is None
    assert "also an input" in refused(*line, "map.nii")
    save_nifti("map.nii", -level.numpy(), np.eye(4))
    assert "negative values" in refused(*line, "out.nii")


def test_a_correction_scales_the_estimate_but_no_given_sigma():
    x, rule = scan(0)[None, None], td.NoiseScaled(2.0)
    plain, corrected = td.PeronaMalik(kappa=rule), td.PeronaMalik(kappa=rule, correction=1.5)
    torch.testing.assert_close(corrected(x), plain(x, sigma=1.5 * td.estimate_noise(x)))
    assert torch.equal(corrected(x, sigma=4.0), plain(x, sigma=4.0))
    torch.testing.assert_close(td.denoise(x[0, 0], layer=corrected), corrected(x)[0, 0])


def test_a_corrected_estimate_has_a_low_uncertainty():
    x = scan(0)[None, None]
    layer, sure = td.pretrained("mri", ndim=3), td.profile_noise(x)
    layer.correction = 1.2
    given = [
        applicable_noise(
            layer,
            estimate=lambda d=d: dataclasses.replace(sure, uncertainty=0 * sure.uncertainty + d),
        )
        for d in (0.3, 0.9)
    ]
    first, second = (layer(x, sigma=profile) for profile in given)
    assert torch.equal(first, second) and rms(first - truth()) < 0.6 * rms(x - truth())


def test_different_contrasts_lose_nothing_by_default():
    t1 = truth().numpy()
    others = [np.interp(t1, (0, 90, 170, 240), v) for v in ((200, 230, 120, 60), (20, 40, 210, 90))]
    clean = np.stack([t1, *[np.roll(each, 7 * n, n) for n, each in enumerate(others)]], -1)
    noisy = clean + 8 * randn(*clean.shape).numpy()
    default, separate = (td.denoise(noisy, volumes=v, **FAST) for v in (None, "separate"))
    assert np.square(default - clean).mean() <= 1.01 * np.square(separate - clean).mean()


def test_half_a_voxel_is_undone_on_a_sharp_scan_that_wraps_around():
    a = truth().numpy() + 20 * np.resize([1, -1], SHAPE[0])[:, None, None].astype(np.float32)
    spectrum = ndimage.fourier_shift(np.fft.fftn(a), (1.5, -0.3, 0))
    found = aligned(a, np.fft.ifftn(spectrum).real.astype(np.float32), np.ones(SHAPE, bool))
    assert found.shift == pytest.approx((-1.5, 0.3, 0), abs=0.011)
    assert np.abs(found.image - a).mean() < 0.5


def test_one_negative_voxel_does_not_make_a_scan_seem_quieter():
    air = torch.arange(SHAPE[1])[:, None] < 30
    a, b = (torch.where(air, 3 * randn(*SHAPE, seed=n).float().abs(), scan(n)) for n in (0, 1))
    a[0, 0, 0] = -150
    assert compare(checked_image(a[None, None]), b[None, None]).ratio == 1


def test_the_level_of_a_given_map_is_that_in_tissue():
    is_air = (torch.arange(SHAPE[0]) < 40)[:, None, None].expand(SHAPE)
    level = torch.where(is_air, 1.0, 10.0)
    x = truth().where(~is_air, 0) + level * randn(*SHAPE).float()
    assert np.ravel(td.denoise(x, sigma=level.numpy(), details=True).sigma) == pytest.approx(10)


def test_repeats_are_not_refused_for_an_estimate_that_is_high_and_unsure(monkeypatch):
    def unsure(*given, **named):
        found = scaled(read_profile(*given, **named), 2.6)
        return dataclasses.replace(found, uncertainty=torch.full_like(found.uncertainty, 0.25))

    monkeypatch.setattr("torchdiff.measure.noise.repeats.read_profile", unsure)
    profile = td.profile_noise(scan(0)[None, None], repeat=scan(1)[None, None])
    assert profile.sigma.item() == pytest.approx(10, rel=0.1)
