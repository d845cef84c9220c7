import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchdiff as td
from tests.helpers import close, noisy_ball, randn, rms, saved_volumes
from torchdiff.schemes.tensor import equations

MODES = ["edge", "coherence"]
shapes = st.lists(st.integers(2, 9), min_size=2, max_size=3)


def points(*shape):
    centred = [torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in shape]
    return torch.stack(torch.meshgrid(centred, indexing="ij"), -1)


def gaussian(places, covariance):
    spread = ((places @ covariance.inverse()) * places).sum(-1)
    return ((-spread / 2).exp() / covariance.det().sqrt())[None, None]


def oblique(eigenvalues, seed):
    turn = torch.from_numpy(Rotation.random(random_state=seed).as_matrix())
    return turn @ torch.tensor(eigenvalues, dtype=torch.float64).diag() @ turn.T


def arcs_for(matrix, shape, size, inverse=(1.0, 1.0, 1.0)):
    entries = tuple(matrix[a, b].expand(1, 1, *shape) for a, b in equations.PRODUCTS)
    return equations.arcs_of(equations.decomposed(entries, inverse), None, inverse, size)


def tube(direction, side, gap=0.0):
    places, direction = points(*[side] * len(direction)), torch.tensor(direction).double()
    along = places @ (direction / direction.norm())
    profile = 0.5 ** (4 * ((places - 0.2).square().sum(-1) - along.square()).abs() / 2.0**2)
    return (profile * (along.abs() >= gap))[None, None].float()


@pytest.mark.parametrize("spacing", [(1.0, 1.0, 1.0), (1.0, 1.25, 1.0)])
def test_a_constant_oblique_tensor_gives_the_exact_gaussian(spacing):
    d, start = oblique([1.0, 0.3, 0.05], seed=1), 9 * torch.eye(3).double()
    places = points(39, 39, 39) * torch.tensor(spacing)
    arcs = arcs_for(d, (39, 39, 39), 0.1, [1 / h for h in spacing])
    result, exact = (
        equations.along(gaussian(places, start), arcs, 40),
        gaussian(places, start + 8 * d),
    )
    assert (result - exact).abs().max() < 0.02 * exact.max()


@given(seed=st.integers(0, 999), middle=st.sampled_from([0.005, 0.1, 1.0]))
def test_the_arcs_add_up_to_the_tensor_with_no_negative_weight(seed, middle):
    d, side = oblique([1.0, middle, 0.005], seed), 23
    arcs, centre = arcs_for(d, (side,) * 3, 0.01), side**3 // 2
    ends, weights = (torch.cat(part)[:, 0, centre] for part in arcs)
    offsets = points(side, side, side).reshape(-1, 3)[ends]
    assert weights.min() >= 0
    close(offsets.T @ (offsets * weights[:, None]) / 0.01, d, 1e-4)


@pytest.mark.parametrize("mode", MODES)
@given(shape=shapes, kappa=st.floats(0.01, 10), seed=st.integers(0, 99))
def test_the_sum_is_conserved_and_no_extrema_appear(mode, shape, kappa, seed):
    x = randn(1, 1, *shape, seed=seed)
    y = td.TensorDiffusion(mode=mode, kappa=kappa, iterations=7)(x)
    close(y.sum(), x.sum())
    assert x.min() <= y.min() <= y.max() <= x.max()


@pytest.mark.parametrize("mode", MODES)
@given(shape=shapes, seed=st.integers(0, 99))
def test_the_kernel_equals_the_equations(mode, shape, seed):
    x = randn(2, 2, *shape, seed=seed)
    x.view(-1)[seed % x.numel()] = math.nan
    options = {"mode": mode, "kappa": 0.4 + x[:1, :1].nan_to_num().sin() / 4, "iterations": 6}
    call = {"spacing": (1.0, 1.3, 2.0)[: len(shape)], "mask": randn(2, 1, *shape) < 1}
    fused, shift = (td.TensorDiffusion(backend=b, **options)(x, **call) for b in ("fused", "shift"))
    close(fused, shift, 1e-5)


@pytest.mark.parametrize("mode", MODES)
def test_turning_the_volume_turns_the_result(mode):
    x, layer = noisy_ball(14, 17, 20).double(), td.TensorDiffusion(mode=mode, sigma=5.0)

    def turned(image):
        return image.permute(0, 1, 3, 4, 2).flip(2)

    close(layer(turned(x)), turned(layer(x)), 1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_lines_gain_alike_at_every_angle(mode):
    gains = []
    for angle in np.radians([0, 15, 30, 45, 70, 90, 120]):
        across = points(64, 64) @ torch.tensor([math.cos(angle), math.sin(angle)]).double()
        clean = (3 * across.sin())[None, None]
        result = td.TensorDiffusion(mode=mode)(clean + randn(1, 1, 64, 64), sigma=1.0)
        gains.append(-20 * math.log10(rms(result - clean)))
    assert min(gains) > max(5, max(gains) - 3)


@pytest.mark.parametrize("direction", [(1.0, 0.4), (1.0, -0.6, 0.3)])
def test_coherence_fills_a_gap_that_perona_malik_leaves(direction):
    whole, broken = tube(direction, 31), tube(direction, 31, gap=1.5)
    gap, noisy = (whole > 0.5) & (broken == 0), broken + 0.1 * randn(*whole.shape).float()
    assert td.TensorDiffusion()(noisy)[gap].mean() > 0.25 * whole[gap].mean()
    assert td.PeronaMalik()(noisy)[gap].mean() < 0.1 * whole[gap].mean()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(5, 6), (4, 4, 3)])
def test_gradients_to_the_image_and_every_value(mode, shape):
    def function(x, kappa, rate):
        options = {"mode": mode, "iterations": 3, "refresh": 2, "window": 0.8}
        return td.functional.tensor_diffusion(x, kappa=kappa, rate=rate, **options)

    inputs = [randn(1, 1, *shape), torch.tensor(0.4).double(), torch.tensor(0.7).double()]
    assert torch.autograd.gradcheck(function, [v.requires_grad_() for v in inputs], fast_mode=True)


@pytest.mark.parametrize("mode", MODES)
def test_gradients_are_finite_where_eigenvalues_meet(mode):
    places = points(9, 9, 9).float()
    flat, ramp, bowl = 0 * places[..., 0], places[..., 0], places.square().sum(-1)
    x = torch.stack([flat, ramp, bowl])[:, None].requires_grad_()
    layer = td.TensorDiffusion(mode=mode, kappa=1.0, iterations=5, learn=True)
    layer(x).square().sum().backward()
    assert all(value.grad.isfinite().all() for value in (x, *layer.parameters()))


def test_training_keeps_less_than_a_volume_a_step():
    _, volumes = saved_volumes(td.TensorDiffusion(learn=True), noisy_ball(20, 20, 20))
    assert volumes < 30 / 5 + 1


def test_threads_do_not_change_the_result(two_threads):
    x, layer = noisy_ball(60, 64, 68), td.TensorDiffusion(iterations=5)
    shared = layer(x)
    torch.set_num_threads(1)
    assert torch.equal(layer(x), shared)
