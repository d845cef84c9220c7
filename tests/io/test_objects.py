"""Each kind of image in memory becomes a scan, and comes back as it was."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import torch

from tests.helpers import OBLIQUE, bundled, randn
from torchdiff import io
from torchdiff.io.objects import Given


def round_trip(image, dtype="same"):
    given = Given(image)
    return given.like(given.scan.image, dtype)


@pytest.mark.parametrize("shape", [(7,), (6, 7), (6, 7, 1), (5, 6, 7), (5, 6, 7, 1), (5, 6, 7, 3)])
@pytest.mark.parametrize("dtype", ["f8", "f2", ">i2", "u1"])
def test_arrays(shape, dtype):
    array = np.flip((50 + 9 * randn(*shape)).round().numpy().astype(dtype))
    array.flags.writeable = False
    result = round_trip(array)
    np.testing.assert_array_equal(result, array)
    assert (
        result.dtype.name == array.dtype.name and round_trip(array, "float32").dtype == np.float32
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64, torch.int16])
def test_tensors(dtype, device):
    tensor = (9 * randn(5, 6, 7, 2)).round().to(device, dtype)
    torch.testing.assert_close(round_trip(tensor), tensor, rtol=0, atol=0)
    assert Given(tensor).scan.image.shape == (2, 1, 5, 6, 7)


def test_a_masked_array_keeps_its_mask():
    array = np.ma.masked_less(randn(5, 6).numpy(), 0)
    np.testing.assert_array_equal(Given(array).scan.mask[0, 0], ~array.mask)
    np.testing.assert_array_equal(round_trip(array).mask, array.mask)


def test_a_meta_tensor_keeps_its_affine():
    from monai.data import MetaTensor

    image = MetaTensor(randn(5, 6, 7), affine=torch.from_numpy(OBLIQUE), meta={"name": "a"})
    assert Given(image).scan.spacing == pytest.approx((0.9, 1.1, 1.4))
    result = round_trip(image)
    assert result.meta["name"] == "a" and torch.equal(result.affine, image.affine)


@pytest.mark.parametrize(
    "name",
    [
        "example4d.nii.gz",
        "example_nifti2.nii.gz",
        "functional.nii",
        "test.mgz",
        "minc1_4d.mnc",
        "phantom_EPI_asc_CLEAR_2_1.PAR",
    ],
)
def test_nibabel_images(name):
    path = bundled("nibabel", "tests", "data", name)
    image = nib.load(path)
    assert torch.equal(Given(image).scan.image, io.read(path).image)
    result = round_trip(image, "float32")
    assert type(result) is type(image) and result.get_data_dtype().name == "float32"
    np.testing.assert_allclose(result.get_fdata(), image.get_fdata(), rtol=1e-6)
    np.testing.assert_array_equal(result.affine, image.affine)
    np.testing.assert_allclose(result.header.get_zooms(), image.header.get_zooms(), rtol=1e-6)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti1Pair, nib.AnalyzeImage])
def test_nibabel_images_that_were_never_saved(kind):
    image = kind((9 * randn(5, 6, 7)).numpy().astype(np.int16), None)
    result = round_trip(image)
    assert type(result) is kind and result.dataobj.dtype == np.int16
    np.testing.assert_array_equal(result.dataobj, image.dataobj)


@pytest.mark.parametrize(
    ("shape", "vector"),
    [
        ((6, 7), False),
        ((5, 6, 7), False),
        ((6, 7, 3), True),
        ((5, 6, 7, 2), True),
        ((2, 5, 6, 7), False),
    ],
)
def test_simpleitk_images(shape, vector):
    array = (99 + 20 * randn(*shape)).numpy().astype(np.uint8)
    image = sitk.GetImageFromArray(array, isVector=vector)
    rank = image.GetDimension()
    image.SetSpacing([0.7, 1.1, 2.0, 3.0][:rank])
    image.SetOrigin([5, -6, 7, 1][:rank])
    image.SetDirection(np.diag([-1.0, 1, 1, 1][:rank]).ravel().tolist())
    result = round_trip(image)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(result), array)
    for part in ("GetSpacing", "GetOrigin", "GetDirection", "GetPixelID"):
        assert getattr(result, part)() == getattr(image, part)()


def test_an_array_beside_a_simpleitk_image_has_that_librarys_order():
    array = randn(5, 6, 7).numpy()
    image = sitk.GetImageFromArray(array)
    for first, second in ((image, array), (array, image)):
        given = Given(first)
        assert torch.equal(given.companion(second, "the mask").image, given.scan.image)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.ones((1, 1, 4, 5, 6)), "drop the batch and channel axes"),
        (torch.ones(1, 1, 4, 5), "drop the batch and channel axes"),
        (np.ones((4, 5), complex), "complex data"),
        (np.ones((4, 0)), "no voxels"),
        (np.array(1.0), "no voxels"),
        (np.array([["a"]]), "image of numbers"),
        ([[1.0, 2.0]], "is a list"),
        (nib.GiftiImage(), "not a supported volume"),
    ],
)
def test_what_is_no_image_is_refused(image, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Given(image)


def test_a_leading_channel_axis_is_remarked_on():
    assert "if the first axis is a channel" in Given(np.ones((1, 5, 6, 7))).scan.notes[0]
