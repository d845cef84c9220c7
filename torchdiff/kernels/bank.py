"""Launches the learned stencils' kernel. It has no backward pass."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.bank import Lattice, Weights
from torchdiff.kernels.threads import share_out


def diffuse(
    x: Tensor, valid: Tensor, inverse: Tensor, weights: Weights, dilations: Sequence[int]
) -> Tensor:
    """`core.bank.diffuse`, one sample after another."""
    samples = zip(*[t.squeeze(1).numpy(force=True) for t in (x, valid, inverse)], strict=True)
    return torch.stack([_one(a, b, c, weights, dilations) for a, b, c in samples])


def _one(x: Any, valid: Any, inverse: Any, weights: Weights, dilations: Sequence[int]) -> Tensor:
    from torchdiff.kernels.planes import scratch
    from torchdiff.kernels.stencils import ROWS, RUN, SPAN, filter_bank

    lattice = Lattice(x.shape, dilations)
    size, count = math.prod(lattice.padded), weights.analysis.shape[1]
    margin = -(-max(*lattice.offsets(max(dilations)), *lattice.pooled()) // RUN) * RUN
    end = margin + -(-size // RUN) * RUN

    def volume(flat: Any) -> Any:
        return flat[margin : margin + size].reshape(lattice.padded)[tuple(map(slice, x.shape))]

    def flattened(values: Any, fill: float, where: Any = True) -> Any:
        flat = np.full(end + margin, fill, x.dtype)
        np.copyto(volume(flat), values, where=where)
        return flat

    def packed(matrix: Tensor) -> Any:
        return np.pad(matrix.numpy(force=True), ((0, -len(matrix) % ROWS), (0, 0))).T.copy()

    u = source = flattened(x, math.nan, valid)
    inverse = inverse.ravel().copy() if inverse.size == 1 else flattened(inverse, 0)
    memory, new_memory = np.zeros((2, weights.decode.shape[1] - count, len(u)), x.dtype)
    buffers = (np.empty_like(u), np.empty_like(u))
    # A band's fluxes reach into its neighbours, so every other band runs at a time. The bands do
    # not depend on the number of threads, and so neither does the rounding.
    width = max(2 * margin, 64 * RUN)
    bands = [(start, min(start + width, end)) for start in range(margin, end, width)]
    height = (max(*weights.encode.shape[1:], *weights.decode.shape[1:]) + ROWS) * RUN
    height = max(height, len(memory) * SPAN + RUN)

    def task(
        stage: Callable[..., None], chosen: list[tuple[int, int]], first: int, last: int
    ) -> None:
        rows = scratch(4 * height, x.dtype, 0.0)[: 4 * height].reshape(4, -1)
        for band in chosen[first:last]:
            stage(rows, *band)

    for analysis, encode, decode, synthesis, pull, dilation in zip(
        *weights, dilations, strict=True
    ):
        out = buffers[u is buffers[0]]
        torch.lerp(
            torch.from_numpy(u),
            torch.from_numpy(source),
            float(pull.detach()),
            out=torch.from_numpy(out),
        )
        matrices = tuple(map(packed, (analysis, encode, decode, synthesis / (count + 1))))
        stage = functools.partial(
            filter_bank, u, inverse, memory, new_memory, out, matrices, count,
            np.array(lattice.offsets(dilation)), np.array(lattice.pooled()),
        )  # fmt: skip
        for chosen in (bands[::2], bands[1::2]):
            share_out(functools.partial(task, stage, chosen), len(chosen), 50 * size)
        u, memory, new_memory = out, new_memory, memory
    return torch.from_numpy(np.where(valid, volume(u) - x, 0))[None]
