"""The unit of a phase image, and the smooth phase of a complex volume."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchdiff.messages import ArgumentError

_SMOOTHING = 2.0  # voxels; the phase of a diffusion scan is smooth within a slice, and not across
_WRAP = 0.95  # of the phase's range; neighbours that differ by more lie on both sides of a wrap
_LEAST_WRAPS = 3
_TURNS = dict.fromkeys(["rad", "radian", "radians"], math.tau)
_TURNS |= dict.fromkeys(["deg", "degree", "degrees", "°"], 360.0)
# One turn: in radians, from either start, and in Siemens' and GE's integers.
_WRAPS = ((-math.pi, math.pi), (0, math.tau), (-4096, 4096), (-3142, 3142))
_SLACK, _JUMP = 0.02, 0.8  # of a turn
_LEAST_JUMPS = 1e-3  # of the voxels


def full_turn(volumes: Iterable[Tensor], units: object = None) -> float:
    """The value that stands for 2 pi in a phase image, from its volumes and its sidecar's `units`.

    Scanners store a turn as 4096, 8192, 360 or other numbers. If the phase wraps, its range tells.
    """
    low, high, is_whole, jumps = math.inf, -math.inf, True, [torch.zeros(_LEAST_WRAPS)]
    for volume in volumes:
        values = volume[volume.isfinite()]
        if len(values):
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            is_whole = is_whole and bool((values % 1 == 0).all())
        unmasked = volume.where(volume != 0, math.nan)  # the step into a mask's zeros is no wrap
        for axis in range(2, volume.ndim):
            steps = unmasked.diff(dim=axis).abs().nan_to_num(0, 0).flatten()
            jumps.append(steps.topk(min(_LEAST_WRAPS, len(steps))).values)
    span, named = high - low, _TURNS.get(str(units).strip().lower())
    wraps = span > 0 and torch.cat(jumps).topk(_LEAST_WRAPS).values[-1] > _WRAP * span
    # The sidecar's unit may be out of date.
    if named is not None and not (wraps and span > 1.05 * named):
        return named
    if wraps:
        return math.tau if math.isclose(span, math.tau, rel_tol=0.05) else span
    if not span > 0 or (units is None and not is_whole and max(-low, high) < 1.05 * math.tau):
        return math.tau
    raise ArgumentError(
        "the phase runs from {:.4g} to {:.4g} and never wraps, so its unit is not known: say "
        "what a full turn is with {phase_turn}, such as 6.2832 for radians or 360 for degrees.",
        low,
        high,
    )


def smooth_phase(volume: Tensor, across: int | None) -> Tensor:
    """The phase smoothed within slices, as unit complex numbers.

    Motion gives each slice of each volume a phase of its own, which hides what the volumes have in
    common. Dividing by the smooth phase removes it, and leaves the noise as it was.
    """
    from scipy.ndimage import gaussian_filter

    widths = [0, 0, *[0 if axis == across else _SMOOTHING for axis in range(volume.ndim - 2)]]
    smooth = torch.from_numpy(gaussian_filter(volume.nan_to_num(0, 0, 0).numpy(), widths))
    return torch.polar(torch.ones(()).expand(smooth.shape), smooth.angle())


def is_wrapped(slabs: Iterable[Tensor]) -> bool:
    """Whether a volume spans exactly one turn, and jumps from one end of it to the other."""
    low, high, jumps, voxels = math.inf, -math.inf, [0] * len(_WRAPS), 0
    for slab in slabs:
        x = slab.nan_to_num(0, 0, 0)
        low, high, voxels = min(low, float(x.min())), max(high, float(x.max())), voxels + x.numel()
        for index, (start, end) in enumerate(_WRAPS):
            if start - _SLACK * (end - start) < low and high < end + _SLACK * (end - start):
                for dim in range(2, max(x.ndim - 1, 3)):  # within planes, which no slab divides
                    jumps[index] += int((x.diff(dim=dim).abs() > _JUMP * (end - start)).sum())
    return any(
        max(abs(low - start), abs(high - end)) < _SLACK * (end - start)
        and count > _LEAST_JUMPS * voxels
        for (start, end), count in zip(_WRAPS, jumps, strict=True)
    )
