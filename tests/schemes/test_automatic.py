"""What the filters that choose their own threshold promise alike."""

import math

import pytest
import torch

import torchdiff as td
from tests.helpers import brain, close, randn, rms
from torchdiff.phantoms import add_noise
from torchdiff.schemes.adaptive.run import SCHEMES

pytestmark = pytest.mark.parametrize(
    "layer",
    [td.OperationalDiffusion(), *[td.AdaptiveDiffusion(scheme=scheme) for scheme in SCHEMES]],
    ids=["operational", *SCHEMES],
)


@pytest.mark.parametrize("rounded", [False, True])
def test_scale_and_batch_do_not_matter(layer, rounded):
    x = add_noise(brain()[..., :40, :43, :20], 12.0, kind="rician", seed=0)
    x = x.round() if rounded else x
    alone = layer(x)
    batch = layer(torch.cat([x * 1e-4, x * 1e4, 50 + torch.randn_like(x), torch.zeros_like(x)]))
    close(batch[:1] * 1e4, alone, 0.05)
    close(batch[1:2] / 1e4, alone, 0.05)


def test_a_background_of_zeros_costs_under_half_a_decibel(layer):
    truth = brain()[..., :40, :43, :30]
    x = add_noise(truth, 12.0, kind="rician", seed=0)
    padded = torch.nn.functional.pad(x, [22] * 6)
    assert (padded == 0).float().mean() > 0.9
    inner = layer(padded)[..., 22:-22, 22:-22, 22:-22]
    assert 20 * math.log10(rms(inner - truth) / rms(layer(x) - truth)) < 0.5


@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (2, 2), (3, 2, 2), (5,), (20, 21)])
def test_constant_and_tiny_images(layer, shape):
    for value in (0.0, 7.0, math.nan):
        constant = torch.full((1, 1, *shape), value)
        close(layer(constant), constant, 0)
    x = randn(1, 1, *shape).requires_grad_()
    y = layer(x)
    close(y.sum(), x.sum())
    assert torch.autograd.grad(y.square().sum(), x)[0].isfinite().all()
