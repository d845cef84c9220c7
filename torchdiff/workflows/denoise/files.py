"""Denoising from file to file: one scan, or several coupled ones."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import TYPE_CHECKING

import psutil
import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.limits import available_memory, is_confined
from torchdiff.io.files import check_writable, extension, read_real_or_complex
from torchdiff.io.scan import UnevenCT, check_counterparts, origin_of
from torchdiff.io.sidecars import is_phase, sidecar_path
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.messages import Message
from torchdiff.workflows.choice import Choice, choose
from torchdiff.workflows.denoise.ct_runs import denoise_runs
from torchdiff.workflows.denoise.given_noise import from_file
from torchdiff.workflows.denoise.noise_map import NoiseMap
from torchdiff.workflows.denoise.phase import check_phase_turn, with_phase
from torchdiff.workflows.denoise.scans import Denoised, denoise_scans
from torchdiff.workflows.denoise.series import try_jointly
from torchdiff.workflows.denoise.setup import levels
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.inputs import check_repeats, read_mask, say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Report, check_outputs, check_sidecars, deliver, sidecar_keys
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.settings import Files, FilterChoice, Settings
from torchdiff.workflows.streaming.series import SeriesJob
from torchdiff.workflows.streaming.slabs import look
from torchdiff.workflows.streaming.volumes import affordable, denoise_if_large

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BYTES = 200  # for each voxel, that any filter needs


def denoise_file(
    source: Path,
    output: Path,
    asked: FilterChoice,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> Denoised | None:
    inputs = Inputs([source, files.mask, files.phase, asked.file, settings.sigma_file])
    check_outputs(output, files, inputs)
    if files.sidecar:
        inputs.protect(sidecar_path(output))
    choice = choose(asked)
    try:
        return denoise_together({source: output}, choice, settings, files, listener)
    except ValueError as error:
        if not isinstance(error.__cause__, UnevenCT) or extension(output) not in ("", ".dcm"):
            raise
        return denoise_runs(source, output, choice, settings, files, listener)


def denoise_together(
    outputs: dict[Path, Path],
    choice: Choice | None,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> Denoised | None:
    """`outputs` maps each input to an output that is free to be written. Slabs give None."""
    start, first = time.perf_counter(), next(iter(outputs))
    check_phase_turn(settings.phase_turn, has_phase=files.phase is not None)
    if files.sidecar:
        check_sidecars(outputs, files.overwrite)
    series, scans, files = files.series_of(0), {}, _within_cgroup(first, files, listener)
    if files.max_memory:
        # Where only reading tells the size, the reader's own limit guards that.
        outline = look(first) or io.read(first, series=series)
        settings = dataclasses.replace(settings, sigma=from_file(settings.sigma, outline, first))
        choice, settings, is_done = _within_memory(
            outline, outputs, choice, settings, files, listener
        )
        if is_done:
            listener.say("Time", f"{time.perf_counter() - start:.1f} s")
            return None
        if not outline.image.is_meta:
            scans[first] = outline
    scans |= {path: read_real_or_complex(path, series) for path in outputs if path not in scans}
    for source, scan in scans.items():
        check_writable(outputs[source], scan)
        check_counterparts(scans[first], scan, first, source)
        if scan.image.is_complex() and len(scans) > 1:
            raise ValueError(f"{source} is complex, and cannot be coupled: denoise it by itself.")
    settings = dataclasses.replace(settings, sigma=from_file(settings.sigma, scans[first], first))
    mask = read_mask(files.mask, list(scans.values()), first)
    for source, scan in scans.items():
        say_input(scan, source, listener)
        if is_phase(source, origin_of(scan).facts or {}):
            advice = Message(
                "is a phase image, which wraps: give its magnitude, with this as {phase}."
            )
            listener.warn(Message("{} {}", source, advice))
    if files.phase is None:
        done = denoise_scans(list(scans.values()), mask, choice, settings, listener)
    else:
        angles = io.read(files.phase)
        check_repeats(scans[first], angles, first, files.phase)
        both = with_phase(scans[first], angles, settings.phase_turn, listener)
        done = denoise_scans([both], mask, choice, settings, listener).magnitudes()

    counts = [done.result.shape[1]]  # of channels from each scan
    if len(scans) > 1:
        counts = [scan.image.shape[1] for scan in scans.values()]
    parts = zip(done.result.split(counts, 1), levels(done.noises).split(counts, 1), strict=True)
    written, sidecars = {}, {}
    for (source, scan), (result, sigma) in zip(scans.items(), parts, strict=True):
        written[outputs[source]] = done.denoiser.derived(scan, result)
        if files.sidecar:
            record = done.denoiser.record(sigma, files.mask, done.score)
            sidecars[outputs[source]] = sidecar_keys(source, record, files)
    if files.noise_map is not None:
        found = NoiseMap(done.scan, done.noises, shared=done.denoiser.kind == "series").scan()
        if settings.coupled:  # the volumes were filtered as channels
            found = found.with_image(found.image.reshape(scans[first].image.shape))
        written[files.noise_map] = found
    deliver(written, files, listener, report_of(done, first.name, mask, listener), sidecars)
    listener.say("Time", f"{time.perf_counter() - start:.1f} s")
    return done


def _within_cgroup(source: Path, files: Files, listener: Listener) -> Files:
    """A job that passes its cgroup's limit is killed without a word, so that limit is obeyed."""
    outline = look(source) if files.max_memory is None and is_confined() else None
    if outline is None or _MOST_BYTES * outline.image.numel() < (left := available_memory()):
        return files
    limit = left + psutil.Process().memory_info().rss
    listener.say(
        "Memory",
        listener.phrase(Message("the job's limit serves as {max_memory}: {:.1f} GB", limit / 1e9)),
    )
    return dataclasses.replace(files, max_memory=limit)


def _within_memory(
    scan: io.Scan,
    outputs: dict[Path, Path],
    choice: Choice | None,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> tuple[Choice | None, Settings, bool]:
    """The filter and settings that the limit allows, and whether the job was done by streaming."""
    limit, (source, output) = files.max_memory or 0, next(iter(outputs.items()))
    if files.phase is not None:
        scan = dataclasses.replace(scan, image=scan.image.to(torch.complex64))

    def as_series() -> bool:
        return SeriesJob(scan, choice, settings, files, listener).stream_if_large(source, output)

    is_done, settings = try_jointly(scan, choice, settings, listener, as_series)
    if is_done is not None:
        return choice, settings, is_done
    choice = choice or affordable(scan, settings, limit, listener)
    return (
        choice,
        settings,
        denoise_if_large(scan, outputs, choice, settings, files, listener),
    )


def report_of(done: Denoised, name: str, mask: Tensor | None, listener: Listener) -> Report:
    return Report(done.comparison(name, listener), functools.partial(_figure, done, mask))


def _figure(done: Denoised, mask: Tensor | None, comparison: Comparison) -> "Figure":
    from torchdiff.workflows.report.figure import View, before_and_after, findings, scatter_plots
    from torchdiff.workflows.report.series import series_findings

    done = done.magnitudes() if done.result.is_complex() else done
    scan, denoiser, noise = done.scan, done.denoiser, done.noises[0]
    views, panels = findings(scan, denoiser.solution)
    if denoiser.settings.coupled:
        panels += scatter_plots(scan.image, done.result)
    if isinstance(noise, NoiseProfile) and denoiser.kind in ("local", "series"):
        drawn = noise.map()[0, 0]
        views.append(View("Noise map", drawn, (0, float(drawn.max()) or 1), "magma"))
    if denoiser.kind == "series":
        view, more = series_findings(scan.image, done.result, done.noise_map(), mask)
        views, panels = [*views, view], [*panels, *more]
    titled = comparison._replace(title=f"{comparison.title}: {denoiser.origin}")
    return before_and_after(titled, views, panels)
