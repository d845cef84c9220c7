"""The last step of every denoising: noise is put back on request, and the result is judged."""

import collections
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.measure import removal
from torchdiff.messages import Message
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import Settings

_VOLUMES, _VOXELS, _PLANES, _SIDE = 3, 80_000, (2, 10), 256  # the most that are looked at
_MAP_PLANES = 16  # at a time


class Review:
    """Pass each volume of the result through `finished`, whole or in consecutive slabs."""

    def __init__(self, shape: Sequence[int], spacing: Sequence[float], settings: Settings) -> None:
        """`shape` is that of the scan's image."""
        self._settings, self._across = settings, axes_across(shape[2:], spacing)[0]
        self._volumes = set(_spread(shape[0], _VOLUMES))
        sizes = (*shape[2:], 1, 1)[:3]
        self._wanted = [
            torch.arange(max((n - _SIDE) // 2, 0), min((n + _SIDE) // 2, n)) for n in sizes
        ]
        area = math.prod(
            len(each) for axis, each in enumerate(self._wanted) if axis != self._across
        )
        count = int(np.clip(_VOXELS // area // len(self._volumes), *_PLANES))
        self._wanted[self._across] = torch.tensor(_spread(sizes[self._across], count))
        self._parts = collections.defaultdict[int, list[Tensor]](list)

    def finished(
        self, volume: int, x: Tensor, y: Tensor, mask: Tensor | None, start: int = 0
    ) -> Tensor:
        """x and y are shaped (1, C, *spatial), and begin at `start` along the last axis."""
        if self._settings.keep_noise:
            y = (y + self._settings.keep_noise * (x - y)).where((x - y).isfinite(), y)
        if volume in self._volumes:
            before, after, inside = (self._sample(each, start) for each in (x, y, mask))
            assert before is not None and after is not None
            self._parts[volume].append(torch.stack([keep(inside, before, math.nan), after]))
        return y

    def whole(self, x: Tensor, y: Tensor, mask: Tensor | None) -> Tensor:
        """`finished`, for all volumes."""
        pairs = enumerate(zip(x.split(1), y.split(1), strict=True))
        results = [self.finished(index, before, after, mask) for index, (before, after) in pairs]
        return torch.cat(results) if self._settings.keep_noise else y

    def _sample(self, image: Tensor | None, start: int) -> Tensor | None:
        if image is None:
            return None
        values = image.reshape(*image.shape, 1, 1)[0, image.shape[1] // 2]
        values = values.reshape(values.shape[:3])
        for axis in sorted(range(3), key=lambda axis: axis != self._across):
            wanted = self._wanted[axis] - (start if axis == 2 else 0)
            values = values.index_select(
                axis, wanted[(wanted >= 0) & (wanted < values.shape[axis])]
            )
        return values.abs() if values.is_complex() else values

    def samples(self) -> list[tuple[Tensor, Tensor]]:
        """Planes of each volume that was looked at, before and after."""
        joined = [
            torch.cat(parts, 3).movedim(self._across + 1, 1) for parts in self._parts.values()
        ]
        return [(before, after) for before, after in joined]

    def conclude(self, listener: Listener) -> float:
        """Say the verdict, and return its score."""
        score = removal.score(self.samples())
        if score > removal.THRESHOLD:
            text = "the filter removed anatomy, and not only noise (score {:.2f} of 1): {}."
            listener.warn(Message(text, score, self._remedy()))
        else:
            listener.say("Verdict", f"what was removed looks like noise (score {score:.2f} of 1)")
        return score

    def _remedy(self) -> str:
        if self._settings.strength > 1:
            return Message("lower {strength} to 1")
        if self._settings.sigma is not None and self._settings.sigma_origin == "given":
            return Message("check that {sigma} is not too high, or leave it out")
        return Message("give {keep_noise}, or filter less. The presets are the safest filters")


def axes_across(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    """Three axes, first the one across the planes that show the most: thick slices, or a slab."""
    sizes, steps = (*shape, 1, 1)[:3], (*spacing, 1, 1)[:3]

    def claim(axis: int) -> tuple[bool, float, bool, int]:
        is_slab = 2 * sizes[axis] <= sorted(sizes)[1]
        return sizes[axis] < 8, round(steps[axis], 1), is_slab, axis

    return sorted(range(3), key=claim, reverse=True)


def _spread(size: int, count: int) -> list[int]:
    """At most so many indices, away from both ends."""
    if size <= count:
        return list(range(size))
    return sorted({int(size * (0.15 + 0.7 * (k + 0.5) / count)) for k in range(count)})


def verdict_map(before: Tensor, after: Tensor, spacing: Sequence[float]) -> Tensor:
    """Shaped like the images."""
    across = axes_across(before.shape[2:], spacing)[0]

    def planes(image: Tensor) -> list[Tensor]:
        values = image.abs() if image.is_complex() else image
        volumes = values.reshape(-1, *(*image.shape[2:], 1, 1)[:3]).movedim(across + 1, 1)
        return list(volumes)

    maps = []
    for x, y in zip(planes(before), planes(after), strict=True):
        found, step = torch.empty(x.shape), math.ceil(len(x) / _MAP_PLANES)
        for first in range(step):  # each group spans the volume, so all have one idea of noise
            found[first::step] = removal.structure_map(x[first::step], y[first::step])
        maps.append(found)
    return torch.stack(maps).movedim(1, across + 1).reshape(before.shape)
