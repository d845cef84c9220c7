import numpy as np
import pytest
from matplotlib.image import imread

import torchdiff as td
from tests.helpers import OBLIQUE, close, load_nifti, noisy_ball, save_nifti
from torchdiff.phantoms import ct_phantom, simulate_ct

PAIR, SHAPE = ("denoise-pair", "a.nii", "b.nii", "-o", "out.nii"), (30, 35, 12)


@pytest.fixture
def halves(tmp_path):
    images = [noisy_ball(*SHAPE, seed=seed) for seed in (0, 1)]
    for name, image in zip(("a.nii", "b.nii"), images, strict=True):
        save_nifti(tmp_path / name, image)
    return images


@pytest.mark.parametrize(
    ("flags", "layer"),
    [
        ("--method isotropic --report report.png", td.CorrelationDiffusion()),
        (
            "--method anisotropic --tau 2 --gamma 0",
            td.CorrelationDiffusion(anisotropic=True, tau=2, gamma=0),
        ),
        ("--method wavelet --power 1.5", td.CorrelationWavelet(power=1.5)),
        ("--layer layer.json", td.CorrelationDiffusion(beta=2.0)),
    ],
)
def test_flags_reach_the_layer(run, halves, flags, layer):
    td.save(layer, "layer.json")
    run(*PAIR, *flags.split())
    close(load_nifti("out.nii"), layer(*halves, spacing=(0.9, 1.1, 1.4)), 1e-3)
    assert "report" not in flags or imread("report.png").std() > 0.1


@pytest.mark.parametrize(
    ("kernel", "method"), [("shepp-logan", "isotropic"), ("hann", "isotropic"), ("hann", "wavelet")]
)
def test_the_noise_reduction_is_the_one_asked_for(run, kernel, method):
    pair = simulate_ct(ct_phantom(128, contrasts=()), slices=5, views=400, kernel=kernel)
    for name, half in zip(("a.nii", "b.nii"), pair[:2], strict=True):
        save_nifti(name, half, np.diag([1, 1, 5, 1.0]))
    run(*PAIR, "--noise-reduction", 45, "--method", method)
    before, after = (
        (x - pair.truth)[..., 32:96, 32:96, :].std()
        for x in ((pair.first + pair.second) / 2, load_nifti("out.nii"))
    )
    assert 100 * (1 - after / before).item() == pytest.approx(45, abs=5)


def test_identical_inputs_give_a_warning(run, halves):
    output = run(
        "denoise-pair",
        "a.nii",
        "a.nii",
        "-o",
        "out.nii",
        "--noise-reduction",
        45,
        "--report",
        "r.png",
    )
    assert "identical" in output
    close(load_nifti("out.nii"), halves[0], 0)


@pytest.mark.parametrize(
    ("shape", "affine", "message"),
    [
        ((30, 35, 11), OBLIQUE, "shape (30 x 35 x 12 against 30 x 35 x 11)"),
        ((*SHAPE, 2), OBLIQUE, "number of volumes (1 against 2)"),
        (SHAPE, OBLIQUE @ np.diag([1, 1, 2, 1]), "spacing"),
        (SHAPE, OBLIQUE @ np.diag([1, -1, 1, 1]), "orientation"),
        (SHAPE, OBLIQUE + 2 * np.eye(4, k=3), "position (by 2 mm)"),
    ],
)
def test_mayers_filters_refuse_pairs_that_differ(refused, halves, shape, affine, message):
    save_nifti("b.nii", np.ones(shape, np.float32), affine)
    assert message in refused(*PAIR, "--method", "isotropic")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--tau 1 --noise-reduction 40", "one of the two"),
        ("--method wavelet --beta 2", "has no --beta"),
        ("--beta 0", "--beta 0 is out of range"),
        ("--noise-reduction 99.9", "ask for at most"),
    ],
)
def test_bad_flags(refused, halves, flags, message):
    assert message in refused(*PAIR, *flags.split())


def test_one_image_takes_the_implicit_method(run, halves):
    run("denoise", "a.nii", "-o", "out.nii", "--method", "implicit", "--tau", 3)
    close(
        load_nifti("out.nii"), td.ImplicitDiffusion(tau=3)(halves[0], spacing=(0.9, 1.1, 1.4)), 1e-3
    )
