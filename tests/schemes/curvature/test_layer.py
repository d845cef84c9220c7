import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import ball, close, noisy_ball, randn, rms, saved_volumes

LAYERS = [td.CurvatureDiffusion, td.GradientDiffusion, td.CurvatureFlow]
shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3)


def radii(sizes, spacing):
    axes = [(torch.arange(n) - (n - 1) / 2) * h for n, h in zip(sizes, spacing, strict=True)]
    return sum(grid.square() for grid in torch.meshgrid(axes, indexing="ij")).sqrt()


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1.5), (1, 1, 1)])
def test_a_circle_or_sphere_shrinks_at_the_exact_rate(spacing):
    """r^2 falls by 2 (rank - 1) t."""
    rank, time = len(spacing), 20.0
    disc = torch.sigmoid(18 - radii([56] * rank, spacing))[None, None]
    result = td.CurvatureFlow(iterations=200, time_step=time / 200)(disc, spacing=spacing)

    def squared_radius(image):
        inside = torch.sigmoid(4 * torch.logit(image, 1e-6)).sum() * math.prod(spacing)
        return float(inside / {2: math.pi, 3: 4 / 3 * math.pi}[rank]) ** (2 / rank)

    lost = squared_radius(disc) - squared_radius(result)
    assert lost == pytest.approx(2 * (rank - 1) * time, rel=0.02)


@pytest.mark.parametrize("kind", LAYERS)
def test_the_defaults_denoise(kind):
    clean, noisy = ball(40, 44, 36), noisy_ball(40, 44, 36, sigma=10)
    assert rms(kind()(noisy) - clean) < 0.7 * rms(noisy - clean)


@given(shape=shapes, kappa=st.floats(0.1, 100), seed=st.integers(0, 99))
def test_the_gradient_form_conserves_the_sum_and_makes_no_extrema(shape, kappa, seed):
    x = randn(1, 1, *shape, seed=seed)
    y = td.GradientDiffusion(kappa=kappa)(x)
    close(y.sum(), x.sum())
    assert x.min() <= y.min() <= y.max() <= x.max()


@given(shape=shapes, kappa=st.floats(0.1, 100), seed=st.integers(0, 99))
def test_the_default_curvature_step_makes_no_extrema(shape, kappa, seed):
    x = randn(1, 1, *shape, seed=seed)
    y = td.CurvatureDiffusion(kappa=kappa, iterations=20)(x)
    assert x.min() <= y.min() <= y.max() <= x.max()


def test_on_a_line_the_gradient_form_is_perona_malik():
    x = randn(2, 1, 40)
    close(td.GradientDiffusion(kappa=1.5)(x), td.PeronaMalik(kappa=1.5, iterations=5)(x))


def test_curvature_diffusion_does_not_sharpen_a_soft_edge():
    edge = torch.linspace(-4, 4, 33).tanh().expand(1, 1, 5, 33)
    steepest = edge.diff().max()
    assert td.GradientDiffusion(kappa=0.15, iterations=30)(edge).diff().max() > 1.3 * steepest
    assert td.CurvatureDiffusion(kappa=0.15, iterations=30)(edge).diff().max() < 1.3 * steepest


@pytest.mark.parametrize("kind", LAYERS)
@given(shape=shapes, seed=st.integers(0, 99))
def test_the_kernel_equals_the_equations(kind, shape, seed):
    x = randn(2, 2, *shape, seed=seed)
    x.view(-1)[seed % x.numel()] = math.nan
    options = {} if kind is td.CurvatureFlow else {"kappa": 2 + x[:1, :1].nan_to_num().sin()}
    call = {"spacing": (1.0, 1.3, 2.0)[: len(shape)], "mask": randn(2, 1, *shape) < 1}
    fused, shift = (kind(backend=name, **options)(x, **call) for name in ("fused", "shift"))
    close(fused, shift)


@pytest.mark.parametrize("name", ["curvature_diffusion", "gradient_diffusion", "curvature_flow"])
@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 3)])
def test_gradients_to_the_image_and_every_value(name, shape):
    values = {"rate": 0.7} | ({} if "flow" in name else {"kappa": 2.0})

    def function(x, *tensors):
        options = dict(zip(values, tensors, strict=True))
        return getattr(td.functional, name)(x, iterations=2, **options)

    inputs = [randn(1, 1, *shape), *[torch.tensor(v).double() for v in values.values()]]
    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize("kind", LAYERS)
def test_training_keeps_one_volume_a_step(kind):
    _, volumes = saved_volumes(kind(iterations=6, learn=True), noisy_ball(20, 20, 20))
    assert volumes < 6.5


@pytest.mark.parametrize("kind", LAYERS)
def test_an_unstable_step_is_refused(kind):
    with pytest.raises(ValueError, match=r"unstable.*at most"):
        kind(time_step=0.3)(noisy_ball(8, 8, 8))
