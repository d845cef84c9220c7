"""Upsampling onto the grid that the user needs, with no overshoot."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch

import torchdiff as td
from tests.helpers import (
    OBLIQUE,
    brain,
    close,
    itk_affine,
    load_nifti,
    noisy_ball,
    randn,
    save_nifti,
    save_series,
)

THICK = OBLIQUE @ np.diag([1, 1, 3, 1])
SLOPE = np.array([1.0, -2.0, 1.5])


def world(affine, shape):
    return np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]


def ramp(affine, shape):
    """Its mean over any voxel is its value at the middle."""
    return (world(affine, shape) @ SLOPE + 200).astype("f4")


def turned(steps, shape, angles=(0.4, 0.1, -0.3)):
    """An empty image around the middle of a scan of 24 x 26 x 10 voxels on THICK."""
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(*angles) @ np.diag(steps))
    affine[:3, 3] = (THICK @ [11.5, 12.5, 4.5, 1] - affine @ [*np.subtract(shape, 1) / 2, 0])[:3]
    return nib.Nifti1Image(np.zeros(shape, "u1"), affine)


@pytest.mark.parametrize(
    "like",
    [turned((0.8, -0.7, 0.9), (12, 13, 14)), turned((3, 1, 2), (3, 11, 6), (0, 1.3, 0.2))],
    ids=["finer", "coarser"],
)
def test_like_gives_exactly_that_grid_and_takes_labels_along(run, like):
    shape = (24, 26, 10)
    save_nifti("in.nii", ramp(THICK, shape) + 0.5, THICK)
    regions = np.array([0, 7, 300], "i2")[np.digitize(ramp(THICK, shape), [270, 280])]
    save_nifti("regions.nii", regions, THICK)
    like.to_filename("like.nii")
    line = ("upsample", "in.nii", "--like", "like.nii", "--labels", "regions.nii", "-o")
    run(*line, "out.nii", "--report", "look.png")
    run(*line, "parts.nii", slabs=3)
    result, labels = nib.load("out.nii"), nib.load("out_labels.nii")
    for image in (result, labels):
        assert image.shape == like.shape
        np.testing.assert_allclose(image.affine, like.affine, atol=1e-5)
    expected = ramp(like.affine, like.shape)
    np.testing.assert_allclose(result.get_fdata(), expected + 0.5, atol=0.5)
    assert labels.get_data_dtype() == "i2" and set(np.unique(labels.dataobj)) <= {0, 7, 300}
    assert (np.array([0, 7, 300])[np.digitize(expected, [270, 280])] == labels.dataobj).mean() > 0.8
    close(load_nifti("parts.nii"), load_nifti("out.nii"), 1e-3)
    close(load_nifti("parts_labels.nii"), load_nifti("out_labels.nii"), 0)
    image, moved = td.upsample(sitk.ReadImage("in.nii"), like=like, labels=regions.T)
    np.testing.assert_allclose(itk_affine(image), like.affine, atol=1e-4)
    np.testing.assert_allclose(sitk.GetArrayFromImage(image).T, result.dataobj, atol=1e-2)
    assert moved.dtype == "i2" and (labels.dataobj == moved.T).mean() > 0.999


def test_a_grid_that_the_layer_gives_is_not_interpolated():
    image = nib.Nifti1Image(noisy_ball(14, 15, 6)[0, 0].numpy(), THICK)
    expected = td.upsample(image, voxel_size=1.3).as_reoriented([[2, -1], [0, 1], [1, -1]])
    np.testing.assert_allclose(
        td.upsample(image, like=expected).dataobj, expected.dataobj, atol=1e-2
    )


@pytest.mark.parametrize("angles", [(0, 0, 0), (0.5, 0, 0)])
def test_a_coarser_grid_gets_no_alias(angles):
    stripes = 100 + 50 * np.cos(0.9 * np.pi * np.indices((60, 60, 4))[0]) + 0.25
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(*angles) * [3, 1, 1], [18, 12, 0])
    like = nib.Nifti1Image(np.zeros((8, 20, 4)), affine)
    result = td.upsample(nib.Nifti1Image(stripes, np.eye(4)), like=like).get_fdata()
    assert np.abs(result - 100.25).max() < 6


def test_exact_cubes_and_what_lies_outside():
    image = nib.Nifti1Image(noisy_ball(20, 21, 6)[0, 0].numpy(), np.diag([0.43, 0.43, 4.47, 1]))
    assert td.upsample(image, cubes=1).header.get_zooms() == (1, 1, 1)
    assert td.upsample(image.get_fdata(), cubes=1, spacing=(0.43, 0.43, 4.47)).shape == (9, 9, 27)
    outcome = td.upsample(
        image, like=nib.Nifti1Image(np.zeros((18, 8, 20)), np.eye(4)), details=True
    )
    assert "50% of the new grid lies outside" in outcome.notes[0]
    with pytest.raises(ValueError, match="lies outside the scan"):
        td.upsample(
            image, like=nib.Nifti1Image(np.zeros((4, 4, 4)), np.eye(4) + 99 * np.eye(4, k=3))
        )


SIZES = [
    {"voxel_size": 1},
    {"factor": (1, 2, 3)},
    {"cubes": 0.9},
    {"voxel_size": 1, "thickness": 5},
]


@pytest.mark.parametrize("size", SIZES)
def test_nothing_overshoots_and_an_empty_background_stays_empty(size):
    body = 40 + 10 * randn(20, 21, 14).numpy()
    body[:, :4], body[8:13, 10:16, 5:8] = -1000, 3071
    thin = td.upsample(body, spacing=(1, 1, 2.6), **size)
    assert thin.min() >= -1000 and thin.max() <= 3071 and thin[:, thin.shape[1] // 3 :].min() > -50
    signed = randn(20, 21, 14).numpy() * (np.arange(14) > 6)
    thin = td.upsample(signed, spacing=(1, 1, 2.6), **size)
    assert not thin[..., : thin.shape[2] // 2 - 1].any()


def test_the_bounds_cost_little_on_anatomy_and_keep_what_was_measured():
    truth, free = brain()[..., :40, :40, :44], td.LearnedUpsampling(factor=(1, 1, 4))
    thick = free.reduce(truth, (40, 40, 11))
    result = td.LearnedUpsampling(factor=(1, 1, 4), bounded=True)(thick)
    close(free.reduce(result, (40, 40, 11)), thick, 1e-3)
    errors = [(each - truth).square().mean() for each in (result, free(thick))]
    assert 10 * torch.log10(errors[0] / errors[1]) < 0.1


def test_masked_voxels_mix_with_nothing():
    x = noisy_ball(16, 17, 6)[0, 0].numpy()
    x[4:8, 5:9, 2] = np.nan
    result = td.upsample(x, cubes=0.8, spacing=(1, 1, 3))
    assert np.isnan(result).mean() == pytest.approx(np.isnan(x).mean(), rel=0.3)
    assert np.nanmin(result) >= np.nanmin(x)


@pytest.mark.parametrize("heights", [np.arange(10) * 3.0, np.cumsum([0] + [2.0] * 5 + [5.0] * 4)])
@pytest.mark.parametrize("name", ["out", "out.nii.gz"])
def test_tilted_and_uneven_ct_comes_out_orthogonal_and_even(run, heights, name):
    affine = np.diag([-1.0, -1, 1, 1])
    affine[1:3, 1] = -np.cos(0.3), -np.sin(0.3)
    places = world(affine, (20, 40, 1)) + heights[:, None] * [0, 0, 1]

    def change(dataset, k):
        dataset.ImagePositionPatient, dataset.GantryDetectorTilt = [0, 0, heights[k]], 17.2
        dataset.SliceThickness = 3 * round(np.cos(0.3), 3)

    save_series(Path("in"), np.rint(10 * places @ SLOPE).astype("i2"), affine, change)
    run("upsample", "in", "-o", name, "--voxel-size", 1)
    image = sitk.ReadImage(
        name if "." in name else sitk.ImageSeriesReader.GetGDCMSeriesFileNames(name)
    )
    found, values = itk_affine(image), sitk.GetArrayFromImage(image).T
    np.testing.assert_allclose(found[:3, :3].T @ found[:3, :3], np.eye(3), atol=0.04)
    np.testing.assert_allclose(td.io.read(name).affine, found, atol=1e-3)
    errors = values + 1024 - 10 * world(found, values.shape) @ SLOPE
    assert np.abs(errors[:, 12:-12, 5:-5]).max() < 12  # under a millimetre
    close(td.upsample("in", voxel_size=1).image, td.io.read(name).image, 0.51)
    if "." not in name:
        assert pydicom.dcmread(min(Path(name).iterdir())).GantryDetectorTilt == 0


def test_a_wrapped_phase_is_refused_by_its_values():
    i, _, k = np.indices((16, 16, 12))
    with pytest.raises(ValueError, match="values of a phase image"):
        td.upsample(np.angle(np.exp(1j * (0.4 * i + k))), (1, 1, 3))


def test_it_says_when_the_noise_rises():
    x, size = 100 + randn(24, 24, 16).numpy(), {"factor": (1, 1, 3), "spacing": (1, 1, 3)}
    outcome = td.upsample(x, thickness=5, details=True, **size)
    said = int(outcome.notes[0].split("about ")[1].split("%")[0])
    assert "denoise=True" in outcome.notes[0]
    assert 1 + said / 100 == pytest.approx(outcome.image.std() / x.std(), rel=0.1)
    assert not td.upsample(x, details=True, **size).notes
