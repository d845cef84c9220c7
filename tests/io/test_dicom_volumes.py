"""Series of several volumes, vendors' habits, and whole exports."""

import gzip
import os
import subprocess
import sys
import tempfile
import zipfile
from io import BytesIO
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
from tests.helpers import bundled, close, item, mr_slice, noisy_ball, save_all, save_series
from torchdiff import io
from torchdiff.io.matching import in_axes_of
from torchdiff.io.metadata import derive
from torchdiff.io.scan import origin_of

WHAT = {
    "b": lambda t: {"DiffusionBValue": 500.0 * t},
    "direction": lambda t: {
        "DiffusionBValue": 900.0,
        "DiffusionGradientOrientation": np.eye(3)[t].tolist(),
    },
    "echo": lambda t: {"EchoTime": 10 + 5 * t},
    "component": lambda t: {"ImageType": ["ORIGINAL", "PRIMARY", "MPR"[t]]},
    "time point": lambda t: {"TemporalPositionIdentifier": t + 1},
    "time": lambda t: {"AcquisitionTime": ["235958", "235959.5", "000001"][t]},
    "nothing": lambda t: {},
}


def corners(scan):
    return scan.image[:, 0, 0, 0].int().tolist()


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.sampled_from(list(WHAT)),
    st.integers(2, 3),
    st.integers(0, 3),
    st.booleans(),
    st.randoms(use_true_random=True),
)
def test_a_series_is_read_right_or_refused(what, volumes, losses, one_uid, random):
    """It is shuffled, split over folders, and has copies, lost files and perhaps one cut short."""
    places = [(t, z) for t in range(volumes) for z in range(6)]
    numbers = random.sample(range(1, 99), len(places))
    shared = {"SOPInstanceUID": "1.9"} if one_uid else {}
    files = [
        mr_slice(100 * t + z, z, InstanceNumber=n, **WHAT[what](t), **shared)
        for (t, z), n in zip(places, numbers, strict=True)
    ]
    kept = random.sample(files, len(files) - (losses if losses < 3 else 0))
    kept += random.sample(kept, 3)
    with tempfile.TemporaryDirectory() as name:
        save_all(Path(name, "a"), kept[:5])
        save_all(Path(name, "b/c"), kept[5:])
        if losses == 3:
            os.truncate(
                Path(name, "a/0.dcm"), random.randrange(Path(name, "a/0.dcm").stat().st_size)
            )
        try:
            scan = io.read(name)
        except ValueError as error:
            assert (losses or what == "nothing") and str(error).startswith(name)
            return
    found, first = corners(scan), round(scan.affine[2, 3])
    assert sorted(found) == [
        [100 * t + first + z for z in range(len(found[0]))] for t in range(volumes)
    ]
    assert losses or len(found[0]) == 6
    assert what in ("b", "direction", "component") or found == sorted(found)


@pytest.mark.parametrize("number", [lambda t, z: 3 * t + z, lambda t, z: 2 * z + t])
def test_instance_numbers_serve_where_they_follow_a_pattern(tmp_path, number):
    save_all(
        tmp_path,
        [mr_slice(100 * t + z, z, InstanceNumber=number(t, z)) for t, z in np.ndindex(2, 3)],
    )
    assert corners(io.read(tmp_path)) == [[0, 1, 2], [100, 101, 102]]


def test_halves_of_different_volumes_are_refused(tmp_path):
    save_all(tmp_path, [mr_slice(z, z, EchoTime=10 + 5 * (z > 1)) for z in range(4)])
    with pytest.raises(ValueError, match="other echoes at some positions"):
        io.read(tmp_path)


def test_enhanced_frames_follow_their_dimension_indices_under_a_stale_label(tmp_path):
    order = [(0, 1), (0, 2), (1, 2), (1, 1)]
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            FrameContentSequence=[item(DimensionIndexValues=[z + 1, t])],
        )
        for z, t in order
    ]
    pointers = [item(DimensionIndexPointer=tag) for tag in (0x00209057, 0x00189082)]
    pixels = np.stack([np.full((6, 8), 100 * t + z) for z, t in order])
    whole = mr_slice(
        pixels, PerFrameFunctionalGroupsSequence=groups, DimensionIndexSequence=pointers
    )
    whole.ImageType.append("MOSAIC")
    assert corners(io.read(save_all(tmp_path, [whole]))) == [[100, 101], [200, 201]]


def by_dcm2niix(folder, tmp_path):
    dcm2niix.main(
        ["-o", str(tmp_path), "-f", "theirs", str(folder)], capture_output=True, check=True
    )
    return io.read(tmp_path / "theirs.nii")


def test_a_siemens_mosaic_is_read_as_dcm2niix_does_and_written_back(tmp_path):
    packed = [
        bundled("nibabel", "nicom", "tests", "data", f"siemens_dwi_{b}.dcm.gz") for b in (0, 1000)
    ]
    files = [pydicom.dcmread(BytesIO(gzip.decompress(path.read_bytes()))) for path in packed]
    for seed, dataset in enumerate(files):
        dataset.PixelData = (
            np.random.default_rng(seed).integers(0, 999, (896, 896), np.uint16).tobytes()
        )
    scan = io.read(save_all(tmp_path / "in", files))
    io.write(scan, tmp_path / "ours.nii")
    ours, theirs = io.read(tmp_path / "ours.nii"), by_dcm2niix(tmp_path / "in", tmp_path)
    close(in_axes_of(theirs, ours).image, ours.image, 0)
    np.testing.assert_allclose(in_axes_of(theirs, ours).affine, ours.affine, atol=1e-3)
    assert origin_of(ours).time_step == origin_of(theirs).time_step == 6.6
    for own, other in zip(origin_of(ours).gradients, origin_of(theirs).gradients, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4)
    # dcm2niix turns the rows upside down.
    directions = {derive(each).sidecar()["PhaseEncodingDirection"] for each in (scan, theirs)}
    assert directions == {"j", "j-"}
    io.write(scan.with_image(scan.image + 1), tmp_path / "out")
    close(io.read(tmp_path / "out").image, scan.image + 1, 0)


def test_a_uih_grid(tmp_path):
    tiles = np.kron(np.arange(6).reshape(2, 3), np.ones((4, 5)))
    slices = [item(ImagePositionPatient=[0, 0, -2 * z]) for z in range(5)]
    private = [(0x00650010, "LO", "Image Private Header"), (0x00651051, "SQ", slices)]
    scan = io.read(save_all(tmp_path, [mr_slice(tiles, private=private, Manufacturer="UIH")]))
    assert scan.image.shape[2:] == (5, 4, 5) and scan.spacing == (1, 1, 2)
    assert corners(scan) == [[4, 3, 2, 1, 0]]


def test_the_gradients_of_ge_come_from_dcm2niix(tmp_path):
    random, files = np.random.default_rng(0), []
    for t, z in np.ndindex(4, 3):
        private = [(0x00190010, "LO", "GEMS_ACQU_01"), (0x00430010, "LO", "GEMS_PARM_01")]
        private += [(0x001910BB + k, "DS", float(k + 1 == t)) for k in range(3)]
        private += [(0x00431039, "IS", [1000 * (t > 0), 8, 0, 0])]
        facts = {
            "Manufacturer": "GE MEDICAL SYSTEMS",
            "PatientPosition": "HFS",
            "SliceThickness": 1,
            "RepetitionTime": 5000,
        }
        files.append(
            mr_slice(
                random.integers(0, 99, (6, 8)),
                z,
                private,
                InstanceNumber=1 + 3 * t + z,
                InPlanePhaseEncodingDirection="COL",
                **facts,
            )
        )
    table = origin_of(io.read(save_all(tmp_path / "in", files))).gradients
    theirs = origin_of(by_dcm2niix(tmp_path / "in", tmp_path)).gradients
    assert table.values.tolist() == [0, 1000, 1000, 1000]
    np.testing.assert_allclose(table.vectors, theirs.vectors)


@pytest.mark.parametrize(("slopes", "expected"), [((1, 4), [100, 100]), ((4, 4), [200, 800])])
def test_philips_scale_slopes_are_applied_where_they_differ(tmp_path, slopes, expected):
    files = [
        mr_slice(
            stored,
            private=[(0x20050010, "LO", "Philips MR Imaging DD 001"), (0x2005100E, "FL", slope)],
            Manufacturer="Philips",
            EchoTime=stored,
            RescaleSlope=2,
            RescaleIntercept=0,
        )
        for stored, slope in zip((100, 400), slopes, strict=True)
    ]
    scan = io.read(save_all(tmp_path / "in", files))
    assert [row[0] for row in corners(scan)] == expected and "Philips" in scan.notes[0]
    io.write(scan, tmp_path / "out")
    close(io.read(tmp_path / "out").image, scan.image, 0)


def test_other_objects_archives_and_a_dicomdir(tmp_path):
    spectrum = mr_slice(0, SOPClassUID=pydicom.uid.MRSpectroscopyStorage)
    del spectrum.PixelData, spectrum.BitsAllocated
    folder = save_all(tmp_path / "in/images", [*[mr_slice(z, z) for z in range(3)], spectrum])
    (tmp_path / "in/DICOMDIR").write_bytes(
        bundled("pydicom", "data", "test_files", "dicomdirtests", "DICOMDIR").read_bytes()
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in folder.iterdir():
            archive.writestr(f"../../escaped-{file.name}", file.read_bytes())
    for name in ("in", "in/DICOMDIR", "a.zip"):
        scan = io.read(tmp_path / name)
        assert corners(scan) == [[0, 1, 2]]
    assert all(
        Path(row[0].dataset.filename).parent.name.startswith("torchdiff-")
        for row in origin_of(scan).header
    )
    io.write(scan, tmp_path / "out")
    assert corners(io.read(tmp_path / "out")) == [[0, 1, 2]]


def test_a_zip_bomb_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.dcm", b"")
        archive.filelist[0].file_size = 2**31 - 1
    with pytest.raises(ValueError, match="unpacks to 2,048 MiB in 1 files, and its limit is 256"):
        io.read(tmp_path / "a.zip")


def test_ct_with_uneven_steps_is_filtered_run_by_run(run, refused, tmp_path):
    heights = [0, 1, 2, 3, 4, 6, 8, 10]

    def place(dataset, k):
        dataset.ImagePositionPatient = [0, 0, heights[k]]

    stored = noisy_ball(20, 22, 8)[0, 0].numpy().astype(np.int16)
    save_series(tmp_path / "in", stored, np.diag([-1, -1, 1, 1]), place)
    assert "into a DICOM folder" in refused("denoise", "in", "-o", "out.nii")
    assert "runs of 5, 3 slices" in run("denoise", "in", "-o", "out", "--kappa", 15)
    files = sorted(
        map(pydicom.dcmread, Path("out").iterdir()), key=lambda d: d.ImagePositionPatient[2]
    )
    assert [d.ImagePositionPatient[2] for d in files] == heights and len(
        {d.SeriesInstanceUID for d in files}
    ) == 1
    x = torch.from_numpy(stored[..., 5:] - 1024.0)
    expected = td.PeronaMalik(kappa=15.0)(x[None, None].float(), spacing=(1, 1, 2))[0, 0] + 1024
    np.testing.assert_allclose(
        np.stack([d.pixel_array.T for d in files[5:]], -1), expected, atol=0.51
    )
    for said in ("1 denoised", "1 already there"):
        assert said in run("denoise", "in", "--output-dir", "all", "--kappa", 15)
    assert len(list(Path("all/in").iterdir())) == 8


def test_a_folder_named_dl_is_hidden_while_pydicom_loads(tmp_path):
    (tmp_path / "dl").mkdir()
    (tmp_path / "gdcm.py").write_text("import dl\ndl.RTLD_NOW")  # what GDCM does
    code = "import sys, torchdiff as td; td.io.read(sys.argv[1]); import dl"
    path = bundled("pydicom", "data", "test_files", "MR_small_jpeg_ls_lossless.dcm")
    subprocess.run([sys.executable, "-c", code, path], cwd=tmp_path, check=True)
