"""The iteration on the CPU. `cpu_sweep` has its kernel."""

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.runtime import number
from torchdiff.kernels.simd import NARROW
from torchdiff.kernels.threads import as_volumes, run_in_chunks, volume_axes
from torchdiff.schemes.reverse.cpu_sweep import reverse_diffusion
from torchdiff.schemes.reverse.equations import Stage


class FusedReverse:
    """The state of the iteration, for one channel of one sample."""

    def __init__(self, y: Tensor, free: Tensor | None, stage: Stage) -> None:
        """`y` is the fine image, shaped (1, 1, *spatial), and `free` is on the coarse grid."""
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
        image, out = self._image, self._image.copy() if self._spare is None else self._spare
        spans, totals = np.empty_like(self._spans), np.empty(self._spans.shape[:2])

        def task(begin: int, end: int) -> None:
            memory = np.zeros(self._scratch, image.dtype)
            reverse_diffusion(
                image, out, *self._setup, self._spans, spans, totals, memory, begin, end
            )

        run_in_chunks(task, len(spans), 4 * image.size)
        self._image, self._spare, self._spans = out, image, spans
        return float(totals.sum())

    def view(self) -> Tensor:
        return torch.from_numpy(self._image[..., self._margin : -self._margin])

    def finish(self) -> Tensor:
        self._spare = None
        return torch.from_numpy(self.view().numpy().copy()).view(self._shape)
