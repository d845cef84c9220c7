"""How the CPU kernels hold a volume: each plane in two halves, one for each colour.

Rows are padded to an odd length, so a cell's colour within its plane is the parity of its flat
index. The even cells form one half and the odd cells the other. A half sweep then runs over
contiguous memory, and every neighbour lies at a fixed offset: in the other half of the same plane,
or in the same half of the next plane. Padding has weights of zero, which close the borders.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array, Integers
from torchdiff.kernels.simd import FULL

_LINE = 64  # bytes


class Grid(NamedTuple):
    """The sizes of one multigrid level."""

    depth: int
    rows: int
    columns: int

    @property
    def stride(self) -> int:
        return self.columns | 1

    @property
    def length(self) -> int:
        """The cells of half a plane, in whole vectors. The last one is always padding."""
        return math.ceil(((self.rows * self.stride + 1) // 2 + 1) / FULL) * FULL

    def for_kernels(self) -> Integers:
        """The depth, the length, and the offset of the next row, which is -1 if there is none."""
        return self.depth, self.length, self.stride // 2 if self.rows > 1 else -1

    def places(self, voxels: Array) -> Array:
        """The memory positions of voxels, from their flat indices in a volume."""
        z, y, x = np.unravel_index(voxels, self)
        cell = y * self.stride + x
        return (2 * z + cell % 2) * self.length + cell // 2

    def coarser(self, shifts: Sequence[int]) -> "Grid":
        """The grid that is halved along each axis whose shift is 1."""
        return Grid(*[(size + shift) >> shift for size, shift in zip(self, shifts, strict=True)])


@functools.lru_cache(maxsize=64)
def parents(grid: Grid, shifts: Integers) -> Array:
    """For each cell of a plane, the place of its coarse cell in the coarse plane."""
    coarse = grid.coarser(shifts)
    y, x = np.indices((grid.rows, grid.columns))
    own, parent = y * grid.stride + x, (y >> shifts[1]) * coarse.stride + (x >> shifts[2])
    table = np.full(2 * grid.length, 2 * coarse.length - 1, np.uint32)
    table[own % 2 * grid.length + own // 2] = parent % 2 * coarse.length + parent // 2
    return table


def zeros(count: int, dtype: torch.dtype) -> Tensor:
    """Memory that starts on a cache line, since a vector that straddles two loads half as fast."""
    memory = fresh((count * dtype.itemsize + _LINE,), torch.uint8).numpy()
    aligned = memory[-memory.ctypes.data % _LINE :][: count * dtype.itemsize]
    return torch.from_numpy(aligned).view(dtype).zero_()


class Volumes:
    """Zeroed memory for several volumes, with a spare plane at each end for reads past a border."""

    def __init__(self, grid: Grid, count: int, dtype: torch.dtype) -> None:
        self.grid = grid
        self._memory = zeros((count * grid.depth + 2) * 2 * grid.length, dtype)
        self.array = self._memory.numpy()

    def cells(self, lead: Sequence[int]) -> Tensor:
        """A view of the first volumes with their padding, shaped (*lead, cells)."""
        plane = 2 * self.grid.length
        size = math.prod(lead) * self.grid.depth * plane
        return self._memory[plane : plane + size].view(*lead, -1)

    def write(self, values: Tensor) -> None:
        """Copy in a tensor shaped (N, C, *spatial). Face weights are one short along an axis."""
        for own, other in self._quarters(values):
            own.copy_(other)

    def read(self, out: Tensor) -> None:
        """Undo `write`."""
        for own, other in self._quarters(out):
            other.copy_(own)

    def _quarters(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Matching views of the even or odd columns of the even or odd rows."""
        while values.ndim < 5:
            values = values.unsqueeze(-2)
        length, stride = self.grid.length, self.grid.stride
        volume = self.grid.depth * 2 * length
        steps = (values.shape[1] * volume, volume, 2 * length, stride, 1)
        for row, column in itertools.product(range(2), repeat=2):
            part, first = values[..., row::2, column::2], row * stride + column
            if part.numel():
                start = (2 + first % 2) * length + first // 2
                yield self._memory.as_strided(part.shape, steps, start), part
