"""What the layers ask of a device: launches, memory and precision. All are counted, none timed."""

import math
import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdiff as td
from scripts.counting import call_of, count
from tests.helpers import close, noisy_ball, randn
from tests.test_contract import FIXED, LAYERS, VOLUME, inputs, maker
from torchdiff.core import convolution, runtime
from torchdiff.measure import quantile as quantiles

LARGE = (1, 1, 256, 256, 256)


def test_the_counter_counts():
    def job():
        x = torch.ones(1000, device="meta")
        return (x + 1).view(10, 100) * 2

    counts = count(job)
    assert (counts.launches, counts.moved, counts.peak) == (3, 20000, 12000)


@pytest.mark.parametrize(
    ("make", "backward", "most"),
    [
        (lambda: td.PeronaMalik(kappa=20.0, backend="triton"), False, 8),
        (lambda: td.PeronaMalik(kappa=20.0, learn="kappa", backend="triton"), True, 25),
        (lambda: td.pretrained("mri@3", sigma=5.0, backend="triton"), False, 60),
        (lambda: td.pretrained("mri", sigma=5.0, backend="triton"), False, 135),
    ],
)
def test_kernels_take_few_launches(make, backward, most):
    pytest.importorskip("triton")
    counts = count(call_of(make(), LARGE, backward), triton=True)
    assert len(counts.kernels) >= 5 and counts.launches <= most


def test_training_the_stencils_takes_few_launches_and_bytes():
    pytest.importorskip("triton")
    layer = td.pretrained("mri", sigma=5.0, learn=True, backend="triton")
    forward, both = (count(call_of(layer, LARGE, back), triton=True) for back in (False, True))
    assert both.launches <= 500 and both.moved <= 5 * forward.moved and both.peak < 8e9


def test_the_blind_estimate_takes_few_launches():
    pytest.importorskip("triton")
    layers = (td.pretrained("mri", sigma=sigma, backend="triton") for sigma in (None, 5.0))
    blind, given = (count(call_of(layer, LARGE, False), triton=True) for layer in layers)
    assert blind.launches - given.launches <= 300


@pytest.mark.parametrize("estimator", [1, 3])
def test_the_estimate_is_the_same_by_a_devices_tensor_operations(estimator):
    x = noisy_ball(26, 19, 17)
    with Watching():
        found = td.profile_noise(x, estimator=estimator)
    close(found.map(), td.profile_noise(x, estimator=estimator).map(), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: td.pretrained("mri", learn=True),
        lambda: td.ImplicitDiffusion(learn=True),
        lambda: td.CorrelationDiffusion(anisotropic=True, learn=True),
        lambda: td.CurvatureDiffusion(learn=True),
        lambda: td.TensorDiffusion(iterations=5, learn=True),
    ],
)
def test_training_on_a_large_volume_fits_in_8_gb(make):
    assert count(call_of(make(), LARGE, True)).peak < 8e9


@pytest.mark.parametrize("name", FIXED)
def test_no_float64_on_a_device(name):
    layer = maker(FIXED, name)(learn=True)
    assert torch.float64 not in count(call_of(layer, (1, 2, 17, 20), True)).dtypes


@pytest.mark.parametrize("function", [td.estimate_noise, td.profile_noise])
def test_nor_in_a_noise_estimate(function):
    x = torch.empty(1, 1, 30, 31, 32, device="meta")
    assert torch.float64 not in count(lambda: function(x)).dtypes


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_a_devices_path_in_small_pieces_gives_the_plain_values_and_gradients(name, monkeypatch):
    for size in ("schemes.filter_bank.device.PIECE", "measure.pair.run._PIECE"):
        monkeypatch.setattr(f"torchdiff.{size}", 1)
    monkeypatch.setattr("torchdiff.schemes.tensor.equations._PIECE", 1)
    monkeypatch.setattr("torchdiff.core.runtime.concrete", lambda *values: False)
    make, found = maker(LAYERS, name), []
    images = [image[:1].double() for image in inputs(make, (33, *VOLUME[1:]))]
    images[0][0, 0, 7, 3, 2] = math.nan
    for backend in ("auto", "shift"):
        layer, x = make(backend=backend, learn=True), [v.clone().requires_grad_() for v in images]
        y = layer.double()(*x)
        leaves = [*x, *layer.parameters()]
        found.append([y, *torch.autograd.grad(y, leaves, randn(*y.shape), materialize_grads=True)])
        monkeypatch.setattr("torchdiff.schemes.tensor.equations._PIECE", 2**20)
    torch.testing.assert_close(*found, rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("q", [0.0, 0.1, 0.5, 0.9, 1.0])
def test_a_quantile_without_float64_counts_past_what_float32_can(q, monkeypatch):
    monkeypatch.setattr(quantiles, "widest", lambda x: x.dtype)
    count = 2**24 + 3
    rank, past = quantiles._place(torch.tensor([count]), q, torch.zeros(1))
    assert int(rank) + float(past) == pytest.approx((count - 1) * q, abs=1e-6)


def test_many_slices_are_taken_in_groups(monkeypatch):
    x, spacing = noisy_ball(20, 22, 5), (1, 1, math.inf)
    expected = td.pretrained("ct", backend="shift")(x, spacing=spacing)
    monkeypatch.setattr("torchdiff.core.runtime.concrete", lambda *values: False)
    monkeypatch.setattr("torchdiff.schemes.filter_bank.run._TILE", {"shift": 1000})
    close(td.pretrained("ct")(x, spacing=spacing), expected, 1e-3)


@pytest.mark.parametrize(("transposed", "stride"), [(False, 1), (True, 1), (False, 2)])
def test_convolving_without_cudnn_has_the_right_derivatives(transposed, stride, monkeypatch):
    def function(x, kernel):
        return convolution.convolve(x, kernel, transposed, (1, 0), 2, stride)

    inputs = [randn(1, 2, 6, 7).requires_grad_(), randn(2, 2, 3, 2).requires_grad_()]
    expected = function(*inputs)
    monkeypatch.setattr(convolution, "_may_round", lambda x: True)
    close(function(*inputs), expected, 1e-12)
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize("is_traced", [False, True])
def test_no_convolution_of_the_upsampler_reaches_cudnn(is_traced, monkeypatch):
    cudnn = []

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            cudnn.extend([torch.backends.cudnn.enabled] * ("convolution" in str(function)))
            return function(*arguments, **keywords or {})

    def outcome():
        y = layer(x)
        return y, *torch.autograd.grad(y.square().sum(), [x, *layer.parameters()])

    layer = td.LearnedUpsampling(factor=(2, 1, 1), learn=True).double()
    x = randn(1, 1, 4, 7, 6).requires_grad_()
    expected = outcome()
    monkeypatch.setattr(convolution, "_may_round", lambda x: True)
    monkeypatch.setattr(convolution, "eager", lambda: not is_traced)
    with Noting():
        torch.testing.assert_close(outcome(), expected)
    assert not any(cudnn) and bool(cudnn) != is_traced


@pytest.mark.parametrize("is_captured", [False, True])
def test_what_a_captured_graph_reads_is_never_evicted(is_captured, monkeypatch):
    made = runtime.device_cache(2)(lambda value, device: torch.tensor(value, device=device))
    device = torch.device("meta")
    read = weakref.ref(made(0, device))
    with monkeypatch.context() as capture:
        capture.setattr(runtime, "_is_capturing", lambda device: is_captured)
        made(0, device)
    for value in range(1, 5):
        made(value, device)
    assert (read() is made(0, device)) == is_captured


class Watching(TorchDispatchMode):
    """Under any such mode the layers take their path for devices. It notes copies from the host."""

    def __init__(self):
        super().__init__()
        self.copies = []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        given = [value for value in tree_leaves(arguments) if isinstance(value, torch.Tensor)]
        is_made = function is torch.ops.aten.lift_fresh.default
        from_host = is_made or any(value.is_cpu and value.ndim for value in given)
        if from_host and any(getattr(value, "is_meta", False) for value in tree_leaves(result)):
            self.copies.append(str(function))
        return result


@pytest.mark.parametrize("name", [*FIXED, "mri", "ct", "mri-fast"])
def test_nothing_is_copied_from_the_host_after_the_first_call(name, monkeypatch):
    layer = (maker(FIXED, name)(learn=True) if name in FIXED else td.pretrained(name)).to("meta")
    x = [torch.empty(1, 1, 24, 26, 20, device="meta")] * (1 + layer.traits.takes_pair)
    layer(*x)
    watching, tensor = Watching(), torch.tensor

    def noted(*arguments, **keywords):
        watching.copies += ["torch.tensor"] * (str(keywords.get("device")) == "meta")
        return tensor(*arguments, **keywords)

    monkeypatch.setattr(torch, "tensor", noted)
    with watching:
        layer(*x)
    assert watching.copies == []


def test_a_default_device_serves_the_stencils_and_seeded_noise():
    with torch.device("meta"):
        assert td.FilterBankDiffusion().analysis.is_meta
        assert td.phantoms.add_noise(torch.ones(1, 1, 4, 4), 1.0, seed=0).is_meta


@pytest.mark.parametrize("name", ["bank", "implicit", "edge", "thin"])
def test_a_backward_pass_inside_autocast_keeps_its_precision(name):
    layer, x, found = maker(FIXED, name)(), noisy_ball(14, 15).requires_grad_(), []
    for enabled in (False, True):
        with Watching(), torch.autocast("cpu", enabled=enabled):
            y = layer(x)
            found += torch.autograd.grad(y, x, randn(*y.shape).float())
    close(*found, 1e-4)


def test_no_layer_needs_what_apples_gpus_lack(monkeypatch):
    monkeypatch.setattr(torch.nn.functional, "adaptive_avg_pool3d", None)
    x = torch.empty(1, 5, 20, 22, 18, device="meta")
    assert td.JointDiffusion().to("meta")(x).shape == x.shape
