import functools
import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchdiff as td
from tests.helpers import ball, close, randn, rms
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


def halves(*shape):
    return [ball(*shape).double() + 10 * randn(1, 1, *shape, seed=seed) for seed in (0, 1)]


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
    ("spacing", "share", "power"), [((1, 1, math.inf), 0.43, 1.0), ((1, 1, 1), 0.6, 1.6)]
)
def test_removes_the_noise_and_keeps_the_resolution(scan, spacing, share, power):
    ours = correlation_diffusion(*scan[:2], spacing=spacing)
    assert removed(scan, ours) > share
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
    shares = [
        removed(pair, result, (..., slice(y - 4, y + 4), slice(x - 4, x + 4), slice(None)))
        for y, x in ((48, 48), (32, 48), (48, 16), (38, 28))
    ]
    assert max(shares) - min(shares) < 0.1


def test_the_maps_are_the_windowed_moments_also_at_1000_hu():
    a, b = (half.float() + 1000 for half in halves(21, 26))
    maps = td.CorrelationDiffusion().solve(a, b).details
    x, y = (v[0, 0, 6:15, 8:17].double().numpy().ravel() for v in (a, b))
    line = np.exp(-0.5 * (np.arange(-4, 5) / 2) ** 2)
    weights = np.outer(line, line).ravel()
    covariance = np.cov(x, y, aweights=weights)
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert maps["correlation"][0, 0, 10, 12].item() == pytest.approx(expected, abs=1e-5)
    expected = np.average((x - y) ** 2, weights=weights) / 4
    assert maps["variance"][0, 0, 10, 12].item() == pytest.approx(expected, rel=1e-5)


def test_the_anisotropic_filter_smooths_along_an_edge():
    edge = 200.0 * (torch.arange(40) >= 20).expand(1, 1, 200, 40)
    a, b = (edge + 10 * randn(1, 1, 200, 40, seed=seed) for seed in (0, 1))
    errors = [
        rms((correlation_diffusion(a, b, anisotropic=flag) - edge)[..., 19:21])
        for flag in (False, True)
    ]
    assert errors[1] < 0.8 * errors[0]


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


@pytest.mark.parametrize("anisotropic", [False, True])
@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 3)])
def test_gradcheck(anisotropic, shape):
    def function(a, b, tau, beta, gamma):
        return correlation_diffusion(
            a, b, tau=tau, beta=beta, gamma=gamma, anisotropic=anisotropic, cycles=2
        )

    inputs = [randn(1, 1, *shape, seed=s) for s in (0, 1)] + [
        torch.tensor(v).double() for v in (1.5, 1.2, 0.7)
    ]
    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize("shape", [(9, 10), (4, 5, 3)])
def test_gradcheck_of_the_wavelet(shape):
    inputs = [randn(1, 1, *shape, seed=s) for s in (0, 1)] + [torch.tensor(1.3).double()]
    assert torch.autograd.gradcheck(
        lambda a, b, power: correlation_wavelet(a, b, power=power),
        [v.requires_grad_() for v in inputs],
        fast_mode=True,
    )


def test_the_wavelet_with_no_weight_left_is_the_haar_approximation():
    a, b = randn(1, 1, 8, 16, 8), randn(1, 1, 8, 16, 8, seed=1)
    blocks = torch.nn.functional.avg_pool3d((a + b) / 2, 4)
    close(
        correlation_wavelet(a, b, levels=2, power=1e6),
        torch.nn.functional.interpolate(blocks, scale_factor=4),
    )
    a, b = randn(1, 1, 20, 23), randn(1, 1, 20, 23, seed=1)
    kernel = np.outer(*[[0.25, 0.5, 0.25]] * 2)
    expected = torch.from_numpy(ndimage.convolve(((a + b) / 2)[0, 0].numpy(), kernel))
    close(correlation_wavelet(a, b, levels=1, power=1e6)[0, 0, 1:-1, 1:-1], expected[1:-1, 1:-1])


def test_a_learned_default_tau_follows_the_dimension():
    layer = td.CorrelationDiffusion(learn=True)
    for shape, tau in (((9, 12, 7), 0.55), ((21, 26), 0.4)):
        close(layer(*halves(*shape)), correlation_diffusion(*halves(*shape)), 1e-5)
        assert layer.tau.item() == pytest.approx(tau)


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match=r"\(1, 1, 4, 5\).*\(1, 1, 5, 4\)"):
        correlation_diffusion(randn(1, 1, 4, 5), randn(1, 1, 5, 4))


def test_threads_change_nothing(two_threads):
    a, b = halves(60, 70, 65)
    threaded = correlation_diffusion(a, b, tau=2.0)
    torch.set_num_threads(1)
    close(correlation_diffusion(a, b, tau=2.0), threaded)
