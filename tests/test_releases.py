"""What earlier releases stored opens, and gives the results that it gave there."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdiff as td
from tests.helpers import close
from tests.references import results_of
from torchdiff._version import PRESET_VERSIONS
from torchdiff.solvers.multigrid.equations import Plan

DATA = Path(__file__).parent / "data"
STORED = torch.load(DATA / "format-1-layers.pt", weights_only=False)
"""Written by a8e2b4a: every kind of layer, in each of the four ways."""


def from_file(case, folder):
    (folder / "layer.json").write_text(case["file"])
    return td.load(folder / "layer.json")


def from_pickle(case, folder):
    return torch.load(io.BytesIO(case["pickle"]), weights_only=False)


def from_state_dict(case, folder):
    layer = getattr(td, case["name"])(**case["options"])
    layer.load_state_dict(case["state"])
    return layer


def from_checkpoint(case, folder):
    return td.training.Supervised.load_from_checkpoint(io.BytesIO(case["checkpoint"])).layer


@pytest.mark.filterwarnings("ignore:The state dict in")
@pytest.mark.parametrize("opened", [from_file, from_pickle, from_state_dict, from_checkpoint])
@pytest.mark.parametrize("case", STORED["layers"], ids=lambda case: case["name"])
def test_layers_of_format_1(case, opened, tmp_path):
    layer = opened(case, tmp_path)
    images = STORED["images"] if layer.traits.takes_pair else STORED["images"][:1]
    close(layer(*images, **case["call"]).detach(), case["result"], 1e-3)
    td.save(layer, tmp_path / "again.json")
    assert repr(td.load(tmp_path / "again.json")) == repr(layer)


@pytest.mark.parametrize(
    "preset",
    [f"{name}@{number}" for name, numbers in PRESET_VERSIONS.items() for number in numbers],
)
def test_a_pinned_preset_gives_what_its_release_gave(preset):
    layer = td.pretrained(preset)
    if getattr(layer, "precision", None):  # the references are in float32: see test_int16.py
        layer.precision = None
    results, compared = results_of(layer), set()
    tolerance = 0.1 if preset.startswith("pet") else 0.02  # its stages amplify rounding more
    for file in DATA.glob("presets-*.npz"):
        for key, stored in np.load(file).items():
            name, case = key.split(" ", 1)
            if name == preset:
                np.testing.assert_allclose(
                    results[case], stored, atol=tolerance, err_msg=f"{file}: {key}"
                )
                compared.add(case)
    assert compared == set(results)


def test_pickled_functions():
    functions = pickle.loads(STORED["functions"])
    assert {td.functional.perona_malik, td.estimate_noise, td.load} < set(functions)


@pytest.mark.parametrize("name", ["PeronaMalik", "ImplicitDiffusion"])
def test_allowing_todays_classes_opens_an_old_pickle_safely(name):
    case = next(case for case in STORED["layers"] if case["name"] == name)
    with torch.serialization.safe_globals([getattr(td, name), td.NoiseScaled, Plan]):
        assert isinstance(
            torch.load(io.BytesIO(case["pickle"]), weights_only=True), getattr(td, name)
        )


def test_a_pickled_noise_profile_and_preset():
    stored = torch.load(DATA / "format-1-profile.pt", weights_only=False)
    close(stored["layer"](stored["image"], sigma=stored["profile"]), stored["result"], 1e-3)


def test_the_names_that_a_scheme_of_the_users_own_imports():
    from torchdiff.core.layer import Layer

    from torchdiff.core.arcs import neighbourhood, total_weight
    from torchdiff.core.image import admit, keep
    from torchdiff.core.ranges import Fraction
    from torchdiff.core.stencil import difference

    image = admit(torch.arange(3.0)[None, None])
    (arc,) = arcs = neighbourhood(image.lengths, 1)
    rises = keep(image.valid(), difference(arc.offset).gather(image.values, "shift"))
    assert rises.tolist() == [[[1, 1]]] and total_weight(arcs) == 2
    assert Layer({"share": 0.5}, {"share": Fraction()}, True, "auto").learn == ("share",)


def test_a_pinned_preset_gives_an_aligned_pair_what_its_release_gave():
    places = np.meshgrid(*[np.linspace(-1, 1, size) for size in (32, 28, 16)], indexing="ij")
    clean = 40 + 80.0 * (sum(np.square(places)) < 0.6)
    noise = 8 * np.random.RandomState(0).standard_normal((2, *clean.shape))  # a frozen stream
    found = td.denoise_pair(*(clean + noise), preset="mri@4")[16, ::2, 8]
    released = [39.285, 39.294, 123.121, 121.292, 120.13, 120.337, 121.455, 121.969, 119.837]
    np.testing.assert_allclose(found[:9], released, atol=0.04)
