"""The conventions of a call, which every layer and function shares."""

import gc
import inspect

import pytest
import torch

import torchdiff as td
from tests.helpers import close, randn
from tests.test_contract import FUNCTIONS, LAYERS, SLICE, inputs, maker, trained
from torchdiff.layers import compiled

WITH_KAPPA = ["perona-malik", "implicit", "curvature", "gradient", "edge", "coherence"]


@pytest.fixture(params=LAYERS)
def make(request):
    return maker(LAYERS, request.param)


def function_of(make):
    return FUNCTIONS[make.func.__name__.lower()]


def test_sigma_may_come_second(make):
    layer, x = make(), inputs(make)
    if not layer.traits.follows_noise:
        return
    expected = layer(*x, sigma=2.5)
    close(layer(*x, 2.5), expected, 0)
    close(layer.solve(*x, 2.5).image, expected, 1e-3)
    assert list(inspect.signature(function_of(make)).parameters)[:2] == ["x", "sigma"]
    with pytest.raises(TypeError, match="sigma is given twice"):
        layer(*x, 2.5, sigma=2.5)


def test_and_so_it_may_for_a_preset_and_a_function():
    x, layer = randn(1, 1, *SLICE).float(), td.pretrained("mri-fast")
    close(layer(x, 0.5), layer(x, sigma=0.5), 0)
    close(td.functional.perona_malik(x, 0.5), td.PeronaMalik()(x, sigma=0.5), 0)


@pytest.mark.parametrize("backend", ["auto", "shift"])
@pytest.mark.parametrize("name", WITH_KAPPA)
def test_a_predicted_kappa_may_hold_zeros(name, backend):
    make = maker(LAYERS, name)
    x, kappa = inputs(make)[0][:, :1].clone(), 5 + randn(2, 1, *SLICE).float().abs()
    kappa[:, :, :9] = 0
    y = make(backend=backend)(x.requires_grad_(), kappa=kappa.requires_grad_())
    close(y, function_of(make)(x, kappa=kappa, backend=backend, **make.keywords), 0)
    y.square().sum().backward()
    assert x.grad.isfinite().all() and kappa.grad.isfinite().all() and kappa.grad.any()
    if make.func is not td.TensorDiffusion:  # which still smooths along an edge
        close(y[:, :, :7], x[:, :, :7], 0)
    with pytest.raises(ValueError, match="kappa=0 is out of range"):
        make(kappa=kappa.detach(), learn="kappa")


def test_channels_last_stays_so(make):
    x = inputs(make)
    last = [v.contiguous(memory_format=torch.channels_last) for v in x]
    for y in (make()(*last), make(learn=True).solve(*last).image):
        assert y.is_contiguous(memory_format=torch.channels_last)
        y.mul_(2)


def test_an_empty_batch_gives_everything_a_gradient(make):
    layer, x = make(learn=True), [v[:0].requires_grad_() for v in inputs(make)]
    layer(*x).sum().backward()
    assert all(v.grad is not None and not v.grad.any() for v in (*x, *layer.parameters()))


@pytest.mark.filterwarnings("error")
def test_many_coupled_channels_that_stop_the_flow_say_so():
    x = randn(2, 64, *SLICE).float()
    for call in ({}, {"mask": x[:, :1] > -1}, {"kappa": torch.ones(2, 1, *SLICE)}):
        with pytest.raises(UserWarning, match=r"64 coupled channels.*8 times"):
            td.PeronaMalik(kappa=1.0)(x, **call)
    for options in ({"kappa": 8.0}, {"kappa": 1.0, "coupled": False}, {"kappa": 1e-3}):
        td.PeronaMalik(**options)(x)
    td.PeronaMalik(kappa=1.0)(torch.ones_like(x))


def compiled_with_targets(function):
    """The function under the compiler, and a list that gathers the operators of its graphs."""
    torch.compiler.reset()
    targets = []

    def backend(graph, example):
        targets.extend(str(node.target) for node in graph.graph.nodes)
        return torch._dynamo.lookup_backend("aot_eager")(graph, example)

    return torch.compile(function, fullgraph=True, backend=backend), targets


@pytest.mark.slow
def test_the_compiler_keeps_the_kernels(make):
    if make.func is td.LearnedUpsampling:  # it has none
        return
    layer, x = trained(make), [v.requires_grad_() for v in inputs(make)]
    (fast, targets), found = compiled_with_targets(layer), []
    for each in (layer, fast):
        y = each(*x, spacing=(1.0, 1.2))
        leaves = [*x, *layer.parameters()]
        found.append([y, *torch.autograd.grad(y.square().sum(), leaves, materialize_grads=True)])
    close(*found, 0)
    assert "torchdiff.call" in targets


@pytest.mark.slow
def test_a_compiled_network_follows_its_arguments_and_frees_its_graphs():
    torch.compiler.reset()
    preset, head = td.pretrained("mri-fast", learn=True), torch.nn.Conv2d(2, 2, 1)

    def network(x, sigma):
        y = preset(head(x).relu(), sigma)
        return td.functional.implicit_diffusion(y * 2, kappa=td.NoiseScaled(3.0)).tanh() + x

    fast = torch.compile(network, fullgraph=True)
    x = randn(2, 2, *SLICE).float().contiguous(memory_format=torch.channels_last)
    for sigma in (0.3, 0.5, 0.7):
        found = [each(x, sigma) for each in (network, fast)]
        close(*found, 1e-4)
        close(*[torch.autograd.grad(y.sum(), head.weight)[0] for y in found], 1e-2)
    fast(x, 0.7)  # with no backward pass
    gc.collect()
    assert not compiled._graphs


@pytest.mark.slow
def test_the_compiler_traces_a_layer_that_holds_tensors_out_of_sight():
    factor = torch.tensor(2.0, requires_grad=True)
    layer = td.PeronaMalik(kappa=td.NoiseScaled(factor), iterations=1)
    fast, targets = compiled_with_targets(layer)
    fast(randn(1, 1, *SLICE).float(), 1.0).square().sum().backward()
    assert factor.grad != 0 and "torchdiff.call" not in targets


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("shape", [(3, 1), (3, 2, 1, 1)])
@pytest.mark.parametrize(
    ("kind", "name"), [(td.WeightedDiffusion, "tau"), (td.PeronaMalik, "kappa")]
)
def test_an_option_for_each_sample_goes_with_a_spacing_for_each(kind, name, shape, learn):
    x, rows = randn(3, 2, 9, 11), [(1.0, 2.0), (1.0, 1.0), (1.0, 2.0)]
    values = 1 + torch.arange(float(shape[0] * shape[1])).reshape(shape)
    layer = kind(**{name: values}, learn=(name,) if learn else ())
    found = layer(x, spacing=rows)
    for k, row in enumerate(rows):
        close(found[k], kind(**{name: values[k : k + 1]})(x[k : k + 1], spacing=row)[0], 1e-4)
    if learn:
        found.square().sum().backward()
        assert next(layer.parameters()).grad.all()
    elif name == "tau":
        close(td.functional.weighted_diffusion(x, tau=values, spacing=rows), found)


def test_an_unknown_keyword_is_refused_with_those_that_the_layer_takes(make):
    layer = make()
    for call in (layer, layer.solve):
        with pytest.raises(TypeError, match=r"takes no colour=.* It takes .*spacing, mask"):
            call(*inputs(make, SLICE), colour=1)


def test_a_keyword_of_other_layers_is_refused():
    with pytest.raises(TypeError, match="AdaptiveDiffusion takes no sigma="):
        td.AdaptiveDiffusion()(randn(1, 1, 9, 8), 0.2)
    with pytest.raises(TypeError, match=r"takes no kappa=.* x, spacing, mask, sigma"):
        td.pretrained("mri")(randn(1, 1, 9, 8), kappa=0.5)
