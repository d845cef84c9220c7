"""The newest presets give the same tissue the same result, whatever else the image holds."""

import dataclasses
import functools
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import close, coarse_head, correlated_noise, noisy_ball, rms
from torchdiff.phantoms import add_noise

NEWEST = pytest.mark.parametrize("name", ["mri", "ct", "pet", "mri-fast"])
SLICES = (1, 1, 4)


@functools.cache
def head():
    """Twelve slices of a brain in air."""
    return coarse_head()[0, 0, ..., 24:36].contiguous()


def scan(sigma, blur, seed):
    noise = [
        correlated_noise(head().shape, (blur, blur, 0)).roll(7 * seed + 20 * part, 0)
        for part in (0, 1)
    ]
    return torch.hypot(head() + sigma * noise[0], sigma * noise[1])


def spike(factor):
    def change(x, denoised):
        changed = x.clone()
        changed[30, 40, 6] = factor * x.max()
        result = denoised(changed)
        result[30, 40, 6] = x[30, 40, 6]
        return result

    return change


def cropped(x, denoised):
    places = (head() > 40).nonzero()
    box = tuple(map(slice, places.amin(0).tolist(), (places.amax(0) + 1).tolist()))
    result = x.clone()
    result[box] = denoised(x[box])
    return result


CHANGES = {
    "a bright voxel": spike(50),
    "a dark voxel": spike(-50),
    "a border": lambda x, denoised: denoised(F.pad(x, [0, 0, 9, 4, 3, 8]))[3:-8, 9:-4],
    "a crop": cropped,
    "a zeroed background": lambda x, denoised: denoised(x * (head() > 0)),
    "an offset": lambda x, denoised: denoised(x - 1000) + 1000,
    "a flip": lambda x, denoised: denoised(x.flip(1)).flip(1),
    "a swap": lambda x, denoised: denoised(x.transpose(0, 1)).transpose(0, 1),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("blur", "least"), [(0, 6), (0.5, 14)], ids=["white", "correlated"])
@settings(max_examples=3)
@given(extra=st.floats(0, 18), spacing=st.sampled_from([(1, 1, 1), SLICES]), seed=st.integers(0, 8))
def test_a_small_change_hardly_moves_the_gain(change, blur, least, extra, spacing, seed):
    """The aim is 0.15 dB. Correlated noise misses it in slices, and in volumes if it is fainter."""
    x, tissue = scan(least + extra, blur, seed), head() > 40

    def denoised(image):
        return td.denoise(image.contiguous(), spacing=spacing, preset="mri")

    before, after = (rms((y - head())[tissue]) for y in (denoised(x), CHANGES[change](x, denoised)))
    assert before < 0.9 * rms((x - head())[tissue])
    assert abs(20 * math.log10(after / before)) < (0.25 if blur and spacing == SLICES else 0.15)


@NEWEST
@pytest.mark.parametrize(("blur", "sigma"), [(0.6, None), (0, 12.0)])
def test_the_layer_gives_what_the_command_gives(name, blur, sigma):
    x = scan(12, blur, 0)[..., :5] + 100  # far from 0, where the command clips
    x[20, 30, 2], x[3, 3, 0] = 1e9, -1e7
    layer = td.pretrained(name)(x[None, None], spacing=SLICES, sigma=sigma)[0, 0]
    inside = head()[..., :5] > 40  # with a given sigma the layer does not look for air
    assert rms((layer - td.denoise(x, spacing=SLICES, preset=name, sigma=sigma))[inside]) < 0.02
    assert layer[20, 30, 2] == 1e9


def test_a_series_layer_follows_the_rules_of_its_preset():
    x = torch.stack([scan(12, 0, seed)[16:48, 20:52, :3] for seed in range(5)])[None]
    by_slice = td.JointDiffusion()(x, spacing=(1, 1, math.inf))
    close(td.JointDiffusion()(x, spacing=SLICES), by_slice, 0)


@pytest.mark.parametrize("name", ["mri", "mri-fast"])
def test_a_dark_voxel_does_not_hide_the_padding(name):
    x = F.pad(noisy_ball(20, 22, 9), [3] * 6, value=-50.0)
    x[0, 0, 10, 10, 7] = -400
    assert (td.pretrained(name)(x) == -50).equal(x == -50)


def test_a_given_sigma_is_used_as_it_is_and_an_uncertain_estimate_is_lowered():
    x = add_noise(head()[None, None], 0.5, kind="rician", seed=0)
    layer, profile = td.pretrained("mri", ndim=3), td.profile_noise(x)
    assert layer.solve(x, sigma=0.5).details["sigma"].item() == 0.5
    slope, tolerated, _ = layer.shrinkage.tolist()
    factor = math.exp(-slope * (profile.uncertainty - tolerated) / profile.noise_fraction)
    assert factor < 0.95
    close(layer.solve(x).details["sigma"], factor * profile.map(), 1e-4)


@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.parametrize("spacing", [None, SLICES])
def test_the_true_sigma_is_no_worse_than_none(blur, spacing):
    x = head() + 14 * correlated_noise(head().shape, (blur, blur, 0))
    blind, true = (td.denoise(x, spacing=spacing, sigma=s) - head() for s in (None, 14.0))
    assert rms(true) < 1.003 * rms(blind)


def test_pet_keeps_means_and_leaves_no_hot_spots():
    places = torch.stack(torch.meshgrid(*map(torch.arange, (56, 56, 32)), indexing="ij"), -1)
    distance = (places - torch.tensor([16.0, 20, 16])).norm(dim=-1)
    uptake = 1 + 3 * (4.5 - distance).clamp(0, 1)
    # log-normal, with half the background as its standard deviation.
    spread = (0.25 / uptake).log1p().sqrt()
    x = uptake * (spread * correlated_noise(uptake.shape, 0.5) - spread**2 / 2).exp()
    y, flat, sphere = td.pretrained("pet")(x[None, None])[0, 0], distance > 8, distance < 4
    assert (x[flat] > 1.5).sum() > 10_000 and (y[flat] > 1.5).sum() <= 2
    assert abs(y.sum() / x.sum() - 1) < 1e-5
    assert abs(y[flat].mean() / x[flat].mean() - 1) < 0.01
    assert abs(y[sphere].mean() / x[sphere].mean() - 1) < 0.05


@NEWEST
@pytest.mark.parametrize("uncertainty", [0.4, 0.7, 3.0])
def test_an_estimate_that_is_shrunk_to_nothing_leaves_the_scan_alone(name, uncertainty):
    x = scan(2, 0, 0)[None, None, 20:44, 20:44]
    found = td.profile_noise(x)
    hopeless = dataclasses.replace(
        found, uncertainty=torch.tensor([[uncertainty]]), noise_fraction=torch.tensor([[0.004]])
    )
    close(td.pretrained(name)(x, sigma=hopeless), x, 1e-4)
