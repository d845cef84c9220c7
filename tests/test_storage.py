import json
import math
from pathlib import Path

import pytest
import torch

import torchdiff as td
from tests.helpers import close, noisy_ball, randn

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    "make",
    [
        lambda: td.PeronaMalik(kappa=[9.0, 5.0], iterations=2, presmooth=[0.3, 1.0], learn=True),
        lambda: td.PeronaMalik(kappa=10 + randn(1, 1, 12, 15).abs()),
        lambda: td.PeronaMalik(fidelity=1.0, stop=td.SteadyState(0.01, max_iterations=40)),
        lambda: td.pretrained("mri-fast", learn=True),
    ],
)
def test_round_trip_is_exact(tmp_path, make):
    layer, x = make(), noisy_ball(12, 15)
    for parameter in layer.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    expected = layer(x)
    td.save(layer, tmp_path / "layer.json")
    loaded = td.load(tmp_path / "layer.json")
    assert repr(loaded) == repr(layer)
    close(loaded(x), expected, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.update(format=2), "format 2.*upgrade"),
        (lambda r: r.pop("format"), "no format number"),
        (lambda r: r.update(layer="save"), "'save' is not part"),
        (lambda r: r.update(state={}), "Missing key"),
        (lambda r: r["state"]["raw_kappa"].update(values=[1, 2]), "not a usable layer file"),
        (lambda r: r["state"]["raw_kappa"].update(values=[float("nan")]), "NaN"),
        (lambda r: r["options"].update(iterations=-1), "iterations=-1"),
        (lambda r: r["options"].update(colour=1), "colour"),
        (lambda r: r.pop("options"), "'options' is missing"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    path = tmp_path / "layer.json"
    td.save(td.PeronaMalik(learn="kappa"), path)
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=message):
        td.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_loads(tmp_path, encoding):
    path = tmp_path / "layer.json"
    td.save(td.PeronaMalik(kappa=7.5), path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert td.load(path).kappa == 7.5


def test_a_users_function_is_not_stored(tmp_path):
    with pytest.raises(TypeError, match="state_dict"):
        td.save(td.PeronaMalik(edge_stop=torch.cos), tmp_path / "layer.json")
    assert not list(tmp_path.iterdir())


def test_a_file_of_format_1_opens_whole():
    layer = td.load(DATA / "format-1.json")
    assert layer.learn == ("kappa", "time_step", "presmooth", "fidelity")
    plain = td.PeronaMalik(
        kappa=td.NoiseScaled([1.5, 3.0]),
        iterations=2,
        time_step=0.1,
        presmooth=0.5,
        fidelity=0.25,
        edge_stop="rational",
        connectivity=2,
    )
    close(layer(noisy_ball(12, 15)), plain(noisy_ball(12, 15)), 1e-3)


def test_a_checkpoint_of_format_1_opens_whole():
    module = td.training.SURE.load_from_checkpoint(DATA / "format-1.ckpt")
    assert module.layer.kappa.item() == pytest.approx(20 * math.exp(0.05), rel=1e-4)
