"""Edges taken from another image."""

import math

import pytest
import torch

import torchdiff as td
from tests.helpers import ball, close, noisy_ball, randn, rms

LAYERS = {
    "default": lambda **o: td.PeronaMalik(**o),
    "coupled": lambda **o: td.PeronaMalik(kappa=15.0, iterations=10, connectivity=2, **o),
    "presmooth": lambda **o: td.PeronaMalik(kappa=9.0, presmooth=0.6, coupled=False, **o),
    "with fidelity": lambda **o: td.PeronaMalik(kappa=td.GradientQuantile(), fidelity=0.2, **o),
    "stopping": lambda **o: td.PeronaMalik(stop=td.RelativeSNR(), **o),
    "preset": lambda **o: td.pretrained("mri-fast", **o),
    "implicit": lambda **o: td.ImplicitDiffusion(cycles=2, **o),
}
SHAPE = (9, 13, 11)


def image(channels, seed=0, shape=SHAPE):
    parts = [noisy_ball(*shape, seed=seed + k) for k in range(2 * channels)]
    return torch.cat(parts).reshape(2, channels, *shape).double()


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("channels", [1, 2])
def test_an_image_that_guides_itself_is_filtered_as_without(name, channels):
    layer, x = LAYERS[name](), image(channels)
    for mask in (None, randn(*x.shape) > -1.5):
        close(layer(x, guide=x.clone(), mask=mask), layer(x, mask=mask), 1e-8)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(("leading", "channels"), [(1, 1), (1, 4), (2, 2), (2, 1)])
def test_the_kernels_agree_with_tensor_operations(name, leading, channels):
    if name == "implicit" and leading > channels:
        return
    x, guide = randn(2, channels, *SHAPE), image(leading, seed=20)
    fused, plain = (LAYERS[name](backend=backend) for backend in ("fused", "shift"))
    close(
        fused(x, guide=guide, spacing=(1, 1.2, 2)), plain(x, guide=guide, spacing=(1, 1.2, 2)), 1e-8
    )
    x[0, 0, 3, 3, 3], guide[1, 0, 4, 5, 6] = math.nan, math.inf
    leaves, found = [x.requires_grad_(), guide.requires_grad_()], []
    for layer in (fused, plain):
        y = layer(x, guide=guide)
        found.append([y, *torch.autograd.grad(y.nan_to_num().square().sum(), leaves)])
    close(*found, 1e-7)
    assert found[0][0][1, 0, 4, 5, 6] == x[1, 0, 4, 5, 6] and found[0][2].abs().max() > 0


@pytest.mark.slow
@pytest.mark.parametrize("function", [td.functional.perona_malik, td.functional.implicit_diffusion])
def test_gradients_match_finite_differences(function):
    values = (randn(1, 2, 5, 6), randn(1, 1, 5, 6, seed=1), torch.tensor(1.5, dtype=torch.float64))
    assert torch.autograd.gradcheck(
        lambda x, guide, kappa: function(x, guide=guide, kappa=kappa, edge_stop="rational"),
        [value.requires_grad_() for value in values],
    )


def test_a_sharp_guide_keeps_an_edge_that_is_lost_in_the_images_own_noise():
    clean = ball(60, 64) / 60
    x, layer = clean + randn(1, 1, 60, 64).float(), td.PeronaMalik(iterations=40)
    y = layer(x, guide=noisy_ball(60, 64, sigma=3))
    assert rms(y - clean) < 0.5 * rms(td.PeronaMalik(kappa=1e3, iterations=40)(x) - clean)
    assert float(y.sum()) == pytest.approx(float(x.sum()), rel=1e-5)


def test_a_guide_on_another_grid_is_refused():
    with pytest.raises(ValueError, match="resample one to the other's grid"):
        td.PeronaMalik()(randn(1, 1, 8, 8), guide=randn(1, 1, 16, 16))
