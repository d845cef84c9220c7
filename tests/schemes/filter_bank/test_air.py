"""The cheap path through air changes nothing that matters."""

import math

import pytest
import torch

import torchdiff as td
from tests.helpers import close, noisy_ball, randn, rms
from torchdiff.phantoms import add_noise
from torchdiff.schemes.filter_bank import cpu_air
from torchdiff.schemes.filter_bank.air import block_statistics, find_air

SHAPES = pytest.mark.parametrize("shape", [(97, 123), (25, 30, 55)], ids=["2d", "3d"])
LIMITS = td.pretrained("mri", ndim=3).air


def half_air(*shape):
    clean = 100.0 * (torch.arange(shape[-1]) >= 0.6 * shape[-1]).expand(1, 1, *shape)
    return clean, add_noise(clean, 5.0, kind="rician", seed=0)


def air_of(x, sigma=5.0):
    valid, axes = torch.ones_like(x, dtype=torch.bool), list(range(x.ndim - 2))
    return find_air(x, valid, torch.tensor(1 / sigma), axes, LIMITS)


@SHAPES
def test_most_air_is_found_at_any_scale_and_no_tissue(shape):
    clean, x = half_air(*shape)
    air = air_of(x)
    assert air.deep[clean == 0].float().mean() > 0.7
    assert not air.seam[clean > 0].any()
    assert torch.equal(air_of(-1024 * x + 4096, 5120.0).deep, air.deep)


@SHAPES
def test_flat_tissue_is_no_air_even_if_sigma_is_too_high(shape):
    air = air_of(100 + 5 * randn(1, 1, *shape), sigma=8.0)
    assert air is None or air.deep.float().mean() < 0.01


def test_a_small_object_in_the_air_is_left_to_the_stages():
    _, x = half_air(25, 30, 55)
    x[..., 12:14, 14:16, 10] += 25
    assert not air_of(x).seam[..., 12:14, 14:16, 10].any()


@SHAPES
def test_the_result_is_as_good_as_without_it_and_has_no_seam(shape):
    clean, x = half_air(*shape)
    quick, full = (td.pretrained("mri", version=version)(x) for version in (3, 2))
    assert not torch.equal(quick, full)
    assert rms((quick - full)[clean > 0]) < 0.01 * 5
    assert quick[clean == 0].std() < 1.3 * full[clean == 0].std()
    deep, steps = air_of(x).deep, quick.diff()
    assert rms(steps[deep[..., 1:] != deep[..., :-1]]) < 0.3
    assert float(quick.double().sum()) == pytest.approx(float(x.double().sum()), rel=1e-6)


def test_backends_agree_in_values_and_gradients():
    x = half_air(50, 70)[1].double()
    x[..., 5, 5] = math.nan
    found = []
    for backend in ("fused", "shift"):
        leaf = x.clone().requires_grad_()
        y = td.pretrained("mri", backend=backend)(leaf)
        found.append((y, *torch.autograd.grad(y, leaf, randn(*y.shape))))
    torch.testing.assert_close(*found, equal_nan=True)


def test_a_plain_sigma_or_a_scan_without_air_gives_version_2():
    new, old = td.pretrained("mri@3"), td.pretrained("mri", version=2)
    x = half_air(50, 70)[1]
    close(new(x, sigma=5.0), old(x, sigma=5.0), 0)
    close(new(noisy_ball(50, 70)), old(noisy_ball(50, 70)), 0)


def test_what_was_stored_keeps_its_version(tmp_path):
    x, layer, old = half_air(50, 70)[1], td.pretrained("mri"), td.pretrained("mri", version=2)
    quick = layer(x)
    td.save(layer, tmp_path / "new.json")
    layer.load_state_dict(old.state_dict())
    close(layer(x), old(x), 0)
    old.load_state_dict(td.load(tmp_path / "new.json").state_dict())
    close(old(x), quick, 0)


@pytest.mark.parametrize(
    ("shape", "axes"), [((9, 14, 23), [0, 1, 2]), ((19, 3, 13), [0, 2]), ((17, 26), [0, 1])]
)
def test_the_kernel_finds_the_statistics_of_the_tensor_path(shape, axes):
    x, inverse = (randn(2, 2, *shape, seed=seed, dtype=torch.float32) for seed in range(2))
    valid = randn(*x.shape, seed=2) > -0.5
    valid[..., :8], x.view(-1)[-1] = False, 1e4
    given = (x.where(valid, math.nan), valid, inverse.abs(), axes)
    found, expected = cpu_air.block_statistics(*given), block_statistics(*given)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-2)
