"""A layer is a plain module, and a user's own scheme gets all that ours have."""

import json
import math
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdiff as td
from tests.helpers import ball, close, load_nifti, noisy_ball, randn, rms, save_nifti
from torchdiff.extend import Lattice

MANUAL = (Path(__file__).parents[1] / "docs" / "extending.md").read_text("utf-8")
EXAMPLE = re.search(r"```python\n(.*?)```", MANUAL, re.S)[1]


@pytest.fixture
def kind(monkeypatch):
    monkeypatch.setattr("torchdiff.storage.registry._registered", {})
    names = {"__name__": "example"}
    exec(EXAMPLE, names)
    return names["TotalVariation"]


def test_the_manuals_scheme_is_short_and_obeys_the_laws(kind):
    assert len(EXAMPLE.splitlines()) < 25
    clean, x, layer = ball(24, 27, 9), noisy_ball(24, 27, 9).double(), kind(learn=True)
    y = layer(x, spacing=(1, 1.2, 2))
    assert rms(y - clean) < 0.6 * rms(x - clean)
    assert y.sum().item() == pytest.approx(x.sum().item(), rel=1e-12)
    close(layer(1e-4 * x, spacing=(1, 1.2, 2)), 1e-4 * y, 1e-9)
    assert all(torch.autograd.grad(y.square().sum(), list(layer.parameters())))
    inside = clean > 50
    masked = layer(x, mask=inside)
    assert torch.equal(masked[~inside], x[~inside])
    close(layer(x.where(inside, math.nan))[inside], masked[inside])
    assert layer.solve(x).details["sigma"].item() == pytest.approx(5, rel=0.15)
    close(kind(strength=2.0)(x, sigma=3.0), kind(sigma=6.0)(x))
    assert (layer(torch.full_like(x, 7)) == 7).all()


def test_the_manuals_scheme_is_saved_and_serves_denoise(kind, tmp_path):
    x, layer = noisy_ball(30, 33), kind(steps=7, learn="time")
    td.save(layer, tmp_path / "layer.json")
    assert repr(td.load(tmp_path / "layer.json")) == repr(layer)
    found = td.denoise(x[0, 0], layer=tmp_path / "layer.json", strength=1.5)
    close(found, layer(x, sigma=1.5 * td.estimate_noise(x))[0, 0].detach(), 1e-3)
    with pytest.raises(ValueError, match="time=-1 is out of range"):
        layer.time = -1


def test_the_divergence_is_the_gradients_negative_adjoint():
    lattice = Lattice((1.0, math.inf, 2.5), randn(1, 1, 5, 4, 6, seed=2) > -1)
    u, flux = randn(2, 3, 5, 4, 6), randn(2, 2, 3, 5, 4, 6, seed=1)
    close((lattice.gradient(u) * flux).sum(), -(u * lattice.divergence(flux)).sum())


@pytest.mark.slow
def test_a_scheme_in_an_installed_package_runs_through_the_commands(tmp_path, monkeypatch):
    package, site = tmp_path / "package", tmp_path / "site"
    package.mkdir()
    (package / "flows.py").write_text(EXAMPLE.replace("@td.register\n", ""))
    (package / "pyproject.toml").write_text(
        '[build-system]\nrequires = ["hatchling"]\nbuild-backend = "hatchling.build"\n'
        '[project]\nname = "flows"\nversion = "1"\n'
        '[project.entry-points."torchdiff.layers"]\nTotalVariation = "flows:TotalVariation"\n'
        '[tool.hatch.build]\ninclude = ["flows.py"]\n'
    )
    monkeypatch.chdir(tmp_path)

    def python(*words):
        subprocess.run([sys.executable, *map(str, words)], check=True)

    python("-m", "pip", "install", "-q", "--no-build-isolation", "--target", site, package)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=":")
    save_nifti("in.nii", noisy_ball(30, 33, 12))
    save_nifti("clean.nii", ball(30, 33, 12))
    python(
        "-c", "import flows, torchdiff; torchdiff.save(flows.TotalVariation(time=0.1), 'a.json')"
    )
    fit = ("fit", "in.nii", "--clean", "clean.nii", "--steps", 15)
    python("-m", "torchdiff", *fit, "--layer", "a.json", "-o", "b.json")
    assert json.loads(Path("b.json").read_text())["learn"] == ["time", "strength"]
    python("-m", "torchdiff", "denoise", "in.nii", "--layer", "b.json", "-o", "out.nii")
    assert rms(load_nifti("out.nii") - ball(30, 33, 12)) < 4


@pytest.mark.parametrize("name", ["os.system", "Path", "denoise", "_names"])
def test_a_layer_file_cannot_name_other_code(tmp_path, name):
    record = {"format": 1, "layer": name, "options": {}, "learn": [], "backend": "auto"}
    (tmp_path / "layer.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="no installed package has it"):
        td.load(tmp_path / "layer.json")


def test_a_class_cannot_pass_for_another(tmp_path):
    class PeronaMalik(td.PeronaMalik):
        def __init__(self, gain=2.0):
            super().__init__()
            self.gain = gain

    assert PeronaMalik(3.0).gain == 3.0
    with pytest.raises(TypeError, match=r"td\.register"):
        td.save(PeronaMalik(), tmp_path / "layer.json")
    with pytest.raises(ValueError, match="rename this one"):
        td.register(PeronaMalik)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (td.PeronaMalik, "kappa", 10),
        (td.PeronaMalik, "kappa", torch.full((1, 1, 20, 23), 12.0)),
        (td.PeronaMalik, "presmooth", 1.5),
        (td.PeronaMalik, "time_step", 0.05),
        (td.PeronaMalik, "sigma", 2.0),
        (td.ImplicitDiffusion, "tau", 30.0),
        (td.ImplicitDiffusion, "cycles", 1),
        (td.AdaptiveDiffusion, "scheme", "central"),
        (td.FilterBankDiffusion, "strength", 1.4),
        (td.TensorDiffusion, "spacing", (1, 2)),
    ],
)
@pytest.mark.parametrize("learn", [False, True])
def test_setting_an_option_is_like_building_with_it(kind, name, value, learn):
    x, layer = noisy_ball(20, 23), kind(learn=learn)
    parameters = list(layer.parameters())
    setattr(layer, name, value)
    built = kind(learn=learn, **{name: value})
    assert all(a is b for a, b in zip(parameters, layer.parameters(), strict=True))
    assert layer.state_dict().keys() == built.state_dict().keys()
    close(pickle.loads(pickle.dumps(layer))(x), built(x), 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [("kappa", -1), ("iterations", 2.5), ("edge_stop", "none"), ("spacing", 0), ("backend", "gpu")],
)
def test_a_wrong_value_is_refused_and_changes_nothing(name, value):
    layer = td.PeronaMalik()
    with pytest.raises(ValueError, match=name):
        setattr(layer, name, value)
    assert repr(layer) == repr(td.PeronaMalik())


@pytest.mark.parametrize("strict", [False, True])
def test_a_state_dict_without_a_key_for_the_layer_leaves_it_alone(strict):
    model = nn.Sequential(td.PeronaMalik(), nn.Conv2d(2, 2, 1))
    model.load_state_dict(nn.Sequential(nn.Identity(), nn.Conv2d(2, 2, 1)).state_dict(), strict)
    assert not model[0].coupled


def test_a_scheme_from_the_last_manual_still_works():
    from torchdiff.calls.door import door
    from torchdiff.core.layer import Layer

    from torchdiff.core.ranges import Fraction

    class Flatten(Layer):
        def __init__(self, *, amount=0.5, learn=(), backend="auto"):
            super().__init__({"amount": amount}, {"amount": Fraction()}, learn, backend)

        @door
        def forward(self, x, *, spacing=None, mask=None):
            return x + self.amount * (x.mean() - x)

    x = noisy_ball(20, 23)
    assert Layer is td.Layer
    close(Flatten(learn=True).solve(x).image, (x + x.mean()) / 2, 1e-4)
    with pytest.raises(ValueError, match="leave out strength="):
        td.denoise(x[0, 0], layer=Flatten(), strength=0.8)


def test_an_error_carries_its_arguments_and_a_files_name_stays_as_it_is(refused):
    with pytest.raises(ValueError) as caught:
        td.denoise(randn(9, 9), sigma=1.0, noise="white")
    assert pickle.loads(pickle.dumps(caught.value)).arguments == ("sigma", "noise")
    assert "sigma=3 {x}: no such file" in refused("denoise", "sigma=3 {x}", "-o", "out.nii")
