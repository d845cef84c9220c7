"""The grid of cells on which the learned estimate reads an image.

A block has 64 voxels: 4x4x4, 8x8 or 64 in a row. A cell has two blocks along each of their axes.
Cells tile a small image and are spread evenly over a large one, which bounds the work.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchdiff.core.former_names import with_former_name
from torchdiff.core.image import keep
from torchdiff.core.memory import fresh
from torchdiff.core.runtime import (
    any_size,
    concrete,
    constant,
    device_cache,
    eager,
    may_keep_constants,
    needs_grad,
    size_tensor,
)
from torchdiff.measure.noise.sampling import Voxels, runs

BLOCK_SIDES = {3: 4, 2: 8, 1: 64}
"""By the number of axes."""
_MOST_BLOCKS = 2**14
_LEAST_PLANE = 2**12  # voxels; smaller planes are not worth a loop in Python
_THINNING = 0.95  # the factor by which the cells on each axis are reduced, until few enough remain


@with_former_name
class Grid(NamedTuple):
    sizes: tuple[int, ...]
    """The spatial shape of the image."""
    axes: tuple[int, ...]
    """The axes along which blocks extend; none if no block fits."""
    counts: tuple[int, ...]
    """The number of cells along each axis of the image."""

    def block_side(self, axis: int) -> int:
        return BLOCK_SIDES[len(self.axes)] if axis in self.axes else 1

    def cell_side(self, axis: int) -> int:
        if axis not in self.axes:
            return 1
        side = 2 * self.block_side(axis)
        return side if self.sizes[axis] >= side else int(self.sizes[axis])

    def pitch(self, axis: int) -> Tensor:
        """The distance from one cell to the next, in voxels."""
        room, gaps = (
            size_tensor(self.sizes[axis] - self.cell_side(axis)),
            size_tensor(self.counts[axis] - 1),
        )
        return room.double() / gaps.clamp_min(1)

    def _starts(self, axis: int, device: torch.device) -> Tensor:
        """The index of each block's first voxel, cached on a device, which may lack float64."""
        second = self.cell_side(axis) - self.block_side(axis)
        halves = (0, second) if axis in self.axes else (0,)
        if device.type == "cpu" or any_size(self.sizes):
            cells = torch.arange(self.counts[axis], dtype=torch.float64, device="cpu")
            firsts = (cells * self.pitch(axis)).round().long().to(device)
            return torch.stack([firsts + half for half in halves], 1).flatten()
        pitch = (self.sizes[axis] - self.cell_side(axis)) / max(self.counts[axis] - 1, 1)
        starts = [
            round(cell * pitch) + half for cell in range(self.counts[axis]) for half in halves
        ]
        return constant(tuple(starts), torch.empty(0, dtype=torch.long, device=device))

    def take(self, voxels: Voxels, repeats: Mapping[int, Tensor]) -> Tensor:
        """The voxels of all cells, shaped (N * C, *counts, blocks of a cell, 64)."""
        image = voxels.image
        if image is not None and not repeats and concrete(image.values):
            cells = self._copied(image.values)
            mask = None if image.mask is None else self._copied(image.mask.expand_as(image.values))
            return keep(mask, cells, math.nan)
        indices, split = [], [voxels.shape[0] * voxels.shape[1]]
        for axis, count in enumerate(self.counts):
            side, starts = self.block_side(axis), self._starts(axis, voxels.device)
            indices.append(runs(starts, side, repeats.get(axis), voxels.by_triton))
            split += [count, 2 if axis in self.axes else 1, side]
        order = [1 + 3 * axis + part for part in range(3) for axis in range(len(self.counts))]
        cells = voxels.pick(indices).reshape(split).permute(0, *order)
        return cells.reshape(split[0], *self.counts, 2 ** len(self.axes), 64)

    def _copied(self, x: Tensor) -> Tensor:
        """`take` without repeated planes, on the CPU. NumPy copies a whole block for each index."""
        rank, starts = len(self.sizes), []
        for axis, count in enumerate(self.counts):
            shape = [1] * (2 * rank)
            shape[axis], shape[rank + axis] = count, -1
            starts.append(self._starts(axis, x.device).numpy().reshape(shape))
        sides = [self.block_side(axis) for axis in range(rank)]
        windows = sliding_window_view(x.numpy(force=True), (1, 1, *sides))
        samples, channels = (
            each.reshape(*each.shape, *[1] * (2 * rank)) for each in np.indices(x.shape[:2])
        )
        blocks = windows[samples, channels, *starts]
        return torch.from_numpy(
            blocks.reshape(x.shape[:2].numel(), *self.counts, 2 ** len(self.axes), 64)
        )

    def spread(self, cells: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Interpolate values shaped (N, C, *counts) to the voxels, for a range of the last axis."""
        last = len(self.sizes) - 1
        if not self.axes and self.counts == self.sizes:
            return cells[..., start:stop]
        for axis in reversed(range(last + 1)):
            span = (start, stop or self.sizes[axis]) if axis == last else (0, self.sizes[axis])
            is_kept = not cells.is_cpu and may_keep_constants(cells) and not any_size(self.sizes)
            find = _kept_neighbours if is_kept else _neighbours
            cells = _interpolated(
                cells, axis + 2, *find(self, axis, span, cells.dtype, cells.device)
            )
        return cells


def _neighbours(
    grid: Grid, axis: int, span: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """For each voxel of the span, the cell before, then the cell after, and the latter's weight."""
    where = "cpu" if eager() else device  # a traced graph would copy them in every call
    voxel, pitch = torch.arange(*span, device=where).to(dtype), grid.pitch(axis).to(dtype)
    place = (voxel - (grid.cell_side(axis) - 1) / 2) / pitch.where(pitch > 0, 1.0)
    place = place.clamp_min(0.0).minimum(place.new_zeros(()) + size_tensor(grid.counts[axis] - 1))
    below = place.floor()
    return [each.to(device) for each in (torch.cat([below, place.ceil()]).long(), place - below)]


_kept_neighbours = device_cache(64)(_neighbours)


def _interpolated(values: Tensor, dim: int, around: Tensor, weight: Tensor) -> Tensor:
    """Interpolate linearly along one axis, with the planes and weights from `_neighbours`."""
    weight = weight.reshape(-1, *(1,) * (values.ndim - 1 - dim))
    is_large = concrete(values) and values.numel() >= _LEAST_PLANE * values.shape[2]
    if dim > 2 or not is_large or needs_grad(values):
        near, far = values.index_select(dim, around).unflatten(dim, (2, -1)).unbind(dim)
        return torch.lerp(near, far, weight)
    # The first axis comes last and gives the whole volume, which is written just once.
    below = around[: len(weight)]
    result = fresh((*values.shape[:2], len(below), *values.shape[3:]), values.dtype)
    cells, counts = (each.tolist() for each in below.unique_consecutive(return_counts=True))
    for cell, part, out in zip(cells, weight.split(counts), result.split(counts, 2), strict=True):
        near, far = (values.narrow(2, at, 1) for at in (cell, min(cell + 1, values.shape[2] - 1)))
        torch.lerp(near, far, part, out=out)
    return result


def plan(sizes: Sequence[int], axes: Sequence[int]) -> Grid:
    """The grid whose blocks extend along as many of `axes` as the image has room for."""
    chosen: tuple[int, ...] = ()
    for rank in range(len(axes), 0, -1):
        roomy = [axis for axis in axes if sizes[axis] >= BLOCK_SIDES[rank]]
        if len(roomy) >= rank:
            chosen = tuple(roomy[:rank])
            break
    grid = Grid(tuple(sizes), chosen, ())
    tiling = [(size - 1) // grid.cell_side(axis) + 1 for axis, size in enumerate(sizes)]
    if any_size(sizes):
        return grid._replace(counts=_counts_for_any_size(tiling, _MOST_BLOCKS // 2 ** len(chosen)))
    counts, fraction = tiling, 1.0
    while math.prod(counts) * 2 ** len(chosen) > _MOST_BLOCKS:
        fraction *= _THINNING
        counts = [math.ceil(fraction * count) for count in tiling]
    return grid._replace(counts=tuple(counts))


def _counts_for_any_size(tiling: Sequence[Any], most: int) -> tuple[Any, ...]:
    """The cell counts that `plan` would find, as tensor operations for dynamic shapes."""
    fractions = torch.tensor([math.prod([_THINNING] * n) for n in range(256)], dtype=torch.float64)
    tried = torch.stack([(fractions * size_tensor(count)).ceil() for count in tiling])
    too_many = (tried.prod(0) > most).sum()
    counts = tried.index_select(1, too_many.reshape(1)).flatten().long().unbind()
    if torch.jit.is_tracing():
        return counts
    found = tuple(count.item() for count in counts)
    for count in found:
        torch._check(count >= 1)
    return found
