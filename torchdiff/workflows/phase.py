"""Complex volumes: making them from a magnitude and a phase, and taking their smooth phase out."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.io.scan import Scan
from torchdiff.workflows.listener import Listener

_SMOOTHING = 2.0  # voxels; the phase of a diffusion scan is smooth within a slice, and not across
_MOST_NEGATIVE = 0.2  # of the non-zero voxels; interpolation gives a magnitude image a few
_WRAP = 0.95  # of the phase's range; neighbours that differ by more lie on both sides of a wrap


def is_magnitude(x: Tensor) -> bool:
    return bool((x < 0).sum() <= _MOST_NEGATIVE * (x != 0).sum())


def full_turn(phase: Tensor) -> float:
    """What 2 pi is in a phase volume's units.

    Scanners store a turn as 4096, 8192, 360 or other numbers. A phase that wraps shows its own; one
    that does not is taken to be in radians.
    """
    values = phase[phase.isfinite()]
    span = float(values.max() - values.min()) if len(values) else 0.0
    jumps = [phase.diff(dim=dim).abs() for dim in range(2, phase.ndim) if phase.shape[dim] > 1]
    wraps = span > 0 and any(bool((jump > _WRAP * span).any()) for jump in jumps)
    return span if wraps and not math.isclose(span, math.tau, rel_tol=0.05) else math.tau


def as_complex(magnitude: Tensor, phase: Tensor, turn: float) -> Tensor:
    if not is_magnitude(magnitude):
        raise ValueError(
            "the scan is largely negative, so it is no magnitude: give the magnitude as the scan, "
            "and the phase as phase=."
        )
    return torch.polar(magnitude, phase.nan_to_num(0, 0, 0) * (math.tau / turn))


def smooth_phase(volume: Tensor, spacing: Sequence[float]) -> Tensor:
    """As complex numbers of size 1. Dividing by them leaves the noise as it was.

    Motion gives each volume a phase of its own, which would hide what the volumes share.
    """
    from scipy.ndimage import gaussian_filter

    steps = [
        round(step, 3) if size > 1 else math.inf
        for step, size in zip(spacing, volume.shape[2:], strict=True)
    ]
    plane = sorted(range(len(steps)), key=steps.__getitem__)[:2]
    widths = [0, 0, *[_SMOOTHING if axis in plane else 0 for axis in range(len(steps))]]
    smooth = torch.from_numpy(gaussian_filter(volume.nan_to_num(0, 0, 0).numpy(), widths))
    return torch.polar(torch.ones(()).expand(smooth.shape), smooth.angle())


def with_phase(scan: Scan, phase: Scan, listener: Listener) -> Scan:
    """The complex scan, from two that are known to match."""
    angles = phase.image.reshape(scan.image.shape)
    turn = phase_unit(scan, angles[:1], listener)
    return dataclasses.replace(scan, image=as_complex(scan.image, angles, turn))


def phase_unit(scan: Scan, first: Tensor, listener: Listener) -> float:
    """`full_turn` of the first volume of the scan's phase, said aloud."""
    if scan.image.is_complex() or first.is_complex():
        raise ValueError(
            "phase= goes with a magnitude, and complex data has its own: leave it out."
        )
    turn = full_turn(first)
    listener.say("Phase", "in radians" if turn == math.tau else f"a full turn is {turn:.4g}")
    return turn
