"""Renamed arguments and attributes work under both names, and are stored under the first."""

import dataclasses
import json
import pickle

import pytest
import torch

import torchdiff as td
from tests.helpers import noisy_ball

pytestmark = pytest.mark.filterwarnings("error")

OPTIONS = [
    ("mri@4", "halvings", "pyramid_levels"),
    ("mri@4", "pull", "fidelity_weight"),
    ("mri@4", "adaptation", "conditioning"),
    ("mri-fast@4", "adaptation", "conditioning"),
    ("mri-fast@3", "caution", "threshold_coefficients"),
]
FIELDS = [("grain", "correlation"), ("doubt", "uncertainty"), ("share", "noise_fraction")]


@pytest.mark.parametrize(("preset", "former", "present"), OPTIONS)
def test_an_option_has_both_names(preset, former, present, tmp_path):
    layer = td.pretrained(preset, ndim=2)
    others = layer.stored_options()
    value = others.pop(former)
    for name in (former, present):
        built = type(layer)(**others, **{name: value})
        assert getattr(built, former) is getattr(built, present) is not None
        assert repr(built) == repr(layer) and built.state_dict().keys() == layer.state_dict().keys()
    with pytest.raises(TypeError, match=f"{former} is the former name of {present}"):
        type(layer)(**others, **{former: value, present: value})

    both = td.pretrained(preset)
    assert getattr(both, former) is getattr(both.volumes, present)
    if torch.is_tensor(value):
        setattr(layer, former, changed := 2 * value)
        assert getattr(layer, present) is changed
        assert f"given_{former}" in layer.state_dict()
    td.save(layer, tmp_path / "layer.json")
    assert former in json.loads((tmp_path / "layer.json").read_text())["options"]


@pytest.mark.parametrize("name", ["pull", "fidelity_weight"])
def test_an_option_is_learned_by_either_name(name, tmp_path):
    layer = td.FilterBankDiffusion(ndim=2, learn=[name])
    assert dict(layer.named_parameters()).keys() == {"raw_pull"}
    assert getattr(layer, f"raw_{name}") is layer.get_parameter("raw_pull")
    layer.raw_pull.data += 0.25
    td.save(layer, tmp_path / "layer.json")
    assert torch.equal(td.load(tmp_path / "layer.json").fidelity_weight, layer.weights["pull"])


def test_a_function_takes_both_names():
    x, weights = noisy_ball(20, 21), td.FilterBankDiffusion(ndim=2, dilations=(1, 1)).weights
    common = {"dilations": (1, 1), "sigma": 5.0, "backend": "shift"}
    former = td.functional.filter_bank_diffusion(x, weights=weights, halvings=(1, 0), **common)
    weights["fidelity_weight"] = weights.pop("pull")
    present = td.functional.filter_bank_diffusion(
        x, weights=weights, pyramid_levels=(1, 0), **common
    )
    assert torch.equal(former, present) and not torch.equal(former, x)


@pytest.mark.parametrize(("former", "present"), FIELDS)
def test_a_noise_profile_has_both_names(former, present):
    one, other = torch.ones(1, 1), torch.zeros(1, 1)
    profile = td.NoiseProfile(sigma=one, grain=one, doubt=one, share=one, _sizes=(4,))
    for name in (former, present):
        changed = dataclasses.replace(profile, **{name: other})
        assert getattr(changed, former) is getattr(changed, present) is other
    vars(changed)[former] = vars(changed).pop(present)  # as earlier releases pickled it
    assert torch.equal(getattr(pickle.loads(pickle.dumps(changed)), present), other)
