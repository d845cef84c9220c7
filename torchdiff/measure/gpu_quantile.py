"""A quantile within a Triton kernel. One program finds it by counting, without a sort."""

import math

import triton
import triton.language as tl

INFINITY = tl.constexpr(math.inf)
_BITS_OF_INFINITY = tl.constexpr(0x7F800000)


@triton.jit
def count_below(
    values: tl.tensor, size: tl.tensor, pivot: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """How many of the `size` values at this pointer are less than the pivot."""
    counts, start = tl.zeros((BLOCK,), tl.int32), size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        counts += (tl.load(values + at, at < size, INFINITY) < pivot).to(tl.int32)
        start += BLOCK
    return tl.sum(counts)


@triton.jit
def _as_float(key: tl.tensor) -> tl.tensor:
    """The float32 with this sign and these bits. Such numbers are in the order of their keys."""
    size = tl.abs(key).to(tl.int32).to(tl.float32, bitcast=True)
    return tl.where(key < 0, -size, size)


@triton.jit
def quantile_of(
    values: tl.tensor, size: tl.tensor, Q: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """The linearly interpolated quantile of the values below infinity; 0 if there are none."""
    tl.debug_barrier()  # other threads of the program may have just stored the values
    count = count_below(values, size, INFINITY, BLOCK)
    position = (count - 1).to(tl.float32) * Q
    rank = position.to(tl.int32)

    # The value of that rank is the largest float with no more than `rank` values below it.
    high = count.to(tl.int64) * 0 + _BITS_OF_INFINITY
    low = tl.where(count > 0, -high, high)
    while high - low > 1:
        middle = low + (high - low) // 2
        fits = count_below(values, size, _as_float(middle), BLOCK) <= rank
        low, high = tl.where(fits, middle, low), tl.where(fits, high, middle)
    below = _as_float(low)

    least, up_to = tl.full((BLOCK,), INFINITY, tl.float32), tl.zeros((BLOCK,), tl.int32)
    start = size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        some = tl.load(values + at, at < size, INFINITY)
        least = tl.minimum(least, tl.where(some > below, some, INFINITY))
        up_to, start = up_to + (some <= below).to(tl.int32), start + BLOCK
    has_step = (position > rank) & (tl.sum(up_to) == rank + 1)
    step = tl.where(has_step, (tl.min(least) - below) * (position - rank), 0.0)
    return tl.where(count > 0, below + step, 0.0)
