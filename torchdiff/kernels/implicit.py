"""Fused stand-ins for the inner loops of the implicit schemes. They have no backward pass."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core import moments
from torchdiff.core.gradients import Faces
from torchdiff.core.multigrid import System
from torchdiff.kernels.threads import as_volumes, share_out, volume_axes


def _flags(valid: Tensor | None) -> Any:
    return np.empty((0,) * 4, np.uint8) if valid is None else as_volumes(valid).view(np.uint8)


def gauss_seidel(system: System, u: Tensor, f: Tensor, sweeps: int, backend: str) -> Tensor:
    """`core.multigrid.gauss_seidel`. Runs of consecutive channels may share their weights."""
    from torchdiff.kernels import relaxation

    result = as_volumes(u).copy()
    nothing, slots = np.empty((0,) * 4, result.dtype), volume_axes(u.ndim - 2)
    half_sweep = functools.partial(
        relaxation.gauss_seidel,
        result,
        as_volumes(f),
        nothing if system.mass is None else as_volumes(system.mass),
        *[as_volumes(system.faces[axis]) if axis in system.faces else nothing for axis in slots],
        np.zeros(result.shape[-1], result.dtype),
        tuple(int(axis in system.faces) for axis in slots),
    )
    for colour in (0, 1) * sweeps:
        share_out(functools.partial(half_sweep, colour), len(result) * result.shape[1], result.size)
    return torch.from_numpy(result).reshape(u.shape)


def squared_gradient(faces: Faces, u: Tensor) -> Tensor:
    """`Faces.squared_gradient` on any resolved backend."""
    if faces.backend != "fused":
        return faces.squared_gradient(u)
    from torchdiff.kernels import relaxation

    values = as_volumes(u)
    gains = [
        0.25 / faces.lengths[axis] ** 2 if axis >= 0 else 0 for axis in volume_axes(u.ndim - 2)
    ]
    out = np.empty_like(values)
    task = functools.partial(
        relaxation.squared_gradient, values, _flags(faces.valid), np.array(gains, out.dtype), out
    )
    share_out(task, len(out) * out.shape[1], out.size)
    return torch.from_numpy(out).view(u.shape)


def local_moments(
    first: Tensor, second: Tensor, valid: Tensor | None, window: moments.Window, backend: str
) -> tuple[Tensor, Tensor]:
    """`core.moments.local_moments` on any resolved backend."""
    if backend != "fused":
        return moments.local_moments(first, second, valid, window, backend)
    from torchdiff.kernels import relaxation

    a, b = as_volumes(first), as_volumes(second)
    inside = _flags(valid)
    used = [axis in window.axes for axis in volume_axes(first.ndim - 2)]
    taps = tuple(np.array(window.weights if use else [1], np.float64) for use in used)
    befores = tuple(window.before * use for use in used)
    reach = max(window.before, len(window.weights) - 1 - window.before) * window.dilation
    padded = [n + 2 * reach * use for n, use in zip(a.shape[2:], used[1:], strict=True)]
    correlation, variance = np.empty_like(a), np.empty_like(a)

    def task(begin: int, end: int) -> None:
        relaxation.local_moments(
            a, b, inside, taps, befores, window.dilation, np.zeros((7, *padded)), correlation,
            variance, begin, end,
        )  # fmt: skip

    share_out(task, len(a) * a.shape[1], 10 * a.size)
    return torch.from_numpy(correlation).view(first.shape), torch.from_numpy(variance).view(
        first.shape
    )
