"""Headers, sidecars and DICOM tags on a new grid, by the definitions of BIDS and DICOM."""

import json

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import OBLIQUE, close, item, itk_affine, mr_slice, randn, save_all, save_series
from torchdiff import io
from torchdiff.io.grids import Grid, GridChange
from torchdiff.io.metadata import derive, regridded_keys
from torchdiff.io.objects import Given
from torchdiff.io.scan import on_grid, regrid, slice_axis

SHAPE, TIMES = (12, 10, 4), [0.0, 1.0, 0.5, 1.5]
KEYS = {
    "PhaseEncodingDirection": "j-",
    "EffectiveEchoSpacing": 5e-4,
    "TotalReadoutTime": 45e-4,
    "ReconMatrixPE": 10,
    "SliceTiming": TIMES,
    "SliceThickness": 3.0,
    "RepetitionTime": 2.0,
}


def read_run(folder, keys=KEYS, affine=OBLIQUE, step=2.0):
    image = nib.Nifti1Image(randn(*SHAPE, 2).float().numpy(), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_dim_info(0, 1, 2)
    image.header["pixdim"][4], image.header["slice_code"] = step, 3
    image.to_filename(folder / "in.nii")
    (folder / "in.json").write_text(json.dumps(keys))
    return io.read(folder / "in.nii")


def written(scan, folder):
    io.write(scan, folder / "out.nii", overwrite=True)
    return nib.load(folder / "out.nii").header, json.loads((folder / "out.json").read_text())


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.permutations(range(3)),
    st.tuples(*[st.booleans()] * 3),
    st.tuples(*[st.sampled_from([1, 1.5, 2])] * 3),
)
def test_the_keys_mean_the_same_in_the_world_on_any_parallel_grid(order, flips, factors):
    sizes = [int(n * factor) for n, factor in zip(SHAPE, factors, strict=True)]
    affine = OBLIQUE @ regrid(SHAPE, sizes)
    for axis in np.flatnonzero(flips):
        affine[:, 3] += affine[:, axis] * (sizes[axis] - 1)
        affine[:, axis] *= -1
    old, new = Grid(SHAPE, OBLIQUE), Grid.of(np.take(sizes, order), affine[:, [*order, 3]])
    keys = regridded_keys(KEYS, GridChange(old, new), 2)

    def displacement(keys, grid):
        """In the world, for each hertz."""
        direction = keys["PhaseEncodingDirection"]
        axis, sign = "ijk".index(direction[0]), -1 if "-" in direction else 1
        count = grid.shape[axis]
        assert keys["ReconMatrixPE"] == count
        assert keys["TotalReadoutTime"] == pytest.approx(keys["EffectiveEchoSpacing"] * (count - 1))
        return sign * grid.affine[:3, axis] * keys["EffectiveEchoSpacing"] * count

    np.testing.assert_allclose(displacement(keys, new), displacement(KEYS, old), rtol=1e-5)
    if factors[2] == 1:
        assert keys["SliceTiming"] == (TIMES[::-1] if flips[2] else TIMES)
        assert keys.get("SliceEncodingDirection", "k") == "ijk"[order.index(2)]
    assert ("SliceThickness" in keys) == ("SliceTiming" in keys) == (factors[2] == 1)


def test_the_slices_are_known_as_long_as_they_stay(tmp_path):
    scan = read_run(tmp_path)
    header, keys = written(finer := scan.with_image(torch.ones(2, 1, 24, 20, 4)), tmp_path)
    assert (header["slice_code"], keys["SliceTiming"], finer.thickness) == (3, TIMES, 3)
    header, keys = written(thinner := scan.with_image(torch.ones(2, 1, 12, 10, 8)), tmp_path)
    assert (header["slice_code"], header.get_dim_info(), thinner.thickness) == (0, (0, 1, 2), None)
    assert keys == {name: KEYS[name] for name in KEYS if not name.startswith("Slice")}


def test_an_oblique_grid_has_no_phase_axis_and_no_slices(tmp_path):
    affine = np.diag([1.0, 2, 3, 1])
    header, keys = written(on_grid(read_run(tmp_path), torch.ones(2, 1, 5, 6, 7), affine), tmp_path)
    assert keys == {"RepetitionTime": 2} and header.get_dim_info() == (None, None, None)
    np.testing.assert_allclose(header.get_best_affine(), affine, atol=1e-6)
    assert header.get_zooms() == (1, 2, 3, 2)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"VolumeTiming": [0, 5]}, {"FrameAcquisitionDuration": 2.0}),
        ({"RepetitionTime": 5}, {"DelayTime": 3.0}),
        ({"ArterialSpinLabelingType": "PCASL"}, {"SliceTiming": np.repeat(TIMES, 2).tolist()}),
    ],
)
def test_what_bids_requires_stays_when_slices_are_split(tmp_path, keys, expected):
    scan = read_run(tmp_path, keys | {"SliceTiming": TIMES})
    assert derive(scan.with_image(torch.ones(2, 1, 12, 10, 8))).sidecar() == keys | expected


def test_keys_of_the_wrong_type_do_no_harm(tmp_path):
    keys = {"SliceTiming": "n/a", "PhaseEncodingDirection": 2, "RepetitionTime": "2"}
    _, found = written(read_run(tmp_path, keys).with_image(torch.ones(2, 1, 24, 20, 8)), tmp_path)
    assert found == {"PhaseEncodingDirection": 2, "RepetitionTime": "2"}


def test_a_header_that_lost_its_time_step_gets_the_sidecars(tmp_path):
    scan = read_run(tmp_path, step=1.0)
    header, keys = written(scan, tmp_path)
    assert header["pixdim"][4] == keys["RepetitionTime"] == 2 and "sidecar" in scan.notes[0]


@pytest.mark.parametrize(("starts", "step"), [((0, 2, 4), 2), ((0, 14), 1), ((0, 14, 16, 18), 2)])
def test_header_and_sidecar_agree_on_the_time_between_dicom_volumes(tmp_path, starts, step):
    files = [
        mr_slice(
            z,
            z,
            RepetitionTime=1000,
            ScanningSequence="EP",
            AcquisitionTime=f"1000{start:02}",
            InstanceNumber=3 * start + z + 1,
        )
        for start in starts
        for z in range(3)
    ]
    scan = io.read(save_all(tmp_path / "in", files))
    io.write(scan, tmp_path / "out.nii")
    keys = derive(scan).sidecar()
    assert nib.load(tmp_path / "out.nii").header["pixdim"][4] == keys["RepetitionTime"] == step
    assert keys.get("RepetitionTimeExcitation", 1) == 1


@pytest.mark.parametrize("axis", range(3))
def test_the_thickness_is_the_step_along_the_slice_axis(tmp_path, axis):
    image = nib.Nifti1Image(np.ones((5, 6, 7), "f4"), np.diag(np.insert([1.0, 1, 1], axis, 4)))
    image.header["pixdim"][1:4] = 1  # out of date
    image.to_filename(tmp_path / "in.nii")
    scan = io.read(tmp_path / "in.nii")
    assert (slice_axis(scan), scan.thickness) == (axis, 4)
    io.write(finer := scan.with_image(torch.ones(1, 1, 10, 12, 14)), tmp_path / "out.nii")
    assert nib.load(tmp_path / "out.nii").header.get_zooms() == finer.spacing


def test_a_failure_of_dcm2niix_is_said(tmp_path, monkeypatch):
    monkeypatch.setattr("dcm2niix.bin", str(tmp_path / "absent"))
    scan, notes = io.read(save_all(tmp_path / "in", [mr_slice(z, z) for z in range(3)])), []
    assert "dcm2niix could not be started" in scan.notes[0]
    assert derive(scan).sidecar(notes) == {"Modality": "MR"} and "dcm2niix" in notes[0]


def test_a_trace_volume_is_named(tmp_path):
    rows = [(0, [0, 0, 0]), (900, [1, 0, 0]), (900, [0, 0, 0])]
    files = [
        mr_slice(
            z, z, DiffusionBValue=b, DiffusionGradientOrientation=v, InstanceNumber=2 * t + z + 1
        )
        for t, (b, v) in enumerate(rows)
        for z in range(2)
    ]
    assert any("volume 2" in note for note in io.read(save_all(tmp_path, files)).notes)


STORED = (500 + 100 * randn(8, 9, 4)).numpy().astype(np.int16)
UPRIGHT = OBLIQUE @ np.diag([-1, 1, 1, 1])


def as_pet(dataset, k):
    dataset.Modality, dataset.RescaleIntercept, dataset.RescaleSlope = "PT", 0, 10.0**-k


def as_unsigned(dataset, k):
    dataset.PixelRepresentation, dataset.BitsStored, dataset.HighBit = 0, 12, 11
    dataset.add_new("PixelPaddingValue", "US", 0)


@pytest.mark.parametrize("change", [as_pet, as_unsigned, lambda *_: None])
@pytest.mark.parametrize(("gain", "offset"), [(1, -900), (9, 0), (1e4, 0), (-300, 5)])
def test_dicom_holds_any_values(tmp_path, change, gain, offset):
    scan = io.read(save_series(tmp_path / "in", STORED, UPRIGHT, change))
    values = scan.image.flip(-1) * gain + offset
    io.write(scan.with_image(values), tmp_path / "out")
    close(io.read(tmp_path / "out").image, values, max(0.5, float(values.abs().max()) / 3e4))
    files = [pydicom.dcmread(path) for path in (tmp_path / "out").iterdir()]
    assert len({(each.PixelRepresentation, each.BitsStored) for each in files}) == 1
    if change is as_pet:
        assert {(each.RescaleIntercept, each.ImageType[1]) for each in files} == {(0, "PRIMARY")}
    else:
        assert len({(each.RescaleSlope, each.RescaleIntercept) for each in files}) == 1


def test_small_values_get_a_finer_slope_and_philips_scale_follows(tmp_path):
    private = [(0x20050010, "LO", "Philips MR Imaging DD 001"), (0x2005100E, "FL", 0.5)]
    files = [mr_slice(z, z, private, Manufacturer="Philips", RescaleSlope=4) for z in range(3)]
    scan = io.read(save_all(tmp_path / "in", files))
    io.write(scan.with_image(scan.image / 1000), tmp_path / "out")
    again = io.read(tmp_path / "out")
    close(again.image, scan.image / 1000, 1e-5)
    assert all("multiply by 0.5" in each.notes[0] for each in (scan, again))


def as_enhanced(folder):
    slices = [pydicom.dcmread(path) for path in folder.iterdir()]
    whole = slices[0]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=whole.pop(0x00200037).value)],
        PixelMeasuresSequence=[item(PixelSpacing=whole.pop(0x00280030).value)],
    )
    whole.SharedFunctionalGroupsSequence = [shared]
    whole.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=each.pop(0x00200032).value)])
        for each in slices
    ]
    whole.set_pixel_data(np.stack([each.pixel_array for each in slices]), "MONOCHROME2", 16)
    whole.save_as(folder.with_suffix(".dcm"))
    return folder.with_suffix(".dcm")


@pytest.mark.parametrize("pack", [lambda folder: folder, as_enhanced])
def test_dicom_on_a_new_grid(tmp_path, pack):
    scan = io.read(pack(save_series(tmp_path / "in", STORED, UPRIGHT)))
    values = (1e5 * randn(1, 1, 7, 11, 10)).float()
    affine = np.array([[0, 0, 0.5, 3], [0.7, 0, 0, -2], [0, 0.9, 0, 1], [0, 0, 0, 1]])
    io.write(on_grid(scan, values, affine), tmp_path / "out")
    again = io.read(tmp_path / "out")
    close(again.image, values, 10)
    np.testing.assert_allclose(again.affine, affine, atol=1e-6)
    assert again.thickness == 0.5
    if pack is not as_enhanced:
        image = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(tmp_path / "out"))
        np.testing.assert_allclose(itk_affine(image), affine, atol=1e-5)


def test_a_tilted_ct_has_its_sidecar_keys(tmp_path):
    affine = np.diag([-1.0, -1, 3, 1])
    affine[1:3, 1] = -np.cos(0.3), -np.sin(0.3)

    def change(dataset, k):
        dataset.GantryDetectorTilt = 17.19

    scan = io.read(save_series(tmp_path, STORED, affine, change))
    assert derive(scan).sidecar()["ConvolutionKernel"] == "STANDARD"


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<i2", "<f8"])
def test_arrays_of_any_strides_are_taken(dtype):
    values = np.arange(120).reshape(4, 5, 6).astype(dtype)
    field = np.zeros(values.shape, [("flag", "u1"), ("value", dtype)])
    field["value"] = values
    for view in (
        values[::-1],
        values.T[:, ::-2],
        np.broadcast_to(values[0], (3, 5, 6)),
        field["value"],
    ):
        for image in (view, nib.Nifti1Image(view, np.eye(4))):
            np.testing.assert_array_equal(Given(image).scan.image[0, 0], view)
