import pytest
import torch

import torchdiff as td
from tests.helpers import close, decays, noise_like, randn, rms
from torchdiff.schemes.joint import equations

FAST = td.pretrained("mri-fast")


def test_it_beats_filtering_each_volume():
    clean = decays(16, 40, 44)
    x = clean + 10 * noise_like(clean)
    apart = td.pretrained("mri")(x.transpose(0, 1)).transpose(0, 1)
    assert rms(td.JointDiffusion()(x) - clean) < 0.75 * rms(apart - clean)


def test_what_a_few_voxels_do_is_kept_and_does_not_spread():
    """With strong components beside it, so that the response is none of the leading ones."""
    shape, count = (24, 24, 12), 48
    courses = randn(count, 10, dtype=torch.float32)
    maps = torch.nn.functional.interpolate(randn(1, 10, 4, 4, 2).float(), shape, mode="trilinear")
    rest = 100 + torch.einsum("tk,nk...->nt...", courses, maps)
    rest = rest + noise_like(rest, seed=1)
    active, rim = torch.zeros(2, *shape, dtype=torch.bool)
    active[9:12, 10:13, 4:7], rim[8:13, 9:14, 3:8] = True, True
    switch = (torch.arange(count) // 6 % 2).float()
    layer = td.JointDiffusion(FAST)
    change = layer(rest + 2 * switch[:, None, None, None] * active) - layer(rest)
    response = (change[0, switch > 0].mean(0) - change[0, switch == 0].mean(0)) / 2
    assert response[active].mean() > 0.95
    assert response[rim & ~active].mean().abs() < 0.03


@pytest.mark.parametrize("volumes", [3, 11])
def test_gradients_match_finite_differences(volumes):
    x = (decays(volumes, 9, 8) / 30).double()
    x, strength = x + noise_like(x), torch.tensor(1.2, dtype=torch.float64)
    inner = td.PeronaMalik(iterations=1)
    assert torch.autograd.gradcheck(
        lambda x, s: td.functional.joint_diffusion(x, layer=inner, strength=s, sigma=1.0),
        (x.requires_grad_(), strength.requires_grad_()),
        atol=1e-4,
        fast_mode=True,
    )


def test_gradients_are_finite_where_components_tie():
    x = torch.zeros(1, 12, 24, 24)
    for volume in range(12):  # orthogonal images of equal energy
        x[0, volume, 2 * volume] = 5.0
    x = (x + 1).requires_grad_()
    td.JointDiffusion(td.PeronaMalik())(x, sigma=1.0).square().sum().backward()
    assert x.grad.isfinite().all() and 0 < x.grad.abs().max() < 1e3


def test_the_rotation_is_orthogonal_and_sorted():
    samples = randn(2, 6, 50)
    covariance = samples @ samples.mT
    axes = equations.principal_axes(covariance)
    close(axes.mT @ covariance @ axes, torch.linalg.eigvalsh(covariance).flip(1).diag_embed())


def test_the_order_and_scale_of_the_volumes_do_not_matter():
    x = decays(6, 30, 32) + 5 * randn(1, 6, 30, 32)
    layer, order = td.JointDiffusion(td.PeronaMalik()), [3, 0, 5, 1, 4, 2]
    y = layer(x, sigma=5.0)
    close(layer(x[:, order], sigma=5.0), y[:, order], 1e-5)
    factors = torch.tensor([[1, 1, 20, 1, 0.1, 1.0]], dtype=x.dtype)
    scaled = layer(x * factors[..., None, None], sigma=5 * factors)
    close(scaled / factors[..., None, None], y, 1e-5)


def test_the_inner_layer_learns():
    layer = td.JointDiffusion(td.PeronaMalik(learn="kappa"), learn="strength")
    layer(decays(4, 20, 22) + 5 * randn(1, 4, 20, 22).float()).square().mean().backward()
    assert [bool(p.grad != 0) for p in layer.parameters()] == [True, True]


@pytest.mark.parametrize("inner", [td.CorrelationWavelet(), td.ReverseDiffusion()])
def test_only_a_denoiser_of_single_images_goes_inside(inner):
    with pytest.raises(ValueError, match="does not denoise one image"):
        td.JointDiffusion(inner)
