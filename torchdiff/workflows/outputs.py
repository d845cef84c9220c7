"""Writing a job's files: all of them, or none."""

import contextlib
import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchdiff import io
from torchdiff.io.atomic import check_target, staged
from torchdiff.io.files import WRITERS, check_writable, extension, write_draft
from torchdiff.io.neuro import sidecar, sidecar_path
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import Files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        if files.report.suffix.lower() != ".png":
            raise ValueError(f"{files.report}: the report is a PNG picture; end its name in .png.")
        inputs.check_free(files.report, files.overwrite)


def check_sidecars(outputs: Mapping[Path, Path], overwrite: bool) -> None:
    for output in outputs.values():
        # One of ours without its image is what a kill between the two renames leaves.
        ours = "torchdiff" in sidecar(output) and not output.exists()
        check_target(sidecar_path(output), overwrite or ours)


def sidecar_text(source: Path, record: dict[str, Any]) -> str:
    """The source's own sidecar, if it has one, with the run added."""
    facts = sidecar(source) | {"torchdiff": {"source": str(source)} | record}
    return json.dumps(facts, indent=2) + "\n"


@contextlib.contextmanager
def drafts(
    images: list[Path], overwrite: bool, sidecars: Mapping[Path, str], listener: Listener
) -> Iterator[dict[Path, Path]]:
    """A draft for each path. Sidecars appear first, so a finished image always has its own."""
    with contextlib.ExitStack() as stack:
        found = {path: stack.enter_context(staged(path, overwrite=overwrite)) for path in images}
        yield found
        for path, text in sidecars.items():
            draft = stack.enter_context(staged(sidecar_path(path), overwrite=True))
            draft.write_text(text, "utf-8")
    for path in images:
        listener.say("Wrote", path)


def deliver(
    scans: Mapping[Path, io.Scan],
    files: Files,
    listener: Listener,
    figure: "Figure | None" = None,
    sidecars: Mapping[Path, str] | None = None,
) -> None:
    targets = [*scans] if files.report is None else [*scans, files.report]
    with drafts(targets, files.overwrite, sidecars or {}, listener) as draft:
        if figure is not None and files.report is not None:
            figure.savefig(draft[files.report], format="png")
        for path, scan in scans.items():
            write_draft(
                scan, path, draft[path], "float32" if path == files.noise_map else files.dtype
            )
