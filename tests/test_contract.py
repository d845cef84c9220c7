"""What every layer promises."""

import copy
import functools
import math
import operator
import pickle

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils.data import DataLoader

import torchdiff as td
from tests.helpers import close, noisy_ball, randn
from torchdiff import functional

# Few iterations keep the traced graphs small.
FIXED = {
    "perona-malik": (td.PeronaMalik, {"iterations": 2, "presmooth": 0.5, "fidelity": 0.1}),
    "quantile": (td.PeronaMalik, {"iterations": 2, "kappa": td.GradientQuantile(0.8)}),
    "implicit": (td.ImplicitDiffusion, {"cycles": 1, "smoothing": (0, 1), "tau": 0.7}),
    "correlation": (td.CorrelationDiffusion, {"cycles": 1, "smoothing": (0, 1)}),
    "anisotropic": (
        td.CorrelationDiffusion,
        {"cycles": 1, "smoothing": (0, 1), "anisotropic": True},
    ),
    "bank": (td.FilterBankDiffusion, {"ndim": 2, "dilations": (1, 2), "hidden": 6, "memory": 2}),
    "bank-3d": (td.FilterBankDiffusion, {"dilations": (1, 1), "noise": "local"}),
    "joint": (td.JointDiffusion, {"layer": td.PeronaMalik(iterations=2)}),
    "curvature": (td.CurvatureDiffusion, {"iterations": 2, "rate": 0.8}),
    "gradient": (td.GradientDiffusion, {"iterations": 2, "rate": 0.8}),
    "flow": (td.CurvatureFlow, {"iterations": 2, "rate": 0.8}),
    "edge": (td.TensorDiffusion, {"mode": "edge", "iterations": 2, "rate": 0.8}),
    "coherence": (td.TensorDiffusion, {"iterations": 2, "rate": 0.8}),
    "weighted": (td.WeightedDiffusion, {"iterations": 1, "tau": 0.7}),
    "wavelet": (td.CorrelationWavelet, {"levels": 2}),
    "thin": (td.LearnedUpsampling, {"factor": 2}),
    "reverse": (td.ReverseDiffusion, {"iterations": 2, "start": "smooth", "rate": 0.7}),
}
STOPPING = {
    "steady": (td.PeronaMalik, {"fidelity": 1.0, "stop": td.SteadyState(0.05)}),
    "adaptive": (td.AdaptiveDiffusion, {}),
    "operational": (td.OperationalDiffusion, {}),
    "reverse-flow": (td.ReverseDiffusion, {"tolerance": 0.2, "rate": 0.7}),
}
LAYERS = FIXED | STOPPING
FUNCTIONS = {name.replace("_", ""): getattr(functional, name) for name in functional.__all__}
SLICE, VOLUME = (21, 26), (9, 12, 7)
SHAPES = pytest.mark.parametrize("shape", [SLICE, VOLUME], ids=["2d", "3d"])


def maker(table, name):
    kind, options = table[name]
    return functools.partial(kind, **options)


@pytest.fixture(params=LAYERS)
def make(request):
    return maker(LAYERS, request.param)


@pytest.fixture(params=FIXED)
def make_fixed(request):
    return maker(FIXED, request.param)


def inputs(make, shape=SLICE, seed=0):
    """One image or a pair: two samples of two channels."""
    return tuple(
        torch.cat(
            [noisy_ball(*shape, sigma=3 + k, seed=seed + 10 * half + k) for k in range(4)]
        ).reshape(2, 2, *shape)
        for half in range(1 + make().traits.takes_pair)
    )


def trained(make, **options):
    layer = make(learn=True, **options)
    for parameter in layer.parameters():
        parameter.data += (0.05 if parameter.ndim < 2 else 0.005) * torch.randn_like(parameter)
    return layer


def test_every_layer_is_listed():
    public = {getattr(td, name) for name in td.__all__ if name[0].isupper()}
    assert {kind for kind in public - {td.Layer} if issubclass(kind, torch.nn.Module)} == {
        td.RandomWalker,  # which needs seeds, so its own tests run those of these that apply
        *[kind for kind, _ in LAYERS.values()],
    }


@SHAPES
def test_function_layer_solve_and_backends_agree(make, shape, device):
    x = [image.double() for image in inputs(make, shape)]
    originals, y = copy.deepcopy(x), make()(*x)
    assert not list(make().parameters())
    options = {k: v for k, v in make.keywords.items() if k not in ("ndim", "hidden", "memory")}
    options |= {"weights": make().weights} if make.func is td.FilterBankDiffusion else {}
    close(FUNCTIONS[make.func.__name__.lower()](*x, **options), y)
    close(make().solve(*x).image, y)
    close(make(learn=True)(*x), y, 1e-3)
    for backend in ("shift", "conv"):
        close(make(backend=backend).to(device)(*[v.to(device) for v in x]).cpu(), y, 1e-8)
    close(x, originals, 0)


def test_copies_and_stored_layers_are_the_same_layer(make, tmp_path):
    layer, x = trained(make), inputs(make)
    expected, fresh = layer(*x), make(learn=True)
    torch.save(layer.state_dict(), tmp_path / "state.pt")
    fresh.load_state_dict(torch.load(tmp_path / "state.pt"))
    td.save(layer, tmp_path / "layer.json")
    for other in (
        fresh,
        pickle.loads(pickle.dumps(layer)),
        copy.deepcopy(layer),
        td.load(tmp_path / "layer.json"),
    ):
        assert repr(other) == repr(layer)
        close(other(*x), expected, 0)
    assert all(f"{name}=" in repr(layer) for name in (*make.keywords, "learn"))


def test_to_moves_the_layer(make):
    layer, x = trained(make), inputs(make)
    expected = layer(*x)
    close(layer.to(torch.float64)(*[v.double() for v in x]).float(), expected, 1e-2)
    assert all(tensor.is_meta for tensor in layer.to("meta").state_dict().values())
    assert repr(layer).startswith(make.func.__name__)


@SHAPES
def test_gradients_reach_the_input_and_every_parameter(make, shape):
    layer, x = trained(make), [v.requires_grad_() for v in inputs(make, shape)]
    y = layer(*x)
    (y * randn(*y.shape).float()).sum().backward()
    assert all(v.grad.isfinite().all() for v in (*x, *layer.parameters()))
    assert all(v.grad.abs().sum() > 0 for v in x)
    assert any(parameter.grad.abs().sum() > 0 for parameter in layer.parameters())


def test_second_derivatives(make):
    found = []
    for backend in ("auto", "shift"):
        x = [v.double().requires_grad_() for v in inputs(make)]
        y = make(backend=backend)(*x)
        (first,) = torch.autograd.grad((y * randn(*y.shape)).sum(), x[0], create_graph=True)
        found.append(torch.autograd.grad(first.square().sum() + x[0].sum(), x[0])[0])
    assert found[0].isfinite().all()
    close(*found, 1e-6)


@SHAPES
def test_layouts_and_batches(make, shape):
    layer, x = make(), inputs(make, shape)
    y = layer(*x)
    last = torch.channels_last if len(shape) == 2 else torch.channels_last_3d
    for arrange in (
        lambda v: v.contiguous(memory_format=last),
        lambda v: v.repeat_interleave(2, 3)[:, :, :, ::2],
    ):
        close(layer(*map(arrange, x)), y, 1e-3)
    close(layer(*[v[1:] for v in x]), y[1:], 1e-3)
    for each in (layer, make(learn=True)):
        assert (
            each(*[v[:0] for v in x]).shape
            == y[:0].shape
            == each.solve(*[v[:0] for v in x]).image.shape
        )


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_scaling_the_input_scales_the_result(make, scale):
    x = inputs(make)
    close(make()(*[v * scale for v in x]) / scale, make()(*x), 5e-3)


def test_types(make):
    x = [v.round() for v in inputs(make)]
    y = make()(*x)
    for dtype in (torch.uint8, torch.int16, torch.float16, torch.bfloat16):
        found = make()(*[v.to(dtype) for v in x])
        close(found, y.to(dtype) if dtype.is_floating_point else y, 0)


@pytest.mark.parametrize("backend", ["auto", "conv"])
def test_autocast_and_inference_mode(make, backend):
    layer, x = trained(make, backend=backend), [v + 1000 for v in inputs(make)]
    expected = layer(*x)
    with torch.autocast("cpu"):
        # Torch's own convolutions round otherwise without a graph; bfloat16 would be off by 4.
        close(layer(*x), expected, 2e-4 * isinstance(layer, td.LearnedUpsampling))
    with torch.inference_mode():
        close(layer(*[v.clone() for v in x]), expected, 1e-2)
    assert layer(*x).requires_grad


@SHAPES
@pytest.mark.parametrize("learn", [False, True])
def test_masked_and_non_finite_voxels_take_no_part(make, shape, learn):
    layer, x = make(learn=learn), inputs(make, shape)
    mask = torch.ones(shape, dtype=torch.bool)
    mask[:2], mask[5, 6] = False, False
    masked = layer(*[v.where(mask, 1e4) for v in x], mask=mask)
    holes = [
        v.where(
            mask, torch.tensor([math.nan, -math.inf]).reshape(2, *[1] * len(shape))
        ).requires_grad_(learn)
        for v in x
    ]
    missing = layer(*holes)
    inside = (
        torch.nn.functional.interpolate(mask[None, None].float(), masked.shape[2:])
        .bool()
        .expand_as(masked)
    )
    assert (masked[~inside] == 1e4).all() and not missing[~inside].isfinite().any()
    close(missing[inside], masked[inside], 1e-3)
    assert missing[inside].isfinite().all()
    if learn:
        missing[inside].square().sum().backward()
        assert all(v.grad.isfinite().all() for v in (*holes, *layer.parameters()))


def test_a_constant_image_is_unchanged_with_finite_gradients(make):
    layer, x = make(learn=True), [torch.full_like(v, 7.0).requires_grad_() for v in inputs(make)]
    y = layer(*x)
    assert (y == 7).all()
    y.square().sum().backward()
    assert all(v.grad is None or v.grad.isfinite().all() for v in (*x, *layer.parameters()))


def test_bad_input_is_named(make):
    x = inputs(make)
    with pytest.raises(ValueError, match=r"image\[None, None\]"):
        make()(*[v[0, 0] for v in x])
    with pytest.raises(TypeError, match="not a tensor"):
        make()(*[v.numpy() for v in x])
    with pytest.raises(ValueError, match="mask has shape"):
        make()(*x, mask=torch.ones(3, 3))
    with pytest.raises(ValueError, match="cannot learn 'colour'"):
        make(learn="colour")


@SHAPES
@pytest.mark.parametrize("backend", ["auto", "conv"])
def test_fake_cuda_tensors_meet_no_cpu_tensor_and_no_sync(make_fixed, shape, backend):
    layer = make_fixed(learn=True, backend=backend)
    expected, real = layer(*inputs(make_fixed, shape)), layer.state_dict()
    with FakeTensorMode(), torch.no_grad():
        state = {name: torch.empty(v.shape, device="cuda") for name, v in real.items()}
        x = tuple(
            torch.empty(2, 2, *shape, device="cuda") for _ in range(1 + layer.traits.takes_pair)
        )
        call = {"mask": torch.empty(shape, dtype=torch.bool, device="cuda")}
        y = torch.func.functional_call(layer, state, x, call)
    assert y.is_cuda and y.shape == expected.shape


@pytest.mark.slow
def test_compiles_as_one_graph(make_fixed):
    torch.compiler.reset()
    layer, x = trained(make_fixed), inputs(make_fixed)
    results = [
        f(*x, spacing=(1.0, 1.2))
        for f in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))
    ]
    close(*results, 2e-3)
    gradients = [torch.autograd.grad(y.square().mean(), list(layer.parameters())) for y in results]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["perona-malik", "implicit", "correlation", "flow", "wavelet"])
def test_a_function_compiles_as_one_graph(name):
    torch.compiler.reset()
    make = maker(FIXED, name)
    function, x = FUNCTIONS[make.func.__name__.lower()], inputs(make)
    compiled = torch.compile(
        lambda *x: function(*x, **make.keywords), fullgraph=True, backend="eager"
    )
    close(compiled(*x), make()(*x), 2e-3)


@pytest.mark.slow
def test_the_filter_bank_function_compiles_with_given_and_with_initial_weights():
    torch.compiler.reset()
    weights = trained(maker(FIXED, "bank")).weights

    def twice(x):
        x = functional.filter_bank_diffusion(x, weights=weights, dilations=(1, 2))
        return functional.filter_bank_diffusion(x, dilations=(1,), sigma=3.0)

    x = noisy_ball(*SLICE)
    close(torch.compile(twice, fullgraph=True, backend="eager")(x), twice(x), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "fused"])
def test_compiles_with_the_default_compiler(backend):
    torch.compiler.reset()
    layer, x = td.PeronaMalik(kappa=9.0, iterations=1, backend=backend), noisy_ball(*SLICE)
    close(torch.compile(layer, fullgraph=True)(x), layer(x), 1e-3)


@pytest.mark.slow
def test_exports_standard_operators_that_onnx_runtime_reproduces(make_fixed):
    layer, x, other = trained(make_fixed).eval(), inputs(make_fixed), inputs(make_fixed, seed=50)
    program, expected = torch.export.export(layer, x), layer(*other)
    assert "torchdiff." not in " ".join(str(node.target) for node in program.graph.nodes)
    close(program.module()(*other), expected, 2e-3)
    exported = torch.onnx.export(program, verbose=False, optimize=False)
    assert {node.domain for node in exported.model_proto.graph.node} == {""}
    close(exported(*other)[0], expected, 1e-4 * float(other[0].max() - other[0].min()))


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_runs_in_loader_workers(context, two_threads):
    makers = [maker(LAYERS, name) for name in LAYERS]
    jobs = [functools.partial(make(), *inputs(make)) for make in makers]
    # Large enough to start the kernels' threads, in the parent first.
    jobs.append(functools.partial(td.PeronaMalik(kappa=9.0), noisy_ball(70, 71, 72)))
    expected = [job() for job in jobs]
    loader = DataLoader(
        jobs,
        batch_size=None,
        collate_fn=operator.call,
        num_workers=1,
        timeout=120,
        multiprocessing_context=context,
    )
    close(list(loader), expected, 1e-3)
