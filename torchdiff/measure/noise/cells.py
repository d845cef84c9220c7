"""The grid of cells on which the learned estimate reads an image.

A block has 64 voxels: 4x4x4, 8x8 or 64 in a row. A cell has two blocks along each of their axes.
Cells tile a small image and are spread evenly over a large one, which bounds the work.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.former_names import with_former_name
from torchdiff.core.memory import fresh
from torchdiff.core.piecewise import pieces
from torchdiff.core.runtime import any_size, concrete, constant, needs_grad, size_tensor
from torchdiff.measure.noise.sampling import Voxels, runs

BLOCK_SIDES = {3: 4, 2: 8, 1: 64}
"""By the number of axes."""
_MOST_BLOCKS = 2**14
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

    def _pitch(self, axis: int) -> Tensor:
        room, gaps = (
            size_tensor(self.sizes[axis] - self.cell_side(axis)),
            size_tensor(self.counts[axis] - 1),
        )
        return room.double() / gaps.clamp_min(1)

    def _firsts(self, axis: int, device: torch.device) -> Tensor:
        """The index of each cell's first voxel.

        It is cached on a device, which may lack float64.
        """
        places = torch.arange(self.counts[axis], dtype=torch.float64, device="cpu") * self._pitch(
            axis
        )
        if device.type == "cpu" or any_size(self.sizes):
            return places.round().long().to(device)
        pitch = (self.sizes[axis] - self.cell_side(axis)) / max(self.counts[axis] - 1, 1)
        firsts = tuple(round(cell * pitch) for cell in range(self.counts[axis]))
        return constant(firsts, torch.empty(0, dtype=torch.long, device=device))

    def take(self, voxels: Voxels, repeats: Mapping[int, Tensor]) -> Tensor:
        """The voxels of all cells, shaped (N * C, *counts, blocks of a cell, 64)."""
        indices, split = [], [voxels.shape[0] * voxels.shape[1]]
        for axis, count in enumerate(self.counts):
            side = self.block_side(axis)
            halves = (0, self.cell_side(axis) - side) if axis in self.axes else (0,)
            firsts = self._firsts(axis, voxels.device)
            starts = torch.stack([firsts + half for half in halves], 1).flatten()
            indices.append(runs(starts, side, repeats.get(axis)))
            split += [count, len(halves), side]
        order = [1 + 3 * axis + part for part in range(3) for axis in range(len(self.counts))]
        cells = voxels.pick(indices).reshape(split).permute(0, *order)
        return cells.reshape(split[0], *self.counts, 2 ** len(self.axes), 64)

    def spread(self, cells: Tensor, start: int = 0, stop: int | None = None) -> Tensor:
        """Interpolate values shaped (N, C, *counts) to the voxels, for a range of the last axis."""
        last = len(self.sizes) - 1
        if not self.axes and self.counts == self.sizes:
            return cells[..., start:stop]
        for axis in reversed(range(last + 1)):
            span = (start, stop or self.sizes[axis]) if axis == last else (0, self.sizes[axis])
            voxel = torch.arange(*span, device=cells.device).to(cells.dtype)
            pitch = self._pitch(axis).to(cells.dtype)
            place = (voxel - (self.cell_side(axis) - 1) / 2) / pitch.where(pitch > 0, 1.0)
            place = place.clamp_min(0.0).minimum(
                place.new_zeros(()) + size_tensor(self.counts[axis] - 1)
            )
            cells = _interpolated(cells, axis + 2, place)
        return cells


def _interpolated(values: Tensor, dim: int, places: Tensor) -> Tensor:
    """Return the values interpolated linearly at these fractional indices along one axis."""

    def at(part: Tensor) -> Tensor:
        below = part.floor()
        near, far = (values.index_select(dim, index.long()) for index in (below, part.ceil()))
        return torch.lerp(near, far, (part - below).reshape(-1, *(1,) * (values.ndim - 1 - dim)))

    if dim > 2 or not concrete(values) or needs_grad(values) or not values.numel():
        return at(places)
    # The first axis comes last, and gives the whole volume. Its terms need not be volumes too.
    result = fresh((*values.shape[:2], len(places), *values.shape[3:]), values.dtype)
    for piece in pieces(result):
        result[:, :, piece.start : piece.stop] = at(places[piece.start : piece.stop])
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
