import nibabel as nib
import numpy as np
import pytest

import torchdiff as td
from tests.helpers import OBLIQUE, noisy_ball, save_nifti


@pytest.fixture
def halves(tmp_path):
    images = [noisy_ball(40, 45, 12, seed=seed) for seed in (0, 1)]
    return [
        nib.load(save_nifti(tmp_path / f"{n}.nii", x)) for n, x in zip("ab", images, strict=True)
    ]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--noise-reduction 40 --beta 2", {"noise_reduction": 40, "beta": 2}),
        (
            "--method wavelet --power 2 --dimensions 2",
            {"method": "wavelet", "power": 2, "dimensions": 2},
        ),
        ("--method anisotropic", {"layer": td.CorrelationDiffusion(anisotropic=True)}),
    ],
)
def test_it_equals_the_command(run, halves, flags, options):
    run("denoise-pair", "a.nii", "b.nii", "-o", "out.nii", *flags.split())
    result, expected = td.denoise_pair(*halves, **options), nib.load("out.nii")
    np.testing.assert_array_equal(result.dataobj, expected.dataobj)
    np.testing.assert_array_equal(result.affine, expected.affine)


def test_the_outcome_has_the_noise_of_the_mean(halves):
    outcome = td.denoise_pair(*[half.get_fdata() for half in halves], details=True)
    assert outcome.sigma == pytest.approx([5 / 2**0.5], rel=0.05)
    assert np.median(outcome.noise) == pytest.approx(outcome.sigma[0], rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "median"}, "choose from isotropic"),
        ({"power": 2}, "has no power="),
        ({"tau": 1, "noise_reduction": 30}, "one of the two"),
        ({"noise_reduction": 0}, "out of range"),
        ({"layer": td.PeronaMalik()}, "filters single images"),
        ({"layer": td.CorrelationWavelet(), "power": 2}, "sets up the whole filter"),
    ],
)
def test_bad_options(halves, options, message):
    with pytest.raises(ValueError, match=message):
        td.denoise_pair(*halves, **options)


def test_mayers_filters_refuse_halves_on_two_grids(halves):
    moved = nib.Nifti1Image(halves[1].get_fdata(), OBLIQUE + np.eye(4, k=3))
    with pytest.raises(ValueError, match="differ in position"):
        td.denoise_pair(halves[0], moved, method="isotropic")
