"""Denoising from file to file: one scan, or several coupled ones."""

import dataclasses
import time
from pathlib import Path

import torch

from torchdiff.io.errors import UnevenCT
from torchdiff.io.files import check_writable, extension, reading
from torchdiff.io.matching import check_counterparts
from torchdiff.measure.noise.parts import levels
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.choice import Choice, choose
from torchdiff.workflows.denoise.denoiser import check_settings
from torchdiff.workflows.denoise.job import denoise_sources
from torchdiff.workflows.denoise.phase import check_phase_turn
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.estimate import from_file, noise_map
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files, FilterChoice, Settings


def denoise_file(
    source: Path,
    output: Path,
    asked: FilterChoice,
    settings: Settings,
    files: Files,
    reporter: Reporter,
) -> Result:
    write.check_outputs(output, files, [source, files.phase, asked.file, settings.sigma_file])
    choice = choose(asked)
    check_settings(settings)
    try:
        return denoise_together({source: output}, choice, settings, files, reporter)
    except ValueError as error:
        if not isinstance(error.__cause__, UnevenCT) or extension(output) not in ("", ".dcm"):
            raise
        return denoise_runs(source, output, choice, settings, files, reporter)


def denoise_together(
    outputs: dict[Path, Path],
    choice: Choice | None,
    settings: Settings,
    files: Files,
    reporter: Reporter,
) -> Result:
    """Denoise one file or several coupled ones. `outputs` maps each input to its output."""
    start, first = time.perf_counter(), next(iter(outputs))
    check_phase_turn(settings.phase_turn, has_phase=files.phase is not None)
    write.check_sidecars(outputs.values(), files)
    space = Workspace.for_files(first, outputs.values(), files, reporter)
    if settings.tune or settings.coupled:
        space.keep_in_memory(Message("{tune:True}" if settings.tune else "{coupled:True}"))
    sources = [space.open(path, files.series_of(0), complex_too=True) for path in outputs]
    for source, output in zip(sources, outputs.values(), strict=True):
        check_writable(output, source.header)
        check_counterparts(sources[0].header, source.header, first, source.name)
        if source.header.image.is_complex() and len(sources) > 1:
            raise ValueError(f"{source.name} is complex, and cannot be coupled: denoise it alone.")
        say_input(source.header, source.name, reporter)
    settings = dataclasses.replace(settings, sigma=from_file(settings.sigma, sources[0]))
    space.room -= getattr(settings.sigma, "nbytes", 0)
    angles = [] if files.phase is None else [space.open(files.phase)]
    headers = [source.header for source in (*sources, *angles)]
    loaded = space.load([*sources, *angles], headers, MOST_BYTES * headers[0].image[0].numel())
    sources, phase = loaded[: len(sources)], loaded[-1] if angles else None
    mask = None if files.mask is None else space.open(files.mask)

    done = denoise_sources(sources, mask, choice, settings, space, phase)
    done = dataclasses.replace(done, title=first.name)
    images, sidecars = {}, {}
    parts = zip(outputs.items(), _parts(done, sources), strict=True)
    for (path, output), (image, sigma) in parts:
        images[output] = write.derived(image, done)
        sidecars[output] = write.sidecar_keys(path, _record(done, sigma, files), files)
    if files.noise_map is not None:
        sigma = levels(done.noises)
        is_shared = done.layer.traits.takes_series and (sigma == sigma[0]).all()  # type: ignore[union-attr]
        found = noise_map(done.noises[:1] if is_shared else done.noises, done.after)
        images[files.noise_map] = found.reshaped(sources[0].shape) if settings.coupled else found
    write.write(images, sidecars, done, files, space)
    reporter.say("Time", f"{time.perf_counter() - start:.1f} s")
    return done


def _parts(done: Result, sources: list[Source]) -> list[tuple[Source, torch.Tensor]]:
    """For each input, its part of the result under its own header, and that part's noise."""
    sigma = levels(done.noises)
    if len(sources) == 1 and done.after.shape == sources[0].shape:
        return [(done.after, sigma)]
    counts = [each.shape[1] for each in sources] if len(sources) > 1 else [done.after.shape[1]]
    parts = zip(
        sources, done.after.scan().image.split(counts, 1), sigma.split(counts, 1), strict=True
    )
    return [(Source.of(s.header.with_image(y.reshape(s.shape))), own) for s, y, own in parts]


def _record(done: Result, sigma: torch.Tensor, files: Files) -> write.Keys:
    return done.full_record(sigma) | {"mask": files.mask and str(files.mask)}


def denoise_runs(
    path: Path,
    output: Path,
    choice: Choice | None,
    settings: Settings,
    files: Files,
    reporter: Reporter,
) -> Result:
    """Denoise unevenly spaced CT in runs of even spacing, to DICOM. Returns the longest run."""
    from torchdiff.io.dicom import read
    from torchdiff.io.dicom.write import write as write_dicom

    if files.mask or files.report or files.noise_map or files.phase or settings.sigma_file:
        raise ArgumentError(
            "{} has uneven steps between slices, and so no one grid: leave out {mask}, {report}, "
            "{noise_map}, {phase} and a map as {sigma}.",
            path,
        )
    space = Workspace.for_files(path, [output], files, reporter)
    with reading(path):
        scans = read.read_runs(path, files.series_of(0))
    for scan in scans:
        check_writable(output, scan)
    counts = ", ".join(str(scan.image.shape[-1]) for scan in scans)
    reporter.warn(f"{path}: its steps are uneven, so it is filtered in runs of {counts} slices.")
    runs = []
    for source in space.load([Source.of(scan, path) for scan in scans], scans, 0):
        say_input(source.header, path, reporter)
        runs.append(denoise_sources([source], None, choice, settings, space))
    longest = dataclasses.replace(max(runs, key=lambda run: run.after.depth), title=path.name)
    worst = max((run.review for run in runs if run.review), key=lambda review: review.score)
    record = _record(dataclasses.replace(longest, review=worst), levels(longest.noises), files)
    results = [write.derived(run.after, run).scan() for run in runs]
    sidecars = {output: write.sidecar_keys(path, record, files)}
    with write.drafts({output: results[0]}, sidecars, longest, files, reporter) as draft:
        write_dicom(results, draft[output])
    return longest
