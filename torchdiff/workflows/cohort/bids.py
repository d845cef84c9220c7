"""Writes a BIDS derivative: its file names, its sidecar keys and its companion files."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdiff import __version__
from torchdiff.io.sidecars import (
    applicable,
    beside,
    decoded_text,
    is_bids,
    json_text,
    name_parts,
    sidecar,
)
from torchdiff.messages import ArgumentError
from torchdiff.workflows.cohort.page import PAGE, TABLE, VIEWERS
from torchdiff.workflows.cohort.plan import Job, Plan
from torchdiff.workflows.settings import Study

_RECORDS = {"events": ".tsv", "physio": ".tsv.gz", "stim": ".tsv.gz", "aslcontext": ".tsv"}
_OF_ONE_ACQUISITION = re.compile(r"_(echo-\d+|part-mag|part-phase)(?=_)")
_OF_THE_STUDY = ("README*", "LICENSE*", "participants.*")


def study_root(sources: Sequence[Path], study: Study) -> Path | None:
    if study.desc is not None and not re.fullmatch("[A-Za-z0-9]+", study.desc):
        raise ArgumentError(
            "{!r} is no BIDS label: give {desc} letters and digits only.", study.desc
        )
    if len(sources) == 1 and is_bids(sources[0]):
        return sources[0]
    if study.desc is not None or study.participant_label:
        raise ArgumentError(
            "{desc} and {participant_label} are for a BIDS study: give the one folder that has "
            "its dataset_description.json."
        )
    return None


class Derivative:
    def __init__(self, root: Path, folder: Path, plan: Plan, study: Study) -> None:
        self._root, self._folder, self._desc = root, folder, study.desc
        wanted = _subjects(root, study.participant_label)
        self.jobs = []
        for job in plan.jobs:
            if wanted and job.source.relative_to(root).parts[0] not in wanted:
                plan.passed[job.source] = "of another participant"
            else:
                self.jobs.append(
                    job._replace(output=job.output.with_name(self._renamed(job.output.name)))
                )
        if not self.jobs:
            raise ArgumentError(
                "{} has no scans: check {participant_label}.", ", ".join(sorted(wanted))
            )

    def _renamed(self, name: str) -> str:
        """A file name with the desc entity added last, or appended to an existing desc label."""
        if self._desc is None or not name.startswith("sub-") or "_" not in name:
            return name
        start, _, end = name.rpartition("_")
        joint = "" if re.search(r"_desc-[^_]*$", start) else "_desc-"
        return f"{start}{joint}{self._desc}_{end}"

    def _target(self, name: Any) -> Any:
        """A reference to an image, such as an IntendedFor entry, with the image's new name."""
        if isinstance(name, list):
            return [self._target(each) for each in name]
        if not isinstance(name, str) or not re.search(r"\.nii(\.gz)?$", name):
            return name
        if name.startswith("bids:") and not name.startswith("bids::"):  # in another dataset
            return name
        folder, slash, last = name.rpartition("/")
        return folder + slash + self._renamed(last)

    def acquisitions(self) -> list[list[Job]]:
        """The jobs in groups whose names differ only in their echo and part, sorted by echo."""
        groups: dict[object, list[Job]] = {}
        for job in self.jobs:
            name, is_phase = job.source.name, "_part-phase_" in job.source.name
            is_image = (
                job.series is None
                and (not job.unfiltered or is_phase)
                and job.source.parent.name != "fmap"
            )
            key = job.source.with_name(_OF_ONE_ACQUISITION.sub("", name)) if is_image else job
            groups.setdefault(key, []).append(job)
        return [sorted(group, key=lambda job: _echo(job.source)) for group in groups.values()]

    def keys_for(self, job: Job) -> dict[str, Any]:
        own = sidecar(job.source)
        keys = {"SkullStripped": own.get("SkullStripped", False)}
        return keys | (
            {"IntendedFor": self._target(own["IntendedFor"])} if "IntendedFor" in own else {}
        )

    def name_gradients(self, job: Job) -> None:
        """Give the gradient tables their source's names, since the validator allows no desc
        there."""
        for ending in (".bval", ".bvec"):
            if (table := beside(job.output, ending)).exists():
                table.replace(table.with_name(beside(job.source, ending).name))

    def records_of(self, job: Job) -> list[Path]:
        """A scan's events and similar records.

        Under their old names they apply to the output too.
        """
        found = [
            file
            for suffix, ending in _RECORDS.items()
            for end in (ending, ".json")
            for file in applicable(job.source, end, suffix)
        ]
        entities, _, _ = name_parts(job.source)
        for file in job.source.parent.glob("*_recording-*"):
            if {e for e in name_parts(file)[0] if not e.startswith("recording-")} <= entities:
                found.append(file)
        stimuli = [
            each
            for file in found
            if file.name.endswith("_events.tsv")
            for each in self._stimuli(file)
        ]
        return [self._inside(file) for file in found] + stimuli

    def _stimuli(self, events: Path) -> list[Path]:
        """The stimulus files that an events table names, if they are inside the stimuli folder."""
        rows = csv.DictReader(decoded_text(events.read_bytes()).splitlines(), delimiter="\t")
        folder = self._root / "stimuli"
        names = {os.path.normpath(row.get("stim_file") or "n/a") for row in rows}
        inside = (
            name
            for name in sorted(names)
            if not (Path(name).is_absolute() or name.startswith(".."))
        )
        return [folder / name for name in inside if (folder / name).is_file()]

    def _inside(self, file: Path) -> Path:
        return self._root / os.path.relpath(file, self._root)

    def tables(self) -> list[Path]:
        """The tables and text files of the study, and of the subjects that are processed."""
        subjects = dict.fromkeys(
            self._root / job.source.relative_to(self._root).parts[0] for job in self.jobs
        )
        found = [file for pattern in _OF_THE_STUDY for file in self._root.glob(pattern)]
        for pattern in ("*_sessions.*", "*_scans.*", "ses-*/*_scans.*"):
            found += [file for subject in subjects for file in subject.glob(pattern)]
        return [file for file in found if file.is_file()]

    def copies(self, files: Sequence[Path]) -> dict[Path, bytes]:
        return {self._folder / file.relative_to(self._root): self._content(file) for file in files}

    def _content(self, file: Path) -> bytes:
        if not file.name.endswith("_scans.tsv"):
            return file.read_bytes()
        outputs = {job.source: job.output.name for job in self.jobs}
        header, *rows = (
            line.split("\t") for line in decoded_text(file.read_bytes()).splitlines() or [""]
        )
        kept = [
            [Path(row[0]).with_name(outputs[file.parent / row[0]]).as_posix(), *row[1:]]
            for row in rows
            if file.parent / row[0] in outputs
        ]
        return "".join("\t".join(row) + "\n" for row in (header, *kept)).encode()

    def description(self) -> dict[Path, bytes]:
        facts = {
            "Name": "torchdiff",
            "BIDSVersion": "1.9.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "torchdiff", "Version": __version__}],
        }
        return {
            self._folder / "dataset_description.json": json_text(facts).encode(),
            self._folder / ".bidsignore": f"{PAGE}\n{TABLE}\n{VIEWERS}\n".encode(),
        }


def _echo(path: Path) -> int:
    found = re.search(r"_echo-(\d+)_", path.name)
    return int(found[1]) if found else 0


def _subjects(root: Path, labels: Sequence[str]) -> set[str]:
    wanted = {
        f"sub-{name.removeprefix('sub-')}"
        for label in labels
        for name in label.replace(",", " ").split()
    }
    for name in sorted(wanted):
        if not (root / name).is_dir():
            raise ArgumentError("{} has no {}: check {participant_label}.", root, name)
    return wanted
