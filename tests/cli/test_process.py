"""The command as a process of its own."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pydicom

from tests.helpers import noisy_ball

SCRIPT = """
import atexit, sys, torchdiff.cli
atexit.register(lambda: print("pydicom" in sys.modules, end=""))
torchdiff.cli.script()
"""


def test_a_quick_start_and_end_lose_no_extension_output_or_exit_handler(tmp_path, monkeypatch):
    image, tags = nib.Nifti1Image(noisy_ball(21, 13, 19)[0, 0].numpy(), None), pydicom.Dataset()
    tags.PatientID = "someone"
    image.header.extensions.append(nib.nifti1.Nifti1DicomExtension(2, tags))
    image.to_filename(tmp_path / "in.nii")
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    line = [sys.executable, "-c", SCRIPT, "denoise", tmp_path / "in.nii", "--keep-noise", "1"]
    line += ["--method", "perona-malik", "-o", tmp_path / "out.nii.gz"]
    said = subprocess.run(line, check=True, capture_output=True, text=True).stdout
    assert "Wrote" in said and said.endswith("False")
    written = nib.load(tmp_path / "out.nii.gz")
    assert written.header.extensions[0].get_content().PatientID == "someone"
    np.testing.assert_allclose(written.get_fdata(), image.get_fdata(), atol=1e-4)
