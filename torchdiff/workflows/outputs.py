"""Writing a job's files: all of them, or none."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchdiff import io
from torchdiff.io.atomic import check_target, staged
from torchdiff.io.companions import Companions
from torchdiff.io.files import WRITERS, check_writable, extension, write_draft
from torchdiff.io.sidecars import read_json, sidecar_path
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.report.viewer import page
from torchdiff.workflows.settings import Files

Keys = dict[str, Any]


class Report(NamedTuple):
    comparison: Comparison
    draw: Callable[[Comparison], Any]
    """Gives a Matplotlib figure."""

    def write(self, path: Path, draft: Path) -> None:
        if path.suffix.lower() == ".png":
            self.draw(self.comparison).savefig(draft, format="png")
        else:
            draft.write_text(page(self.comparison), "utf-8")


def check_outputs(image: Path, files: Files, inputs: Inputs) -> None:
    """Refuse, before any work is done, what could not be written afterwards."""
    check_writable(image)
    named = {"the output": image, "the report": files.report, "the noise map": files.noise_map}
    given = [(name, path) for name, path in named.items() if path is not None]
    for (first, path), (second, other) in itertools.combinations(given, 2):
        if path.resolve() == other.resolve():
            raise ValueError(f"{path} is both {first} and {second}: give them two names.")
    check_report(files, inputs)
    inputs.check_free(image, files.overwrite)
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


def check_sidecars(outputs: Mapping[Path, Path], overwrite: bool) -> None:
    for output in outputs.values():
        # One of ours without its image is what a kill between the two renames leaves.
        ours = "torchdiff" in read_json(sidecar_path(output)) and not output.exists()
        check_target(sidecar_path(output), overwrite or ours)


def sidecar_keys(source: Path, record: Keys, files: Files) -> Keys:
    """What a run adds to the source's own keys."""
    return {**files.sidecar_keys, "torchdiff": {"source": str(source)} | record}


@contextlib.contextmanager
def drafts(
    scans: Mapping[Path, io.Scan | None],
    overwrite: bool,
    sidecars: Mapping[Path, Keys],
    listener: Listener,
) -> Iterator[dict[Path, Path]]:
    """A draft for each path. Companions appear first, so a finished image has its own.

    A sidecar's keys are read at the end, and may be filled in until then.
    """
    companions = [
        Companions(scan, path, extension(path), overwrite, listener.warn, sidecars.get(path))
        for path, scan in scans.items()
        if scan is not None
    ]
    with contextlib.ExitStack() as stack:
        yield {path: stack.enter_context(staged(path, overwrite=overwrite)) for path in scans}
        for each in companions:
            each.stage(stack)
    for path in scans:
        listener.say("Wrote", path)


def deliver(
    scans: Mapping[Path, io.Scan],
    files: Files,
    listener: Listener,
    report: Report | None = None,
    sidecars: Mapping[Path, Keys] | None = None,
) -> None:
    extras = dict.fromkeys(path for path in (files.noise_map, files.report) if path is not None)
    with drafts({**scans, **extras}, files.overwrite, sidecars or {}, listener) as draft:
        if report is not None and files.report is not None:
            report.write(files.report, draft[files.report])
        for path, scan in scans.items():
            write_draft(
                scan, path, draft[path], "float32" if path == files.noise_map else files.dtype
            )
