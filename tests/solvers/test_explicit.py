import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import close, randn, saved_volumes
from torchdiff.functional import perona_malik


def scalar(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


@settings(max_examples=80)
@given(st.data())
def test_backends_agree_in_values_and_gradients(device, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    shape = pick((70,), (5, 33), (40, 3), (4, 37, 32), (7, 5, 3), (1, 6, 9), (6, 9, 1), (1, 1))
    channels, dtype = pick(1, 3), pick(torch.float64, torch.float32)
    x = randn(2, channels, *shape, dtype=dtype)
    if pick(False, True):
        x.view(-1)[::7], x.view(-1)[3::31] = math.nan, -math.inf
    kappa_shape = pick((), (2, channels), (1, 1, *shape), x.shape)
    inputs = {"kappa": (1 + randn(*kappa_shape, dtype=dtype).abs()).requires_grad_()}
    for name, value in (("time_step", 0.05), ("presmooth", pick(0.5, 1.0)), ("fidelity", 0.3)):
        if pick(False, True):
            inputs[name] = scalar(value, dtype)
    options = {
        "iterations": pick(1, 3, 10),
        "edge_stop": pick("exponential", "rational", "tukey"),
        "alpha": pick(1.0, 1.7),
        "connectivity": pick(*range(1, len(shape) + 1)),
        "coupled": pick(True, False),
        "spacing": (1.3, 1.0, 2.0)[: len(shape)],
        "mask": pick(None, randn(*shape) > -1, randn(2, 1, *shape) > -1, randn(*x.shape) > -1),
    }
    leaves, weights = [x.requires_grad_(), *inputs.values()], randn(*x.shape, seed=1, dtype=dtype)

    def run(backend, device):
        y = perona_malik(x.to(device), backend=backend, **inputs, **options).cpu()
        return y, *torch.autograd.grad(y, leaves, weights, materialize_grads=True)

    expected = run("conv", device)
    tolerance = 1e-9 if dtype == torch.float64 else 3e-4
    for found in (run("shift", device), run("fused", "cpu")):
        assert all(gradient.isfinite().all() for gradient in found[1:])
        for a, b in zip(found, expected, strict=True):
            close(a, b, tolerance * max(1, float(b.detach().nan_to_num(0, 0, 0).abs().max())))
    with torch.no_grad():
        close(perona_malik(x, backend="fused", **inputs, **options), expected[0], tolerance)


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("shape", [(3, 1100), (4, 35, 40), (5, 70, 15), (3, 2, 2), (6, 32)])
def test_every_grouping_of_arcs_agrees_with_the_tensor_path(shape, channels):
    """The longer planes are cut into chunks, and an infinite spacing takes arcs out of a group."""
    x = randn(1, channels, *shape)
    x.view(-1)[::13] = math.nan
    rank = len(shape)
    for connectivity, closed, presmooth in itertools.product(
        range(1, rank + 1), range(-1, rank), (0.0, [0.9, 0.0])
    ):
        options = {
            "kappa": 1 + randn(1, channels).abs(),
            "iterations": 2,
            "presmooth": presmooth,
            "connectivity": connectivity,
            "spacing": [math.inf if axis == closed else 1 + axis / 3 for axis in range(rank)],
        }
        close(*[perona_malik(x, backend=b, **options) for b in ("fused", "shift")], 1e-10)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("connectivity", [1, 3])
@pytest.mark.parametrize("shape", [(2, 2, 5, 71, 83), (1, 1, 7, 130, 9), (1, 3, 9, 500)])
def test_tiles_leave_no_seams(monkeypatch, shape, connectivity, mapped):
    from torchdiff.solvers.explicit import cpu_plan

    cut, counts = cpu_plan._tiles, []

    def smallest(grid, halo, area):
        counts.append(len(tiles := cut(grid, halo, 1)))
        return tiles

    monkeypatch.setattr(cpu_plan, "_tiles", smallest)
    monkeypatch.setattr(cpu_plan, "trips", cpu_plan.trips.__wrapped__)
    x = randn(*shape)
    x.view(-1)[::13], x.view(-1)[5::97] = math.nan, math.inf
    options = {
        "kappa": 1 + randn(*shape[: None if mapped else 2], seed=1).abs(),
        "iterations": 2,
        "presmooth": [0.9, 0.0],
        "connectivity": min(connectivity, x.ndim - 2),
        "fidelity": 0.2,
        "mask": randn(*shape, seed=2) > -1.5,
    }
    close(*[perona_malik(x, backend=b, **options) for b in ("fused", "shift")], 1e-10)
    assert min(counts) >= 4


@pytest.mark.parametrize("backend", ["fused", "shift"])
@pytest.mark.parametrize("edge_stop", ["exponential", "rational", "tukey"])
def test_gradcheck(backend, edge_stop):
    mask = randn(3, 4, 3) > -1

    def function(x, kappa, time_step, presmooth, fidelity):
        return perona_malik(
            x,
            kappa=kappa,
            time_step=time_step,
            presmooth=presmooth,
            fidelity=fidelity,
            iterations=2,
            edge_stop=edge_stop,
            connectivity=2,
            spacing=(1, 2, 1.5),
            mask=mask,
            backend=backend,
        )

    inputs = (randn(1, 2, 3, 4, 3).requires_grad_(), *map(scalar, ([2.0, 1.5], 0.1, 0.6, 0.3)))
    assert torch.autograd.gradcheck(function, inputs, fast_mode=backend != "fused")
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def test_opcheck():
    x, source = randn(2, 2, 5, 6).requires_grad_(), randn(2, 2, 5, 6, seed=1).requires_grad_()
    tensors = (x, scalar([[[[1.0]], [[2.0]]]]), scalar([0.1, 0.05, 0.2]), source)
    rest = (
        randn(1, 1, 5, 6) > -1,
        [1.0, 1.0],
        [0, 1.0, 1, 1, 1, 0, 1, 1],
        "rational",
        1.0,
        True,
        1,
    )
    results = torch.library.opcheck(torch.ops.torchdiff.explicit_step, (*tensors, *rest))
    plain = [tensor.detach() for tensor in (source, *tensors)]
    backward = torch.library.opcheck(torch.ops.torchdiff.explicit_step_backward, (*plain, *rest))
    assert {*results.values(), *backward.values()} == {"SUCCESS"}


@pytest.mark.parametrize("shape", [(1, 1, 41, 130, 131), (3, 2, 400, 333), (1, 1, 5, 400, 400)])
def test_results_do_not_depend_on_the_thread_count(shape):
    x = randn(*shape, dtype=torch.float32).requires_grad_()
    layer = td.PeronaMalik(kappa=1.0, presmooth=0.9, connectivity=2, fidelity=0.1, learn="kappa")
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            with torch.no_grad():
                plain = layer(x)
            results.append([plain, *torch.autograd.grad(layer(x), [x, layer.raw_kappa], x)])
    finally:
        torch.set_num_threads(before)
    for other in results[1:]:
        assert all(map(torch.equal, results[0], other))


@pytest.mark.parametrize("edge_stop", ["tukey", torch.cos], ids=["fused", "recomputed"])
def test_the_backward_pass_keeps_one_volume_per_step(edge_stop):
    layer = td.PeronaMalik(
        iterations=7, presmooth=0.7, fidelity=0.1, edge_stop=edge_stop, learn=True
    )
    assert 7 <= saved_volumes(layer, randn(1, 1, 20, 21, 22).requires_grad_())[1] < 7.1


def test_recomputed_gradients_are_the_plain_ones():
    x, found = randn(1, 2, 9, 11).requires_grad_(), []
    for backend in ("auto", "shift"):
        layer = td.PeronaMalik(
            edge_stop=lambda ratio: (-ratio).exp(), fidelity=0.1, learn=True, backend=backend
        )
        found.append(torch.autograd.grad(layer(x), [x, *layer.parameters()], x))
    close(*found, 1e-5)
