"""What a conversion keeps beside the voxels."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from tests.helpers import OBLIQUE, close, load_nifti, noisy_ball
from torchdiff import io

VALUES, VECTORS = [0, 1000, 2500], np.array([[0, 0.6, 0], [0, 0.8, -0.6], [0, 0, 0.8]])
FACTS = {"EchoTime": 0.09, "SliceTiming": [0, 1, 2, 3, 4, 5], "Note": "5 \u00b5m"}


def save_dwi(path, affine=OBLIQUE):
    image = nib.Nifti1Image(noisy_ball(8, 9, 6, 3)[0, 0].numpy(), affine)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 2500
    image.to_filename(path)
    np.savetxt(path.with_suffix(".bval"), [VALUES])
    np.savetxt(path.with_suffix(".bvec"), VECTORS)
    path.with_suffix(".json").write_text(json.dumps(FACTS))
    return path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["b.nii.gz", "b.mgz", "b.nrrd", "b.mha"])
def test_timing_gradients_and_keys_come_back_through(tmp_path, name):
    io.write(io.read(save_dwi(tmp_path / "a.nii")), tmp_path / name)
    io.write(io.read(tmp_path / name), tmp_path / "c.nii")
    header = nib.load(tmp_path / "c.nii").header
    assert (header["pixdim"][4], header.get_xyzt_units()[1]) in [(2.5, "sec"), (2500, "msec")]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "c.bval"), VALUES, atol=1e-3)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "c.bvec"), VECTORS, atol=1e-5)
    assert json.loads((tmp_path / "c.json").read_text()) == FACTS


@pytest.mark.parametrize("first", [2, -2])
def test_fsls_first_axis_always_points_left(tmp_path, first):
    io.write(io.read(save_dwi(tmp_path / "a.nii", np.diag([first, 2, 2, 1]))), tmp_path / "b.nrrd")
    vector = sitk.ReadImage(tmp_path / "b.nrrd").GetMetaData("DWMRI_gradient_0001").split()
    np.testing.assert_allclose(np.array(vector, float), np.array([0.6, -0.8, 0]) * 0.4**0.5)  # LPS


def test_what_a_format_cannot_hold_is_named(tmp_path):
    scan = io.read(save_dwi(tmp_path / "a.nii"))
    with (
        pytest.warns(UserWarning, match="time step of 2.5 s"),
        pytest.warns(UserWarning, match="gradient table"),
    ):
        io.write(scan, tmp_path / "b.npy")
    with pytest.warns(UserWarning, match="other volumes than its source"):
        io.write(scan.with_image(scan.image[:2]), tmp_path / "c.nii")


def test_commands_carry_them_and_replace_nothing_unasked(run, refused, tmp_path):
    save_dwi(tmp_path / "a.nii")
    run("upsample", "a.nii", "-o", "fine.nii", "--factor", 2)
    np.testing.assert_allclose(np.loadtxt("fine.bvec"), VECTORS, atol=1e-6)
    assert json.loads(Path("fine.json").read_text()).keys() == {"EchoTime", "Note"}
    before = Path("a.bvec").read_bytes()
    assert "Warning" not in run("denoise", "a.nii", "-o", "a.nii.gz", "--kappa", 9, "--overwrite")
    assert Path("a.bvec").read_bytes() == before
    Path("b.bval").write_text("5")
    assert "b.bval exists" in refused("denoise", "a.nii", "-o", "b.nii", "--kappa", 9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sidecar_in_another_encoding(tmp_path, encoding):
    save_dwi(tmp_path / "a.nii")
    (tmp_path / "a.json").write_text(json.dumps(FACTS, ensure_ascii=False), encoding)
    (tmp_path / "a.bvec").write_text("0,0,0\r\n.6,.8,0\r\n0,-.6,.8\r\n\r\n", encoding)
    io.write(io.read(tmp_path / "a.nii"), tmp_path / "b.nii")
    assert json.loads((tmp_path / "b.json").read_text()) == FACTS and (tmp_path / "b.bvec").exists()


def test_what_cannot_be_read_is_named(tmp_path):
    save_dwi(tmp_path / "a.nii")
    (tmp_path / "a.json").write_text("{")
    (tmp_path / "a.bval").write_text("0 1000")
    notes = io.read(tmp_path / "a.nii").notes
    assert "a.json is not readable" in notes[0] and "a.bval" in notes[1]


def test_analyze_gets_no_orientation(tmp_path):
    nib.AnalyzeImage(np.ones((4, 5, 6), np.float32), None).to_filename(tmp_path / "a.hdr")
    io.write(io.read(tmp_path / "a.hdr"), tmp_path / "b.nii")
    header = nib.load(tmp_path / "b.nii").header
    assert header["qform_code"] == header["sform_code"] == 0


def test_a_mask_in_another_order_of_axes(run):
    x = noisy_ball(12, 14, 10)[0, 0].numpy()
    nib.Nifti1Image(x, OBLIQUE).to_filename("a.nii")
    mask = nib.Nifti1Image((x > 100).astype(np.uint8), OBLIQUE)
    mask.to_filename("same.nii")
    mask.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("turned.nii")
    for name in ("same", "turned"):
        run("denoise", "a.nii", "-o", f"by-{name}.nii", "--mask", f"{name}.nii", "--kappa", 9)
    close(load_nifti("by-turned.nii"), load_nifti("by-same.nii"), 0)
