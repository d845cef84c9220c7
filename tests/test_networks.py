"""What every layer promises to a training pipeline."""

import math
import warnings

import pytest
import torch
from monai.data import MetaTensor, list_data_collate
from torch import nn

import torchdiff as td
from tests.helpers import close, noisy_ball, randn, rms
from tests.test_contract import FIXED, FUNCTIONS, LAYERS, VOLUME, inputs, maker

STEPS = [(1.0, 1.0, 2.5), (2.0, 1.0, 1.0)]


@pytest.fixture(params=LAYERS)
def make(request):
    return maker(LAYERS, request.param)


def batch_of(x, steps):
    affines = [torch.tensor([*row, 1.0]).diag() for row in steps]
    return list_data_collate([MetaTensor(v, affine=a) for v, a in zip(x, affines, strict=True)])


def one_by_one(layer, x, steps):
    return torch.cat([layer(*[v[n, None] for v in x], spacing=row) for n, row in enumerate(steps)])


class Tagged(torch.Tensor):
    pass


@pytest.mark.parametrize("learn", [False, True])
def test_a_subclass_comes_back_as_it_went_in(make, learn):
    layer, x = make(learn=learn), inputs(make, VOLUME)
    tagged = [v.as_subclass(Tagged) for v in x]
    tagged[0].tag = "t1"
    for y in (layer(*tagged), layer.solve(*tagged).image):
        assert type(y) is Tagged and y.tag == "t1" and y.requires_grad == learn
    given = [batch_of(v, STEPS) for v in x]
    y, expected = layer(*given), given[0].affine.clone()
    if layer.traits.upsamples:
        finer = torch.tensor([[2, 0, 0, -1], [0, 2, 0, -1], [0, 0, 2, -1], [0, 0, 0, 4.0]]) / 4
        expected = expected @ finer.double()
    assert y.is_batch and y[1].affine.shape == (4, 4)
    close(y.affine, expected)
    close(given[0].affine, batch_of(x[0], STEPS).affine)


def test_the_spacing_is_the_calls_then_the_constructors_then_the_images(make):
    x, even = inputs(make, VOLUME), (1.0, 1.0, math.inf)
    given, expected = [batch_of(v, STEPS) for v in x], one_by_one(make(), x, STEPS)
    close(make()(*given).as_tensor(), expected, 1e-3)
    close(make(spacing=even)(*given).as_tensor(), make()(*x, spacing=even), 0)
    solution = make(spacing=even).solve(*x, spacing=torch.tensor(STEPS))
    close(solution.image, expected, 1e-3)
    assert all(len(part) == 2 for part in (solution.iterations, *solution.details.values()))
    assert all(part.shape[1] == 2 for part in solution.history.values())
    function = FUNCTIONS[make.func.__name__.lower()]
    if not make.keywords:
        close(function(*given).as_tensor(), expected, 1e-3)


def test_each_sample_keeps_its_mask_and_noise_beside_its_spacing():
    x, layer = torch.cat([noisy_ball(*VOLUME, seed=k) for k in range(4)]), td.pretrained("mri-fast")
    steps, mask = [*STEPS, (1, 1, math.inf), STEPS[0]], randn(*x.shape) > -1.5
    sigma = torch.tensor([[2.0], [4], [6], [8]])
    expected = [
        layer(x[n, None], spacing=steps[n], mask=mask[n], sigma=sigma[n, 0]) for n in range(4)
    ]
    for spacing in (steps, torch.utils.data.default_collate(steps)):
        close(layer(x, spacing=spacing, mask=mask, sigma=sigma), torch.cat(expected), 1e-3)
    close(
        layer(x, spacing=steps[:2] * 2, sigma=td.profile_noise(x)),
        layer(x, spacing=steps[:2] * 2),
        1e-3,
    )
    with pytest.raises(ValueError, match=r"spacing=.* does not suit 4 samples"):
        layer(x, spacing=STEPS)


def test_constructors_take_the_noise_and_files_keep_it(make, tmp_path):
    if not make().traits.follows_noise:
        return
    x, spacing = inputs(make, VOLUME), (1, 1.5, math.inf)
    td.save(make(sigma=2.0, spacing=spacing), tmp_path / "layer.json")
    layer = td.load(tmp_path / "layer.json")
    assert (layer.sigma, layer.spacing) == (2.0, spacing)
    close(nn.Sequential(layer)(*x), make()(*x, sigma=2.0, spacing=spacing), 0)
    close(layer(*x, sigma=3.0), make()(*x, sigma=3.0, spacing=spacing), 0)


@pytest.mark.parametrize("kind", [td.PeronaMalik, td.ImplicitDiffusion, td.OperationalDiffusion])
def test_constructors_take_the_kind_of_estimate(kind):
    x = noisy_ball(40, 44)
    close(kind(noise="local")(x), kind()(x, sigma=td.profile_noise(x)), 0)


def test_denoise_obeys_a_layers_constructor():
    x = noisy_ball(*VOLUME)
    layer = td.PeronaMalik(sigma=2.0, spacing=STEPS[0])
    close(td.denoise(x[0, 0], layer=layer), layer(x)[0, 0], 0)
    close(
        td.denoise(x[0, 0], STEPS[1], layer=layer, sigma=3),
        layer(x, spacing=STEPS[1], sigma=3.0)[0, 0],
        0,
    )
    assert td.pretrained("mri", sigma=2.0).slices.sigma == 2.0
    with pytest.raises(ValueError, match="sigma has no effect"):
        td.PeronaMalik(kappa=3.0, sigma=1.0)


@pytest.mark.parametrize("kind", [td.PeronaMalik, td.ImplicitDiffusion, td.AdaptiveDiffusion])
def test_the_default_filters_any_number_of_channels_alike(kind):
    x = torch.cat([randn(1, 31, 24, 24), torch.linspace(0, 1, 24).expand(1, 1, 24, 24)], 1)
    assert rms(kind()(x)[:, 0]) == pytest.approx(rms(kind()(x[:, :1])), rel=0.15)


def test_coupled_channels_that_would_stay_noisy_say_so():
    x = randn(1, 8, 16, 16)
    assert td.PeronaMalik(kappa=3.0).coupled and not td.PeronaMalik().coupled
    with pytest.warns(UserWarning, match="adds up to 2.8 sigmas"):
        td.PeronaMalik(coupled=True)(x)
    with pytest.warns(UserWarning, match="one of them has no noise"):
        td.PeronaMalik(coupled=True)(torch.cat([x[:, :1], x[:, :1] > 9], 1))


@pytest.mark.parametrize("shape", [(12, 14, 13), (1, 20, 22), (20, 22, 3), (2, 12, 14, 3)], ids=str)
def test_a_likely_mistake_in_the_axes_is_named(make, shape):
    x = [randn(*shape, seed=k) for k in range(1 + make().traits.takes_pair)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"channels of \d-D data.*td.denoise"):
            make()(*x)


@pytest.mark.filterwarnings("error")
def test_real_signals_and_features_draw_no_warning():
    for shape in ((8, 1, 30), (4, 12, 500), (1, 64, 8, 8), (1, 32, 4, 4, 4)):
        td.PeronaMalik()(randn(*shape))
    td.PeronaMalik(spacing=1)(randn(2, 64, 64))


def test_a_vector_of_one_value_per_sample_is_named():
    x, layer = randn(5, 1, 8, 5), td.PeronaMalik()
    for name in ("sigma", "mask", "kappa"):
        with pytest.warns(UserWarning, match=rf"per sample, pass {name}\[:, None, None, None\]"):
            layer(x, **{name: torch.ones(5)})
    with pytest.raises(ValueError, match="one value per sample"):
        layer(x[..., :4], sigma=torch.ones(5))


@pytest.mark.parametrize("kind", [td.PeronaMalik, td.ImplicitDiffusion])
@pytest.mark.parametrize("saved", [30.0, td.NoiseScaled(1.5), td.GradientQuantile(0.7)], ids=str)
@pytest.mark.parametrize("built", [{}, {"kappa": 5.0}], ids=str)
def test_a_state_dict_carries_the_meaning_of_its_threshold(kind, saved, built):
    x, source, layer = (
        noisy_ball(20, 22),
        kind(kappa=saved, learn="kappa"),
        kind(learn="kappa", **built),
    )
    layer.load_state_dict(dict(source.state_dict()))
    close(layer(x), source(x), 0)
    assert repr(layer) == repr(source)


def test_an_older_state_dict_keeps_its_coupling_and_warns_of_an_unlikely_factor():
    x, layer = (
        torch.cat([noisy_ball(20, 22, seed=k) for k in range(2)], 1),
        td.PeronaMalik(learn="kappa"),
    )
    layer.load_state_dict({"raw_kappa": torch.tensor(2.0).log()})
    close(layer(x), td.PeronaMalik(coupled=True)(x), 1e-3)
    with pytest.warns(UserWarning, match="kappa=30, which this layer reads as the factor"):
        layer.load_state_dict({"raw_kappa": torch.tensor(30.0).log()})


def test_a_learned_step_from_another_start_is_named():
    state = td.PeronaMalik(time_step=0.05, learn="time_step").state_dict()
    with pytest.warns(UserWarning, match="same time_step"):
        td.PeronaMalik(learn="time_step").load_state_dict(state)


@pytest.mark.parametrize("backend", ["auto", "shift"])
def test_a_result_can_be_changed_in_place(make, backend):
    x, weight = [v.requires_grad_() for v in inputs(make)], torch.ones((), requires_grad=True)
    layer = make(backend=backend)
    torch.relu_(layer(*x).sub_(100)).sum().backward()
    assert x[0].grad.isfinite().all()
    with torch.no_grad():
        y = layer(*x)
    y.mul_(weight).sum().backward()
    assert weight.grad > 0


SIZED = {
    "perona-malik": maker(FIXED, "perona-malik"),
    "implicit": maker(FIXED, "implicit"),
    "bank": lambda: td.FilterBankDiffusion(ndim=2, dilations=(1,), noise="local"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIZED)
def test_exports_for_any_size_with_its_noise_estimate(name):
    layer, sizes = SIZED[name](), [torch.export.Dim(axis, min=32, max=2048) for axis in "yx"]
    shapes = ({0: torch.export.Dim.DYNAMIC, 2: sizes[0], 3: sizes[1]},)
    program = torch.export.export(
        layer, (noisy_ball(40, 44).repeat(2, 1, 1, 1),), dynamic_shapes=shapes
    )
    for x in (
        noisy_ball(33, 51, sigma=3).repeat(3, 1, 1, 1),
        noisy_ball(1100, 1201).repeat(2, 1, 1, 1),
    ):
        close(program.module()(x), layer(x), 5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", [*SIZED, "mri-fast", "mri"])
def test_a_traced_layer_goes_into_a_torchscript_bundle(name, tmp_path):
    from monai.data import load_net_with_metadata, save_net_with_metadata

    layer, network = SIZED[name]() if name in SIZED else td.pretrained(name), nn.Conv2d(1, 2, 3)
    traced = torch.jit.trace(layer, noisy_ball(40, 44), check_trace=False)
    save_net_with_metadata(
        torch.jit.script(nn.Sequential(traced, network)), str(tmp_path / "model.ts")
    )
    model, x = load_net_with_metadata(str(tmp_path / "model.ts"))[0], noisy_ball(53, 37, sigma=8)
    if name == "mri":
        layer.precision = None  # a graph computes in floating point, and never in 16-bit integers
    close(model(x), network(layer(x)), 5e-3)
