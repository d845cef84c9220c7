"""A volume on disk, for filters that need a pass over all of it between their steps."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from torchdiff.solvers.passes import Slab


class DiskVolume:
    """A `SlabbedVolume` in nameless files that vanish with the process."""

    def __init__(
        self, parts: Iterable[Tensor], shape: tuple[int, ...], planes: int, folder: Path
    ) -> None:
        """`parts` are consecutive slabs without overlap, and `planes` the most to hold at once."""
        self.shape, self._planes, self._folder = shape, planes, folder
        self._source = self._current = self._stored(parts)

    def _stored(self, parts: Iterable[Tensor]) -> IO[bytes]:
        file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 (it outlives this call)
        for part in parts:
            file.write(part[0, 0].movedim(-1, 0).contiguous().cpu().numpy().data)
        return file

    def _read(self, file: IO[bytes], start: int, stop: int) -> Tensor:
        planes = np.empty((stop - start, *self.shape[:2]), np.float32)
        file.seek(start * planes[0].nbytes)
        file.readinto(planes.data)  # type: ignore[attr-defined]
        return torch.from_numpy(planes).movedim(0, -1).contiguous()[None, None]

    def current(self, start: int, stop: int) -> Tensor:
        return self._read(self._current, start, stop)

    def slabs(self, spare: int) -> Iterator[Slab]:
        step, depth = max(self._planes - 2 * spare, 1), self.shape[-1]
        for start in range(0, depth, step):
            low, high = max(start - spare, 0), min(start + step + spare, depth)
            source = self._read(self._source, low, high)
            current = source if self._current is self._source else self.current(low, high)
            yield Slab(source, current, slice(start - low, start - low + step))

    def update(self, spare: int, step: Callable[[Slab], Tensor]) -> None:
        new = self._stored(step(slab)[..., slab.own] for slab in self.slabs(spare))
        if self._current is not self._source:
            self._current.close()
        self._current = new

    def close(self) -> None:
        self._current.close()
        self._source.close()

    def sample(self, side: int) -> Tensor:
        sides = [min(side, size) for size in self.shape]
        count = max(self._planes * self.shape[0] * self.shape[1] // int(np.prod(sides)), 1)
        corners = np.random.default_rng(0).integers(
            np.subtract(self.shape, sides) + 1, size=(count, 3)
        )
        blocks = torch.full((count, sides[0] + 1, *sides[1:]), torch.nan)
        for k in range(self.shape[-1]):
            cutting = [(n, at) for n, at in enumerate(corners) if 0 <= k - at[2] < sides[2]]
            plane = self._read(self._source, k, k + 1)[0, 0, ..., 0] if cutting else torch.empty(0)
            for n, (i, j, first) in cutting:
                blocks[n, :-1, :, k - first] = plane[i : i + sides[0], j : j + sides[1]]
        return blocks.flatten(0, 1)[None, None]
