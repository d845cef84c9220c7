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

    def states(self, source: Any, inverse: Any, weights: Weights) -> Iterator[tuple[Any, Any]]:
        """The image and memory before each stage and after the last. Arrays are used again."""
        u, count, lattice = source, weights.analysis.shape[1], self.lattice
        memory, new_memory = np.zeros((2, weights.decode.shape[1] - count, len(u)), u.dtype)
        buffers = (np.empty_like(u), np.empty_like(u))
        # A band's fluxes reach into its neighbours, so every other band runs at a time. The bands
        # do not depend on the number of threads, and so neither does the rounding.
        width = max(2 * self.start, 64 * RUN)
        bands = [(at, min(at + width, self.stop)) for at in range(self.start, self.stop, width)]
        height = (max(*weights.encode.shape[1:], *weights.decode.shape[1:]) + ROWS) * RUN
        height = max(height, len(memory) * SPAN + RUN)

        def task(stage: Callable[..., None], chosen: list[Any], first: int, last: int) -> None:
            rows = scratch(4 * height, source.dtype, 0.0)[: 4 * height].reshape(4, -1)
            for band in chosen[first:last]:
                stage(rows, *band)

        for index, dilation in enumerate(self.dilations):
            yield u, memory
            analysis, encode, decode, synthesis, pull = weights.stage(index)
            out = buffers[u is buffers[0]]
            now, origin, start = map(torch.from_numpy, (u, source, out))
            torch.lerp(now, origin, float(pull.detach()), out=start)
            matrices = tuple(map(_packed, (analysis, encode, decode, synthesis / (count + 1))))
            stage = functools.partial(
                filter_bank, u, inverse, memory, new_memory, out, matrices, count,
                np.array(lattice.offsets(dilation)), np.array(lattice.pooled()),
            )  # fmt: skip
            for chosen in (bands[::2], bands[1::2]):
                share_out(functools.partial(task, stage, chosen), len(chosen), 50 * self.size)
            u, memory, new_memory = out, new_memory, memory
        yield u, memory


def _packed(matrix: Tensor) -> Any:
    return np.pad(matrix.numpy(force=True), ((0, -len(matrix) % ROWS), (0, 0))).T.copy()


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
