"""Launches the kernel of the local moments."""

import functools
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchdiff.core import moments
from torchdiff.core.memory import fresh
from torchdiff.kernels.standin import stand_in
from torchdiff.kernels.threads import as_volumes, share_out, volume_axes


def local_moments(
    first: Tensor, second: Tensor, valid: Tensor | None, window: moments.Window, backend: str
) -> Sequence[Tensor]:
    """`core.moments.local_moments` on any resolved backend."""
    plain = functools.partial(moments.local_moments, window=window, backend=backend)
    if backend != "fused":
        return plain(first, second, valid)
    return stand_in(functools.partial(_fused, window), plain, window.reach, first, second, valid)


def _fused(
    window: moments.Window, first: Tensor, second: Tensor, valid: Tensor | None
) -> list[Tensor]:
    from torchdiff.kernels import windows

    a, b = as_volumes(first), as_volumes(second)
    inside = np.empty((0,) * 4, np.uint8) if valid is None else as_volumes(valid).view(np.uint8)
    used = [axis in window.axes for axis in volume_axes(first.ndim - 2)]
    taps = tuple(np.array(window.weights if use else [1], np.float64) for use in used)
    befores = tuple(window.before * use for use in used)
    padded = [n + 2 * window.reach * use for n, use in zip(a.shape[2:], used[1:], strict=True)]
    results = [fresh(first.shape, first.dtype) for _ in range(2)]
    correlation, variance = map(as_volumes, results)

    def task(begin: int, end: int) -> None:
        windows.local_moments(
            a, b, inside, taps, befores, window.dilation, np.zeros((7, *padded)), correlation,
            variance, begin, end,
        )  # fmt: skip

    share_out(task, len(a) * a.shape[1], 10 * a.size)
    return results
