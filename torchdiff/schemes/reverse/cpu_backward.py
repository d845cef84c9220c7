"""A step with gradients: the tensor form runs again, on levels that a kernel locates."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.kernels.aliases import Array, Pointers
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.kernels.compiler import inline, kernel
from torchdiff.kernels.simd import NARROW, pointer, store, where_less
from torchdiff.kernels.simd import load_narrow as load
from torchdiff.kernels.simd import splat_narrow as splat
from torchdiff.kernels.threads import as_array, per_axis, run_in_chunks
from torchdiff.schemes.reverse import equations
from torchdiff.schemes.reverse.cpu import FusedReverse
from torchdiff.schemes.reverse.cpu_ranks import window_ranks
from torchdiff.schemes.reverse.equations import Stage


@inline
def _three_rows(image: Array, taps: Array, first: int) -> Pointers:
    """The middles of three rows of a window."""
    return (
        pointer(image, taps[first + 1]),
        pointer(image, taps[first + 4]),
        pointer(image, taps[first + 7]),
    )


@kernel
def rank_places(image: Array, taps: Array, spare: Array, out: Array, begin: int, end: int) -> None:
    """Where in the flat `image` the low and the high level are, for windows at `begin` to `end`.

    `taps` has the offsets of nine rows of three, which repeat along an axis outside the window.
    There must be at least a vector of windows.
    """
    rows = (
        *_three_rows(image, taps, 0),
        *_three_rows(image, taps, 9),
        *_three_rows(image, taps, 18),
    )
    zero, found = splat(image, 0.0), pointer(spare, 0)
    for start in range(begin, end, NARROW):
        i = min(start, end - NARROW)
        low, high = window_ranks(rows, i, 1) if taps[1] else window_ranks(rows, i, 0)
        first = second = zero
        for k in range(27):
            v = load(pointer(image, taps[k]), i)
            first = where_less(zero, abs(v - low), first, k)
            second = where_less(zero, abs(v - high), second, k)
        store(found, 0, first)
        store(found, NARROW, second)
        for lane in range(NARROW):
            out[0, i + lane] = i + lane + taps[int(found[lane])]
            out[1, i + lane] = i + lane + taps[int(found[NARROW + lane])]


def differentiable_step(y: Tensor, free: Tensor | None, stage: Stage) -> tuple[Tensor, Tensor]:
    """`equations.reverse_step` by the kernel, saving only y for the backward pass."""
    flows: list[float] = []

    def fused(y: Tensor, free: Tensor | None, rate: Scalar) -> list[Tensor]:
        coarse, parts = tuple(slice(None, None, factor) for factor in stage.factors), []
        for n, c in itertools.product(*map(range, y.shape[:2])):
            inside = None if free is None else free[n, c][coarse][None, None]
            state = FusedReverse(y[n, c][None, None], inside, stage)
            flows.append(state.step())
            parts.append(state.finish())
        # Autograd would not let a caller change a view in place.
        return [(parts[0] if len(parts) == 1 else torch.cat(parts).view(y.shape)).detach()]

    def plain(y: Tensor, free: Tensor | None, rate: Scalar) -> Sequence[Tensor]:
        return equations.reverse_step(y, free, stage._replace(rate=rate), "shift", _levels)[:1]

    # A piece needs one more coarse voxel on each side.
    (new,) = custom_autograd(fused, plain, stage.factors[0], y, free, stage.rate)
    return new, y.new_tensor(flows).view(y.shape[:2])


def _levels(y: Tensor, axes: tuple[int, ...]) -> Sequence[Tensor]:
    """`equations.window_levels`, fetched from the places that a kernel finds."""
    padded = equations.surrounded(y, axes).contiguous()
    values = as_array(padded).ravel()
    steps = per_axis([padded.stride(a + 2) * (a in axes) for a in range(y.ndim - 2)], 0)
    taps = np.array(list(itertools.product(range(3), repeat=3))) @ np.array(steps)
    count, places = len(values) - int(taps[-1]), np.empty((2, len(values)), np.int64)
    if count < NARROW:
        return equations.window_levels(y, axes)

    def task(begin: int, end: int) -> None:
        rank_places(values, taps, np.empty(2 * NARROW, values.dtype), places, begin, end)

    run_in_chunks(task, count, 4 * count)
    own = torch.from_numpy(places.reshape(2, *padded.shape)[:, *map(slice, y.shape)])
    return padded.view(-1).gather(0, own.flatten()).view(own.shape).unbind()
