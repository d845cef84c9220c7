"""Upsampling from file to file."""

from pathlib import Path
from typing import Any

import torchdiff as td
from torchdiff import io
from torchdiff.io.atomic import scratch_folder
from torchdiff.io.sidecars import sidecar_path
from torchdiff.messages import ArgumentError
from torchdiff.workflows.denoise.files import denoise_together
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.listener import Listener, Silent
from torchdiff.workflows.outputs import (
    Keys,
    Report,
    check_outputs,
    check_sidecars,
    deliver,
    sidecar_keys,
)
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.settings import Files, Settings, Upsampling
from torchdiff.workflows.streaming import upsampling
from torchdiff.workflows.streaming.slabs import look, not_streamable
from torchdiff.workflows.upsample.function import upsample_scan
from torchdiff.workflows.upsample.setup import check_upsampling, description, layer_for


def upsample_file(
    source: Path, output: Path, asked: Upsampling, files: Files, listener: Listener
) -> None:
    check_upsampling(asked)
    inputs = Inputs([source, asked.layer_file])
    check_outputs(output, files, inputs)
    if files.sidecar:
        inputs.protect(sidecar_path(output))
    upsample_to(source, output, asked, files, listener)


def upsample_to(
    source: Path, output: Path, asked: Upsampling, files: Files, listener: Listener
) -> Comparison | None:
    """The output is free to be written. Slabs give None."""
    if files.sidecar:
        check_sidecars({source: output}, files.overwrite)

    def keys(layer: Any) -> Keys:
        record = {"version": td.__version__, "filter": description(layer), "layer": repr(layer)}
        return sidecar_keys(
            source, record | {"denoised": asked.denoise, "notes": listener.notes}, files
        )

    outline = look(source) if files.max_memory else None
    scan = outline or io.read(source, series=files.series_of(0))
    if files.max_memory and not upsampling.fits(
        scan, layer_for(scan, asked, Silent()), asked, files.max_memory
    ):
        if outline is None:
            raise not_streamable(source)
        _in_slabs(source, outline, output, asked, files, listener, keys)
        return None
    scan = io.read(source) if outline else scan
    say_input(scan, source, listener)
    layer, comparison = upsample_scan(scan, source, asked, listener)
    sidecars = {output: keys(layer)} if files.sidecar else {}
    fine = {output: scan.with_image(comparison.result)}
    deliver(fine, files, listener, Report(comparison, _figure), sidecars)
    return comparison


def _in_slabs(
    source: Path,
    scan: io.Scan,
    output: Path,
    asked: Upsampling,
    files: Files,
    listener: Listener,
    keys: Any,
) -> None:
    if files.report is not None or asked.tune or asked.is_from_paper:
        raise ArgumentError(
            "{report}, {tune:True} and the paper's method need the whole scan: raise {max_memory}."
        )
    upsampling.check_start(source, listener if not asked.denoise else Silent())
    layer = layer_for(scan, asked, listener)
    with scratch_folder(output.parent) as folder:
        if asked.denoise:
            clean, plain = Path(folder, "denoised.nii"), Files(max_memory=files.max_memory)
            denoise_together({source: clean}, None, Settings(device=asked.device), plain, listener)
            source = clean
        job = upsampling.Job(layer, asked, files, listener)
        job.stream(source, scan, output, lambda score: keys(layer))


def _figure(comparison: Comparison) -> Any:
    from torchdiff.workflows.report.figure import upsampling_report

    return upsampling_report(comparison)
