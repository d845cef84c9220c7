"""The statistics of blocks by which air is found, in one pass over the image on the CPU."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Integers
from torchdiff.kernels.compiler import kernel
from torchdiff.kernels.threads import as_array, run_in_chunks
from torchdiff.schemes.filter_bank.air import LARGEST, PYRAMID_LEVELS


@kernel
def air_statistics(
    x: Array,
    valid: Array,
    inverse: Array,
    sides: Integers,
    found: Array,
    sums: Array,
    begin: int,
    end: int,
) -> None:
    """Fill the planes `begin` to `end` of `found`, which has the five statistics of each block.

    The rows of a row of blocks are first summed in `sums`, whose last row holds the blocks' means.
    """
    depth, rows, columns = x.shape
    zero, largest = np.float32(0), np.float32(LARGEST)
    size = np.float32(sides[0] * sides[1] * sides[2])
    for plane in range(begin, end):
        for row in range(found.shape[2]):
            for first, stop in ((0, 3), (3, 5)):
                for z in range(plane * sides[0], min((plane + 1) * sides[0], depth)):
                    for y in range(row * sides[1], min((row + 1) * sides[1], rows)):
                        for i in range(columns if first == 0 else 0):
                            value, unit, inside = x[z, y, i], inverse[z, y, i], valid[z, y, i] != 0
                            sums[0, i] += np.float32(inside)
                            sums[1, i] += value if inside else zero
                            sums[2, i] += unit if inside else zero
                        for i in range(columns if first else 0):
                            deviation = (x[z, y, i] - sums[5, i]) * inverse[z, y, i]
                            deviation = deviation if deviation < largest else largest
                            deviation = deviation if deviation > -largest else -largest
                            deviation = deviation if valid[z, y, i] != 0 else zero
                            sums[3, i] += deviation * deviation
                            sums[4, i] += deviation * deviation * deviation
                for block in range(found.shape[3]):
                    start = block * sides[2]
                    for k in range(first, stop):
                        total = zero
                        for i in range(start, start + sides[2]):
                            total += sums[k, i]
                            sums[k, i] = zero
                        found[k, plane, row, block] = total / size
                    mean = found[1, plane, row, block] / found[0, plane, row, block]
                    for i in range(start, start + sides[2]):
                        sums[5, i] = mean


def block_statistics(
    x: Tensor, valid: Tensor, inverse: Tensor, axes: Sequence[int]
) -> Sequence[Tensor]:
    """Return `air.block_statistics` in float32. It sums in another order, so it rounds
    differently."""
    sides = [2 ** PYRAMID_LEVELS[len(axes)] if axis in axes else 1 for axis in range(x.ndim - 2)]
    missing = (1,) * (5 - x.ndim)
    shape, steps = (*missing, *x.shape[2:]), (*missing, *sides)
    counts = [math.ceil(size / side) for size, side in zip(shape, steps, strict=True)]
    images = [as_array(each).reshape(-1, *shape) for each in (x, valid.view(torch.uint8), inverse)]
    found = np.empty((len(images[0]), 5, *counts), np.float32)
    for *one, out in zip(*images, found, strict=True):

        def task(begin: int, end: int, one: list[Array] = one, out: Array = out) -> None:
            sums = np.zeros((6, counts[2] * steps[2]), np.float32)
            air_statistics(*one, steps, out, sums, begin, end)

        run_in_chunks(task, counts[0], math.prod(shape))
    return list(torch.from_numpy(found).view(*x.shape[:2], 5, *counts[len(missing) :]).unbind(2))
