"""The denoising of one scan, or of several coupled ones, in memory."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchdiff import io
from torchdiff.cli import options, streaming
from torchdiff.cli.denoiser import Denoiser, Settings, levels
from torchdiff.cli.outputs import check_sidecars, deliver, kept_positive, sidecar_text
from torchdiff.cli.slabs import look
from torchdiff.cli.terminal import say
from torchdiff.core.image import admit
from torchdiff.io.files import check_writable
from torchdiff.io.scan import check_counterparts
from torchdiff.measure.profile import NoiseProfile
from torchdiff.measure.sampling import voxels_of


@torch.no_grad()
def denoise_files(
    outputs: dict[Path, Path], report: Path | None, choice: tuple[Any, str], settings: Settings
) -> None:
    """`outputs` maps each input to its output. Several inputs are coupled."""
    start, (first, *others) = time.perf_counter(), outputs
    if settings.sidecar:
        check_sidecars(outputs, settings.overwrite)
    scans = {}
    if settings.max_memory:
        # Where only reading tells the size, the reader's own limit guards that.
        outline = look(first) or io.read(first, series=settings.series)
        choice = streaming.affordable(outline, choice, settings)
        if streaming.denoise_if_large(outline, outputs, report, choice, settings):
            say("Time", f"{time.perf_counter() - start:.1f} s")
            return
        scans = {} if outline.image.is_meta else {first: outline}
    scans |= {path: io.read(path, series=settings.series) for path in outputs if path not in scans}
    for source, scan in scans.items():
        check_writable(outputs[source], scan)
        check_counterparts(scans[first], scan, first, source)
    scan, mask = scans[first], options.read_mask(settings.mask, list(scans.values()), first)
    if others:
        parts = [
            each.image.reshape(*each.image.shape[:2], *scan.image.shape[2:])
            for each in scans.values()
        ]
        scan = dataclasses.replace(scan, image=torch.cat(parts, 1))
    elif settings.coupled:
        scan = dataclasses.replace(scan, image=scan.image.flatten(0, 1)[None])
    denoiser = Denoiser(scan, choice, settings)
    for source, each in scans.items():
        options.introduce(each, source)
    if settings.tune:
        denoiser.tune(scan, mask)

    volumes = scan.image.split(1)
    noises = [denoiser.noise(voxels_of(admit(x, mask=mask))) for x in volumes]
    sigma = levels(noises)
    denoiser.announce(noises)
    progress = tqdm(volumes, unit="volume", disable=len(volumes) == 1 or None, leave=False)
    results = [
        kept_positive(denoiser(x, mask, noise), x)
        for x, noise in zip(progress, noises, strict=True)
    ]
    result = results[0] if len(results) == 1 else torch.cat(results)

    figure = None
    if report is not None:
        from torchdiff.cli.report import View, before_and_after, findings, scatter_plots

        views, panels = findings(scan, denoiser.solution)
        panels += scatter_plots(scan.image, result) if settings.coupled else []
        if isinstance(noises[0], NoiseProfile) and denoiser.kind == "local":
            drawn = noises[0].map()[0, 0]
            views.append(View("Noise map", drawn, (0, float(drawn.max()) or 1), "magma"))
        title = f"{first.name}: {denoiser.origin}"
        figure = before_and_after(scan, result, title, sigma[0, 0], mask, views, panels)
    counts = [each.image.shape[1] for each in scans.values()] if others else [result.shape[1]]
    written, sidecars = {}, {}
    for source, part, level in zip(
        scans, result.split(counts, 1), sigma.split(counts, 1), strict=True
    ):
        written[outputs[source]] = scans[source].with_image(part.reshape(scans[source].image.shape))
        if settings.sidecar:
            sidecars[outputs[source]] = sidecar_text(source, denoiser.record(level, noises))
    deliver(written, settings.dtype, settings.overwrite, report, figure, sidecars)
    say("Time", f"{time.perf_counter() - start:.1f} s")
