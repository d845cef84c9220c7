"""Scratch files for voxels. They have no name, so even a killed process leaves none behind."""

import contextlib
import math
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import Tensor


class Scratch:
    """A scratch file of values of one type, addressed by their index."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        with self._explained():
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"a working copy of the scan cannot be kept in {self._folder} ({error.strerror}): "
                "make room there for four copies in float32, or allow more memory."
            ) from error

    def write(self, values: Tensor, at: int) -> None:
        left = values.contiguous().numpy(force=True).reshape(-1).view("uint8").data
        with self._explained():
            self._file.seek(at * values.element_size())
            while left:
                left = left[self._file.write(left) :]

    def read(self, into: Tensor, at: int) -> None:
        """Fill a contiguous tensor."""
        left = into.numpy().reshape(-1).view("uint8").data
        self._file.seek(at * into.element_size())
        while left:
            if not (count := self._file.readinto(left)):
                raise EOFError("a working copy of the scan is cut short")
            left = left[count:]


class DiskStack:
    """A series of one sample in float32, as a `torchdiff.solvers.stack.Stack` in a scratch file."""

    def __init__(self, shape: tuple[int, ...], folder: Path | None, device: torch.device) -> None:
        """The stack is empty; `from_volumes` and `from_columns` return filled ones."""
        self.shape, self._folder, self._device = shape, folder, device
        self._voxels, self._file = math.prod(shape[2:]), Scratch(folder)

    def _read(self, volumes: range, start: int, stop: int) -> Tensor:
        values = torch.empty(len(volumes), stop - start, dtype=torch.float32)
        for volume, row in zip(volumes, values, strict=True):
            self._file.read(row, volume * self._voxels + start)
        return values[None].to(self._device)

    def write(self, part: Tensor, volume: int, voxel: int) -> None:
        """Write consecutive volumes, or consecutive voxels of them, from that volume and voxel
        on."""
        for index, row in enumerate(part[0].flatten(1), volume):
            self._file.write(row, index * self._voxels + voxel)

    def volumes(self, start: int, stop: int) -> Tensor:
        return self._read(range(start, stop), 0, self._voxels).unflatten(2, self.shape[2:])

    def columns(self, voxels: slice) -> Tensor:
        return self._read(range(self.shape[1]), voxels.start, voxels.stop)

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
