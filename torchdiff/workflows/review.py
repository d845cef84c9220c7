"""Judging a result: whether the filter removed anatomy."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.measure import removal
from torchdiff.messages import Message
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.settings import Settings

_VOLUMES, _VOXELS, _PLANES, _SIDE = 3, 80_000, (2, 10), 256  # the most that are looked at
_MAP_PLANES = 16  # at a time


def review(
    found: Inspection, before: Source, after: Source, spacing: Sequence[float], settings: Settings
) -> float:
    """Say the verdict, and return its score."""
    volumes = [found.kept[index] for index in _spread(len(found.kept), _VOLUMES)]
    inside = before.derived(lambda *at: keep(found.valid(*at), before.read(*at), math.nan))
    is_plain = found.measured is found.source
    pairs = samples(before if is_plain else inside, after, spacing, volumes, found.extent)
    score, listener = removal.score(pairs), found.space.listener
    if score <= removal.THRESHOLD:
        listener.say("Verdict", f"what was removed looks like noise (score {score:.2f} of 1)")
        return score
    remedy = Message("give {keep_noise}, or filter less. The presets are the safest filters")
    if settings.strength > 1:
        remedy = Message("lower {strength} to 1")
    elif settings.sigma is not None and settings.sigma_origin == "given":
        remedy = Message("check that {sigma} is not too high, or leave it out")
    text = "the filter removed anatomy, and not only noise (score {:.2f} of 1): {}."
    listener.warn(Message(text, score, remedy))
    return score


def samples(
    before: Source,
    after: Source,
    spacing: Sequence[float],
    volumes: Sequence[int] = (0,),
    extent: Sequence[Tensor] = (),
) -> list[tuple[Tensor, Tensor]]:
    """Planes of each volume, before and after, from among the planes of each axis in `extent`."""
    extent = extent or [torch.arange(size) for size in before.shape[2:]]
    across = axes_across([len(each) for each in extent], spacing)[0]
    wanted = [each[max((len(each) - _SIDE) // 2, 0) :][:_SIDE] for each in extent]
    if across < len(extent):
        area = math.prod(len(each) for axis, each in enumerate(wanted) if axis != across)
        count = int(np.clip(_VOXELS // area // len(volumes), *_PLANES))
        wanted[across] = extent[across][_spread(len(extent[across]), count)]

    def planes(source: Source, volume: int) -> Tensor:
        values = source.magnitude().pick(volume, wanted)[0, source.shape[1] // 2]
        return values.reshape((*values.shape, 1, 1)[:3]).movedim(across, 0)

    return [(planes(before, volume), planes(after, volume)) for volume in volumes]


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
