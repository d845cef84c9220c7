"""Many scans into one folder."""

import dataclasses
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchdiff import __version__
from torchdiff.io import dicom
from torchdiff.io.atomic import staged
from torchdiff.io.files import WRITERS, extension
from torchdiff.io.folders import find_scans, is_bids
from torchdiff.io.neuro import sidecar_path
from torchdiff.workflows.choice import choose
from torchdiff.workflows.denoise_files import denoise_together
from torchdiff.workflows.denoiser import check_settings
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import pick_device
from torchdiff.workflows.listener import Listener, WarningsOnly
from torchdiff.workflows.outputs import check_report
from torchdiff.workflows.settings import Files, FilterChoice, Settings


class _Job(NamedTuple):
    source: Path
    series: str | None
    output: Path


def share() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    # A batch script that never calls srun has SLURM's variables too, but it is alone.
    in_step = "SLURM_JOB_ID" not in os.environ or "SLURM_STEP_ID" in os.environ
    torchrun, slurm = ("RANK", "WORLD_SIZE"), ("SLURM_PROCID", "SLURM_NTASKS")
    for names in (torchrun, slurm) if in_step else (torchrun,):
        rank, world = (os.environ.get(name, "") for name in names)
        if rank and world:
            if not (rank.isdecimal() and world.isdecimal() and int(rank) < int(world)):
                raise ValueError(
                    f"{names[0]}={rank} and {names[1]}={world} do not fit: correct or unset them."
                )
            return int(rank), int(world)
    return 0, 1


def _series_in(folder: Path) -> dict[str, str | None]:
    """A suffix for the output's name, and the UID, for each series of a folder."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = dicom.find_series(dicom.files_in(folder))
    except Exception:  # its own job will fail, and say why
        found = {}
    numbers = [str(files[0].get("SeriesNumber") or "") for files in found.values()]
    if not all(map(str.isdecimal, numbers)) or len(set(numbers)) < len(numbers):
        numbers = [str(index + 1) for index in range(len(found))]
    if len(found) < 2:
        return {"": None}
    return {f"_series-{n}": uid for n, uid in zip(numbers, found, strict=True)}


def _plan(sources: Sequence[Path], folder: Path, series: str | None) -> list[_Job]:
    """Outputs mirror the inputs' paths below the folder that they all share."""
    roots = [Path(os.path.abspath(s if s.is_dir() else s.parent)) for s in sources]  # noqa: PTH100
    found = list(
        dict.fromkeys(scan for source in sources for scan in find_scans(source, skip=folder))
    )
    root, jobs = Path(os.path.commonpath(roots)), []
    for scan in found:
        relative = Path(os.path.relpath(scan, root))
        output, ending = folder / (relative if relative.name else root.name), extension(scan)
        if scan.is_dir():
            chosen = {"": series} if series else _series_in(scan)
            jobs += [
                _Job(scan, uid, output.with_name(f"{output.name}{tag}.nii.gz"))
                for tag, uid in chosen.items()
            ]
        else:
            renamed = output.with_name(f"{output.name[: len(output.name) - len(ending)]}.nii.gz")
            jobs.append(_Job(scan, None, output if ending in WRITERS else renamed))
    claimed: dict[Path, Path] = {}
    for job in jobs:
        if (other := claimed.setdefault(sidecar_path(job.output), job.source)) != job.source:
            raise ValueError(f"{other} and {job.source} would share an output's name: rename one.")
    return jobs


def denoise_cohort(
    sources: Sequence[Path],
    folder: Path,
    asked: FilterChoice,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> int:
    """Returns the number of scans that failed. Each output gets a sidecar."""
    files, choice = dataclasses.replace(files, sidecar=True), choose(asked)
    if files.phase is not None or files.noise_map is not None:
        raise ValueError("phase= and noise_map= belong to one scan: use them with output=.")
    check_settings(settings)
    pick_device(settings.device)
    jobs = _plan(sources, folder, files.series_of(0))
    inputs = Inputs([*dict.fromkeys(job.source for job in jobs), files.mask, asked.file])
    for job in jobs:
        for target in (job.output, sidecar_path(job.output)):
            inputs.protect(target, "choose another output_dir=")
    check_report(files, inputs)

    def claim(job: _Job) -> None:
        job.output.parent.mkdir(parents=True, exist_ok=True)
        inputs.check_free(job.output, files.overwrite)

    def run(job: _Job) -> None:
        claim(job)
        own = dataclasses.replace(files, series=() if job.series is None else (job.series,))
        denoise_together({job.source: job.output}, choice, settings, own, WarningsOnly(listener))

    if settings.coupled and len(sources) > 1:
        if len(jobs) != len(sources):
            raise ValueError(
                "coupled=True takes the scans of one subject: name each of them, not a tree."
            )
        for job in jobs:
            claim(job)
        denoise_together(
            {job.source: job.output for job in jobs}, choice, settings, files, listener
        )
        return 0
    if files.report is not None:
        raise ValueError("report= draws one scan: use it with output=.")
    rank, world = share()
    own = jobs[rank::world]
    if world > 1:
        listener.say("Share", f"rank {rank} of {world} takes {len(own)} of {len(jobs)} scans")
    folder.mkdir(parents=True, exist_ok=True)
    if rank == 0 and len(sources) == 1 and is_bids(sources[0]) and not is_bids(folder):
        _describe_dataset(folder)
    done = skipped = failed = 0
    for job in listener.counted("scan", own):
        if job.output.exists() and not files.overwrite:
            skipped += 1
            continue
        try:
            run(job)
            done += 1
        except Exception as error:  # whatever is wrong with one scan must not stop the rest
            failed += 1
            listener.fail(job.source, error)
    listener.say(
        "Summary", f"{done} denoised, {skipped} already there, {failed} failed; see {folder}"
    )
    return failed


def _describe_dataset(folder: Path) -> None:
    description = {
        "Name": "torchdiff",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "torchdiff", "Version": __version__}],
    }
    with staged(folder / "dataset_description.json", overwrite=False) as draft:
        draft.write_text(json.dumps(description, indent=2) + "\n")
