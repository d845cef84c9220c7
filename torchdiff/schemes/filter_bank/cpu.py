"""Runs the stages of the learned stencils on the CPU, each on the whole volume in turn.

This serves training, float64 and layers without a `precision`. The package `int16` serves the rest.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Arrays
from torchdiff.kernels.autograd import Keeping
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.threads import run_in_chunks
from torchdiff.schemes.filter_bank.cpu_stage import ROWS, RUN, SPAN, filter_bank
from torchdiff.schemes.filter_bank.equations import Lattice, Sweep, Weights

_BAND = 64  # runs that a thread takes at a time


class Flat:
    """One sample's lattice, with a margin at both ends for the farthest neighbour."""

    def __init__(self, shape: Sequence[int], rank: int, sweep: Sweep) -> None:
        self.lattice, self.sweep = Lattice(shape, rank, sweep.dilations), sweep
        self.size = math.prod(self.lattice.padded)
        self.pooled = np.array(self.lattice.pooled())
        lattice = self.lattice
        self.offsets = {
            d: np.array(lattice.offsets(d) + lattice.across) for d in set(sweep.dilations)
        }
        farthest = int(max(self.offsets[max(sweep.dilations)].max(), self.pooled.max()))
        self.start = math.ceil(farthest / RUN) * RUN
        self.stop = self.start + math.ceil(self.size / RUN) * RUN

    def volume(self, flat: Array) -> Array:
        """A view. There may be an axis of channels in front."""
        padded = flat[..., self.start : self.start + self.size]
        padded = padded.reshape(*flat.shape[:-1], *self.lattice.padded)
        return padded[tuple(map(slice, (*flat.shape[:-1], *self.lattice.shape)))]

    def _inherit(self, coarse: Tensor, memory: Array) -> None:
        """Give each voxel its cell's memory. The kernel holds it divided, ready to be pooled."""
        target, halved = self.volume(memory), self.sweep.halved
        rows = (coarse.numpy(force=True) / (len(self.pooled) + 1)).repeat(
            1 + (coarse.ndim - 2 in halved), -1
        )
        steps = [1, *[2 if axis in halved else 1 for axis in range(coarse.ndim - 2)], 1]
        for corner in itertools.product(*map(range, steps)):
            part = target[*map(slice, corner, [None] * len(steps), steps)]
            torch.from_numpy(part).copy_(torch.from_numpy(rows[*map(slice, part.shape)]))

    def flattened(self, values: Array, fill: float, where: Array | bool = True) -> Array:
        flat = np.full(self.stop + self.start, fill, values.dtype)
        np.copyto(self.volume(flat), values, where=where)
        return flat

    def inputs(self, x: Array, valid: Array, inverse: Array) -> tuple[Array, Array]:
        """Return the flat image, and 1 / sigma as one value or a map."""
        level = inverse.ravel().copy() if inverse.size == 1 else self.flattened(inverse, 0)
        return self.flattened(x, math.nan, valid), level

    def in_bands(
        self, stage: Callable[..., Any], rows: int, weights: Weights, dtype: np.dtype
    ) -> list[Any]:
        """What `stage(work, begin, end)` returns for each band. `work` has `rows` rows.

        A band's fluxes extend into its neighbours, so every other band runs at a time. The bands do
        not depend on the number of threads, and so neither does the rounding.
        """
        width = max(2 * self.start, _BAND * RUN)
        starts = range(self.start, self.stop, width)
        widest = max(size for matrix in weights[:4] for size in matrix.shape[1:])
        height = max((widest + ROWS) * RUN, weights.memories * SPAN + RUN)
        results = dict.fromkeys(starts)

        def task(chosen: range, first: int, last: int) -> None:
            memory = scratch(rows * height, dtype, 0.0)[: rows * height].reshape(rows, -1)
            for begin in chosen[first:last]:
                results[begin] = stage(memory, begin, min(begin + width, self.stop))

        for chosen in (starts[::2], starts[1::2]):
            run_in_chunks(functools.partial(task, chosen), len(chosen), 50 * self.size)
        return list(results.values())

    def states(
        self, source: Array, inverse: Array, inherited: Tensor | None, weights: Weights
    ) -> Iterator[tuple[Array, Array]]:
        """The image and memory before each stage and after the last. Arrays are used again."""
        u, count = source, weights.analysis.shape[1]
        memory, new_memory = np.zeros((2, weights.memories, len(u)), u.dtype)
        if inherited is not None:
            self._inherit(inherited, memory)
        buffers = (np.empty_like(u), np.empty_like(u))

        for index, dilation in enumerate(self.sweep.dilations):
            yield u, memory
            own, out = weights.stage(index), buffers[u is buffers[0]]
            now, origin, start = map(torch.from_numpy, (u, source, out))
            torch.lerp(now, origin, float(own.fidelity_weight.detach()), out=start)
            matrices = tuple(map(packed, stage_matrices(own)))
            network = (matrices, count, self.offsets[dilation], self.pooled)
            stage = functools.partial(filter_bank, u, inverse, memory, new_memory, out, *network)
            self.in_bands(stage, 5, weights, u.dtype)
            u, memory, new_memory = out, new_memory, memory
        yield u, memory


def stage_matrices(stage: Weights) -> list[Array]:
    """Return a stage's four matrices in the kernel's layout."""
    analysis, encode, decode, synthesis = (matrix.numpy(force=True) for matrix in stage[:4])
    return [analysis, encode, decode, synthesis / len(synthesis)]


def packed(matrix: Array) -> Array:
    """Return the matrix transposed, and padded to whole blocks of rows."""
    result = np.zeros((matrix.shape[1], len(matrix) + -len(matrix) % ROWS), matrix.dtype)
    result[:, : len(matrix)] = matrix.T
    return result


def samples(*tensors: Tensor) -> Iterator[Arrays]:
    return zip(*[tensor.squeeze(1).numpy(force=True) for tensor in tensors], strict=True)


def diffuse(
    sweep: Sweep,
    keeps_states: bool,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    inherited: Tensor | None,
    *matrices: Tensor,
) -> list[Tensor]:
    """`equations.diffuse`, one sample after another. The states spare the gradient a second run."""
    weights, dtype = Weights(*matrices), x.numpy(force=True).dtype
    flat, changes = Flat(x.shape[2:], weights.rank, sweep), np.zeros(x.shape, dtype)
    kept = np.empty((len(x), weights.memories * sweep.hands_on, *x.shape[2:]), dtype)
    states: list[Tensor] = []
    for n, (one, inside, level) in enumerate(samples(x, valid, inverse)):
        start = None if inherited is None else inherited[n]
        for u, memory in flat.states(*flat.inputs(one, inside, level), start, weights):
            if keeps_states:
                states += [torch.from_numpy(u.copy()), torch.from_numpy(memory.copy())]
        np.subtract(flat.volume(u), one, out=changes[n, 0], where=inside)
        if sweep.hands_on:
            np.multiply(flat.volume(memory), len(flat.pooled) + 1, out=kept[n])
    return Keeping(
        [torch.from_numpy(part) for part in (changes, kept)[: 1 + sweep.hands_on]], states
    )
