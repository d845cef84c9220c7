"""Launches the kernel of the noise estimate."""

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.threads import as_array, share_out


def white_noise(blocks: Tensor, constants: tuple[float, ...]) -> Tensor:
    """`measure.blocks.Haar.white_noise`, with that module's constants."""
    from torchdiff.kernels.haar import noise_estimate
    from torchdiff.kernels.simd import LANES

    given = as_array(blocks)
    out, numbers = np.empty(given.shape[1:3], given.dtype), np.array(constants, given.dtype)
    rows = given.reshape(len(given), out.size, -1)

    def task(begin: int, end: int) -> None:
        part = np.empty(len(rows) * LANES, rows.dtype)
        figures = np.empty((6, rows.shape[2] + LANES), rows.dtype)
        noise_estimate(rows, numbers, part, figures, out.ravel(), begin, end)

    share_out(task, out.size, 2 * rows.size)
    return torch.from_numpy(out)
