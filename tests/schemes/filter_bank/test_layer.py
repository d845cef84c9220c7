from pathlib import Path

import pytest
import torch

import torchdiff as td
from tests.helpers import ball, brain, close, randn, rms
from torchdiff.functional import filter_bank_diffusion
from torchdiff.phantoms import add_noise, ct_phantom, simulate_ct
from torchdiff.schemes.filter_bank import run

PRESETS = pytest.mark.parametrize("name", ["mri", "ct"])
SHAPES = pytest.mark.parametrize("shape", [(41, 50), (17, 22, 15)])


@PRESETS
@SHAPES
def test_conserves_the_sum_and_follows_scale_offset_and_sign(name, shape):
    layer, x = td.pretrained(name), ball(*shape).double() + 8 * randn(1, 1, *shape)
    y = layer(x)
    close(y.sum(), x.sum(), 1e-6)
    close(layer(1e-3 * x - 7), 1e-3 * y - 7)
    close(layer(-x, sigma=8.0), -layer(x, sigma=8.0))


@PRESETS
@SHAPES
def test_backends_agree_on_the_presets(name, shape):
    x, mask = ball(*shape).double() + 8 * randn(1, 1, *shape), randn(*shape, seed=1) > -1.5
    fused, *others = (
        td.pretrained(name, backend=b)(x, mask=mask) for b in ("fused", "shift", "conv")
    )
    close(others, [fused] * 2, 1e-8)


def test_one_stage_is_the_equation_written_out():
    layer, x = td.FilterBankDiffusion(dilations=(1,)), randn(1, 1, 7, 8, 9)
    analysis, encode, decode, synthesis, _ = (w[0].double() for w in layer.weights.values())
    one = torch.ones(1).double()
    change = torch.zeros_like(x[0, 0])
    for p in torch.cartesian_prod(*[torch.arange(2, 5)] * 3).tolist():
        window = tuple(slice(c - 1, c + 2) for c in p)
        r = analysis @ (x[0, 0][window].flatten() - x[0, 0][*p])
        hidden = (encode @ torch.cat([r.abs() / 0.7, torch.zeros(8), one])).relu()
        flux = synthesis @ (r / (1 + (decode @ torch.cat([hidden, one]))[:26] ** 2)) / 27
        change[window] -= flux.reshape(3, 3, 3)
        change[*p] += flux.sum()
    close(layer(x, sigma=0.7)[0, 0, 3, 3, 3], x[0, 0, 3, 3, 3] + change[3, 3, 3])


def test_gradcheck():
    weights = td.FilterBankDiffusion(ndim=2, dilations=(1, 1), hidden=3, memory=2).weights
    inputs = [
        randn(1, 1, 5, 6),
        torch.tensor(0.8).double(),
        *[w.double() for w in weights.values()],
    ]

    def function(x, sigma, *values):
        return filter_bank_diffusion(
            x, sigma=sigma, dilations=(1, 1), weights=dict(zip(weights, values, strict=True))
        )

    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize("backend", ["fused", "shift"])
def test_tiles_and_threads_change_nothing(monkeypatch, backend, two_threads):
    layer, x = td.pretrained("mri", backend=backend), 5 + randn(2, 1, 130, 9, 30)
    whole = layer(x)
    monkeypatch.setitem(run._TILE, backend, 5000)
    torch.set_num_threads(1)
    close(layer(x), whole, 1e-12)


@pytest.mark.parametrize("depth", [slice(None), 20])
@pytest.mark.parametrize("sigma", [2.4, 7.0, 21.0])
def test_mri_is_ahead_of_the_fast_preset(depth, sigma):
    truth = brain()[..., depth]
    x = add_noise(truth, sigma, seed=0)
    assert rms(td.pretrained("mri")(x) - truth) < 0.95 * rms(td.pretrained("mri-fast")(x) - truth)


def test_a_clean_image_is_hardly_touched_and_pure_noise_comes_out_flat():
    layer = td.pretrained("mri")
    assert td.metrics.psnr(layer(brain()), brain()) > 45
    flat = layer(100 + randn(1, 1, 48, 48, 48).float()) - 100
    assert rms(flat) < 0.15 and flat.abs().max() < 1.5


def test_ct_halves_the_noise_of_a_simulated_scan():
    first, second, truth = simulate_ct(ct_phantom(128), views=400)
    x, body = (first + second) / 2, (..., slice(30, 98), slice(30, 98))
    assert rms((td.pretrained("ct")(x) - truth)[body]) < 0.5 * rms((x - truth)[body])


@PRESETS
def test_the_presets_are_small(name):
    for version in (1, 2):
        assert (Path(td.__file__).parent / f"presets/{name}-{version}.json").stat().st_size < 1e6
    for ndim in (2, 3):
        assert (
            sum(p.numel() for p in td.pretrained(name, ndim=ndim, learn=True).parameters()) < 50_000
        )
