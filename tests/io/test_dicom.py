import copy
import re
import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from pydicom import Dataset

from tests.helpers import OBLIQUE, bundled, close, itk_affine, noisy_ball, save_series
from torchdiff import io

STORED = noisy_ball(14, 17, 6)[0, 0].numpy().astype(np.int16)
HU = torch.from_numpy(STORED - 1024.0).float()[None, None]
AFFINE = OBLIQUE @ np.diag([-1, 1, 1, 1])  # right-handed, as positions order the slices


def series(folder, change=lambda dataset, k: None, affine=AFFINE, number=1):
    return save_series(folder, STORED, affine, change, number)


def test_slices_are_ordered_and_spaced_by_position(tmp_path):
    series(tmp_path)
    (tmp_path / "notes.txt").write_text("not DICOM")
    shutil.copy(tmp_path / "IM1_0", tmp_path / "copy")
    scan = io.read(tmp_path)
    close(scan.image, HU, 0)
    np.testing.assert_allclose(scan.affine, AFFINE, atol=1e-4)
    assert (scan.modality, scan.thickness, scan.notes) == ("CT", 5, ())


def test_each_slice_has_its_own_slope_in_and_out(tmp_path):
    scan = io.read(series(tmp_path / "in", lambda d, k: setattr(d, "RescaleSlope", 1 + k * 100.25)))
    expected = (HU + 1024) * (1 + 100.25 * torch.arange(6)) - 1024
    close(scan.image, expected, 0)
    for name in ("out", "out.nii"):
        io.write(scan, tmp_path / name, dtype="same")
        close(io.read(tmp_path / name).image, expected, 0)


@pytest.mark.parametrize("name", ["out", "out.nii.gz", "out.nrrd"])
def test_itk_reads_our_output_with_the_inputs_geometry(tmp_path, name):
    scan = io.read(series(tmp_path / "in"))
    io.write(scan.with_image(scan.image + 0.6), tmp_path / name, dtype="same")
    image = sitk.ReadImage(
        tmp_path / name
        if "." in name
        else sitk.ImageSeriesReader.GetGDCMSeriesFileNames(tmp_path / name)
    )
    np.testing.assert_allclose(itk_affine(image), AFFINE, atol=1e-4)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image).T, STORED - 1023)


def test_a_derived_series_has_new_uids_and_the_same_patient_and_study(tmp_path):
    scan = io.read(series(tmp_path / "in"))
    io.write(scan.with_image(scan.image * 1000), tmp_path / "out")
    old, new = ([pydicom.dcmread(p) for p in (tmp_path / name).iterdir()] for name in ("in", "out"))
    for keyword in ("PatientID", "PatientName", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert {d.get(keyword) for d in new} == {old[0].get(keyword)}
    assert len({d.SOPInstanceUID for d in old + new}) == 12
    assert len({d.SeriesInstanceUID for d in old + new}) == 2
    assert all(
        d.ImageType[0] == "DERIVED" and d.file_meta.MediaStorageSOPInstanceUID == d.SOPInstanceUID
        for d in new
    )
    assert {d.SourceImageSequence[0].ReferencedSOPInstanceUID for d in new} == {
        d.SOPInstanceUID for d in old
    }
    close(io.read(tmp_path / "out").image, HU * 1000, 16)
    io.write(scan, tmp_path / "out", overwrite=True)
    close(io.read(tmp_path / "out").image, HU, 0)
    with pytest.raises(ValueError, match="never replaced"):
        io.write(scan, tmp_path / "in", overwrite=True)


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_bigendian",
        "MR_small_jp2klossless",
        "MR_small_implicit",
        "SC_rgb_rle_2frame",
        "rtdose",
    ],
)
def test_other_encodings_are_written_back_plain(tmp_path, name):
    scan = io.read(bundled("pydicom", "data", "test_files", f"{name}.dcm"))
    io.write(scan, tmp_path / "out.dcm")
    close(io.read(tmp_path / "out.dcm").image, scan.image, 1e-6)


def test_enhanced_frames_are_placed_by_their_functional_groups(tmp_path):
    def item(**values):
        dataset = Dataset()
        dataset.update(values)
        return [dataset]

    slices = sorted(
        (pydicom.dcmread(p) for p in series(tmp_path / "in").iterdir()),
        key=lambda d: d.InstanceNumber,
    )
    whole = copy.deepcopy(slices[0])
    whole.SharedFunctionalGroupsSequence = item(
        PlaneOrientationSequence=item(
            ImageOrientationPatient=whole.pop("ImageOrientationPatient").value
        ),
        PixelMeasuresSequence=item(PixelSpacing=whole.pop("PixelSpacing").value),
    )
    whole.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=d.ImagePositionPatient),
            FrameContentSequence=item(TemporalPositionIndex=time),
            PixelValueTransformationSequence=item(RescaleSlope=1, RescaleIntercept=-1024 + time),
        )[0]
        for time in (2, 1)
        for d in slices
    ]
    whole.set_pixel_data(np.stack([d.pixel_array for d in slices] * 2), "MONOCHROME2", 16)
    whole.save_as(tmp_path / "enhanced.dcm")
    io.write(io.read(tmp_path / "enhanced.dcm"), tmp_path / "out.dcm")
    for name in ("enhanced.dcm", "out.dcm"):
        scan = io.read(tmp_path / name)
        close(scan.image, torch.cat([HU + 1, HU + 2]), 0)
        np.testing.assert_allclose(scan.affine, AFFINE, atol=1e-4)


def test_a_gantry_tilt_stays_in_the_affine(tmp_path):
    tilted = AFFINE @ (np.eye(4) + 0.3 * np.outer([0, 1, 0, 0], [0, 0, 1, 0]))
    scan = io.read(series(tmp_path / "in", affine=tilted))
    io.write(scan, tmp_path / "out.nii")
    assert "gantry tilt" in scan.notes[0]
    np.testing.assert_allclose(io.read(tmp_path / "out.nii").affine, tilted, atol=1e-4)


def test_padding_and_monochrome1_survive_the_command(run, tmp_path):
    def change(dataset, k):
        pixels = dataset.pixel_array.copy()
        pixels[:3] = 38  # close enough to the background to be smoothed, were it not padding
        dataset.set_pixel_data(pixels, "MONOCHROME1", 16)
        dataset.PixelPaddingValue = 38

    series(tmp_path / "in", change)
    assert "MONOCHROME1" in run("denoise", "in", "-o", "out")
    before, after = io.read("in"), io.read("out")
    assert (after.image[~before.mask] == 38 - 1024).all() and not before.mask[..., :3, :].any()
    assert after.image[before.mask].diff().std() < before.image[before.mask].diff().std()
    assert "MONOCHROME1" in after.notes[0]


def test_several_series_are_listed_and_chosen(run, refused, tmp_path):
    series(tmp_path / "in")
    series(
        tmp_path / "in/more", lambda d, k: setattr(d, "SeriesDescription", "late\x1b[2J"), number=7
    )
    message = refused("info", "in")
    assert "--series from" in message and "7 (CT 'late\\x1b[2J', 6 files)" in message
    assert "14 x 17 x 6 at 0.9 x 1.1 x 1.4 mm" in run("info", "in", "--series", 7)
    assert "0 series called '3'" in refused("info", "in", "--series", 3)
    run("denoise", "in", "--output-dir", "out")
    assert len(list((tmp_path / "out").glob("*.nii.gz"))) == 1 + 1


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("ImagePositionPatient", [90, 90, 90], "uneven steps"),
        ("ImageOrientationPatient", [0, 1, 0, 0, 0, 1], "several orientations"),
        ("PixelSpacing", [2, 2], "several sizes"),
        ("ImageType", ["ORIGINAL", "PRIMARY", "MOSAIC"], "mosaic that has lost"),
        ("NumberOfFrames", 10**9, "cut short"),
    ],
)
def test_what_cannot_be_a_volume_is_refused_by_name(tmp_path, keyword, value, message):
    with pytest.raises(ValueError, match=message):
        io.read(series(tmp_path, lambda d, k: k == 3 and setattr(d, keyword, value)))


@pytest.mark.parametrize("keep", [0, 100, 1500, -200])
def test_a_damaged_slice_is_never_passed_over_in_silence(tmp_path, keep):
    for path in list(series(tmp_path).iterdir()):
        whole = path.read_bytes()
        path.write_bytes(whole[:keep])
        try:
            assert any(path.name in note for note in io.read(tmp_path).notes)
        except ValueError as error:
            assert re.search("cut short|cannot be read|uneven steps", str(error))
        path.write_bytes(whole)


def test_a_series_with_blanked_uids_is_read_and_written(tmp_path):
    def blank(dataset, k):
        dataset.SOPClassUID = dataset.SOPInstanceUID = dataset.SeriesInstanceUID = ""
        dataset.file_meta.MediaStorageSOPClassUID = ""

    io.write(io.read(series(tmp_path / "in", blank)), tmp_path / "out")
    close(io.read(tmp_path / "out").image, HU, 0)
