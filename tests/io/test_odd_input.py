"""Damaged and odd input gives a result or a refusal of one line, in bounded memory and time."""

import contextlib
import faulthandler
import json
import struct
import tempfile
import tracemalloc
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import torch
from click import BadParameter
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdiff as td
import torchdiff.io.dicom.read
from tests.helpers import mr_slice, save_all, save_nifti
from torchdiff.cli.options import _Size
from torchdiff.storage import to_record

MOST_BYTES, MOST_SECONDS = 24 << 20, 120
MANY = settings(max_examples=80)
NUMBERS = st.one_of(st.integers(-3, 5), st.floats(), st.sampled_from([10**12, -(2**63), 1e-300]))
VALUES = st.recursive(
    st.one_of(st.none(), st.booleans(), NUMBERS, st.text(max_size=5), st.sampled_from(["k", "CT"])),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@contextlib.contextmanager
def result_or_refusal():
    """Gives an empty folder. A case that hangs ends the worker, with its traceback."""
    faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
    tracemalloc.start()
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    except ValueError as error:
        assert "\n" not in str(error) and ": " in str(error), error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        faulthandler.cancel_dump_traceback_later()
    assert peak < MOST_BYTES


def read_and_write(source, folder):
    td.io.write(td.io.read(source), folder / "out.nii")


def table_text(rows):
    words = st.one_of(NUMBERS.map(str), st.sampled_from(["", "x", "1,5", "\0", "1e999"]))
    lines = st.lists(
        st.lists(words, min_size=2, max_size=4).map(" ".join), min_size=rows, max_size=rows + 1
    )
    return lines.map("\n".join).map(str.encode) | st.binary(max_size=20)


@MANY
@given(table_text(1), table_text(3))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_gradient_tables(values, vectors):
    with result_or_refusal() as folder:
        (folder / "in.bval").write_bytes(values)
        (folder / "in.bvec").write_bytes(vectors)
        scan = td.io.read(save_nifti(folder / "in.nii", np.ones((3, 3, 3, 3), np.float32)))
        td.io.write(td.denoise(scan, layer=td.PeronaMalik(backend="shift")), folder / "out.nii")


KEYS = [
    "Modality",
    "SliceThickness",
    "RepetitionTime",
    "ImageType",
    "Units",
    "SliceEncodingDirection",
]


@MANY
@given(st.dictionaries(st.sampled_from(KEYS), VALUES).map(json.dumps).map(str.encode) | st.binary())
def test_sidecars(content):
    with result_or_refusal() as folder:
        (folder / "in.json").write_bytes(content)
        scan = td.io.read(save_nifti(folder / "in.nii", np.ones((3, 3, 3, 2), np.float32)))
        td.io.write(scan, folder / "out.nii")
        td.upsample(scan, (1, 1, 2))


def places(record, path=()):
    for key, value in record.items() if isinstance(record, dict) else ():
        yield (*path, key)
        yield from places(value, (*path, key))


RECORDS = [
    to_record(layer)
    for layer in (
        td.PeronaMalik(learn=True, stop=td.RelativeSNR()),
        td.ImplicitDiffusion(kappa=torch.ones(2)[:1]),
        td.JointDiffusion(td.CurvatureFlow()),
        td.FilterBankDiffusion(ndim=2, dilations=(1,), hidden=1, memory=1),
    )
]


@settings(max_examples=300)
@given(
    st.sampled_from([(n, path) for n, each in enumerate(RECORDS) for path in places(each)]), VALUES
)
def test_layer_files(place, value):
    holder = record = json.loads(json.dumps(RECORDS[place[0]]))
    for key in place[1][:-1]:
        holder = holder[key]
    holder[place[1][-1]] = value
    with result_or_refusal() as folder:
        (folder / "layer.json").write_text(json.dumps(record))
        assert isinstance(td.load(folder / "layer.json"), td.Layer)


ATTRIBUTES = {
    "ImagePositionPatient": st.lists(st.sampled_from([0, 1, 2.5, 1e9]), min_size=2, max_size=3),
    "ImageOrientationPatient": st.lists(st.integers(-1, 1), min_size=5, max_size=6),
    "PixelSpacing": st.lists(st.integers(-1, 2), max_size=3),
    "InstanceNumber": st.integers(-1, 3),
    "AcquisitionNumber": st.integers(0, 2),
    "EchoTime": st.integers(0, 2),
    "NumberOfFrames": st.sampled_from([0, 2, 10**9]),
    "Rows": st.sampled_from([0, 3, 65535]),
    "ImageType": st.sampled_from([["MOSAIC"], ["A", "B", "P"], "X"]),
    "Modality": st.just("CT"),
}


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.integers(0, 2), st.fixed_dictionaries({}, optional=ATTRIBUTES)),
        min_size=1,
        max_size=4,
    )
)
@pytest.mark.filterwarnings("ignore")
def test_dicom_arrangements(slices):
    with result_or_refusal() as folder:
        made = [mr_slice(k, z, **dict(list(odd.items())[:2])) for k, (z, odd) in enumerate(slices)]
        read_and_write(save_all(folder / "in", made), folder)


@MANY
@given(st.lists(st.sampled_from([-1, 0, 1, 2, 3, 7, 32767]), min_size=8, max_size=8), st.booleans())
@pytest.mark.filterwarnings("ignore")
def test_sizes_in_a_header(sizes, is_packed):
    content = bytearray(nib.Nifti1Image(np.ones((3, 3, 3), np.float32), np.eye(4)).to_bytes())
    content[40:56] = struct.pack("<8h", *sizes)
    with result_or_refusal() as folder:
        source = folder / ("in.nii.gz" if is_packed else "in.nii")
        with nib.openers.ImageOpener(source, "wb") as file:
            file.write(content)
        read_and_write(source, folder)


@MANY
@given(st.from_regex(r"[-\d.e]{0,400} ?[MGTk]?(i?B)?", fullmatch=True) | st.text(max_size=6))
def test_sizes_of_memory(text):
    with contextlib.suppress(BadParameter):
        assert _Size().convert(text, None, None) > 0


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_DEFLATED])
def test_a_zip_member_is_read_and_never_unpacked_past_its_entry(tmp_path, method):
    with zipfile.ZipFile(tmp_path / "good.zip", "w", method) as archive:
        archive.write(save_all(tmp_path, [mr_slice(7)]) / "0.dcm")
    assert td.io.read(tmp_path / "good.zip").image.min() == 7
    path, size = tmp_path / "bad.zip", 2 * MOST_BYTES
    with zipfile.ZipFile(path, "w", method) as archive:
        archive.writestr("a.dcm", bytes(size))
    path.write_bytes(path.read_bytes().replace(struct.pack("<I", size), struct.pack("<I", 500)))
    with result_or_refusal():
        td.io.read(path)
        pytest.fail("it was read")


def test_a_deflated_file_is_not_inflated_past_its_header(tmp_path):
    dataset = mr_slice(0, PixelData=bytes(2 * MOST_BYTES))
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    save_all(tmp_path, [dataset])
    with result_or_refusal():
        td.io.read(tmp_path / "0.dcm")
        pytest.fail("it was read")
