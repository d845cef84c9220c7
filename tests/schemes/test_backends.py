"""The layers that have kernels give the same results as their tensor operations."""

import functools
import itertools
import math

import pytest
import torch

import torchdiff as td
from tests.helpers import close, randn, saved_volumes
from torchdiff.core import memory, piecewise
from torchdiff.schemes.adaptive.run import SCHEMES

LAYERS = {
    f"{scheme}-{norm}": functools.partial(
        td.AdaptiveDiffusion, scheme=scheme, norm=norm, max_iterations=2
    )
    for scheme, norm in itertools.product(SCHEMES, ("absolute", "euclidean"))
} | {
    "implicit": functools.partial(td.ImplicitDiffusion, tau=3.0, cycles=2),
    "nested": functools.partial(
        td.ImplicitDiffusion,
        edge_stop="rational",
        smoothing=(0, 5),
        full_multigrid=True,
        recompute=True,
        cycles=2,
    ),
    "own function": functools.partial(td.ImplicitDiffusion, edge_stop=torch.sigmoid, cycles=1),
    "pair": functools.partial(td.CorrelationDiffusion, cycles=2),
    "anisotropic": functools.partial(td.CorrelationDiffusion, tau=1.0, anisotropic=True, cycles=2),
    "wavelet": td.CorrelationWavelet,
    "reverse": functools.partial(td.ReverseDiffusion, iterations=3, rate=0.8),
    "reverse by 3": functools.partial(
        td.ReverseDiffusion, factor=3, start="smooth", iterations=2, rate=0.5
    ),
    "bank": functools.partial(td.FilterBankDiffusion, dilations=(1, 2, 1), hidden=5, memory=2),
    "2-D bank": functools.partial(
        td.FilterBankDiffusion, ndim=2, dilations=(2, 1), hidden=5, memory=2, noise="local"
    ),
}

GRIDS = [
    ((67, 5, 11), (1, 1.3, 2)),
    ((7, 6, 35), (math.inf, 1, 2)),
    ((7, 6, 5), (1, 1, math.inf)),
    ((4, 263, 3), None),
    ((69, 41), None),
    ((6, 1, 9), None),
    ((150,), None),
]


@pytest.fixture
def small_pieces(monkeypatch):
    def shrink():
        monkeypatch.setattr(piecewise, "_PIECE", 1000)
        monkeypatch.setattr(memory, "_WORTH_KEEPING", 0)
        monkeypatch.setattr("torchdiff.kernels.fields._BAND", 1)
        monkeypatch.setattr("torchdiff.schemes.filter_bank.cpu._BAND", 1)

    return shrink


def inputs(layer, shape):
    images = [randn(2, 2, *shape, seed=seed) for seed in range(1 + layer.traits.takes_pair)]
    images[0].view(-1)[::37] = math.nan
    return [image.requires_grad_() for image in images]


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
@pytest.mark.parametrize("name", LAYERS)
def test_values_and_gradients_are_those_of_whole_tensors(name, shape, spacing, small_pieces):
    found = []
    for backend in ("shift", "fused"):
        layer = LAYERS[name](learn=True, backend=backend).double()
        images = inputs(layer, shape)
        y = layer(*images, spacing=spacing)
        with torch.no_grad():
            unrecorded = layer(*images, spacing=spacing)
        leaves = [*images, *layer.parameters()]
        found.append([y, unrecorded, *torch.autograd.grad(y, leaves, randn(*y.shape, seed=5))])
        small_pieces()
    for expected, fused in zip(*found, strict=True):
        close(fused, expected, 1e-8)


def test_a_map_of_thresholds_gets_its_gradient_piece_by_piece(small_pieces):
    x, kappa = randn(1, 2, 70, 9, 8), (1 + randn(1, 1, 70, 9, 8, seed=1).abs()).requires_grad_()
    found = []
    for backend in ("shift", "fused"):
        y = td.functional.implicit_diffusion(x, kappa=kappa, backend=backend)
        found.append(torch.autograd.grad(y, kappa, x)[0])
        small_pieces()
    assert found[0].abs().max() > 0.01
    close(*found, 1e-9)


@pytest.mark.parametrize(
    "name", ["subpixel-absolute", "implicit", "anisotropic", "wavelet", "2-D bank", "reverse"]
)
def test_second_and_batched_derivatives_are_those_of_the_tensors(name):
    found = []
    for backend in ("shift", "fused"):
        layer = LAYERS[name](backend=backend)
        images = inputs(layer, (7, 6))
        y = layer(*images)
        weights = randn(3, *y.shape, seed=3)
        (batched,) = torch.autograd.grad(
            y, images[0], weights, retain_graph=True, is_grads_batched=True
        )
        (first,) = torch.autograd.grad(y, images[0], weights[0] * y.nan_to_num(), create_graph=True)
        found.append([batched, *torch.autograd.grad(first, images, randn(*first.shape, seed=4))])
    for expected, fused in zip(*found, strict=True):
        close(fused, expected, 1e-7)


@pytest.mark.parametrize(
    "name", ["subpixel-absolute", "roberts-euclidean", "implicit", "anisotropic"]
)
def test_results_do_not_depend_on_the_thread_count(name):
    layer = LAYERS[name]()
    images = [randn(1, 1, 41, 70, 73, seed=s, dtype=torch.float32) for s in (0, 1)]
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(layer(*images[: 1 + layer.traits.takes_pair]))
    finally:
        torch.set_num_threads(before)
    close(*results, 2e-6)  # torch's own sums round differently


@pytest.mark.parametrize("backend", ["fused", "auto"])
@pytest.mark.parametrize("scheme", ["difference", "subpixel"])
def test_training_keeps_one_volume_per_iteration(scheme, backend, monkeypatch):
    if backend == "auto":  # as on a device without kernels
        monkeypatch.setattr(
            "torchdiff.schemes.adaptive.run.choose_backend", lambda *_: "checkpointed"
        )
    layer = td.AdaptiveDiffusion(
        scheme=scheme, tolerance=0.0, max_iterations=4, learn=True, backend=backend
    )
    assert 4 <= saved_volumes(layer, randn(1, 1, 20, 21, 22).requires_grad_())[1] < 4.1


@pytest.mark.parametrize("kernels", [True, False])
def test_reverse_diffusion_keeps_one_volume_per_iteration(kernels, monkeypatch):
    if not kernels:
        monkeypatch.setattr(
            "torchdiff.schemes.reverse.run.choose_eager_backend", lambda *_: "checkpointed"
        )
    layer = td.ReverseDiffusion(iterations=4, learn=True)
    y, kept = saved_volumes(layer, randn(1, 1, 10, 11, 12).requires_grad_())
    assert 4 <= kept / 2**3 < 4.1
    y.mul_(2).sum().backward()
    assert layer.raw_rate.grad.isfinite()


@pytest.mark.parametrize("factor", [(1, 1, 2), (1, 2, 1), (3, 1, 1), (2, 2, 2)])
@pytest.mark.parametrize("closed", range(-1, 3))
def test_reverse_diffusion_has_the_tensors_gradient_in_every_window(factor, closed, small_pieces):
    x, found = randn(1, 2, 40, 5, 6).requires_grad_(), []
    spacing = [math.inf if axis == closed else 1.0 for axis in range(3)]
    for backend in ("shift", "fused"):
        layer = td.ReverseDiffusion(factor=factor, start="smooth", iterations=2, backend=backend)
        y = layer(x, spacing=spacing)
        found.append(torch.autograd.grad(y, x, randn(*y.shape, seed=1))[0])
        small_pieces()
    close(*found, 1e-9)


def test_the_learned_stencils_recompute_their_stages_where_they_have_no_kernel(monkeypatch):
    monkeypatch.setattr("torchdiff.core.runtime.concrete", lambda *_: False)
    x, found = randn(1, 1, 9, 10, 11).requires_grad_(), []
    for backend in ("shift", "auto"):
        layer = td.FilterBankDiffusion(learn=True, backend=backend)
        y, kept = saved_volumes(functools.partial(layer, sigma=1.0), x)
        found.append((kept, torch.autograd.grad(y, [x, *layer.parameters()], x)))
    assert found[1][0] < found[0][0] / 10
    torch.testing.assert_close(found[0][1], found[1][1])
