"""Finding the setting at which a pair filter removes a given fraction of the noise.

The difference of the two filtered halves would overstate the gain: the filters keep whatever
happens to correlate, and that is the noise of the mean. So the filter is run on a pair that holds
noise alone, with this scan's noise correlation: the difference image, and a shifted copy of it.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchdiff.core.image import Spacing, keep
from torchdiff.measure.pair.halves import checked_pair
from torchdiff.messages import ArgumentError

_SHIFT = 12  # voxels: past the windows and the noise's own correlation
# The probe's size: the side of a slice, and the depth and the voxels of a volume.
_SLICE_SIDE, _DEPTH, _MOST_VOXELS = 192, 32, 500_000
_LEAST_VOXELS = 256

PairFilter = Callable[..., Tensor]


def _probe_size(shape: Sequence[int]) -> list[int]:
    if len(shape) < 3 or 1 in shape:
        return [min(size, _SLICE_SIDE) for size in shape]
    side = max(int((_MOST_VOXELS / min(*shape, _DEPTH)) ** 0.5), _DEPTH)
    shortest = shape.index(min(shape))
    return [min(size, _DEPTH if axis == shortest else side) for axis, size in enumerate(shape)]


def probe_box(slabs: Iterable[Tensor], shape: Sequence[int]) -> list[slice]:
    """A box around the median place of the voxels in which two images differ.

    `slabs` are true at those voxels, and follow one another along the last axis.
    """
    by_slab = [
        [each.movedim(axis, 0).reshape(each.shape[axis], -1).sum(1) for axis in range(len(shape))]
        for each in slabs
    ]
    *within, across = zip(*by_slab, strict=True)
    planes, box = [*[torch.stack(parts).sum(0) for parts in within], torch.cat(across)], []
    for counts, size, length in zip(planes, shape, _probe_size(shape), strict=True):
        middle = int((2 * counts.cumsum(0) < counts.sum()).sum())
        start = min(max(middle - length // 2, 0), size - length)
        box.append(slice(start, start + length))
    return box


class NoiseProbe:
    """A pair of pure noise, from the middle of the first sample and channel of a real one."""

    def __init__(self, u1: Tensor, u2: Tensor, spacing: Spacing, mask: Tensor | None) -> None:
        pair = checked_pair(u1[:1, :1], u2[:1, :1], spacing, mask)
        first, second = pair.apart
        noise = keep(pair.valid, first - second)
        noise = noise[slice(None), slice(None), *probe_box([noise[0, 0] != 0], noise.shape[2:])]
        along = max(range(2, noise.ndim), key=noise.size)
        length = max(noise.shape[along] - _SHIFT, 0)
        self._halves = [
            noise.narrow(along, start, length) for start in (0, noise.shape[along] - length)
        ]
        self._inside = (self._halves[0] != 0) & (self._halves[1] != 0)
        self._spacing = spacing
        self.usable = int(self._inside.sum()) >= _LEAST_VOXELS
        """Whether the two images differ in enough voxels to measure anything."""

    def reduction(self, layer: PairFilter) -> float:
        """The percentage by which the layer lowers the standard deviation."""
        before = (self._halves[0] + self._halves[1]) / 2
        after = layer(*self._halves, spacing=self._spacing)
        return 100 * (1 - float(after[self._inside].std() / before[self._inside].std()))

    def setting(self, build: Callable[[float], PairFilter], percent: float) -> float:
        """The value at which `build(value)` removes `percent` of the noise."""
        if not self.usable:
            raise ArgumentError(
                "the two images hardly differ, so their noise cannot be measured: give two "
                "independent scans, or leave out {noise_reduction}."
            )

        def excess(logarithm: float) -> float:
            return self.reduction(build(math.exp(logarithm))) - percent

        low, high = math.log(1e-4), math.log(50)
        if (short := excess(high)) < 0:
            raise ValueError(
                f"this method cannot reduce the noise of this pair by {percent:g}%: ask for at "
                f"most {percent + short:.0f}%."
            )
        return math.exp(low if excess(low) > 0 else brentq(excess, low, high, xtol=0.01))
