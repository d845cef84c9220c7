"""Write: a job's files appear together or not at all.

Each image goes out under its source's header, from which `torchdiff.io` derives the new header,
the sidecar and DICOM's tags by the old grid and the new.
"""

import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchdiff.io import nifti
from torchdiff.io.atomic import check_target, staged
from torchdiff.io.companions import Companions
from torchdiff.io.files import WRITERS, check_writable, extension, storage_for, write_draft
from torchdiff.io.guard import Inputs
from torchdiff.io.scan import Scan, with_origin
from torchdiff.io.sidecars import read_json, sidecar_path
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.report.viewer import page
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files

Keys = dict[str, Any]


def check_outputs(image: Path, files: Files, read: Iterable[Path | None]) -> None:
    """Refuse, before any work, what could not be written or would replace a file that is `read`."""
    inputs = Inputs([*read, files.mask])
    check_writable(image)
    named = {"the output": image, "the report": files.report, "the noise map": files.noise_map}
    given = [(name, path) for name, path in named.items() if path is not None]
    for (first, path), (second, other) in itertools.combinations(given, 2):
        if path.resolve() == other.resolve():
            raise ValueError(f"{path} is both {first} and {second}: give them two names.")
    check_report(files, inputs)
    inputs.check_free(image, files.overwrite)
    if files.sidecar:
        inputs.protect(sidecar_path(image))
    if files.noise_map is not None:
        if extension(files.noise_map) not in WRITERS.keys() - {".png"}:
            raise ValueError(
                f"{files.noise_map} would round the noise map: end its name in .nii.gz."
            )
        check_writable(files.noise_map)
        inputs.check_free(files.noise_map, files.overwrite)


def check_report(files: Files, inputs: Inputs) -> None:
    if files.report is not None:
        if files.report.suffix.lower() not in (".html", ".htm", ".png"):
            raise ValueError(
                f"{files.report}: end the report's name in .html for a page, or .png for a picture."
            )
        inputs.check_free(files.report, files.overwrite)


def check_sidecars(outputs: Iterable[Path], files: Files) -> None:
    for output in outputs if files.sidecar else ():
        # A sidecar of ours without its image is left by a run that was killed between two renames.
        ours = "torchdiff" in read_json(sidecar_path(output)) and not output.exists()
        check_target(sidecar_path(output), files.overwrite or ours)


def sidecar_keys(source: Path, record: Keys, files: Files) -> Keys | None:
    """What a run adds to the source's own keys, if a sidecar is asked for."""
    keys = {**files.sidecar_keys, "torchdiff": {"source": str(source)} | record}
    return keys if files.sidecar else None


def derived(image: Source, done: Result) -> Source:
    """The image with the preset's name in its header, for formats that record it."""
    preset = done.record.get("preset")
    header = with_origin(image.header, filter=preset and f"preset {preset}")
    return dataclasses.replace(image, header=header)


def write_report(done: Result, path: Path, draft: Path) -> None:
    if path.suffix.lower() == ".png":
        figure = done.draw(done.comparison)
        with warnings.catch_warnings():  # the font may lack the letters of a file's name
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(draft, format="png")
    else:
        draft.write_text(page(done.comparison), "utf-8")


@contextlib.contextmanager
def drafts(
    scans: Mapping[Path, Scan],
    sidecars: Mapping[Path, Keys | None],
    done: Result | None,
    files: Files,
    reporter: Reporter,
) -> Iterator[dict[Path, Path]]:
    """Yield a temporary path for each image, and commit all files on exit.

    The images appear last, so a finished image always has its companion files.
    """
    companions = [
        Companions(scan, path, extension(path), files.overwrite, reporter.warn, sidecars.get(path))
        for path, scan in scans.items()
        if path != files.noise_map
    ]
    with contextlib.ExitStack() as stack:
        yield {path: stack.enter_context(staged(path, overwrite=files.overwrite)) for path in scans}
        if done is not None and files.report is not None:
            draft = stack.enter_context(staged(files.report, overwrite=files.overwrite))
            write_report(done, files.report, draft)
        if done is not None and files.viewer is not None and done.before.in_memory:
            files.viewer.parent.mkdir(parents=True, exist_ok=True)
            write_report(
                done, files.viewer, stack.enter_context(staged(files.viewer, overwrite=True))
            )
        for each in companions:
            each.stage(stack)
    for path in filter(None, (*scans, files.report)):
        reporter.say("Wrote", path)


def write(
    images: Mapping[Path, Source],
    sidecars: Mapping[Path, Keys | None],
    done: Result,
    files: Files,
    space: Workspace,
) -> None:
    headers = {path: image.header for path, image in images.items()}
    with drafts(headers, sidecars, done, files, space.reporter) as draft:
        for path, image in images.items():
            dtype = {files.noise_map: "float32", files.labels_output: "same"}.get(path, files.dtype)
            if not space.on_disk:
                write_draft(image.scan(), path, draft[path], dtype)
                continue
            storage = storage_for(image.header, dtype)
            with nifti.slab_writer(image.header, draft[path], storage) as append:
                for volume in range(image.count):
                    for slab in space.slabs(image, volume):
                        append(slab[0, 0])
