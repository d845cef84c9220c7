"""The statistics of a series' windows, as `marchenko_pastur` defines them, in one kernel."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.memory import empty
from torchdiff.kernels.aliases import Array, Arrays
from torchdiff.kernels.compiler import kernel
from torchdiff.kernels.matrices import invert, multiply, padded
from torchdiff.kernels.simd import NARROW, load_narrow, pointer, splat_narrow, store
from torchdiff.kernels.threads import as_array, run_in_chunks


@kernel
def series_windows(
    x: Array, valid: Array, firsts: Array, steps: Array, ridge: float, found: Arrays, work: Array
) -> None:
    """x is shaped (volumes, voxels). `work` has a row for each voxel of a window, and more."""
    covariance, precision, voxels, height = found
    size, width = len(x), work.shape[1]
    mean, matrix, values = pointer(work, 0), pointer(work, width), pointer(work, width + width**2)
    for window in range(len(firsts)):
        count = 0
        for step in steps:
            at = firsts[window] + step
            if valid[at]:
                for j in range(size):
                    values[count * width + j] = x[j, at]
                count += 1
        for j in range(0, width, NARROW):
            sums = splat_narrow(mean, 0.0)
            for row in range(count):
                sums += load_narrow(values, row * width + j)
            store(mean, j, sums)
            centre = sums / float(max(count, 1))
            for row in range(count):
                store(values, row * width + j, load_narrow(values, row * width + j) - centre)
        multiply(matrix, values, (1, width), values, size, count, width)

        total, factor = 0.0, 1 / max(count - 1, 1)
        for j in range(size):
            total += abs(mean[j])
            squares = matrix[j * width + j]
            mean[j] = 1 / np.sqrt(squares) if squares > 0 else 0.0  # now a factor for each volume
        voxels[window], height[window] = count, total / (size * max(count, 1))
        for i in range(size):
            for j in range(size):
                covariance[window, i, j] = matrix[i * width + j] * factor
                matrix[i * width + j] *= mean[i] * mean[j]
            matrix[i * width + i] += ridge
        invert(matrix, size, width)
        for j in range(size):
            precision[window, j] = matrix[j * width + j]


def statistics(
    x: Tensor, valid: Tensor, firsts: Tensor, steps: Tensor, ridge: float
) -> list[Tensor]:
    """The tensors of `Windows`, in float64. The images are flattened."""
    count, size, like = len(firsts), x.shape[1], torch.empty(0, dtype=torch.float64)
    found = [empty((len(x), count, *rest), like) for rest in ((size, size), (size,), (), ())]

    def task(n: int, start: int, stop: int) -> None:
        work = np.zeros((1 + padded(size) + len(steps), padded(size)))
        own = tuple(each.numpy()[n, start:stop] for each in found)
        places = (firsts.numpy()[start:stop], steps.numpy())
        series_windows(values[n], inside[n, 0], *places, ridge, own, work)

    values, inside = as_array(x), as_array(valid)
    for n in range(len(x)):
        run_in_chunks(functools.partial(task, n), count, count * len(steps) * size)
    return found
