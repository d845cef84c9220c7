"""Upsampling, from an opened source to a result, and from file to file."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchdiff as td
from torchdiff.core.image import keep
from torchdiff.core.limits import check_room_to_upsample
from torchdiff.core.piecewise import Span
from torchdiff.io.files import WRITERS, check_writable, extension, read_if_uneven
from torchdiff.io.grids import GridChange
from torchdiff.io.scan import Scan, grid_of
from torchdiff.io.sidecars import beside
from torchdiff.measure.regridding import noise_kept
from torchdiff.messages import Message
from torchdiff.schemes.thin_slices import noise_gain, tuned
from torchdiff.workflows.choice import for_choice
from torchdiff.workflows.denoise.job import denoised
from torchdiff.workflows.inputs import pick_device, say_input
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.inspection import check_no_phase, inspect, working_mask
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import run
from torchdiff.workflows.pipeline.source import Source, look, open_file
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files, Settings, Upsampling
from torchdiff.workflows.text import joined
from torchdiff.workflows.upsample.options import (
    Plan,
    check_upsampling,
    description,
    is_in_patches,
    plan_for,
)
from torchdiff.workflows.upsample.steps import Regrid, Resample, evened, finer_grid, placed

_AIR = -1000.0  # Hounsfield units
_NOISIER = 1.2  # the factor by which the noise must rise for a note
_EXACT_LABELS = 2**24  # float32 holds whole numbers up to this


@torch.no_grad()
def upsampled(source: Source, plan: Plan, asked: Upsampling, space: Workspace) -> Result:
    reporter, scan, device = space.reporter, source.header, pick_device(asked.device)
    header = placed(scan, plan.to.grid)
    if not space.on_disk:
        check_room_to_upsample(scan.image, plan.layer.factor, 4)
        ratios = np.divide(header.image.shape[2:], scan.image.shape[2:])
        check_room_to_upsample(scan.image, ratios.tolist(), 2)
    found = inspect(source, None, space)
    if not asked.is_from_paper:
        check_no_phase(found, range(source.count), "upsample")
    if repeats := not asked.is_from_paper and is_in_patches(found):
        text = (
            "{} has a few whole values in even patches, as a label map has, so each voxel is only "
            "repeated. If it is an image after all, give {start:smooth}."
        )
        reporter.warn(Message(text, source.name))
    step = Resample(plan.layer.to(device), found, device, repeats)
    space.cut(step.footprint, step.grid, step.fixed_bytes)  # refuse before any work
    if asked.denoise:
        inside = working_mask([source], None, space)
        masked = found if inside is None else inspect(source, inside, space)
        settings = Settings(device=asked.device)
        clean = denoised(for_choice(masked, None, settings).tell(reporter), None, settings).after
    else:
        clean = dataclasses.replace(found, others={}).tell(reporter).source
    if asked.tune:
        step.layer = _tuned(step, clean, asked, reporter)

    sizes = f"{joined(header.image.shape[2:])} at {joined(header.spacing)} mm"
    name = "nearest neighbour" if repeats else description(step.layer)
    reporter.say("Filter", name if repeats else step.layer)
    reporter.say("Output", sizes)
    before, after, gain = source, run(clean, [step], space), 1.0
    if plan.to.resamples:
        (least, most), _ = step.statistics(source, found.kept[0])
        is_ct = scan.modality == "CT" or found.has_hounsfield_units
        outside = min(max(_AIR if is_ct else 0.0, float(least.min())), float(most.max()))
        after = evened(after, scan, plan.to.slices, mixes=not repeats)
        last = Regrid(after.header, plan.to.grid, outside, None if repeats else step)
        if (beyond := 1 - GridChange(grid_of(scan), plan.to.grid).fraction_inside()) > 0.005:
            text = f"{beyond:.0%} of the new grid lies outside the scan"
            reporter.note(f"{text}, and is filled with {outside:g}.")
        after, gain = run(after, [last], space), noise_kept(last.matrix)
        before, name = nearest_on(source, plan, scan, outside), f"{name}, and resampling"
    is_learned = not (repeats or asked.is_from_paper or asked.denoise)
    if is_learned and (gain := gain * noise_gain(step.layer, len(scan.spacing))) > _NOISIER:
        text = "this raises white noise by about {:.0%}: {denoise:True} removes the noise first."
        reporter.note(Message(text, gain - 1))
    record = {"version": td.__version__, "filter": name, "layer": repr(step.layer)}
    return Result(
        before=before,
        after=after,
        layer=step.layer,
        description=name,
        account=f"The voxels of {joined(scan.spacing)} mm were {'denoised, and ' * asked.denoise}"
        f"changed by {name}. The result is {sizes}.",
        spacing=after.header.spacing,
        draw=_figure,
        reporter=reporter,
        title=getattr(source.name, "name", "The image"),
        record=record | {"denoised": asked.denoise, "notes": reporter.notes},
        change=np.linalg.solve(scan.affine, plan.to.grid.affine) if plan.to.resamples else None,
    )


def nearest_on(source: Source, plan: Plan, scan: Scan, outside: float) -> Source:
    """The source on the result's grid, by nearest neighbour, allowing for uneven slices."""
    if GridChange(grid_of(scan), grid_of(source.header)).is_none:
        source = evened(source, scan, plan.to.slices, mixes=False)
    step = Regrid(source.header, plan.to.grid, outside, None)
    return Source(step.grid, lambda k, a, b: step(source, k, Span(a, a, b, b)), source.name)


def moved_labels(labels: Source, plan: Plan, scan: Scan, space: Workspace) -> Source:
    """The label map on the new grid. Beyond its field of view it is 0, or else its lowest label."""
    labels = space.store(labels)
    if not GridChange(grid_of(labels.header), plan.to.grid).fraction_inside():
        raise ValueError(f"{labels.name} lies outside the new grid: give the scan's own labels.")
    parts = (x for volume in range(labels.count) for x in space.slabs(labels, volume))
    values = torch.cat([x.nan_to_num(0).unique() for x in parts])
    if values.abs().max() > _EXACT_LABELS:
        raise ValueError(f"{labels.name} has labels above {_EXACT_LABELS:,}: renumber them.")
    if (values % 1).any():
        space.reporter.warn(f"{labels.name} has fractions, so it may be no label map.")
    return nearest_on(labels, plan, scan, 0.0 if (values == 0).any() else float(values.min()))


def _tuned(step: Resample, clean: Source, asked: Upsampling, reporter: Reporter) -> Any:
    volumes = [
        keep(step.valid(k, 0, clean.depth), clean.read(k), math.nan) for k in range(clean.count)
    ]
    counted = functools.partial(reporter.counted, "step")
    layer, gain = tuned(
        step.layer, torch.cat(volumes), clean.header.spacing, asked.minutes, counted
    )
    if gain is None:
        reporter.note(
            "the scan has no finer axis to learn from, or too few slices, so the preset is kept."
        )
        return layer
    reporter.say("Tuning", f"{gain:+.2f} dB over the preset, on validation planes")
    if layer is step.layer:
        reporter.note("tuning did not make the layer clearly better, so the preset is kept.")
    return layer


def _figure(comparison: Comparison) -> Any:
    from torchdiff.workflows.report.figure import upsampling_report

    return upsampling_report(comparison)


def upsample_file(
    source: Path, output: Path, asked: Upsampling, files: Files, reporter: Reporter
) -> None:
    check_upsampling(asked)
    read = [source, *asked.files, files.labels]
    write.check_outputs(output, files, read)
    if files.labels is not None:
        if extension(output) not in WRITERS and files.labels_output is None:
            files = dataclasses.replace(files, labels_output=beside(output, "_labels.nii.gz"))
        target = files.labels_output or beside(output, f"_labels{extension(output)}")
        files = dataclasses.replace(files, labels_output=target)
        if target.resolve() == output.resolve():
            raise ValueError(f"{target} is both the output and its labels: give them two names.")
        write.check_outputs(target, Files(overwrite=files.overwrite), read)
    upsample_to(source, output, asked, files, reporter)


def upsample_to(
    path: Path, output: Path, asked: Upsampling, files: Files, reporter: Reporter
) -> Result:
    """Upsample a file to an output whose name has been checked."""
    write.check_sidecars([output], files)
    space = Workspace.for_files(path, filter(None, [output, files.labels_output]), files, reporter)
    if asked.tune:
        space.keep_in_memory(Message("{tune:True}"))
    try:
        source = space.open(path, files.series_of(0))
    except ValueError as error:
        source = Source.of(read_if_uneven(path, files.series_of(0), error), path)
    say_input(scan := source.header, path, reporter)
    like = None if asked.like is None else look(asked.like) or open_file(asked.like).header
    plan = plan_for(scan, asked, like, reporter)
    check_writable(output, grid := placed(scan, plan.to.grid))
    results = [finer_grid(scan, plan.layer), *[grid] * plan.to.resamples]
    (source,) = space.load([source], results, MOST_BYTES * results[0].image[0].numel())
    images = {}
    if files.labels is not None and files.labels_output is not None:
        images[files.labels_output] = moved_labels(space.open(files.labels), plan, scan, space)
    done = upsampled(source, plan, asked, space)
    sidecars = {output: write.sidecar_keys(path, done.full_record(), files)}
    write.write({output: done.after} | images, sidecars, done, files, space)
    return done
