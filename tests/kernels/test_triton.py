"""The Triton kernels against tensor operations: on a GPU if there is one, else interpreted."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import close, noisy_ball, randn, saved_volumes
from torchdiff.core.edge_stop import EDGE_STOPS, EdgeStop
from torchdiff.functional import perona_malik
from torchdiff.schemes.filter_bank.device import find_air
from torchdiff.schemes.filter_bank.equations import conditioned_count, initial_weights

pytest.importorskip("triton")

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def values_and_gradients(function, tensors, backend):
    leaves = [tensor.to(DEVICE, copy=True).requires_grad_() for tensor in tensors]
    y = function(*leaves, backend=backend)
    weights = randn(*y.shape, seed=9).to(y)
    return y, *torch.autograd.grad(y, leaves, weights, materialize_grads=True)


def assert_agree(function, *tensors, tolerance=1e-6):
    found, expected = (values_and_gradients(function, tensors, b) for b in ("triton", "shift"))
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def broken(*shape, seed=0):
    """An image with a NaN and an infinity, and a mask for it."""
    x = randn(*shape, seed=seed)
    x.view(-1)[[x.numel() // 3, x.numel() // 2]] = torch.tensor([math.nan, math.inf]).double()
    return x, (randn(shape[0], 1, *shape[2:], seed=seed + 1) < 1).to(DEVICE)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.parametrize(
    ("shape", "connectivity"),
    [((301,), 1), ((5, 7), 1), ((5, 7), 2), ((3, 5, 7), 1), ((3, 5, 7), 2), ((3, 5, 7), 3)],
)
def test_the_explicit_step_with_every_connectivity(shape, connectivity):
    x, mask = broken(1, 3, *shape)

    def function(x, kappa, time_step, presmooth, fidelity, backend):
        schedule = {"kappa": kappa, "time_step": time_step, "presmooth": presmooth}
        call = {"spacing": (1.0, 1.5, 1.2)[: len(shape)], "mask": mask, "backend": backend}
        return perona_malik(
            x, iterations=2, connectivity=connectivity, fidelity=fidelity, **schedule, **call
        )

    kappa = 1.5 + randn(1, 3, *shape, seed=3).abs()
    assert_agree(function, x, kappa, number([0.05, 0.08]), number(0.6), number(0.3))


@pytest.mark.slow
@settings(max_examples=12)
@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3),
    channels=st.integers(1, 3),
    coupled=st.booleans(),
    stop=st.sampled_from([("exponential", 1), ("rational", 1), ("rational", 0.4), ("tukey", 1)]),
    masked=st.booleans(),
    levels=st.sampled_from(["one", "channels", "rows"]),
)
def test_the_explicit_step_with_any_options(shape, channels, coupled, stop, masked, levels):
    x, mask = broken(2, channels, *shape)
    sizes = {"one": (), "channels": (2, channels), "rows": (1, 1, shape[0], *[1] * len(shape[1:]))}
    options = {"edge_stop": stop[0], "alpha": stop[1], "coupled": coupled, "iterations": 2}

    def function(x, kappa, backend):
        return perona_malik(
            x, kappa=kappa, mask=mask if masked else None, backend=backend, **options
        )

    assert_agree(function, x.mT.contiguous().mT, 1 + randn(*sizes[levels], seed=4).abs())


def test_a_guide_gets_its_gradient():
    def function(x, guide, backend):
        return perona_malik(x, guide=guide, kappa=1.5, iterations=2, backend=backend)

    assert_agree(function, randn(1, 2, 5, 7), randn(1, 1, 5, 7, seed=1))


@pytest.mark.parametrize("kappa", [0.0, 1e-12, 1e12])
def test_extreme_thresholds_in_float32(kappa):
    def function(x, sigma, backend):
        return perona_malik(x, sigma=sigma, iterations=1, backend=backend)

    assert_agree(function, noisy_ball(5, 7), torch.tensor(kappa), tolerance=1e-4)


def test_second_derivatives_and_one_volume_a_step():
    layer = td.PeronaMalik(kappa=1.5, iterations=3, backend="triton")
    x = randn(1, 1, 4, 5).to(DEVICE).requires_grad_()
    assert torch.autograd.gradgradcheck(layer, [x], fast_mode=True)
    assert saved_volumes(layer, x)[1] < 3.5


def test_a_new_edge_stopping_function_needs_no_more_than_its_definition(monkeypatch):
    def charbonnier(r, alpha):
        return 1 / (1 + r).sqrt()

    stop = EdgeStop(charbonnier, lambda r, g, alpha: g * g * g * -0.5, 1.0)
    monkeypatch.setitem(EDGE_STOPS, "charbonnier", stop)

    def function(x, backend):
        return perona_malik(x, kappa=0.7, edge_stop="charbonnier", iterations=1, backend=backend)

    assert_agree(function, randn(1, 1, 5, 7))


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((2, 1, 3, 5, 7), None), ((1, 2, 5, 7), None), ((1, 1, 2, 5, 7), (math.inf, 1, 1))],
)
@pytest.mark.parametrize("has_map", [False, True])
def test_the_learned_stencils(shape, spacing, has_map):
    x, mask = broken(*shape)
    ndim = 3 if shape[2] == 3 else 2
    start = td.FilterBankDiffusion(ndim=ndim, dilations=(1, 2), hidden=20, memory=3).weights

    def function(x, sigma, *weights, backend):
        options = {"weights": dict(zip(start, weights, strict=True)), "dilations": (1, 2)}
        call = {"sigma": sigma, "spacing": spacing, "mask": mask, "backend": backend}
        return td.functional.filter_bank_diffusion(x, **options, **call)

    sigma = 0.5 + randn(*shape if has_map else shape[:2], seed=2).abs()
    assert_agree(function, x.float(), sigma.float(), *start.values(), tolerance=1e-4)


@pytest.mark.parametrize(
    ("shape", "spacing"), [((2, 1, 3, 5, 6), None), ((2, 1, 3, 6, 5), (math.inf, 1, 1))]
)
def test_stencils_on_two_grids_that_are_conditioned_on_each_samples_noise(
    shape, spacing, monkeypatch
):
    """Slices also look at their neighbours, and each sample has programs of two blocks and less."""
    monkeypatch.setattr("torchdiff.schemes.filter_bank.gpu_backward._LEAST_BLOCKS", 2)
    x, mask = randn(*shape).float(), (randn(*shape, seed=1) < 1.5).to(DEVICE)
    start = initial_weights(2 if spacing else 3, 2, 20, 3, neighbours=bool(spacing))
    weights = [part + 0.05 * randn(*part.shape, seed=2).float() for part in start]
    conditioning = 0.1 * randn(2, conditioned_count(start), 8, seed=3).float()
    correlation, half = 0.1 * randn(2, 1, 3, seed=4).float(), torch.full((2, 1), 0.5)

    def function(x, sigma, conditioning, *weights, backend):
        noise = td.NoiseProfile(sigma, correlation, half, half, shape[2:]).to(DEVICE)
        named = dict(zip(start._fields, weights, strict=True))
        options = {"dilations": (1, 2), "pyramid_levels": (1, 0), "conditioning": conditioning}
        call = {"sigma": noise, "spacing": spacing, "mask": mask, "backend": backend}
        return td.functional.filter_bank_diffusion(x, weights=named, **options, **call)

    assert_agree(function, x, torch.tensor([[0.7], [1.2]]), conditioning, *weights, tolerance=1e-4)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((2, 1, 9, 14, 22), [0, 1, 2]), ((1, 2, 27, 41), [0, 1]), ((1, 1, 27, 2, 41), [0, 2])],
)
def test_the_search_for_air(shape, axes):
    x = torch.hypot(randn(*shape), randn(*shape, seed=1)).float().to(DEVICE)
    x[..., :3] += 20
    valid, limits = (randn(*shape, seed=2) < 1.3).to(DEVICE), torch.tensor([0.7, 1.1, 0.8, 0.5])
    inverse = 1 + 0.03 * randn(*shape, seed=3).to(x)
    x[~valid] = math.nan
    found, expected = (find_air(x, valid, inverse, axes, limits, b) for b in ("triton", "shift"))
    assert 0 < expected.deep.sum() < expected.seam.sum() < valid.sum()
    assert all(map(torch.equal, found, expected))


def test_the_stencils_have_second_derivatives_beside_their_backward_kernel():
    def function(x, backend):
        layer = td.FilterBankDiffusion(ndim=2, dilations=(1, 1), sigma=1.0, backend=backend)
        return torch.autograd.grad(layer.to(DEVICE)(x).square().sum(), x, create_graph=True)[0]

    assert_agree(function, randn(1, 1, 4, 5).float(), tolerance=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mri", "mri-fast"])
def test_the_presets_with_their_estimates(name):
    x = torch.cat([noisy_ball(9, 11, sigma=sigma) for sigma in (3, 9)]).to(DEVICE)
    close(*(td.pretrained(name, backend=b).to(DEVICE)(x) for b in ("triton", "shift")), 1e-3)


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((9,), None), ((5, 7), (1, 3)), ((3, 5, 7), None), ((3, 5, 4), (1, math.inf, 1))],
)
def test_the_multigrid_smoother(shape, spacing):
    x, mask = broken(1, 2, *shape)

    def function(x, kappa, tau, backend):
        options = {"kappa": kappa, "tau": tau, "cycles": 1, "smoothing": (1, 1)}
        call = {"spacing": spacing, "mask": mask, "backend": backend}
        return td.functional.implicit_diffusion(x, **options, **call)

    assert_agree(function, x, number(1.5), number(2.0))


@pytest.mark.parametrize(
    ("shape", "spacing", "by_channel"),
    [((2, 2, 3), None, False), ((1, 2, 3, 4), (1, 3), True), ((1, 1, 2, 3, 4), None, False)],
)
def test_the_v_cycle_serves_both_directions(shape, spacing, by_channel):
    rank = len(shape) - 2
    w = randn(*shape[: 1 + by_channel], rank, *shape[2:], seed=1).exp()
    m = randn(shape[0], 1, *shape[2:], seed=2).abs()
    m.view(-1)[:2] = torch.tensor([math.inf, 0])

    def function(x, w, m, backend):
        layer = td.WeightedDiffusion(tau=3.0, iterations=1, backend=backend)
        return layer(x, w, fidelity=m, spacing=spacing)

    assert_agree(function, randn(*shape), w, m)


def test_the_smoother_serves_a_pair():
    def function(a, b, backend):
        return td.functional.correlation_diffusion(
            a, b, anisotropic=True, cycles=1, backend=backend
        )

    assert_agree(function, randn(1, 1, 5, 7), randn(1, 1, 5, 7, seed=1))


def test_indices_of_64_bits_give_the_same(monkeypatch):
    monkeypatch.setattr("torchdiff.kernels.gpu._LARGEST_INDEX", 0)
    layers = (
        lambda backend: td.PeronaMalik(kappa=9.0, iterations=1, presmooth=0.5, backend=backend),
        lambda backend: td.ImplicitDiffusion(kappa=9.0, cycles=1, levels=1, backend=backend),
        lambda backend: td.WeightedDiffusion(iterations=1, backend=backend),
        lambda backend: td.FilterBankDiffusion(dilations=(1, 1), sigma=5.0, backend=backend),
    )
    x = torch.cat([noisy_ball(3, 4, 5, seed=seed) for seed in (0, 1)])
    for make in layers:
        assert_agree(lambda x, backend, make=make: make(backend).to(DEVICE)(x), x, tolerance=1e-3)


def test_without_the_interpreter_the_cpu_is_refused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match='"triton" has no kernel for tensors on cpu'):
        td.PeronaMalik(backend="triton")(noisy_ball(5, 7))


@pytest.mark.slow
def test_every_kernel_compiles_for_three_gpus_and_no_default_spills():
    script = Path(__file__).parents[2] / "scripts" / "compile_triton.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name in ("step", "step_backward", "flux", "sum", "sweep", "relax", "restrict", "correct"):
        assert f"| {name}_kernel |" in done.stdout
    for name in ("flux", "sum", "pool"):
        assert f"| {name}_backward_kernel |" in done.stdout


@pytest.mark.slow
def test_each_edge_stop_has_a_printed_name_of_its_own():
    """Triton 3.4 and 3.5 know a compiled kernel by the printed form of its constants."""
    code = (
        "from torchdiff.kernels.gpu import edge_stop_function as made\n"
        "forms = [('tukey', 1.0), ('rational', 1.0), ('rational', 2.0), ('exponential', 1.0)]\n"
        "assert len({repr(made(*form)) for form in forms}) == 4"
    )
    compiling = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    assert subprocess.run([sys.executable, "-c", code], env=compiling, check=False).returncode == 0
