import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import torchdiff as td
from tests.helpers import OBLIQUE, itk_affine, noisy_ball, save_nifti


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--factor 2", {"factor": 2}),
        ("--factor 1 3 2 --tolerance 0.1", {"factor": (1, 3, 2), "tolerance": 0.1}),
        ("--isotropic --iterations 2", {"isotropic": True, "iterations": 2}),
    ],
)
def test_it_equals_the_command_in_values_and_geometry(run, flags, options):
    save_nifti("in.nii", noisy_ball(12, 15, 9), OBLIQUE @ np.diag([1, 1, 2, 1]))
    run("upsample", "in.nii", "-o", "out.nii", *flags.split())
    expected = nib.load("out.nii")
    result = td.upsample(nib.load("in.nii"), **options)
    np.testing.assert_array_equal(result.dataobj, expected.dataobj)
    np.testing.assert_allclose(result.affine, expected.affine, atol=1e-5)
    assert result.header.get_zooms() == expected.header.get_zooms()
    result = td.upsample(sitk.ReadImage("in.nii"), **options)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(result).T, expected.dataobj)
    np.testing.assert_allclose(itk_affine(result), expected.affine, atol=1e-5)


def test_the_outcome_gives_an_array_its_new_spacing():
    outcome = td.upsample(np.ones((4, 5, 3, 2)), isotropic=True, spacing=(1, 1, 3), details=True)
    assert outcome.image.shape == (4, 5, 9, 2) and outcome.spacing == pytest.approx((1, 1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either factor= or isotropic=True"),
        ({"factor": 1.5}, "whole number"),
        ({"factor": (2, 2)}, "2 numbers for 3 axes"),
        ({"factor": 2, "start": "cubic"}, "choose from smooth"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        td.upsample(np.ones((4, 5, 3)), **options)
