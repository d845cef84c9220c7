"""Fine-tunes the learned upsampling on one scan, with thick slices made along its finer axes."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_STEPS, _BATCH, _TRIALS, _RATE = 150, 2, 48, 2e-4
_THICK, _SIDE, _DEPTH = 8, 48, 8  # a patch's thick slices, and its sides within them
_LEAST_GAIN, _STANDARD_ERRORS = 0.05, 2.0  # the least gain in decibels, and in standard errors


class _Patch(NamedTuple):
    thick: Tensor
    thin: Tensor
    """The target. Both are coarse along the scan's slice axis, and `thick` also along axis 0."""


class Tuning(NamedTuple):
    layer: Any
    """The tuned layer, or the initial one unless the validation planes clearly gained."""
    gain: float | None = None
    """In decibels, on those planes. None if the scan has nothing to learn from."""


def tuned(
    start: Any,
    image: Tensor,
    spacing: Sequence[float],
    minutes: float | None,
    counted: Callable[[range], Iterable[int]],
) -> Tuning:
    """Fine-tune `start` on the image, which is NaN where masked. `counted` shows progress."""
    across, began = int(np.argmax(start.factor)), time.monotonic()
    ratio, x = start.factor[across], image.flatten(0, 1)
    finer = [
        axis
        for axis, size in enumerate(x.shape[1:])
        if axis != across and size >= 4 * ratio and spacing[axis] < spacing[across] / 1.4
    ]
    if x.ndim != 4 or not finer or x.shape[across + 1] < 4:
        return Tuning(start)
    layer = start.learning_copy(list(start.weights))
    layer.thickness, layer.bounded = start.thickness[across], None
    taught, held = x.to(start.analysis.device).tensor_split(
        [x.shape[across + 1] * 3 // 4], across + 1
    )
    random = np.random.default_rng(0)

    def patch(source: Tensor) -> _Patch:
        return _patch(layer, source, int(random.choice(finer)), across, ratio, random)

    trials = [patch(held) for _ in range(_TRIALS)]
    before = torch.stack([_error(layer, each) for each in trials])
    optimiser = torch.optim.Adam(layer.parameters(), _RATE)
    limit = math.inf if minutes is None else 60 * minutes - 2 * (time.monotonic() - began)
    began = time.monotonic()
    for step in counted(range(_STEPS)):
        if limit <= 0 or (done := max(step / _STEPS, (time.monotonic() - began) / limit)) >= 1:
            break
        optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 10, 1 - done)
        optimiser.zero_grad()
        with torch.enable_grad():
            errors = torch.stack([_error(layer, patch(taught)) for _ in range(_BATCH)])
            (errors.mean() / before.mean().clamp_min(1e-30)).backward()
        if torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0).isfinite():
            optimiser.step()
    after = torch.stack([_error(layer, each) for each in trials])
    gain = float(10 * (before.sum() / after.sum()).log10().nan_to_num(0))
    lead = before - after
    if not (
        gain > _LEAST_GAIN and lead.mean() > _STANDARD_ERRORS * lead.std() / math.sqrt(_TRIALS)
    ):
        return Tuning(start, gain)
    layer.factor, layer.thickness = start.factor, start.thickness
    layer.bounded = start.bounded
    return Tuning(layer.learning_copy(()), gain)


def _patch(
    layer: Any, source: Tensor, axis: int, across: int, ratio: float, random: np.random.Generator
) -> _Patch:
    """A training patch from the most varied of a few random places, so that air is seldom taken."""
    volume = source[random.integers(len(source))].movedim((axis, across), (0, 2))
    count = min(_THICK, int(volume.shape[0] / ratio))
    sides = np.minimum((round(count * ratio), _SIDE, _DEPTH), volume.shape)
    corners = random.integers(np.subtract(volume.shape, sides) + 1, size=(3, 3))
    crops = [volume[*map(slice, corner, corner + sides)] for corner in corners]
    thin = max(crops, key=lambda crop: float(crop.std().nan_to_num(-1)))[None, None]
    thin = thin.nan_to_num(0, 0, 0) * thin.isfinite().all()
    return _Patch(layer.reduce(thin, (count, *thin.shape[3:])), thin)


def _error(layer: Any, patch: _Patch) -> Tensor:
    layer.factor = (patch.thin.shape[2] / patch.thick.shape[2], 1, 1)
    return (layer(patch.thick, spacing=1) - patch.thin).square().mean()
