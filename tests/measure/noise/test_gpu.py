"""The noise estimate's Triton kernels against tensor operations, interpreted without a GPU."""

import math

import numpy as np
import pytest
import torch

from tests.helpers import noisy_ball, randn
from torchdiff.core.image import checked_image
from torchdiff.kernels import trials
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.cells import plan
from torchdiff.measure.noise.device import with_kernels
from torchdiff.measure.noise.profile import read_profile
from torchdiff.measure.noise.sampling import find_repeats, runs, voxels_of
from torchdiff.measure.noise.wavelet import white_noise

pytest.importorskip("triton")


def scan(kind, *shape):
    """Tissue beside air, in whole numbers, so that no choice of blocks depends on rounding."""
    x = (8 * randn(1, 1, *shape).float()).round() + 40
    x[..., shape[-1] // 3 :] += 200
    if kind == "padded":
        x[:, :, :3], x[:, :, -2:], x[:, :, 6:8] = -1000, 900, 77
    elif kind == "broken":
        x.view(-1)[5::37], x.view(-1)[3], x.view(-1)[-9] = math.nan, math.inf, 1e6
    elif kind == "coarse":
        x = (x / 12).round() - 9
    elif kind == "repeated":
        x = x.repeat_interleave(2, 2)[:, :, 1 : shape[0] + 1]
    elif kind == "drawn":
        x = 100.0 * (x > 140)
    elif kind == "empty":
        x = x * math.nan
    return x


CASES = pytest.mark.parametrize(
    ("kinds", "shape"),
    [
        (("padded", "repeated"), (13, 9, 17)),
        (("broken", "coarse"), (21, 35)),
        (("drawn", "empty"), (17, 9)),
        (("plain",), (700,)),
    ],
)


def both(kinds, shape, device):
    voxels = voxels_of(checked_image(torch.cat([scan(kind, *shape) for kind in kinds]).to(device)))
    return voxels._replace(by_triton=True), voxels


@CASES
def test_the_networks_input(kinds, shape, device):
    voxels = both(kinds, shape, device)[1]
    cells = plan(shape, voxels.axes).take(voxels, {})
    found, expected = (estimator.blocks_of(cells, 3, by_triton) for by_triton in (True, False))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@CASES
def test_the_wavelet_fallback(kinds, shape, device):
    none = torch.zeros(len(kinds), 1, dtype=torch.bool, device=device)
    found, expected = (white_noise(each, {}, skipped=none) for each in both(kinds, shape, device))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("two_paddings", [False, True])
def test_repeated_planes(two_paddings, device):
    x = scan("repeated", 7, 300).to(device)
    x[:, :, 3:5], x[:, :, 5:, 9] = (x[:, :, 3:5] > 140).float(), math.nan
    voxels = voxels_of(checked_image(x))._replace(axes=(0,))
    found, expected = (
        find_repeats(voxels._replace(by_triton=by_triton), two_paddings=two_paddings)[0]
        for by_triton in (True, False)
    )
    assert torch.equal(found, expected) and found.sum() == 3 - two_paddings


@pytest.mark.parametrize("length", [1, 2, 4, 8])
def test_runs_of_distinct_planes(length, device):
    chances = np.reshape([0, 0.5, 0.9, 1], (2, 2, 1))
    repeats = torch.tensor(np.random.default_rng(0).random((2, 2, 29)) < chances, device=device)
    repeats[..., 0] = False
    starts = torch.arange(30 - length, device=device)
    assert torch.equal(runs(starts, length, repeats, True), runs(starts, length, repeats))


@pytest.mark.slow
def test_the_profile_of_a_masked_batch_in_which_one_image_needs_the_fallback(device):
    x = torch.cat([noisy_ball(19, 23), scan("plain", 19, 23)]).to(device)
    mask = torch.ones_like(x, dtype=torch.bool)
    mask[0, :, :2] = mask[1, :, 2::4] = mask[1, :, 3::4] = mask[1, ..., 3::4] = False
    voxels = voxels_of(checked_image(x, mask=mask))
    found, expected = (read_profile(voxels, backend=backend) for backend in ("triton", "shift"))
    for name in ("sigma", "correlation", "uncertainty", "noise_fraction"):
        ours, theirs = getattr(found, name), getattr(expected, name)
        torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-3)
    assert found.uncertainty[1] == 0.2 != found.uncertainty[0] and found.sigma[1] > 4


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9,), (3, 4), (3, 4, 5)])
def test_the_kernels_pass_their_trial(shape, device, monkeypatch):
    monkeypatch.setattr(trials, "is_gpu", lambda x: True)
    monkeypatch.setattr(trials, "_passed", set())
    voxels = voxels_of(checked_image(noisy_ball(*shape).to(device)))
    assert with_kernels(voxels, "checkpointed").by_triton
    assert not with_kernels(voxels, "shift").by_triton
