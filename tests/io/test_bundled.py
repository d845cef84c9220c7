"""Every file that nibabel and pydicom ship is read as another reader does, or refused in a line."""

import itertools
import warnings

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

from tests.helpers import bundled, itk_affine
from torchdiff import io
from torchdiff.io.scan import origin_of

ROOTS = [
    bundled("nibabel", "tests", "data"),
    bundled("nibabel", "nicom", "tests", "data"),
    bundled("pydicom", "data"),
]
FILES = [
    p
    for root in ROOTS
    for p in sorted(root.rglob("*"))
    if p.is_file() and p.suffix not in (".py", ".pyc")
]
MUST_READ = """
anatomical.nii example4d.nii.gz example_nifti2.nii.gz functional.nii test.mgz tiny.mnc small.mnc
minc1_4d.mnc minc2_4d.mnc phantom_EPI_asc_CLEAR_2_1.PAR CT_small.dcm MR_small.dcm MR_small_RLE.dcm
MR_small_bigendian.dcm MR_small_implicit.dcm MR_small_jp2klossless.dcm SC_rgb_jpeg_gdcm.dcm
MR_small_jpeg_ls_lossless.dcm SC_rgb_rle_2frame.dcm examples_palette.dcm image_dfl.dcm rtdose.dcm
"""
# ITK garbles deep colour, stretches single bits to 255 and leaves doses unscaled. For these it
# checks the geometry only.
BY_PYDICOM = ("SC_rgb_rle_16bit", "SC_rgb_rle_32bit", "examples_palette", "liver_", "rtdose")


def corners(affine, shape):
    return nib.affines.apply_affine(affine, list(itertools.product(*[(0, n - 1) for n in shape])))


def reference(path, kind):
    """Values as (i, j, k, rest) and the affine, by ITK where it reads the format in full."""
    if kind in ("DICOM", "NIfTI-1"):
        image = sitk.ReadImage(path, imageIO="GDCMImageIO" if kind == "DICOM" else "NiftiImageIO")
        data = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1)
        if path.name.startswith(BY_PYDICOM):
            dataset = pydicom.dcmread(path)
            stored = dataset.pixel_array
            stored = (
                pydicom.pixels.apply_color_lut(stored, dataset)
                if "palette" in path.name
                else stored
            )
            data = stored.reshape(data.shape) * float(dataset.get("DoseGridScaling", 1))
        return np.moveaxis(data.T, 0, -1), itk_affine(image)
    image = nib.load(path)
    data = image.get_fdata()
    return np.moveaxis(data, 0, -1) if kind == "MINC" and data.ndim == 4 else data, image.affine


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_read_like_another_reader_or_refused(path):
    try:
        scan = io.read(path)
    except ValueError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
        assert path.name not in MUST_READ.split()
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            values, affine = reference(path, origin_of(scan).format)
    except RuntimeError:
        pytest.skip("ITK cannot read it")
    ours = scan.image.permute(2, 3, 4, 0, 1).nan_to_num(0).numpy()  # ITK reads NaN as 0
    if any("MONOCHROME1" in note for note in scan.notes):  # ITK inverts it
        ours = values.max() + ours.min() - ours
    header = origin_of(scan).header[0][0].dataset if origin_of(scan).format == "DICOM" else None
    lossy = header is not None and (
        header.PhotometricInterpretation.startswith("YBR")
        or header.file_meta.TransferSyntaxUID.name.startswith("JPEG Baseline")
    )
    if lossy:  # decoders differ in their rounding and in how they fill in colour
        assert np.abs(ours.ravel() - values.ravel()).mean() < 4
    else:
        np.testing.assert_allclose(ours.ravel(), values.ravel(), rtol=1e-5, atol=1e-4)
    if not any("gives no" in note for note in scan.notes):
        np.testing.assert_allclose(
            corners(scan.affine, ours.shape[:3]), corners(affine, ours.shape[:3]), atol=0.01
        )
