"""Finding the scans in a folder tree."""

import os
import re
from pathlib import Path

from pydicom.misc import is_dicom

from torchdiff.io.files import READERS, extension

_COMPANIONS = (".img", ".img.gz", ".rec")  # found through their headers
_NOT_SCANS = re.compile(r"_(mask|dseg|probseg|defacemask|photo)\.", re.I)


def is_bids(folder: Path) -> bool:
    return (folder / "dataset_description.json").is_file()


def find_scans(path: Path, *, skip: Path | None = None) -> list[Path]:
    """The image files and DICOM folders in a tree, in order; for a file, the file.

    Hidden entries and the folder `skip` are passed over. So are, in a BIDS tree, masks, label
    maps, and everything outside the subjects' folders.
    """
    if not path.is_dir():
        return [path]
    found, bids = [], is_bids(path)
    for folder, folders, names in os.walk(path):
        here, top = Path(folder), folder == str(path)
        folders[:] = [
            name
            for name in folders
            if not name.startswith(".")
            and (name.startswith("sub-") or not (bids and top))
            and (skip is None or (here / name).resolve() != skip.resolve())
        ]
        files = [here / name for name in names if not name.startswith(".") and not (bids and top)]
        images = [file for file in files if extension(file) in READERS]
        found += [
            f
            for f in images
            if extension(f) not in _COMPANIONS and not (bids and _NOT_SCANS.search(f.name))
        ]
        others = (
            file for file in files if extension(file) not in READERS and file.name != "DICOMDIR"
        )
        if any(os.access(file, os.R_OK) and file.is_file() and is_dicom(file) for file in others):
            found.append(here)
    # A DICOM folder is read with all below it.
    series = {each for each in found if each.is_dir()}
    found = [each for each in found if each not in series or not series & set(each.parents)]
    if not found:
        raise ValueError(f"{path} holds no scans: check the path.")
    return sorted(found)
