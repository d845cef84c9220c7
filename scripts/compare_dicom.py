"""Read the scanner series in DIR/dicom, and compare with dcm2niix.

The last column needs dciodvfy, of dicom3tools.
"""

import random
import shutil
import subprocess
import tempfile
from pathlib import Path

import dcm2niix
import numpy as np
import pydicom
from common import parser, table

import torchdiff as td
from torchdiff.io.matching import in_axes_of
from torchdiff.io.scan import origin_of


def shuffled(series: Path, folder: Path) -> Path:
    """Copy a series into the folder, with shuffled file names and instance numbers."""
    files = sorted(series.iterdir())
    folder.mkdir()
    for number, file in enumerate(random.Random(1).sample(files, len(files)), 1):
        dataset = pydicom.dcmread(file)
        dataset.InstanceNumber = number
        dataset.save_as(folder / f"{number}.dcm")
    return folder


def differences(series: Path, theirs: td.io.Scan, output: Path) -> list[str]:
    td.io.write(td.io.read(series), output, overwrite=True)
    ours = td.io.read(output)
    turned, a, b = in_axes_of(theirs, ours), origin_of(ours), origin_of(theirs)
    scale = turned.image.sum() / ours.image.sum()
    found = [
        (turned.image / scale - ours.image).abs().max(),
        np.abs(turned.affine - ours.affine).max(),
    ]
    found.append(abs(a.time_step - b.time_step))
    if b.gradients is not None:
        weighted = b.gradients.values > 0
        found.append(np.abs(a.gradients.values - b.gradients.values).max())
        found.append(np.abs(a.gradients.vectors - b.gradients.vectors)[weighted].max())
    return [f"{scale:.4g}", *[f"{value:.1g}" for value in found], "", ""][:6]


def errors(folder: Path) -> set[bytes]:
    reports = (
        subprocess.run(["dciodvfy", file], capture_output=True, check=False)
        for file in folder.iterdir()
    )
    return {
        line
        for report in reports
        for line in report.stderr.splitlines()
        if line.startswith(b"Error")
    }


def main() -> None:
    rows = []
    for series in sorted((parser(__doc__).parse_args().data / "dicom").iterdir()):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            dcm2niix.main(
                ["-o", name, "-f", "theirs", str(series)], capture_output=True, check=True
            )
            theirs = td.io.read(folder / "theirs.nii")
            td.io.write(td.io.read(series), folder / "derived")
            new = (
                len(errors(folder / "derived") - errors(series)) if shutil.which("dciodvfy") else ""
            )
            rows.append((series.name, *differences(series, theirs, folder / "ours.nii"), new))
            rows.append(
                (
                    "Shuffled",
                    *differences(shuffled(series, folder / "mixed"), theirs, folder / "ours.nii"),
                    "",
                )
            )
    header = ["", "Scale", "Voxels", "Affine", "Time step", "b", "Direction", "New dciodvfy errors"]
    table("The largest differences from dcm2niix", header, rows)


if __name__ == "__main__":
    main()
