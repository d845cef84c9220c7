"""Launches the learned stencils' kernel."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.bank import Lattice, Weights
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.stencils import ROWS, RUN, SPAN, filter_bank
from torchdiff.kernels.threads import share_out

_BAND = 64  # runs that a thread takes at a time


class Flat:
    """One sample's lattice, with a margin at both ends for the farthest neighbour."""

    def __init__(self, shape: Sequence[int], dilations: Sequence[int]) -> None:
        self.lattice, self.dilations = Lattice(shape, dilations), dilations
        self.size = math.prod(self.lattice.padded)
        farthest = max(*self.lattice.offsets(max(dilations)), *self.lattice.pooled())
        self.start = -(-farthest // RUN) * RUN
        self.stop = self.start + -(-self.size // RUN) * RUN

    def volume(self, flat: Any) -> Any:
        padded = flat[self.start : self.start + self.size].reshape(self.lattice.padded)
        return padded[tuple(map(slice, self.lattice.shape))]

    def flattened(self, values: Any, fill: float, where: Any = True) -> Any:
        flat = np.full(self.stop + self.start, fill, values.dtype)
        np.copyto(self.volume(flat), values, where=where)
        return flat

    def inputs(self, x: Any, valid: Any, inverse: Any) -> tuple[Any, Any]:
        """The image, and 1 / sigma as one value or a map."""
        level = inverse.ravel().copy() if inverse.size == 1 else self.flattened(inverse, 0)
        return self.flattened(x, math.nan, valid), level

    def in_bands(
        self, stage: Callable[..., Any], rows: int, weights: Weights, dtype: Any
    ) -> list[Any]:
        """What `stage(scratch, begin, end)` returns for each band. The scratch has `rows` rows.

        A band's fluxes reach into its neighbours, so every other band runs at a time. The bands do
        not depend on the number of threads, and so neither does the rounding.
        """
        width = max(2 * self.start, _BAND * RUN)
        starts = range(self.start, self.stop, width)
        channels = weights.decode.shape[1] - weights.analysis.shape[1]
        height = (max(*weights.encode.shape[1:], *weights.decode.shape[1:]) + ROWS) * RUN
        height = max(height, channels * SPAN + RUN)
        results = dict.fromkeys(starts)

        def task(chosen: range, first: int, last: int) -> None:
            memory = scratch(rows * height, dtype, 0.0)[: rows * height].reshape(rows, -1)
            for begin in chosen[first:last]:
                results[begin] = stage(memory, begin, min(begin + width, self.stop))

        for chosen in (starts[::2], starts[1::2]):
            share_out(functools.partial(task, chosen), len(chosen), 50 * self.size)
        return list(results.values())

    def states(self, source: Any, inverse: Any, weights: Weights) -> Iterator[tuple[Any, Any]]:
        """The image and memory before each stage and after the last. Arrays are used again."""
        u, count, lattice = source, weights.analysis.shape[1], self.lattice
        memory, new_memory = np.zeros((2, weights.decode.shape[1] - count, len(u)), u.dtype)
        buffers = (np.empty_like(u), np.empty_like(u))

        for index, dilation in enumerate(self.dilations):
            yield u, memory
            own, out = weights.stage(index), buffers[u is buffers[0]]
            now, origin, start = map(torch.from_numpy, (u, source, out))
            torch.lerp(now, origin, float(own.pull.detach()), out=start)
            stage = functools.partial(
                filter_bank, u, inverse, memory, new_memory, out, tuple(map(packed, matrices(own))),
                count, np.array(lattice.offsets(dilation)), np.array(lattice.pooled()),
            )  # fmt: skip
            self.in_bands(stage, 4, weights, u.dtype)
            u, memory, new_memory = out, new_memory, memory
        yield u, memory


def matrices(stage: Weights) -> list[Any]:
    """A stage's four, as the kernel applies them."""
    analysis, encode, decode, synthesis = (matrix.numpy(force=True) for matrix in stage[:4])
    return [analysis, encode, decode, synthesis / len(synthesis)]


def packed(matrix: Any) -> Any:
    """Transposed, with whole blocks of rows."""
    result = np.zeros((matrix.shape[1], len(matrix) + -len(matrix) % ROWS), matrix.dtype)
    result[:, : len(matrix)] = matrix.T
    return result


def samples(*tensors: Tensor) -> Iterator[tuple[Any, ...]]:
    return zip(*[tensor.squeeze(1).numpy(force=True) for tensor in tensors], strict=True)


def diffuse(
    dilations: Sequence[int], x: Tensor, valid: Tensor, inverse: Tensor, *weights: Tensor
) -> list[Tensor]:
    """`core.bank.diffuse`, one sample after another."""
    flat, changes = Flat(x.shape[2:], dilations), []
    for one, inside, level in samples(x, valid, inverse):
        *_, (u, _) = flat.states(*flat.inputs(one, inside, level), Weights(*weights))
        changes.append(torch.from_numpy(np.where(inside, flat.volume(u) - one, 0))[None])
    return [torch.stack(changes)]
