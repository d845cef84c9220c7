"""Launches the kernels of reverse diffusion."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.core import reverse
from torchdiff.core.checks import Scalar
from torchdiff.core.reverse import Stage
from torchdiff.core.runtime import number
from torchdiff.kernels.standin import stand_in
from torchdiff.kernels.threads import as_array, as_volumes, per_axis, share_out, volume_axes


class FusedReverse:
    """The state of the iteration, for one channel of one sample."""

    def __init__(self, y: Tensor, free: Tensor | None, stage: Stage) -> None:
        """`y` is the fine image, shaped (1, 1, *spatial), and `free` is on the coarse grid."""
        from torchdiff.kernels.simd import NARROW

        axes, self._shape = volume_axes(y.ndim - 2), y.shape
        factors = tuple(stage.factors[axis] if axis >= 0 else 1 for axis in axes)
        self._margin = margin = factors[2] + 2 * NARROW
        self._image = np.pad(as_volumes(y)[0], ((0, 0), (0, 0), (margin, margin)), "edge")
        self._spare: np.ndarray | None = None
        depth, rows, pitch = self._image.shape
        gates = np.full((2, pitch), number(stage.rate), self._image.dtype)
        gates[1, factors[2] - 1 :: factors[2]] = 0
        self._spans = np.zeros((depth // factors[0], rows // factors[1], 2), np.int64)
        self._spans[..., 1] = (pitch - 2 * margin) // factors[2]
        self._scratch = (4 + 3 * factors[0] * factors[1] + 3 * factors[1]) * pitch
        self._setup = (
            np.empty((0, 0, 0), np.uint8) if free is None else as_volumes(free)[0].view(np.uint8),
            factors,
            tuple(int(axis in stage.window) for axis in axes),
            tuple(np.array(stage.blur(axis) if axis >= 0 else [1.0], gates.dtype) for axis in axes),
            1 / (2 * len(stage.refined)),
            gates,
            margin,
        )

    def step(self) -> float:
        """Take one iteration, and return its total flow."""
        from torchdiff.kernels.blocks import reverse_diffusion

        image, out = self._image, self._image.copy() if self._spare is None else self._spare
        spans, totals = np.empty_like(self._spans), np.empty(self._spans.shape[:2])

        def task(begin: int, end: int) -> None:
            memory = np.zeros(self._scratch, image.dtype)
            reverse_diffusion(
                image, out, *self._setup, self._spans, spans, totals, memory, begin, end
            )

        share_out(task, len(spans), 4 * image.size)
        self._image, self._spare, self._spans = out, image, spans
        return float(totals.sum())

    def view(self) -> Tensor:
        return torch.from_numpy(self._image[..., self._margin : -self._margin])

    def finish(self) -> Tensor:
        self._spare = None
        return torch.from_numpy(self.view().numpy().copy()).view(self._shape)


def reverse_step(y: Tensor, free: Tensor | None, stage: Stage) -> tuple[Tensor, Tensor]:
    """`core.reverse.reverse_step`, which keeps only y for the backward pass."""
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
        return reverse.reverse_step(y, free, stage._replace(rate=rate), "shift", _levels)[:1]

    # A piece needs one more coarse voxel on each side.
    (new,) = stand_in(fused, plain, stage.factors[0], y, free, stage.rate)
    return new, y.new_tensor(flows).view(y.shape[:2])


def _levels(y: Tensor, axes: tuple[int, ...]) -> Sequence[Tensor]:
    """`core.reverse.window_levels`, fetched from the places that a kernel finds."""
    from torchdiff.kernels.blocks import rank_places
    from torchdiff.kernels.simd import NARROW

    padded = reverse.surrounded(y, axes).contiguous()
    values = as_array(padded).ravel()
    steps = per_axis([padded.stride(a + 2) * (a in axes) for a in range(y.ndim - 2)], 0)
    taps = np.array(list(itertools.product(range(3), repeat=3))) @ np.array(steps)
    count, places = len(values) - int(taps[-1]), np.empty((2, len(values)), np.int64)
    if count < NARROW:
        return reverse.window_levels(y, axes)

    def task(begin: int, end: int) -> None:
        rank_places(values, taps, np.empty(2 * NARROW, values.dtype), places, begin, end)

    share_out(task, count, 4 * count)
    own = torch.from_numpy(places.reshape(2, *padded.shape)[:, *map(slice, y.shape)])
    return padded.view(-1).gather(0, own.flatten()).view(own.shape).unbind()
