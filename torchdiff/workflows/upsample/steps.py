"""The steps of upsampling: a layer makes the voxels smaller, and they go onto the new grid."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchdiff as td
from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.io.grids import Grid
from torchdiff.io.scan import Scan, grid_of, on_grid, origin_of
from torchdiff.measure import regridding
from torchdiff.schemes.thin_slices import Slicing, Window, halo_along_last, nearest, range_and_mean
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.run import Step
from torchdiff.workflows.pipeline.source import Source, outline

_NETWORK_BYTES = 700  # for each voxel of one slice
_MATRIX_BYTES = 48  # for each pair of a thick and a thin slice


def finer_grid(scan: Scan, layer: Any) -> Scan:
    sizes = [int(n * f + 0.5) for n, f in zip(scan.image.shape[2:], layer.factor, strict=True)]
    return outline(scan, (*scan.image.shape[:2], *sizes))


def placed(scan: Scan, grid: Grid) -> Scan:
    """The header of the scan on another grid."""
    shape = (*scan.image.shape[:2], *grid.shape[: scan.image.ndim - 2])
    return on_grid(scan, torch.tensor(math.nan).expand(shape), grid.affine)


def evened(source: Source, like: Scan, count: int, *, mixes: bool) -> Source:
    """`source` with `count` evenly spaced slices, if those of the scan `like` are uneven."""
    if (positions := origin_of(like).positions) is None:
        return source
    weights = regridding.evening_weights(positions, source.depth, count, mixes=mixes)

    def read(volume: int, start: int, stop: int) -> Tensor:
        low, *_, last = weights[start:stop].any(0).nonzero().flatten().repeat_interleave(2).tolist()
        return source.read(volume, low, last + 1) @ weights[start:stop, low : last + 1].T

    return Source(outline(source.header, (*source.shape[:-1], count)), read, source.name)


class Resample(Step):
    """Makes the voxels smaller with a layer, or with `repeats` by repeating each."""

    def __init__(self, layer: Any, found: Inspection, device: torch.device, repeats: bool) -> None:
        self.layer, self._found, self._device, self._repeats = layer, found, device, repeats
        self.grid = finer_grid(found.header, layer)
        self.coarse = found.source.shape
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
        """The valid voxels of these planes, without the padding, which may differ between
        volumes."""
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
                self._range, self._mean = self.statistics(source, volume)
            call, first = {"window": Window(slicings, self._range, self._mean)}, part.first_thin
        x, valid = source.read(volume, low, high), self.valid(volume, low, high)
        if self._repeats:
            return nearest(x, slicings)[..., span.start - first : span.stop - first]
        valid = None if valid is None else valid.expand_as(x).to(self._device)
        y = self.layer(x.to(self._device), mask=valid, **call)
        return y[..., span.start - first : span.stop - first].cpu()

    def statistics(self, source: Source, volume: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The range and the mean of each channel, as the layer takes them from a whole volume."""
        cut = [(volume, span.start, span.stop) for span in self._found.space.plain_cut(source)]
        least, most, mean = range_and_mean((source.read(*at), self.valid(*at)) for at in cut)
        return (least.to(self._device), most.to(self._device)), mean.to(self._device)


class Regrid(Step):
    """Resamples to a grid in world space: by a spline given the step `before`, or else by
    nearest."""

    def __init__(self, old: Scan, grid: Grid, outside: float, before: Resample | None) -> None:
        self.grid, self._before, self.outside = placed(old, grid), before, outside
        self.matrix = np.linalg.solve(old.affine, grid.affine)
        self.footprint = Footprint(1, 12)
        self.fixed_bytes = regridding.working_bytes(grid_of(old).shape, self.matrix)

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        whole = regridding.Volume(functools.partial(source.read, volume), source.shape)
        measured = None
        if (before := self._before) is not None:
            measured = regridding.Volume(functools.partial(before.valid, volume), before.coarse)
        sizes = self.grid.image.shape[2:]
        return regridding.resampled(whole, self.matrix, sizes, span, self.outside, measured)
