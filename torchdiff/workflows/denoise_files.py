"""Denoising from file to file: one scan, or several coupled ones."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchdiff import io
from torchdiff.io.files import check_writable
from torchdiff.io.neuro import sidecar_path
from torchdiff.io.scan import check_counterparts
from torchdiff.measure.noise.estimates import overall
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.workflows import streaming
from torchdiff.workflows.choice import Choice, choose
from torchdiff.workflows.denoise import Denoised, denoise_scans
from torchdiff.workflows.denoiser import levels
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import introduce, read_mask
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import check_outputs, check_sidecars, deliver, sidecar_text
from torchdiff.workflows.settings import Files, FilterChoice, Settings
from torchdiff.workflows.slabs import look

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def denoise_file(
    source: Path,
    output: Path,
    asked: FilterChoice,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> None:
    inputs = Inputs([source, files.mask, asked.file])
    check_outputs(output, files, inputs)
    if files.sidecar:
        inputs.protect(sidecar_path(output))
    denoise_together({source: output}, choose(asked), settings, files, listener)


def denoise_together(
    outputs: dict[Path, Path],
    choice: Choice | None,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> None:
    """`outputs` maps each input to an output that is free to be written."""
    start, first = time.perf_counter(), next(iter(outputs))
    if files.sidecar:
        check_sidecars(outputs, files.overwrite)
    scans = {}
    if files.max_memory:
        # Where only reading tells the size, the reader's own limit guards that.
        outline = look(first) or io.read(first, series=files.series_of(0))
        choice = choice or streaming.affordable(outline, settings, files.max_memory, listener)
        if streaming.denoise_if_large(outline, outputs, choice, settings, files, listener):
            listener.say("Time", f"{time.perf_counter() - start:.1f} s")
            return
        if not outline.image.is_meta:
            scans[first] = outline
    scans |= {
        path: io.read(path, series=files.series_of(0)) for path in outputs if path not in scans
    }
    for source, scan in scans.items():
        check_writable(outputs[source], scan)
        check_counterparts(scans[first], scan, first, source)
    mask = read_mask(files.mask, list(scans.values()), first)
    for source, scan in scans.items():
        introduce(scan, source, listener)
    done = denoise_scans(list(scans.values()), mask, choice, settings, listener)

    counts = [done.result.shape[1]]  # of channels from each scan
    if len(scans) > 1:
        counts = [scan.image.shape[1] for scan in scans.values()]
    parts = zip(done.result.split(counts, 1), levels(done.noises).split(counts, 1), strict=True)
    written, sidecars = {}, {}
    for (source, scan), (result, sigma) in zip(scans.items(), parts, strict=True):
        written[outputs[source]] = scan.with_image(result.reshape(scan.image.shape))
        if files.sidecar:
            record = done.denoiser.record(sigma, done.noises, files.mask)
            sidecars[outputs[source]] = sidecar_text(source, record)
    figure = None if files.report is None else _report(done, first, mask)
    deliver(written, files, listener, figure, sidecars)
    listener.say("Time", f"{time.perf_counter() - start:.1f} s")


def _report(done: Denoised, source: Path, mask: Tensor | None) -> "Figure":
    from torchdiff.workflows.report import View, before_and_after, findings, scatter_plots

    scan, denoiser, noise = done.scan, done.denoiser, done.noises[0]
    views, panels = findings(scan, denoiser.solution)
    if denoiser.settings.coupled:
        panels += scatter_plots(scan.image, done.result)
    if isinstance(noise, NoiseProfile) and denoiser.kind == "local":
        drawn = noise.map()[0, 0]
        views.append(View("Noise map", drawn, (0, float(drawn.max()) or 1), "magma"))
    title = f"{source.name}: {denoiser.origin}"
    return before_and_after(scan, done.result, title, overall(noise)[0, 0], mask, views, panels)
