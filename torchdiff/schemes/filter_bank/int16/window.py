"""The layout of the rolling window, through which all stages of a sweep pass a volume at once.

Each stage works a few planes behind the one before it, so its image and its memory need only a
short ring of planes. A plane is flat, with NaN in the gap after each row, in its margins and at
masked voxels. The kernel finds everything through a table of places that is made here.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchdiff.kernels.aliases import Array, Integers
from torchdiff.kernels.integers import SEGMENT
from torchdiff.schemes.filter_bank.equations import POOL, side_of
from torchdiff.schemes.filter_bank.int16.weights import Sizes

IMAGE, MEMORY, SOURCE, INVERSE, NEW_IMAGE, NEW_MEMORY, INFLOW, SECOND_INFLOW, TAPS = range(9)
"""Indices into a stage's table of addresses: its input, the sweep's input and 1 / sigma, its
output, and the sums of the fluxes from other voxels. From `TAPS` on follow the taps in the image,
the same in those sums, the memories to pool, and what to prefetch."""

LAG, HALO, POOLED, WRITTEN, PREFETCHED = range(5)
"""Indices into a stage's row of counts: the planes by which it lags behind the newest, its fluxes'
halo in planes, and the numbers of memories to pool, channels to write and places to prefetch.
"""

START, SLOTS, SIZE, PLANE = range(4)
"""The four numbers of a place. Its address for plane z is START + (z + PLANE) % SLOTS * SIZE."""


class Layout(NamedTuple):
    depth: int
    rows: int
    columns: int
    is_swapped: int
    """Whether planes follow each other along the volume's second axis, and rows along its first."""
    extent: int
    """The depth, and the empty planes after it that stages look at."""
    stride: int
    """The offset from one row to the next."""
    height: int
    """The number of rows in a band, which is what a thread takes at a time."""
    bands: int
    pitch: int
    """The offset from one plane or channel to the next."""
    spare: int
    """A segment in the margin, far from all voxels, with which batches are filled up."""
    pooled: int
    """The number of voxels whose memories are averaged."""


class Window(NamedTuple):
    layout: Layout
    stages: Array
    """A row of counts (see `LAG`) for each stage, and one more for the result."""
    places: Array
    """A row of places (see `IMAGE` and `START`) for each stage, and one more for the result."""
    images: int
    """The number of values at the window's start that begin as NaN. The others begin as 0."""
    size: int


class _Ring(NamedTuple):
    start: int
    slots: int
    size: int

    def at(self, plane: int = 0, offset: int = 0) -> Integers:
        return self.start + offset, max(self.slots, 1), self.size, plane


def is_swapped(shape: Sequence[int], rank: int) -> bool:
    """Return whether the window rolls along the second axis. Taking the longer makes it smaller."""
    return rank == 3 and shape[1] > shape[0]


def tap_order(rank: int, swapped: bool) -> Integers:
    """The taps that carry flux, in an order in which each adds to another plane than the last.

    Reading what was only just stored a few voxels away would stall the processor. The taps that
    add to one plane keep their ascending order.
    """
    if rank == 2:
        return tuple(tap for first in range(12) for tap in (first, first + 13))
    taps = np.arange(27).reshape(3, 3, 3).transpose(int(not swapped), 2, int(swapped))
    return tuple(int(tap) for tap in taps.flat if tap != 13)


def _taps(rank: int, dilation: int, swapped: bool, count: int) -> list[Integers]:
    """Offsets in planes, rows and columns. Those in neighbouring slices come last."""
    half = side_of(rank) // 2 * dilation
    steps = range(-half, half + 1, dilation)
    every = [(0, *place)[-3:] for place in itertools.product(steps, repeat=rank)]
    taps = [every[tap] for tap in tap_order(rank, swapped)]
    taps = [(b, a, c) if swapped else (a, b, c) for a, b, c in taps]
    return [*taps, (-1, 0, 0), (1, 0, 0)][:count]


def _layout(shape: Integers, rank: int, dilation: int, looks_across: bool) -> Layout:
    """Return the layout. The bands do not depend on the columns, so slabs round as the whole
    does."""
    swapped = is_swapped(shape, rank)
    depth, rows, columns = (shape[1], shape[0], shape[2]) if swapped else shape
    gap = max(POOL, side_of(rank) // 2 * dilation)
    stride = columns + gap
    # Tall bands are read ahead better. Two bands must not write to the same row between them.
    height = SEGMENT * max(2, min(math.ceil(rows / 64), 4), math.ceil(2 * (gap + 1) / SEGMENT))
    height = min(height, SEGMENT * math.ceil(rows / SEGMENT))
    bands = math.ceil(rows / height)
    margin = SEGMENT * (math.ceil(gap * (stride + 1) / SEGMENT) + 1)
    pitch = SEGMENT * ((bands * height * stride + 3 * margin) // SEGMENT | 1)  # odd, for the cache
    extent = depth + (gap if rank == 3 else looks_across)
    lengths = (stride, height, bands, pitch, -margin - SEGMENT, 2 * rank + 1)
    return Layout(depth, rows, columns, int(swapped), extent, *lengths)


@functools.lru_cache(maxsize=16)
def window_for(
    shape: Integers, rank: int, dilations: Integers, sizes: Sizes, inherits: bool, hands_on: bool
) -> Window:
    """Return the window's tables.

    `inherits` and `hands_on`: whether a memory comes in and goes out.
    """
    looks_across = sizes.taps > sizes.responses
    layout, count = _layout(shape, rank, max(dilations), looks_across), len(dilations)
    # The halos, in planes, of each stage's taps, fluxes and pooling. The result comes last.
    looks = [*(dilations if rank == 3 else [int(looks_across)] * count), 0]
    halos = [look * (rank == 3) for look in looks]
    pools = [POOL * (rank == 3)] * count + [0]
    # With one plane more than it needs, a stage can run at the same time as the one before it.
    delays = [max(looks[0], pools[0] * inherits)]
    delays += [max(looks[k] + halos[k - 1], pools[k]) + 1 for k in range(1, count + 1)]
    lags = list(itertools.accumulate(delays))

    end = first = SEGMENT - 2 * layout.spare

    def ring(slots: int, planes: int = 1) -> _Ring:
        nonlocal end
        made = _Ring(end, min(slots, layout.extent), planes * layout.pitch)
        end += made.slots * made.size
        return made

    images = [ring(max(lags[-1], lags[0] + looks[0]) + 1)]
    images += [ring(delays[k] + looks[k] + 1) for k in range(1, count + 1)]
    after_images, inverse = end - first - layout.spare, ring(lags[-1] + 1)
    inflows = [ring(2 * halo + 1, 1 if rank == 3 else 2) for halo in halos[:-1]]
    memories: list[_Ring] = []
    for k, is_held in enumerate([inherits, *[True] * (count - 1), hands_on]):
        if is_held and layout.extent == 1 and k > 2:  # only one stage runs at a time
            memories.append(memories[k - 2])
        else:
            memories.append(ring((delays[k] + pools[k] + 1) * is_held, sizes.channels))

    numbers, places = [], []
    for k in range(count + 1):
        own = [each.at() for each in (images[k], memories[k], images[0], inverse)]
        if k < count:
            taps = _taps(rank, dilations[k], bool(layout.is_swapped), sizes.taps)
            rings = (images[k], memories[k], images[k + 1], memories[k + 1], inflows[k])
            used, ahead = _places(layout, rank, sizes.channels, taps, *rings)
            own += [*used, *ahead, own[SOURCE], own[INVERSE]]
            pooled = layout.pooled * bool(memories[k].slots)
            counts = (pooled, sizes.channels * bool(memories[k + 1].slots), len(ahead) + 2)
        numbers.append((lags[k], halos[k], *counts))
        places.append(own)
    longest = max(map(len, places))
    table = np.array([own + own[:1] * (longest - len(own)) for own in places])
    return Window(layout, np.array(numbers), table, after_images, end)


def _places(
    layout: Layout, rank: int, channels: int, taps: Sequence[Integers], *rings: _Ring
) -> tuple[list[Integers], list[Integers]]:
    """A stage's places from `NEW_IMAGE` on, and the foremost one in each plane that it uses."""
    image, memory, new_image, new_memory, inflow = rings
    stride, pitch = layout.stride, layout.pitch
    second = pitch * (rank == 2)  # slices alternate between two sums, as volumes between planes
    reads = [image.at(z, y * stride + x) for z, y, x in taps]
    adds = [inflow.at(z, y * stride + x + k % 2 * second) for k, (z, y, x) in enumerate(taps)]
    pooled = [memory.at(0, offset) for offset in (0, -POOL, POOL, -POOL * stride, POOL * stride)]
    pooled += [memory.at(z) for z in (-POOL, POOL)] if rank == 3 else []
    used = [new_image.at(), new_memory.at(), inflow.at(), inflow.at(0, second)]

    foremost = [*pooled[4:] * bool(memory.slots), *[new_memory.at()] * bool(new_memory.slots)]
    ahead = [(start + k * pitch, *rest) for k in range(channels) for start, *rest in foremost]
    ahead += [*reads[-3:], *(adds[-3:] if rank == 3 else adds[22:24]), new_image.at()]
    ahead = [(start + SEGMENT - 1, *rest) for start, *rest in ahead]  # a segment may span two lines
    return [*used, *reads, *adds, *pooled], ahead
