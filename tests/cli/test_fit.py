import pytest
import torch
from scipy import ndimage

import torchdiff as td
from tests.helpers import brain, load_nifti, noise_like, randn, rms, save_nifti
from torchdiff.phantoms import add_noise
from torchdiff.workflows.fit.cases import prepared_case
from torchdiff.workflows.reporter import Silent
from torchdiff.workflows.settings import FitData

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
        ("a.nii --repeats", "two volumes or more"),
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
    assert td.load("layer.json").threshold_coefficients is None


def test_a_start_that_is_not_bettered_is_kept(run, truth):
    output = run("fit", "a.nii", "--steps", 2, "-o", "layer.json")
    assert "preset mri " in output and "before and" in output and "initial filter is kept" in output
    run("denoise", "a.nii", "-o", "default.nii")
    run("denoise", "a.nii", "-o", "fitted.nii", "--layer", "layer.json")
    assert rms(load_nifti("fitted.nii") - load_nifti("default.nii")) == 0


def striped(clean, seed):
    return (
        clean
        + 14 * randn(1, 1, 1, *clean.shape[3:], seed=seed).float()
        + randn(*clean.shape, seed=seed + 9)
    )


@pytest.mark.slow
def test_frames_teach_the_stencils_a_noise_that_they_never_met():
    taught, other = brain()[..., :36, :40, :32], brain()[..., 35:, 40:, :32]
    frames = torch.cat([striped(taught, seed) for seed in range(4)])[:, 0].movedim(0, -1)
    layer = td.fit(frames, repeats=True, steps=150)
    assert set(layer.learn) >= {"analysis", "synthesis"}
    x = striped(other, 20)[0, 0]
    assert rms(td.denoise(x, layer=layer) - other) < 0.8 * rms(td.denoise(x) - other)


def test_a_limit_on_time_ends_the_run(run, truth):
    output = run("fit", "a.nii", *WEAK, "--steps", 10**6, "--minutes", 0.01, "-o", "layer.json")
    assert "1000000 steps" not in output and td.load("layer.json").edge_stop == "tukey"


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.01, 0), (1, 1.5)])
def test_a_reference_is_brought_to_its_scans_scale_and_place(scale, shift):
    clean = brain()[..., :48, :52, :24]
    stored = (
        torch.from_numpy(ndimage.shift(clean.numpy(), (0, 0, shift, 0, 0), mode="reflect")) * scale
    )
    scans = {"image": td.io.Scan(clean + 6 * noise_like(clean)), "target": td.io.Scan(stored)}
    reporter = Silent()
    target = prepared_case(FitData(scans=[]), td.PeronaMalik(), reporter, scans)["target"].image
    assert rms((target - clean)[..., 4:-4, :, :]) < 1.5
    assert len(reporter.notes) == ((scale, shift) != (1, 0))


def test_a_reference_of_other_anatomy_is_refused(refused):
    save_nifti("scan.nii", brain()[..., :30, :32, :20] + 6 * randn(30, 32, 20).float())
    save_nifti("other.nii", brain()[..., 40:70, 40:72, 20:40])
    assert "other anatomy" in refused("fit", "scan.nii", "--clean", "other.nii", "-o", "new.json")
