"""The presets do no harm, and what was stored with version 1 keeps its meaning."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch._subclasses import FakeTensorMode

import torchdiff as td
from tests.helpers import ball, brain, close, coarse_head, correlated_noise, noisy_ball, randn, rms
from torchdiff.phantoms import add_noise
from torchdiff.schemes.filter_bank import run

PRESETS = pytest.mark.parametrize("name", ["mri", "ct", "mri-fast"])
SPACINGS = pytest.mark.parametrize("spacing", [None, (1, 1, math.inf)], ids=["3d", "2d"])
DATA = Path(__file__).parent / "data"


def gain(result, noisy, truth):
    inside = truth > 40
    return 20 * math.log10(rms((noisy - truth)[inside]) / rms((result - truth)[inside]))


@SPACINGS
@pytest.mark.parametrize("name", ["mri", "mri-fast"])
@pytest.mark.parametrize(("sigma", "least"), [(0.3, -0.3), (1.0, -0.3), (3.0, 0), (15.0, 2)])
def test_a_coarse_scan_is_never_made_worse(name, spacing, sigma, least):
    truth = coarse_head()[..., 15:40]
    x = add_noise(truth, sigma, kind="rician", seed=0)
    assert gain(td.pretrained(name)(x, spacing=spacing), x, truth) > least


@PRESETS
def test_correlated_noise_is_removed_too(name):
    x = brain() + 10 * correlated_noise(brain().shape[2:], (0.7, 0.7, 0))
    assert gain(td.pretrained(name)(x), x, brain()) > 3


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_wrong_sigma_costs_half_of_what_it_costs_version_1(factor):
    x, costs = add_noise(brain(), 7.0, seed=0), []
    for version in (2, 1):
        layer = td.pretrained("mri", version=version)
        right, wrong = (gain(layer(x, sigma=s), x, brain()) for s in (7.0, 7 * factor))
        costs.append(right - wrong)
    assert costs[0] < max(costs[1] / 2, 0.2)


@PRESETS
@SPACINGS
def test_a_background_of_zeros_stays_zero(name, spacing):
    x = F.pad(add_noise(brain()[..., :20, :22, :18], 9.0, seed=0), [6] * 6)
    assert torch.equal(td.pretrained(name)(x, spacing=spacing) == 0, x == 0)


@PRESETS
@SPACINGS
def test_each_sample_and_channel_is_filtered_by_its_own_profile(name, spacing):
    shape = (17, 22, 9)
    x = torch.cat(
        [ball(*shape) + 6 * correlated_noise(shape, w) for w in (0, 0.5, 0.8, (0.8, 0, 0))]
    ).double()
    apart = torch.cat([td.pretrained(name)(one[None], spacing=spacing) for one in x])
    for backend in ("fused", "shift"):
        together = td.pretrained(name, backend=backend)(x.reshape(2, 2, *shape), spacing=spacing)
        close(together.reshape(x.shape), apart, 1e-7)


@PRESETS
def test_gradients_agree_between_backends_and_a_device_needs_no_sync(name):
    x, found = noisy_ball(12, 13, 9).double().requires_grad_(), []
    for backend in ("fused", "shift"):
        layer = td.pretrained(name, ndim=3, learn=True, backend=backend).double()
        found.append(torch.autograd.grad(layer(x), [x, *layer.parameters()], randn(*x.shape)))
    torch.testing.assert_close(*found)
    real = layer.state_dict()
    with FakeTensorMode(), torch.no_grad():
        state = {key: torch.empty(value.shape, device="cuda") for key, value in real.items()}
        y = torch.func.functional_call(layer, state, torch.empty(2, 1, 12, 13, 9, device="cuda"))
    assert y.is_cuda


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mri", "mri-fast"])
def test_exports_with_its_estimate(name):
    layer, (x, other) = td.pretrained(name, ndim=2), (noisy_ball(21, 26, seed=s) for s in (0, 1))
    exported = torch.export.export(layer, (x,)).module()(other)
    if name == "mri":
        layer.precision = None  # a graph computes in floating point, and never in 16-bit integers
    close(exported, layer(other), 1e-2)


@PRESETS
@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize(
    ("saved", "built"), [(1, None), (2, 1), (2, None), (3, None), (None, 2), (None, None)]
)
def test_a_state_dict_brings_its_version_back(name, learn, saved, built):
    source = nn.Sequential(td.pretrained(name, version=saved, learn=learn))
    if not source.state_dict():
        pytest.skip("a state dict without a key says nothing")
    for parameter in source.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    target = copy.deepcopy(nn.Sequential(td.pretrained(name, version=built, learn=learn)))
    parameters = list(target.parameters())
    target.load_state_dict(source.state_dict())
    assert all(a is b for a, b in zip(parameters, target.parameters(), strict=True))
    for x in (noisy_ball(20, 23), F.pad(noisy_ball(12, 13, 9), [2] * 6)):
        close(target(x), source(x), 0)
    assert set(target.state_dict()) == set(source.state_dict())


@PRESETS
def test_the_newest_version_comes_back_after_an_older_one(name, tmp_path):
    layer, x = td.pretrained(name), noisy_ball(20, 23)
    expected = layer(x)
    td.save(layer, tmp_path / "layer.json")
    layer = pickle.loads(pickle.dumps(layer))
    layer.load_state_dict(td.pretrained(name, version=2).state_dict())
    assert not torch.equal(layer(x), expected)
    layer.load_state_dict(td.load(tmp_path / "layer.json").state_dict())
    close(layer(x), expected, 0)


def test_a_state_dict_for_other_layers_changes_no_preset_in_silence():
    x, network = noisy_ball(20, 23), nn.Sequential(td.pretrained("mri"))
    network.load_state_dict({}, strict=False)
    close(network(x), td.pretrained("mri")(x), 0)
    fast = nn.Sequential(td.pretrained("mri-fast"))
    fast.load_state_dict(nn.Sequential(nn.Identity()).state_dict())
    close(fast(x), td.pretrained("mri-fast")(x), 0)


def test_what_format_1_stored_gives_the_same_results_for_a_given_sigma():
    stored = torch.load(DATA / "format-1-presets.pt", weights_only=False)
    tuned = td.pretrained("mri-fast", learn=True)
    tuned.load_state_dict(stored["tuned state"])
    layers = {name: td.pretrained(name, version=1) for name in ("mri", "ct", "mri-fast")}
    for name, layer in (layers | stored["pickles"] | {"tuned": tuned}).items():
        for x, expected in zip(stored["inputs"], stored["results"][name], strict=True):
            close(layer(x, sigma=5.0), expected, 1e-3)


def test_an_unknown_version_or_a_misplaced_fit_is_named():
    with pytest.raises(ValueError, match="version=9 of mri does not exist"):
        td.pretrained("mri", version=9)
    with pytest.raises(ValueError, match="kappa=NoiseScaled"):
        td.PeronaMalik(kappa=3.0, conditioning=td.pretrained("mri-fast", ndim=2).conditioning)
    with pytest.raises(ValueError, match="conditioning has shape"):
        td.FilterBankDiffusion(conditioning=td.pretrained("mri", ndim=2).conditioning)


def test_mri_4_changes_less_where_the_noise_is_a_small_fraction_of_the_detail(monkeypatch):
    x = add_noise(coarse_head()[..., 20:36], 0.3, kind="rician", seed=0)
    layer, profile = td.pretrained("mri@4", ndim=3), td.profile_noise(x, estimator=2)
    fade = profile.noise_fraction.item() * math.exp(-4 * profile.uncertainty.item()) / 0.08
    faded = layer(x) - x
    monkeypatch.setattr(run.Options, "fades", False)
    inside = x > 40
    assert fade < 0.8
    close(faded[inside], fade * (layer(x) - x)[inside], 1e-3)


@PRESETS
def test_the_rules_for_thick_slices_come_and_go_with_a_state_dict(name):
    x, newest, third = noisy_ball(20, 23, 5), td.pretrained(name), td.pretrained(name, version=3)
    for source, target in ((newest, copy.deepcopy(third)), (third, copy.deepcopy(newest))):
        target.load_state_dict(source.state_dict())
        close(target(x, spacing=(1, 1, 4)), source(x, spacing=(1, 1, 4)), 0)
        assert (target.thick_ratio, target.outlier_limits) == (
            source.thick_ratio,
            source.outlier_limits,
        )


def test_an_option_that_is_set_on_a_preset_reaches_both_its_layers():
    layer = td.pretrained("mri")
    layer.strength = 2
    with pytest.raises(ValueError, match="strength"):
        layer.strength = -1
    assert layer.strength == layer.slices.strength == layer.volumes.strength == 2
    with pytest.raises(ValueError, match=r"^FilterBankDiffusion cannot learn 'kappa'"):
        td.pretrained("mri", learn="kappa")
