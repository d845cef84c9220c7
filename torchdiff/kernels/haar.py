"""The white-noise estimate of `measure.blocks` as one kernel."""

import math
from typing import Any

import numpy as np

from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.simd import LANES, load, pointer, splat, store, where_less

BINS = 256

# Rows of the working memory.
HEIGHT, STEEPNESS, SIZE, CHOSEN = range(4)


@helper
def _median(values: Any, bits: Any, count: Any, bins: Any) -> float:
    """The median of values of 0 or more, which it overwrites. `bits` is their memory as integers.

    Such numbers sort as their bits do. Each round keeps only the histogram's bin that holds it.
    """
    if not count:
        return 0.0
    rank, between, following = (count - 1) // 2, count % 2 == 0, np.inf
    while True:
        low = high = bits[0]
        for i in range(count):
            low, high = min(low, bits[i]), max(high, bits[i])
        if low == high:
            break
        shift, wanted, kept = 0, 0, 0
        while (high - low) >> shift >= BINS:
            shift += 1
        for i in range(BINS):
            bins[i] = 0
        for i in range(count):
            bins[(bits[i] - low) >> shift] += 1
        while rank >= bins[wanted]:
            rank, wanted = rank - bins[wanted], wanted + 1
        if between and rank + 1 == bins[wanted]:
            for i in range(count):
                if (bits[i] - low) >> shift > wanted:
                    following = min(following, values[i])
        for i in range(count):
            value = bits[i]
            bits[kept] = value
            kept += (value - low) >> shift == wanted
        count = kept
    found = np.float64(values[0])
    return found + (following - found) * 0.5 if between and rank + 1 == count else found


@inline
def _least(values: Any, spare: Any) -> Any:
    store(spare, 0, values)
    least = spare[0]
    for lane in range(LANES):
        least = min(least, spare[lane])
    return least


@helper
def _figures(blocks: Any, row: int, part: Any, figures: Any) -> int:
    """Fill the first three rows of `figures` with the usable blocks', and return their number."""
    (corners, rows, total), pitch = blocks.shape, figures.shape[1]
    height, steepness = pointer(figures, HEIGHT * pitch), pointer(figures, STEEPNESS * pitch)
    size, lows = pointer(figures, SIZE * pitch), pointer(figures, CHOSEN * pitch)
    floor = lowest = splat(part, np.inf)
    for start in range(0, total, LANES):
        low, high, steep = splat(part, np.inf), splat(part, -np.inf), splat(part, 0.0)
        for corner in range(corners):
            given = pointer(blocks, (corner * rows + row) * total + start)
            if start + LANES <= total:
                store(part, corner * LANES, load(given, 0))
            else:
                for i in range(LANES):
                    part[corner * LANES + i] = given[i] if start + i < total else np.nan
            v = load(part, corner * LANES)
            low, high = min(low, v), max(high, v)
        # Hadamard's transform leaves the sum first, slopes at powers of 2 and the diagonal last.
        for half in (4, 2, 1):
            for corner in range(corners - half):
                if not corner & half:
                    near, far = load(part, corner * LANES), load(part, (corner + half) * LANES)
                    store(part, corner * LANES, near + far)
                    store(part, (corner + half) * LANES, far - near)
        for half in (4, 2, 1):
            if max(half, 2) < corners:
                steep += abs(load(part, half * LANES))
        mean, diagonal = load(part, 0), load(part, (corners - 1) * LANES)
        low = where_less(abs(mean), np.inf, low, np.nan)
        lowest = min(low, lowest)
        store(height, start, mean * (1 / corners))
        store(steepness, start, steep)
        store(size, start, abs(diagonal) * ((corners > 1) / math.sqrt(corners)))
        store(lows, start, where_less(low, high, low, where_less(-low, 0.0, low, np.nan)))
    least, usable = _least(lowest, part), 0
    for start in range(0, total, LANES):
        low = load(lows, start)
        floor = min(where_less(splat(part, least), low, low, np.inf), floor)
    darkest = _least(floor, part)
    for i in range(total):
        height[usable], steepness[usable], size[usable] = height[i] - darkest, steepness[i], size[i]
        usable += lows[i] > least
    return usable


@kernel
def noise_estimate(
    blocks: Any, constants: Any, part: Any, figures: Any, bits: Any, bins: Any, out: Any,
    begin: int, end: int,
) -> None:  # fmt: skip
    """`blocks` is (corners, rows, blocks), and `bits` is the memory of `figures` as integers."""
    pitch = figures.shape[1]
    median_of_normal, air, slack = constants[0], constants[1], constants[2]
    height, steepness = pointer(figures, HEIGHT * pitch), pointer(figures, STEEPNESS * pitch)
    size, chosen = pointer(figures, SIZE * pitch), pointer(figures, CHOSEN * pitch)
    keys = pointer(bits, CHOSEN * pitch)
    for row in range(begin, end):
        usable, before = _figures(blocks, row, pointer(part, 0), figures), -1
        for i in range(usable):
            chosen[i] = size[i]
        out[row] = _median(chosen, keys, usable, bins)
        out[row] /= median_of_normal
        for _ in range(2):
            line, count = air * out[row], 0
            for i in range(usable):
                chosen[count] = steepness[i]
                count += height[i] > line
            if count < max(usable // 50, 32):
                line, count = -np.inf, usable
                for i in range(usable):
                    chosen[i] = steepness[i]
            if count == before:  # the same tissue gives the same answer
                break
            out[row], before = _median(chosen, keys, np.int64(count), bins), count
            limit, count = out[row] * slack, 0
            for i in range(usable):
                chosen[count] = size[i]
                count += (height[i] > line) & (steepness[i] <= limit)
            out[row] = _median(chosen, keys, np.int64(count), bins)
            out[row] /= median_of_normal
