"""What dcm2niix knows of vendors' series, matched to our reading by the files' identity."""

import nibabel as nib
import numpy as np
import pydicom
import pytest

import torchdiff as td
from tests.helpers import load_nifti, mr_slice, save_all

GE = {"Manufacturer": "GE MEDICAL SYSTEMS", "InPlanePhaseEncodingDirection": "COL"}
PICTURE = np.arange(80).reshape(8, 10) + 100


def series(folder, volumes, make):
    slices = [make(t, z) for t, z in np.ndindex(volumes, 3)]
    for number, dataset in enumerate(slices, 1):
        dataset.InstanceNumber = number
    return save_all(folder, slices)


def test_volumes_of_reversed_polarity_are_turned_and_written_back_as_they_were(tmp_path):
    private = [
        (0x00190010, "LO", "GEMS_ACQU_01"),
        (0x0019109C, "LO", "epi_pepolar"),
        (0x0019109E, "LO", "EPI"),
        (0x001910B3, "DS", 3),
    ]

    def make(t, z):
        stored = PICTURE[::-1] if t else PICTURE
        return mr_slice(stored, z, private, TemporalPositionIdentifier=t + 1, **GE)

    scan = td.io.read(series(tmp_path / "in", 2, make))
    assert (scan.image[:, 0, ..., 0].mT.numpy() == PICTURE).all() and "mirrored" in scan.notes[0]
    td.io.write(scan, tmp_path / "out")
    assert (td.io.read(tmp_path / "out").image == scan.image).all()


def test_a_table_comes_from_the_headers_also_where_all_volumes_look_alike(tmp_path):
    def make(t, z):
        private = [(0x00190010, "LO", "GEMS_ACQU_01"), (0x00430010, "LO", "GEMS_PARM_01")]
        private += [(0x00431039, "IS", [500 * t, 8, 0, 0])]
        private += [(0x001910BB + axis, "DS", int(axis + 1 == t)) for axis in range(3)]
        return mr_slice(PICTURE, z, private, PatientPosition="HFS", SliceThickness=1, **GE)

    td.io.write(td.io.read(series(tmp_path / "in", 4, make)), tmp_path / "out.nii")
    assert np.loadtxt(tmp_path / "out.bval").tolist() == [0, 500, 1000, 1500]
    assert (np.abs(np.loadtxt(tmp_path / "out.bvec"))[:, 1:] == np.eye(3)).all()


def test_canons_directions_are_read_from_its_comments(tmp_path):
    def make(t, z):
        direction = ",".join(f"{float(axis + 1 == t):.3f}" for axis in range(3))
        facts = GE | {"Manufacturer": "CANON_MEC", "DiffusionBValue": 800.0 * (t > 0)}
        return mr_slice(
            PICTURE, z, **facts, **({"ImageComments": f"b=800({direction})"} if t else {})
        )

    td.io.write(td.io.read(series(tmp_path / "in", 4, make)), tmp_path / "out.nii")
    assert np.abs(np.loadtxt(tmp_path / "out.bvec")).sum(0).tolist() == [0, 1, 1, 1]


def test_the_time_step_is_that_between_volumes(tmp_path):
    def make(t, z):
        moment = {"AcquisitionNumber": t + 1, "AcquisitionTime": f"0930{12.5 * t:06.3f}"}
        return mr_slice(PICTURE, z, RepetitionTime=2500, **moment)

    td.io.write(td.io.read(series(tmp_path / "in", 3, make)), tmp_path / "out.nii")
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == pytest.approx(12.5)


def test_the_phase_volumes_of_a_mixed_series_are_not_filtered(run, tmp_path):
    def make(t, z):
        pixels = np.random.default_rng(3 * t + z).normal(500, 40, (20, 22))
        return mr_slice(
            pixels, z, ImageType=["ORIGINAL", "PRIMARY", "MP"[t % 2]], EchoTime=5 + t // 2
        )

    before = td.io.read(series(tmp_path / "in", 4, make)).image[:, 0].movedim(0, -1)
    assert "1, 3, counted from 0, is a phase image" in run(
        "denoise", "in", "-o", "out.nii", "--kappa", 99
    )
    changed = (load_nifti("out.nii")[0, 0] != before).flatten(0, 2).any(0)
    assert changed.tolist() == [True, False, True, False]


def test_derived_files_name_the_presets_version(run, tmp_path):
    series(tmp_path / "in", 1, lambda t, z: mr_slice(PICTURE, z))
    run("denoise", "in", "-o", "out", "--preset", "mri-fast@2")
    description = pydicom.dcmread(next((tmp_path / "out").iterdir())).DerivationDescription
    assert f"torchdiff {td.__version__}, preset mri-fast@2" in description


@pytest.mark.parametrize(
    ("typed", "code"), [(" ct", "CT"), ("Mri", "MR"), ("PET", "PT"), ("", None)]
)
def test_a_typed_modality_becomes_its_code(tmp_path, typed, code):
    nib.Nifti1Image(np.ones((4, 4, 4), np.float32), np.eye(4)).to_filename(tmp_path / "in.nii")
    (tmp_path / "in.json").write_text(f'{{"Modality": "{typed}"}}')
    assert td.io.read(tmp_path / "in.nii").modality == code
