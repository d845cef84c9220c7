"""The gradient by the weights of one axis, summed over the channels that share them."""

import functools
import math

from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Array
from torchdiff.kernels.compiler import kernel
from torchdiff.kernels.simd import pointer
from torchdiff.kernels.threads import as_array, run_in_chunks

_RUN = 4096  # the voxels whose sums stay in the first-level cache


@kernel
def weight_gradient(adjoint: Array, y: Array, step: int, out: Array, begin: int, end: int) -> None:
    """For these runs of voxels, sum minus the product of the two differences over `step`.

    The arguments are shaped (systems, channels, voxels), and `out` lacks the channels.
    """
    _, channels, size = y.shape
    runs = (size + _RUN - 1) // _RUN
    for run in range(begin, end):
        system, start = run // runs, run % runs * _RUN
        count, total = min(_RUN, size - step - start), pointer(out, system * size + start)
        for i in range(count):
            total[i] = 0
        for channel in range(channels):
            first = (system * channels + channel) * size + start
            a, b = pointer(adjoint, first), pointer(y, first)
            for i in range(count):
                total[i] -= (a[i + step] - a[i]) * (b[i + step] - b[i])


def by_weight(axis: int, adjoint: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The gradient by the face weights along one axis."""
    sizes, out = y.shape[2:], fresh((len(y), weight.shape[1], *y.shape[2:]), y.dtype)
    systems, voxels = math.prod(out.shape[:2]), math.prod(sizes)
    arrays = [as_array(each).reshape(systems, -1, voxels) for each in (adjoint, y)]
    step, sums = math.prod(sizes[axis + 1 :]), out.numpy().ravel()
    task = functools.partial(weight_gradient, *arrays, step, sums)
    run_in_chunks(task, systems * math.ceil(voxels / _RUN), y.numel())
    return out.narrow(axis + 2, 0, sizes[axis] - 1).sum_to_size(weight.shape)
