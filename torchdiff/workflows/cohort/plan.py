"""Which scans a cohort has, and where each one goes."""

import collections
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import NamedTuple

from torchdiff.io.dicom.listing import Series, is_collection, listing_of
from torchdiff.io.files import WRITERS, extension
from torchdiff.io.folders import find_scans
from torchdiff.io.sidecars import kind_of_file, sidecar, sidecar_path
from torchdiff.io.tree import Passed


class Job(NamedTuple):
    source: Path
    series: str | None
    output: Path
    unfiltered: str | None = None
    """What the image is, if it holds no intensities and is only to be copied."""


class Plan(NamedTuple):
    jobs: list[Job]
    passed: Passed


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (links must stay)


def mirror_of(places: Sequence[PurePath]) -> Callable[[PurePath], PurePath]:
    """A function from an absolute path in these folders to its relative output path.

    That is its path below the folder that all share. Folders on several drives share none, and
    each drive then gets a folder of its own.
    """
    roots: dict[PurePath, PurePath] = {}
    for place in places:
        drive = type(place)(place.anchor)
        shared = roots.get(drive, place)
        roots[drive] = next(
            each for each in (shared, *shared.parents) if place.is_relative_to(each)
        )

    def mirrored(path: PurePath) -> PurePath:
        root = roots[type(path)(path.anchor)]
        relative = path.relative_to(root) if path != root else type(path)(root.name)
        return re.sub(r"\W+", "_", path.drive).strip("_") / relative if len(roots) > 1 else relative

    return mirrored


def make_plan(sources: Sequence[Path], folder: Path, series: str | None) -> Plan:
    relative = mirror_of([_absolute(s if s.is_dir() else s.parent) for s in sources])

    def mirrored(scan: Path, tag: str = "") -> Path:
        scan = scan.parent if scan.name.upper() == "DICOMDIR" else scan
        output = folder / relative(_absolute(scan))
        ending = "" if scan.is_dir() else extension(scan)
        stem = output.name[: len(output.name) - len(ending)]
        return output if ending in WRITERS else output.with_name(f"{stem}{tag}.nii.gz")

    plan = Plan([], {})
    for source in dict.fromkeys(sources):
        found = find_scans(source, skip=folder, passed=plan.passed)
        plan.jobs.extend(
            Job(scan, None, mirrored(scan), kind_of_file(scan, sidecar(scan)))
            for scan in found
            if not is_collection(scan)
        )
        for place, members in _dicom_series(
            list(filter(is_collection, found)), plan.passed
        ).items():
            if series or not members:  # the job will say what is wrong, if anything
                plan.jobs.append(Job(place, series, mirrored(place)))
                continue
            for each, tag in zip(members, _tags(members), strict=True):
                plan.jobs.append(Job(place, each.name, mirrored(place, tag), each.kind))
    return plan._replace(jobs=list(dict.fromkeys(plan.jobs)))


def check_names(jobs: Sequence[Job]) -> None:
    claimed: dict[Path, Path] = {}
    for job in jobs:
        if (other := claimed.setdefault(sidecar_path(job.output), job.source)) != job.source:
            raise ValueError(f"{other} and {job.source} would share an output's name: rename one.")


def _dicom_series(places: list[Path], passed: Passed) -> dict[Path, list[Series]]:
    """The DICOM series in each folder or archive.

    One split over folders goes under their parent.
    """
    found: dict[Path, list[Series]] = {}
    homes = collections.defaultdict[tuple[str, ...], list[Path]](list)
    for place in places:
        try:
            listing = listing_of(place)
        except Exception:  # its own job will fail, and say why
            found[place] = []
            continue
        if listing.archive is None:
            passed |= listing.passed | dict.fromkeys(listing.damaged, "damaged DICOM")
        if not listing.series and not listing.damaged:
            passed[place] = "holds no DICOM images"
            continue
        found[place] = list(listing.series)
        for series in listing.series:
            for file in series.files:
                passed.pop(file, None)
            if series.identity[0] and place.is_dir():
                homes[series.identity].append(place)
    for identity, folders in homes.items():
        if len(folders) > 1:
            whole = next(series for series in found[folders[0]] if series.identity == identity)
            for folder in folders:
                found[folder] = [s for s in found[folder] if s.identity != identity]
                if not found[folder]:
                    del found[folder]
            found.setdefault(Path(os.path.commonpath(folders)), []).append(whole)
    return found


def _tags(members: list[Series]) -> list[str]:
    """A suffix for each series of a folder, which keeps the names of their outputs distinct."""
    numbers = [series.number for series in members]
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        numbers = [str(index + 1) for index in range(len(members))]
    return [""] if len(members) == 1 else [f"_series-{number}" for number in numbers]
