"""Finding the scans in a folder tree, and the files of a scan."""

import os
import re
from pathlib import Path

from pydicom.misc import is_dicom

from torchdiff.io.files import READERS, WRITERS, extension
from torchdiff.io.neuro import sidecar_path

_COMPANIONS = (".img", ".img.gz", ".rec")  # found through their headers
_NOT_SCANS = re.compile(r"_(mask|dseg|probseg|defacemask|photo)\.", re.I)
_PAIRS = {".hdr": ".img", ".img": ".hdr", ".par": ".rec", ".rec": ".par"}
_DATA_FILE = re.compile(r"^\s*(?:data ?file\s*:|ElementDataFile\s*=)\s*(.*)", re.I | re.M | re.S)


def files_of(path: Path) -> list[Path]:
    """`path`, and whatever else reading it may open. Some of these need not exist."""
    if path.is_dir():
        from torchdiff.io.dicom import files_in

        others = {*WRITERS, ".json"}  # may lie among DICOM files, and are passed over
        return [path, *[file for file in files_in(path) if extension(file) not in others]]
    found, ending = [path, sidecar_path(path)], extension(path)
    if partner := _PAIRS.get(ending.removesuffix(".gz")):
        stem = path.name[: -len(ending)]
        found += [
            path.with_name(stem + spelling + packing)
            for spelling in (partner, partner.upper())
            for packing in ("", ".gz")
        ]
    if ending in (".nhdr", ".mhd") and path.is_file():
        named = _DATA_FILE.search(path.read_text("utf-8", "replace"))
        found += (
            [path.parent / line.strip() for line in named[1].splitlines() if line] if named else []
        )
    return found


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
