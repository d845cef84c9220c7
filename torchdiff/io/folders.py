"""Finding the scans in a folder tree, and the files of a scan."""

import re
from pathlib import Path

from torchdiff.io.dicom.listing import is_archive, looks_like_dicom
from torchdiff.io.files import READERS, WRITERS, extension
from torchdiff.io.sidecars import applicable, beside, is_bids
from torchdiff.io.tree import Passed, files_in, walk

_COMPANIONS = (".img", ".img.gz", ".rec")  # found through their headers
_SIDECARS = (".json", ".bval", ".bvec")
_NOT_SCANS = re.compile(r"_(mask|dseg|probseg|defacemask|photo)\.", re.I)
_PAIRS = {".hdr": ".img", ".img": ".hdr", ".par": ".rec", ".rec": ".par"}
_DATA_FILE = re.compile(r"^\s*(?:data ?file\s*:|ElementDataFile\s*=)\s*(.*)", re.I | re.M | re.S)


def files_of(path: Path) -> list[Path]:
    """`path`, and whatever else reading it may open. Some of these need not exist."""
    if path.name.upper() == "DICOMDIR" and path.is_file():
        return [path, *files_of(path.parent)[1:]]
    if path.is_dir():
        others = {*WRITERS, *_SIDECARS}  # may lie among DICOM files, and are passed over
        return [path, *[file for file in files_in(path) if extension(file) not in others]]
    found, ending = [path], extension(path)
    for end in _SIDECARS:
        found += [beside(path, end), *applicable(path, end)]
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


def find_scans(path: Path, *, skip: Path | None = None, passed: Passed | None = None) -> list[Path]:
    """The image files, DICOM folders and archives in a tree, in order; for a file, the file.

    Hidden entries and the folder `skip` are passed over. So are, in a BIDS tree, masks, label
    maps, and everything outside the subjects' folders. All but the hidden are noted in `passed`.
    """
    if not path.is_dir():
        return [path]
    found, bids, passed = [], is_bids(path), {} if passed is None else passed

    def objection(folder: Path) -> str | None:
        if skip is not None and folder.resolve() == skip.resolve():
            return "the output folder"
        is_outside = bids and folder.parent == path and not folder.name.startswith("sub-")
        return "outside the subjects' folders" if is_outside else None

    for folder, files in walk(path, passed, objection):
        holds_dicom = False
        for file in files:
            ending = extension(file)
            if bids and folder == path:
                passed[file] = "outside the subjects' folders"
            elif ending in _COMPANIONS:
                passed[file] = "voxels, which are read through their header"
            elif bids and _NOT_SCANS.search(file.name):
                passed[file] = "a mask, a label map or a photograph"
            elif ending in READERS or (is_archive(file) and not bids):
                found.append(file)
            elif holds_dicom or (file.name.upper() != "DICOMDIR" and looks_like_dicom(file)):
                holds_dicom = True  # its listing accounts for the rest
            else:
                passed[file] = "no image"
        found += [folder] if holds_dicom else []
    # A DICOM folder is read with all below it.
    series = {each for each in found if each.is_dir()}
    found = [each for each in found if each not in series or not series & set(each.parents)]
    if not found:
        raise ValueError(f"{path} holds no scans: check the path.")
    return sorted(found)
