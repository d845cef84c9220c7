"""What the filters of pairs have in common, and how they compare."""

import functools
import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdiff as td
from tests.helpers import close, halves
from torchdiff.functional import correlation_diffusion, correlation_wavelet
from torchdiff.phantoms import ct_edges, ct_phantom, simulate_ct

FILTERS = pytest.mark.parametrize(
    "function",
    [
        correlation_diffusion,
        functools.partial(correlation_diffusion, anisotropic=True),
        correlation_wavelet,
    ],
    ids=["isotropic", "anisotropic", "wavelet"],
)
SHAPES = pytest.mark.parametrize("shape", [(21, 26), (9, 12, 7)])
FLAT = (..., slice(185, 215), slice(100, 156), slice(None))


@pytest.fixture(scope="module")
def scan():
    return simulate_ct(ct_phantom(), slices=20, views=400)


def removed(pair, result, region=FLAT):
    before = (pair.first + pair.second) / 2 - pair.truth
    return 1 - float((result - pair.truth)[region].std() / before[region].std())


def rho50(volume):
    return np.array(
        [td.metrics.slanted_edge_mtf(volume[0, 0].mean(-1)[box]).rho50 for box in ct_edges()]
    )


@pytest.mark.parametrize(
    ("spacing", "fraction", "power"), [((1, 1, math.inf), 0.43, 1.0), ((1, 1, 1), 0.6, 1.6)]
)
def test_removes_the_noise_and_keeps_the_resolution(scan, spacing, fraction, power):
    ours = correlation_diffusion(*scan[:2], spacing=spacing)
    assert removed(scan, ours) > fraction
    kept = rho50(ours) / rho50(scan.truth)
    assert kept[1] > 0.9 and (kept[2:] > 0.95).all()
    wavelet = correlation_wavelet(*scan[:2], power=power, spacing=spacing)
    width = 0.6 if math.inf in spacing else 0.64
    blurred = ndimage.gaussian_filter(
        ((scan.first + scan.second) / 2).numpy(), [0, 0, *[width / h for h in spacing]]
    )
    for other in (wavelet, torch.from_numpy(blurred)):
        assert removed(scan, other) == pytest.approx(removed(scan, ours), abs=0.05)
    assert (
        rho50(ours)[1:].mean()
        > rho50(wavelet)[1:].mean()
        > rho50(torch.from_numpy(blurred))[1:].mean()
    )


def test_the_reduction_is_even_across_an_ellipse():
    pair = simulate_ct(ct_phantom(96, aspect=0.6, contrasts=()), slices=16, views=300)
    result = correlation_diffusion(*pair[:2], spacing=(1, 1, math.inf))
    fractions = [
        removed(pair, result, (..., slice(y - 4, y + 4), slice(x - 4, x + 4), slice(None)))
        for y, x in ((48, 48), (32, 48), (48, 16), (38, 28))
    ]
    assert max(fractions) - min(fractions) < 0.1


@FILTERS
@SHAPES
def test_follows_offset_scale_and_the_order_of_the_pair(function, shape):
    a, b = (half.float() for half in halves(*shape))
    y = function(a, b)
    close(function(a + 1000, b + 1000) - 1000, y, 2e-3)
    close(function(a * 1e-3, b * 1e-3) * 1e3, y, 2e-3)
    close(function(b, a), y, 2e-3)
    assert y.mean().item() == pytest.approx((a + b).mean().item() / 2, abs=0.02)


@FILTERS
@SHAPES
def test_identical_inputs_come_back_unchanged(function, shape):
    a = halves(*shape)[0].float()
    close(function(a, a), a, 0)


@FILTERS
@SHAPES
def test_gradients_are_finite_on_constant_regions_and_padding(function, shape):
    a, b = (
        torch.nn.functional.pad(h.float(), [9, 9], value=-1024).requires_grad_()
        for h in halves(*shape)
    )
    for inputs in ((a, b), (a, a), (a * 0, b * 0)):
        gradients = torch.autograd.grad(
            function(*inputs).square().sum(), [a, b], materialize_grads=True
        )
        assert all(gradient.isfinite().all() for gradient in gradients)
