import pytest

import torchdiff as td
from tests.helpers import brain, load_nifti, rms, save_nifti
from torchdiff.phantoms import add_noise

WEAK = ("--kappa", 8, "--edge-stop", "tukey")


@pytest.fixture
def truth(tmp_path):
    clean = brain()[..., :30, :33, :28]
    save_nifti(tmp_path / "clean.nii", clean)
    for seed, name in enumerate(("a.nii", "b.nii")):
        save_nifti(tmp_path / name, add_noise(clean, 12.0, seed=seed))
    return clean


@pytest.mark.parametrize(
    ("flags", "objective"),
    [("b.nii", "SURE"), ("--clean clean.nii", "Supervised"), ("--second b.nii", "Noise2Noise")],
)
def test_a_fitted_layer_beats_its_start(run, truth, flags, objective):
    output = run(
        "fit", "a.nii", *flags.split(), *WEAK, "--steps", 40, "--learn", "kappa", "-o", "layer.json"
    )
    assert f"by {objective}, 40 steps" in output and "kappa = " in output
    run("denoise", "a.nii", "-o", "start.nii", *WEAK)
    run("denoise", "a.nii", "-o", "fitted.nii", "--layer", "layer.json")
    assert rms(load_nifti("fitted.nii") - truth) < 0.8 * rms(load_nifti("start.nii") - truth)


@pytest.mark.slow
def test_tune_fits_and_applies(run, truth):
    assert "tuned to this scan" in run("denoise", "a.nii", "-o", "out.nii", "--tune", *WEAK)
    assert rms(load_nifti("out.nii") - truth) < 7


@pytest.mark.slow
def test_a_pair_filter_is_fitted_from_both(run, truth):
    run(
        "fit",
        "a.nii",
        "--second",
        "b.nii",
        "--clean",
        "clean.nii",
        "--steps",
        2,
        "-o",
        "layer.json",
    )
    assert td.load("layer.json").beta.item() != 1
    run("denoise-pair", "a.nii", "b.nii", "-o", "out.nii", "--layer", "layer.json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("missing.nii", "no such file"),
        ("a.nii b.nii --clean clean.nii", "give one each"),
        ("a.nii --learn colour", "cannot learn"),
        ("a.nii --accelerator tpu", "cannot use this hardware"),
    ],
)
def test_bad_input(refused, truth, flags, message):
    assert message in refused("fit", *flags.split(), "-o", "layer.json")


def test_a_fit_that_began_with_version_1_of_a_preset_resumes(run, truth):
    td.save(td.pretrained("mri-fast", version=1), "first.json")
    line = ("fit", "a.nii", "-o", "layer.json", "--checkpoints", "run", "--overwrite")
    run(*line, "--layer", "first.json", "--steps", 2)
    assert "Resuming" in run(*line, "--steps", 4)
    assert td.load("layer.json").caution is None
