"""Upsampling, from an opened source to a result, and from file to file."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import keep
from torchdiff.core.interface import Footprint
from torchdiff.core.limits import check_room_to_upsample
from torchdiff.core.piecewise import Span
from torchdiff.io.files import check_writable
from torchdiff.io.scan import Scan
from torchdiff.messages import ArgumentError, Message
from torchdiff.schemes.thin_slices import Slicing, Window, halo_along_last, nearest
from torchdiff.workflows.denoise.job import denoised
from torchdiff.workflows.inputs import pick_device, say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.pipeline import write
from torchdiff.workflows.pipeline.inspection import Inspection, holds_phase, inspect, working_mask
from torchdiff.workflows.pipeline.result import Result
from torchdiff.workflows.pipeline.run import Step, run
from torchdiff.workflows.pipeline.source import Source, outline
from torchdiff.workflows.pipeline.workspace import MOST_BYTES, Workspace
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.settings import Files, Settings, Upsampling
from torchdiff.workflows.text import joined
from torchdiff.workflows.upsample.options import (
    check_upsampling,
    description,
    is_in_patches,
    layer_for,
)

_NETWORK_BYTES = 700  # for each voxel of one slice
_MATRIX_BYTES = 48  # for each pair of a thick and a thin slice


def finer_grid(scan: Scan, layer: Any) -> Scan:
    sizes = [int(n * f + 0.5) for n, f in zip(scan.image.shape[2:], layer.factor, strict=True)]
    return outline(scan, (*scan.image.shape[:2], *sizes))


class Resample(Step):
    """Makes the voxels smaller with a layer, or with `repeats` by repeating each."""

    def __init__(self, layer: Any, found: Inspection, device: torch.device, repeats: bool) -> None:
        self.layer, self._found, self._device, self._repeats = layer, found, device, repeats
        self.grid = finer_grid(found.header, layer)
        coarse, fine = found.source.shape[2:], self.grid.image.shape[2:]
        self.footprint = Footprint()  # the paper's method stops by the flow in the whole volume
        if isinstance(layer, td.LearnedUpsampling):
            self._slicings = layer.slicings(coarse, fine)
            self.fixed_bytes = _NETWORK_BYTES * math.prod(sorted(fine)[-2:])
            self.fixed_bytes += _MATRIX_BYTES * coarse[-1] * fine[-1]
            self._halo = halo_along_last(self._slicings)
            thin_halo = math.ceil((self._halo + 2) * fine[-1] / coarse[-1])
            self.footprint = Footprint(thin_halo, layer.footprint().bytes)

    def valid(self, volume: int, start: int, stop: int) -> Tensor | None:
        """Padding may differ from volume to volume, and is not upsampled."""
        valid, own = self._found.valid(volume, start, stop), self._found.header.mask
        if own is None:
            return valid
        own = own.expand(self._found.source.shape)[volume : volume + 1, ..., start:stop]
        return own if valid is None else own & valid

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        low, high, call, first = 0, source.depth, {}, 0
        slicings: list[Slicing] = getattr(self, "_slicings", [])
        if span.stop - span.start < self.grid.image.shape[-1]:
            *others, whole = slicings
            low = max(span.start * whole.thick // whole.thin - self._halo, 0) // 2 * 2
            high = min(-(-span.stop * whole.thick // whole.thin) + self._halo, whole.thick)
            slicings = [*others, part := whole.part(low, high)]
            if span.start == 0:
                self._range, self._mean = self._statistics(source, volume)
            call, first = {"window": Window(slicings, self._range, self._mean)}, part.first_thin
        x, valid = source.read(volume, low, high), self.valid(volume, low, high)
        if self._repeats:
            return nearest(x, slicings)[..., span.start - first : span.stop - first]
        valid = None if valid is None else valid.expand_as(x).to(self._device)
        y = self.layer(x.to(self._device), mask=valid, **call)
        return y[..., span.start - first : span.stop - first].cpu()

    def _statistics(self, source: Source, volume: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The range and the mean of each channel, as the layer takes them from a whole volume."""
        rows, axes = [], tuple(range(2, len(source.shape)))
        for span in self._found.space.plain_cut(source):
            x, valid = (read(volume, span.start, span.stop) for read in (source.read, self.valid))
            assert x is not None
            ends = [keep(valid, sign * x, -1e30).amax(axes, True) for sign in (-1, 1)]
            sums = [
                keep(valid, each).sum(axes, True, dtype=torch.float64) for each in (x, x * 0 + 1)
            ]
            rows.append(torch.stack([*ends, *sums]))
        found = torch.stack(rows)
        (least, most), (total, count) = found[:, :2].amax(0), found[:, 2:].sum(0)
        figures = torch.stack([-least, most, total / count.clamp_min(1)]).float().to(self._device)
        return (figures[0], figures[1]), figures[2]


@torch.no_grad()
def upsampled(source: Source, layer: Any, asked: Upsampling, space: Workspace) -> Result:
    listener, scan, device = space.listener, source.header, pick_device(asked.device)
    if not space.on_disk:
        check_room_to_upsample(scan.image, layer.factor, 4)
    if holds_phase(source) and not asked.is_from_paper:
        text = "{} is a phase image, which wraps: unwrap it first, and give it another name."
        raise ArgumentError(text, source.name)
    found = inspect(source, None, space)
    if repeats := not asked.is_from_paper and is_in_patches(found):
        text = (
            "{} has a few whole values in even patches, as a label map has, so each voxel is only "
            "repeated. If it is an image after all, give {start:smooth}."
        )
        listener.warn(Message(text, source.name))
    step = Resample(layer.to(device), found, device, repeats)
    space.cut(step.footprint, step.grid, step.fixed_bytes)  # refuse before any work
    if asked.denoise:
        inside = working_mask([source], None, space)
        masked = found if inside is None else inspect(source, inside, space)
        clean = denoised(masked.tell(listener), None, Settings(device=asked.device)).after
    else:
        clean = dataclasses.replace(found, others={}).tell(listener).source
    if asked.tune:
        from torchdiff.workflows.upsample.tuning import tuned

        volumes = [(clean.read(k), step.valid(k, 0, clean.depth)) for k in range(clean.count)]
        hidden = torch.cat([keep(valid, x, math.nan) for x, valid in volumes])
        step.layer = tuned(step.layer, scan.with_image(hidden), asked, listener)

    sizes = f"{joined(step.grid.image.shape[2:])} at {joined(step.grid.spacing)} mm"
    name = "nearest neighbour" if repeats else description(step.layer)
    listener.say("Filter", name if repeats else step.layer)
    listener.say("Output", sizes)
    record = {"version": td.__version__, "filter": name, "layer": repr(step.layer)}
    return Result(
        before=source,
        after=run(clean, [step], space),
        layer=step.layer,
        description=name,
        account=f"The voxels of {joined(scan.spacing)} mm were {'denoised, and ' * asked.denoise}"
        f"made smaller by {name}. The result is {sizes}.",
        spacing=step.grid.spacing,
        draw=_figure,
        listener=listener,
        title=getattr(source.name, "name", "The image"),
        record=record | {"denoised": asked.denoise, "notes": listener.notes},
    )


def _figure(comparison: Comparison) -> Any:
    from torchdiff.workflows.report.figure import upsampling_report

    return upsampling_report(comparison)


def upsample_file(
    source: Path, output: Path, asked: Upsampling, files: Files, listener: Listener
) -> None:
    check_upsampling(asked)
    write.check_outputs(output, files, [source, asked.layer_file])
    upsample_to(source, output, asked, files, listener)


def upsample_to(
    path: Path, output: Path, asked: Upsampling, files: Files, listener: Listener
) -> Result:
    """The output is free to be written."""
    write.check_sidecars([output], files)
    space = Workspace.for_files(path, [output], files, listener)
    if asked.tune:
        space.keep_in_memory(Message("{tune:True}"))
    source = space.open(path, files.series_of(0))
    say_input(source.header, path, listener)
    layer = layer_for(source.header, asked, listener)
    check_writable(output, grid := finer_grid(source.header, layer))
    (source,) = space.load([source], [grid], MOST_BYTES * grid.image[0].numel())
    done = upsampled(source, layer, asked, space)
    sidecars = {output: write.sidecar_keys(path, done.record, files)}
    write.write({output: done.after}, sidecars, done, files, space)
    return done
