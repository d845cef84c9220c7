"""A series on disk, for filtering it as a whole when it does not fit in memory."""

import math
import tempfile
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor


class DiskStack:
    """A `Stack` of one sample in float32, in a nameless file that vanishes with it."""

    def __init__(self, shape: tuple[int, ...], folder: Path, device: torch.device) -> None:
        """It holds nothing until `from_volumes` or `from_columns` gives a filled one."""
        self.shape, self._folder, self._device = shape, folder, device
        self._voxels = math.prod(shape[2:])
        self._file: IO[bytes] = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed below)
        weakref.finalize(self, self._file.close)

    def _read(self, volumes: range, voxels: range) -> Tensor:
        values = np.empty((len(volumes), len(voxels)), np.float32)
        for volume, row in zip(volumes, values, strict=True):
            self._file.seek((volume * self._voxels + voxels.start) * row.itemsize)
            self._file.readinto(row.data)  # type: ignore[attr-defined]
        return torch.from_numpy(values)[None].to(self._device)

    def write(self, part: Tensor, volume: int, voxel: int) -> None:
        """Put consecutive volumes, or consecutive voxels of them, from that volume and voxel on."""
        for index, row in enumerate(part[0].flatten(1).contiguous().numpy(force=True), volume):
            self._file.seek((index * self._voxels + voxel) * row.itemsize)
            self._file.write(row.data)

    def volumes(self, start: int, stop: int) -> Tensor:
        return self._read(range(start, stop), range(self._voxels)).unflatten(2, self.shape[2:])

    def columns(self, voxels: slice) -> Tensor:
        return self._read(range(self.shape[1]), range(voxels.start, voxels.stop))

    def from_volumes(self, parts: Iterable[Tensor]) -> "DiskStack":
        filled, done = DiskStack(self.shape, self._folder, self._device), 0
        for part in parts:
            filled.write(part, done, 0)
            done += part.shape[1]
            del part  # or it would be held while the next is made
        return filled

    def from_columns(self, parts: Iterable[Tensor]) -> "DiskStack":
        filled, done = DiskStack(self.shape, self._folder, self._device), 0
        for part in parts:
            filled.write(part, 0, done)
            done += part.shape[2]
        return filled
