import gzip
import math
import tracemalloc

import imagecodecs
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import OBLIQUE, close, itk_affine, noisy_ball, randn, save_nifti
from torchdiff import io
from torchdiff.io.voxels import Storage

X = noisy_ball(9, 12, 5).round()
DATA = X[0, 0].numpy().astype(np.int16)
PLACED = [
    "a.nii",
    "A.NII.GZ",
    "tête à tête.nii.gz",
    "a.mgh",
    "A.MGZ",
    "é a.nrrd",
    "A.NRRD",
    "a.mha",
]
NAMES = [*PLACED, "a.npy", "A.NPY", "a.tif"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("count", [1, 3])
def test_round_trip(tmp_path, name, count):
    image = randn(count, 1, 9, 12, 5).float()
    io.write(io.Scan(image, OBLIQUE), tmp_path / name)
    scan = io.read(tmp_path / name)
    close(scan.image, image, 0)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    if name in PLACED:
        np.testing.assert_allclose(scan.affine, OBLIQUE, atol=1e-4)
    assert "npy" in name.lower() or scan.spacing == pytest.approx((0.9, 1.1, 1.4), rel=1e-5)


@pytest.mark.parametrize("name", [*NAMES, "a.png"])
def test_a_truncated_file_is_refused(tmp_path, name):
    image = 100 + 9 * randn(1, 1, 40, 50, 1 if name == "a.png" else 6).float()
    io.write(io.Scan(image), tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    for size in (10, len(whole) // 2, len(whole) * 9 // 10):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(ValueError, match=name):
            io.read(tmp_path / name)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti2Image, "a.nii"),
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.Spm2AnalyzeImage, "a.img"),
        (nib.Nifti1Image, "a.nii.bz2"),
    ],
)
def test_big_endian_relatives_of_nifti(tmp_path, kind, name):
    header = kind.header_class(endianness=">")
    header.set_data_dtype(np.int16)
    kind(DATA, OBLIQUE, header).to_filename(tmp_path / name)
    io.write(io.read(tmp_path / name), tmp_path / "out.nii")
    result = nib.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(result.get_fdata(), DATA)
    np.testing.assert_allclose(result.affine, OBLIQUE, atol=1e-4)


@pytest.mark.parametrize("name", ["a.nrrd", "a.mha", "a.mhd"])
def test_itk_formats_compressed(tmp_path, name):
    image = sitk.ReadImage(save_nifti(tmp_path / "a.nii", DATA))
    sitk.WriteImage(image, tmp_path / name, True)
    scan = io.read(tmp_path / name)
    close(scan.image, X, 0)
    np.testing.assert_allclose(scan.affine, itk_affine(image), atol=1e-5)


@pytest.mark.parametrize(
    ("unit", "factor"), [("meter", 1000), ("mm", 1), ("micron", 1e-3), ("unknown", 1)]
)
def test_units(tmp_path, unit, factor):
    image = nib.Nifti1Image(DATA, OBLIQUE)
    image.header.set_xyzt_units(unit)
    image.to_filename(tmp_path / "a.nii")
    np.testing.assert_allclose(
        io.read(tmp_path / "a.nii").affine[:3], factor * OBLIQUE[:3], rtol=1e-5
    )


@pytest.mark.parametrize("sform", [0, 1])
def test_a_missing_voxel_size_is_assumed_and_noted(run, tmp_path, sform):
    header = nib.Nifti1Image(DATA, np.diag([2, 2, 1, 1.0])).header
    header["pixdim"][3], header["srow_z"], header["sform_code"], header["vox_offset"] = (
        0,
        0,
        sform,
        352,
    )
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(4) + DATA.tobytes("F"))
    output = run("denoise", "a.nii", "-o", "out.nii", "--report", "r.png")
    assert "2 x 2 x 1 mm" in output and "Warning" in output


@pytest.mark.parametrize(
    "shape", [(9, 12, 1, 5), (9, 12, 5, 1, 3), (9, 12, 5, 2, 3), (9, 1, 12, 1, 1, 1)]
)
def test_singleton_and_fifth_axes_keep_their_places(run, shape):
    data = 50 * np.arange(math.prod(shape[3:])).reshape(shape[3:]) + randn(*shape).float().numpy()
    save_nifti("a.nii", data.astype(np.float32))
    run("denoise", "a.nii", "-o", "out.nii")
    result = nib.load("out.nii").get_fdata()
    assert result.shape == shape and 0 < np.abs(result - data).max() < 6


def test_the_same_type_keeps_the_slope_and_applies_it_once(tmp_path):
    image = nib.Nifti1Image(DATA.astype(np.uint8), OBLIQUE)
    image.header.set_slope_inter(0.5, -10)
    image.to_filename(tmp_path / "a.nii")
    scan = io.read(tmp_path / "a.nii")
    close(scan.image, X / 2 - 10, 0)
    io.write(scan.with_image(scan.image * 3 - 50), tmp_path / "out.nii", dtype="same")
    result = nib.load(tmp_path / "out.nii")
    assert (result.get_data_dtype(), result.dataobj.slope) == (np.uint8, 0.5)
    np.testing.assert_array_equal(result.get_fdata(), (scan.image * 3 - 50).clamp(-10, 117.5)[0, 0])


@given(
    st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "i8", "u8"]),
    st.lists(st.floats(width=32, allow_nan=False), min_size=2),
)
def test_rounding_keeps_the_order_so_never_wraps(dtype, values):
    stored = Storage(np.dtype(dtype)).encode(np.sort(np.float32(values))).tolist()
    assert stored == sorted(stored)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_its_depth_and_alpha(tmp_path, channels, dtype):
    data = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (7, 11, channels), dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    scan = io.read(tmp_path / "a.png")
    np.testing.assert_array_equal(scan.image[0].numpy().T, data[..., : 1 if channels < 3 else 3])
    io.write(scan, tmp_path / "out.png")
    np.testing.assert_array_equal(np.atleast_3d(imagecodecs.imread(tmp_path / "out.png")), data)


@pytest.mark.parametrize(
    ("shape", "photometric", "expected"),
    [
        ((5, 7, 11), "minisblack", (1, 1, 11, 7, 5)),
        ((7, 11, 3), "rgb", (1, 3, 11, 7)),
        ((5, 7, 11, 3), "rgb", (1, 3, 11, 7, 5)),
    ],
)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_tiff_stacks_and_colour(tmp_path, shape, photometric, expected, dtype):
    data = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric=photometric, compression="lzw")
    scan = io.read(tmp_path / "a.tif")
    assert scan.image.shape == expected
    np.testing.assert_array_equal(scan.image[0].numpy().T.squeeze(), data)
    io.write(scan, tmp_path / "out.tif", dtype="same")
    close(io.read(tmp_path / "out.tif").image, scan.image, 0)
    assert tifffile.imread(tmp_path / "out.tif").dtype == dtype


@pytest.mark.parametrize(
    ("name", "image", "message"),
    [
        ("a.png", X, "one grey or colour slice"),
        ("a.png", -X[..., 0], "would spoil"),
        ("a.dcm", X, "needs a DICOM input"),
        ("a.jpg", X, "end the name in"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, image, message):
    with pytest.raises(ValueError, match=message):
        io.write(io.Scan(image), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_complex_data_and_pickles_are_refused(tmp_path):
    with pytest.raises(ValueError, match="complex"):
        io.read(save_nifti(tmp_path / "a.nii", DATA.astype(np.complex64)))
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="not a plain array"):
        io.read(tmp_path / "a.npy")


def test_a_wrong_checksum_is_noticed(tmp_path):
    whole = bytearray(save_nifti(tmp_path / "a.nii.gz", DATA).read_bytes())
    whole[-6] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(whole)
    with pytest.raises(ValueError, match="CRC"):
        io.read(tmp_path / "a.nii.gz")


def test_a_lying_header_allocates_nothing(tmp_path, monkeypatch):
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    header["vox_offset"] = 352
    files = {
        "a.nii": header.binaryblock + bytes(999),
        "a.nii.gz": gzip.compress(header.binaryblock + bytes(999)),
    }
    files["a.nrrd"] = (
        b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 9000 9000 9000\nencoding: raw\n\nabc"
    )
    tracemalloc.start()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match="header promises"):
            io.read(tmp_path / name)
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 4000}))
    with pytest.raises(ValueError, match="limit is a quarter"):
        io.read(save_nifti(tmp_path / "sound.nii", DATA))


def test_one_nan_stays_one_and_fine_spacing_is_stable(run):
    x = noisy_ball(20, 22, 18)
    x[0, 0, 9, 9, 9] = math.nan
    save_nifti("a.nii", x, np.diag([0.4, 0.4, 0.4, 1]))
    run("denoise", "a.nii", "-o", "out.nii", "--method", "perona-malik", "--iterations", 40)
    y = io.read("out.nii").image
    assert torch.equal(y.isnan(), x.isnan()) and y.nan_to_num().max() <= x.nan_to_num().max()
