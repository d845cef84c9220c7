"""Writing a command's files: all of them, or none."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.cli.terminal import say
from torchdiff.core.atomic import check_target, staged
from torchdiff.io.files import write_draft
from torchdiff.io.neuro import sidecar, sidecar_path


def kept_positive(result: Tensor, *inputs: Tensor) -> Tensor:
    """A filter may undershoot beside an edge, but a magnitude image cannot be negative."""
    negative = torch.stack([(x < 0).flatten(2).any(2) for x in inputs]).any(0)
    floor = torch.where(negative, -math.inf, 0.0).to(result)
    return result.maximum(floor.reshape(*floor.shape, *(1,) * (result.ndim - 2)))


def check_sidecars(outputs: Mapping[Path, Path], overwrite: bool) -> None:
    for output in outputs.values():
        # One of ours without its image is what a kill between the two renames leaves.
        ours = "torchdiff" in sidecar(output) and not output.exists()
        check_target(sidecar_path(output), overwrite or ours, "pass --overwrite")


def sidecar_text(source: Path, record: dict[str, Any]) -> str:
    """The source's own sidecar, if it has one, with the run added."""
    return (
        json.dumps(sidecar(source) | {"torchdiff": {"source": str(source)} | record}, indent=2)
        + "\n"
    )


@contextlib.contextmanager
def drafts(
    images: list[Path], overwrite: bool, sidecars: Mapping[Path, str]
) -> Iterator[dict[Path, Path]]:
    """A draft for each path. Sidecars appear first, so a finished image always has its own."""
    with contextlib.ExitStack() as stack:
        found = {path: stack.enter_context(staged(path, overwrite=overwrite)) for path in images}
        yield found
        for path, text in sidecars.items():
            stack.enter_context(staged(sidecar_path(path), overwrite=True)).write_text(
                text, "utf-8"
            )
    for path in images:
        say("Wrote", path)


def deliver(
    scans: Mapping[Path, io.Scan], dtype: str, overwrite: bool, report: Path | None = None,
    figure: Any = None, sidecars: Mapping[Path, str] | None = None,
) -> None:  # fmt: skip
    with drafts([*scans, *filter(None, [report])], overwrite, sidecars or {}) as draft:
        if report is not None:
            figure.savefig(draft[report], format="png")
        for path, scan in scans.items():
            write_draft(scan, path, draft[path], dtype)
