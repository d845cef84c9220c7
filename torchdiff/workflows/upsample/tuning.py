"""Adapting the learned upsampling to one scan, on thick slices made along its own finer axes."""

import math
import time
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiff import io
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import Upsampling

_STEPS, _BATCH, _TRIALS, _RATE = 150, 2, 48, 2e-4
_THICK, _SIDE, _DEPTH = 8, 48, 8  # a patch's thick slices, and its sides within them
_LEAST_GAIN, _STANDARD_ERRORS = 0.05, 2.0  # decibels, and by how much chance is ruled out


class _Patch(NamedTuple):
    thick: Tensor
    thin: Tensor
    """Both are coarse along the scan's slice axis too, and the first also along axis 0."""


def tuned(start: Any, scan: io.Scan, asked: Upsampling, listener: Listener) -> Any:
    """`start` is set up for the scan. It comes back unless planes that were held back gain."""
    across, began = int(np.argmax(start.factor)), time.monotonic()
    ratio, x = start.factor[across], scan.image.flatten(0, 1)
    finer = [
        axis
        for axis, size in enumerate(x.shape[1:])
        if axis != across and size >= 4 * ratio and scan.spacing[axis] < scan.spacing[across] / 1.4
    ]
    if x.ndim != 4 or not finer or x.shape[across + 1] < 4:
        listener.note(
            "the scan has no finer axis to learn from, or too few slices, so the preset is kept."
        )
        return start
    layer = start.learning_copy(list(start.weights))
    layer.thickness = start.thickness[across]
    taught, held = x.to(start.analysis.device).tensor_split(
        [x.shape[across + 1] * 3 // 4], across + 1
    )
    random = np.random.default_rng(0)

    def patch(source: Tensor) -> _Patch:
        return _patch(layer, source, int(random.choice(finer)), across, ratio, random)

    trials = [patch(held) for _ in range(_TRIALS)]
    before = torch.stack([_error(layer, each) for each in trials])
    optimiser = torch.optim.Adam(layer.parameters(), _RATE)
    limit = (
        math.inf if asked.minutes is None else 60 * asked.minutes - 2 * (time.monotonic() - began)
    )
    began = time.monotonic()
    for step in listener.counted("step", range(_STEPS)):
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
    listener.say("Tuning", f"{gain:+.2f} dB over the preset, on planes that were held back")
    lead = before - after
    if not (
        gain > _LEAST_GAIN and lead.mean() > _STANDARD_ERRORS * lead.std() / math.sqrt(_TRIALS)
    ):
        listener.note("tuning did not make the layer clearly better, so the preset is kept.")
        return start
    layer.factor, layer.thickness = start.factor, start.thickness
    return layer.learning_copy(())


def _patch(
    layer: Any, source: Tensor, axis: int, across: int, ratio: float, random: np.random.Generator
) -> _Patch:
    """The most varied of a few places, so that air is seldom taken."""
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
