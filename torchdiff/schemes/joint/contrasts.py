"""Telling, by a trial, whether a few volumes gain more by themselves than together."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdiff.core.image import checked_image, keep
from torchdiff.core.interface import Filter
from torchdiff.layers.scan_noise import estimate_for
from torchdiff.measure.noise.estimates import as_level
from torchdiff.measure.risk import STEP, probe_for
from torchdiff.solvers.multigrid.grids import restrict

_PART = (96, 96, 12)
_PROPORTIONAL = 0.98  # a correlation from which two volumes show one contrast


def gain_alone(
    joint: Filter, volumes: Tensor, spacing: tuple[float, ...], mask: Tensor | None
) -> bool:
    """Whether the volumes, the channels of one sample, have a lower SURE alone than in `joint`."""
    thinnest = max(range(len(spacing)), key=lambda axis: (spacing[axis], axis))
    sides = [
        _PART[-1] if axis == thinnest and len(spacing) == 3 else _PART[0]
        for axis in range(len(spacing))
    ]
    middle = [
        slice(max((n - side) // 2, 0), (n + side) // 2)
        for n, side in zip(volumes.shape[2:], sides, strict=True)
    ]
    x = keep(mask, volumes, math.nan)[slice(None), slice(None), *middle].contiguous()
    valid = checked_image(x, spacing).tissue().all(1, keepdim=True)
    if not valid.any() or _show_one_contrast(keep(valid, x), valid):
        return False
    layer = joint.get_submodule("given_layer")
    assert isinstance(layer, Filter)
    own, shared = (
        estimate_for(layer, x, spacing, valid),
        joint.solve(x, spacing=spacing, mask=valid).details,
    )
    level = as_level(own, x)
    probe, counts = probe_for(x, own, torch.Generator().manual_seed(0)), valid & (level > 0)

    def risk(run: Callable[[Tensor], Tensor]) -> float:
        result = run(x)
        passed = probe * (run(x + STEP * probe) - result) / STEP
        return float((((result - x).square() + 2 * passed) / level.square())[counts].sum())

    sigma = shared["sigma"] * shared["levels"].reshape(1, -1, *[1] * len(spacing))
    alone = risk(lambda u: layer(u, spacing=spacing, mask=valid, sigma=own))
    return alone < risk(lambda u: joint(u, spacing=spacing, mask=valid, sigma=sigma))


def _show_one_contrast(x: Tensor, valid: Tensor) -> bool:
    """Whether the volumes show one contrast: their block means are almost fully correlated."""
    axes = [axis for axis, size in enumerate(x.shape[2:]) if size >= 16]
    blocks, fraction = (restrict(restrict(each, axes), axes) for each in (x, valid.to(x.dtype)))
    means = blocks[0][:, fraction[0, 0] > 0.999]
    return means.shape[1] < 2 or bool(torch.corrcoef(means).min() > _PROPORTIONAL)
