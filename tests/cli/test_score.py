import json

import pytest
import torch

import torchdiff as td
from tests.helpers import ball, load_nifti, noisy_ball, rms, save_nifti

SHAPE = (50, 55, 40)


@pytest.fixture(autouse=True)
def repeats(tmp_path):
    a, b = (noisy_ball(*SHAPE, seed=seed) for seed in (0, 1))
    save_nifti(tmp_path / "a.nii", a)
    save_nifti(tmp_path / "b.nii", b)
    return a, b


def gains(run, *words):
    return json.loads(run("score", *words, "--json"))["gain_db"]


def test_the_score_is_the_gain_of_what_denoise_writes(run, repeats):
    td.save(td.PeronaMalik(kappa=6.0, iterations=2), "mild.json")
    run("denoise", "a.nii", "-o", "out.nii", "--layer", "mild.json")
    truth, result = ball(*SHAPE), load_nifti("out.nii")
    expected = 20 * torch.tensor(rms(repeats[0] - truth) / rms(result - truth)).log10().item()
    assert gains(run, "a.nii", "b.nii", "--layer", "mild.json") == {
        "mild.json": pytest.approx(expected, abs=0.3)
    }


def test_every_preset_is_scored_and_harm_is_named(run):
    assert set(gains(run, "a.nii", "b.nii")) == {"mri", "ct", "mri-fast"}
    td.save(td.PeronaMalik(kappa=1e4, iterations=30), "blur.json")
    output = run("score", "a.nii", "b.nii", "--layer", "blur.json", "--preset", "mri-fast")
    assert output.count("worse than no filter") == 1 and "sigma 5.0" in output.replace("4.9", "5.0")


def test_the_middle_volumes_of_one_file_are_repeats(run, repeats):
    save_nifti("all.nii", torch.stack([0 * repeats[0], *repeats, 0 * repeats[0]], -1)[0, 0].numpy())
    fast = ("--preset", "mri-fast")
    assert gains(run, "all.nii", *fast) == gains(run, "a.nii", "b.nii", *fast)


def test_another_scale_is_named_and_can_be_matched(run, repeats):
    save_nifti("c.nii", 1.2 * repeats[1])
    fast = ("--preset", "mri-fast")
    assert "--match-scale" in run("score", "a.nii", "c.nii", *fast)
    expected = gains(run, "a.nii", "b.nii", "--match-scale", *fast)
    assert gains(run, "a.nii", "c.nii", "--match-scale", *fast) == pytest.approx(expected, abs=0.01)


def test_ct_is_scored_in_the_body(run, repeats):
    for name, x in zip("ab", repeats, strict=True):
        save_nifti(f"{name}.nii", torch.where(ball(*SHAPE) > 50, x - 170, (x - 40) / 5 - 1000))
    found = json.loads(run("score", "a.nii", "b.nii", "--preset", "mri-fast", "--json"))
    assert found["sigma"] == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("words", "message"),
    [("a.nii", "name its repeat"), ("a.nii a.nii", "do not differ"), ("a.nii c.nii", "in shape")],
)
def test_what_is_no_pair_of_repeats_is_refused(refused, words, message):
    save_nifti("c.nii", noisy_ball(5, 6, 7))
    assert message in refused("score", *words.split())
