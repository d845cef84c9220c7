"""The white-noise estimate of `wavelet` as one kernel."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Pointer
from torchdiff.kernels.compiler import helper, kernel
from torchdiff.kernels.simd import LANES, least, load, pointer, splat, store, total, where_less
from torchdiff.kernels.threads import as_array, run_in_chunks

# Rows of the working memory. A block that is left out has an infinite steepness and size.
HEIGHT, STEEPNESS, SIZE, CHOSEN, LOW, HIGH = range(6)


@helper
def _divide(values: Pointer, length: int, pivot: float) -> tuple[int, float, float]:
    """How many values are below the pivot, the greatest of those, and the least of the rest."""
    count, below, above = splat(values, 0.0), splat(values, 0.0), splat(values, np.inf)
    for i in range(0, length, LANES):
        v = load(values, i)
        count += where_less(v, pivot, 1.0, 0.0)
        below = max(where_less(v, pivot, v, 0.0), below)
        above = min(where_less(v, pivot, np.inf, v), above)
    return int(total(count)), -least(-below), least(above)


@helper
def _median(values: Pointer, length: int) -> float:
    """The median of the finite values, which are 0 or more; 0 if there are none.

    It searches for a pivot by counting, which vectorises, unlike a partition.
    """
    upto, high, _ = _divide(values, length, np.inf)
    half, even, under, low, slow = (upto + 1) // 2, upto % 2 == 0, 0, 0.0, True
    while low < high and upto > half:
        pivot = low + (high - low) * ((half - under) / (upto - under))
        if slow:  # interpolation creeps where there are outliers or ties
            pivot = math.sqrt(max(low, high / 256)) * math.sqrt(high)
        pivot = least(splat(values, pivot))  # as the values' own precision has it
        count, below, above = _divide(values, length, pivot if low < pivot < high else high)
        if count == half:
            return below + (above - below) * 0.5 if even else below
        missing = min(half - under, upto - half)
        slow = not slow and 2 * abs(count - half) > missing
        if count < half:
            under, low = count, above
        else:
            upto, high = count, below
    return high


@helper
def _statistics(blocks: Array, row: int, part: Pointer, statistics: Array) -> None:
    """Fill all rows of `statistics` except CHOSEN. A block that is not finite has no LOW."""
    (corners, rows, count), pitch = blocks.shape, statistics.shape[1]
    height, steepness = pointer(statistics, HEIGHT * pitch), pointer(statistics, STEEPNESS * pitch)
    size = pointer(statistics, SIZE * pitch)
    lows, highs = pointer(statistics, LOW * pitch), pointer(statistics, HIGH * pitch)
    for start in range(0, count, LANES):
        low, high, steep = splat(part, np.inf), splat(part, -np.inf), splat(part, 0.0)
        for corner in range(corners):
            given = pointer(blocks, (corner * rows + row) * count + start)
            if start + LANES <= count:
                store(part, corner * LANES, load(given, 0))
            else:
                for i in range(LANES):
                    part[corner * LANES + i] = given[i] if start + i < count else np.nan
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
        store(height, start, mean * (1 / corners))
        store(steepness, start, steep)
        store(size, start, abs(diagonal) * ((corners > 1) / math.sqrt(corners)))
        store(lows, start, where_less(abs(mean), np.inf, low, np.nan))
        store(highs, start, where_less(abs(mean), np.inf, high, np.nan))


@helper
def _bounds(lows: Pointer, highs: Pointer, length: int) -> tuple[float, float]:
    """The least value, and the greatest if it fills a block or else infinity."""
    lowest = negated = top_low = splat(lows, np.inf)
    for i in range(0, length, LANES):
        lowest, negated = min(load(lows, i), lowest), min(-load(highs, i), negated)
        top_low = min(-load(lows, i), top_low)
    most = -least(negated)
    return least(lowest), most if -least(top_low) == most else np.inf


@helper
def _leave_out_padding(statistics: Array, length: int, most_rim: float) -> None:
    """As `wavelet._outside_padding`. Heights then count from the darkest usable voxel."""
    pitch = statistics.shape[1]
    lows, highs = pointer(statistics, LOW * pitch), pointer(statistics, HIGH * pitch)
    height, steepness = pointer(statistics, HEIGHT * pitch), pointer(statistics, STEEPNESS * pitch)
    size, flats = pointer(statistics, SIZE * pitch), pointer(statistics, CHOSEN * pitch)
    lowest, most = _bounds(lows, highs, length)
    rim = usable = splat(lows, 0.0)
    for i in range(0, length, LANES):
        low, high = load(lows, i), load(highs, i)
        within = where_less(splat(lows, lowest), low, where_less(high, most, low, np.nan), np.nan)
        rim += where_less(low, high, where_less(within, np.inf, 0.0, 1.0), 0.0)
        positive = where_less(-within, 0.0, within, np.inf)
        store(flats, i, where_less(low, high, np.inf, positive))
        store(lows, i, where_less(low, high, within, np.nan))
    fill, floor = _median(flats, length), splat(lows, np.inf)
    for i in range(0, length, LANES):
        flat = load(flats, i)
        low = min(load(lows, i), where_less(-abs(flat - fill), 0.0, flat, np.inf))
        store(lows, i, low)
        floor, usable = min(low, floor), usable + where_less(low, np.inf, 1.0, 0.0)
    darkest = least(floor)
    limit = np.inf if total(usable) * most_rim >= total(rim) else -np.inf
    for i in range(0, length, LANES):
        left_out = where_less(load(lows, i), limit, 0.0, np.inf)
        store(height, i, load(height, i) - darkest)
        store(steepness, i, max(load(steepness, i), left_out))
        store(size, i, max(load(size, i), left_out))


@kernel
def noise_estimate(
    blocks: Array,
    constants: Array,
    part: Array,
    statistics: Array,
    out: Array,
    begin: int,
    end: int,
) -> None:
    """Write the wavelet estimate of each row to `out`. `blocks` is (corners, rows, blocks)."""
    length, pitch = blocks.shape[2], statistics.shape[1]
    median_of_normal, air, slack = constants[0], constants[1], constants[2]
    most_rim, dark_fraction = constants[3], constants[4]
    height, steepness = pointer(statistics, HEIGHT * pitch), pointer(statistics, STEEPNESS * pitch)
    size, chosen = pointer(statistics, SIZE * pitch), pointer(statistics, CHOSEN * pitch)
    for row in range(begin, end):
        _statistics(blocks, row, pointer(part, 0), statistics)
        _leave_out_padding(statistics, length, most_rim)
        usable, before = _divide(size, length, np.inf)[0], -1
        out[row] = _median(size, length)
        out[row] /= median_of_normal
        summed = splat(size, 0.0)
        for i in range(0, length, LANES):
            summed += where_less(load(size, i), np.inf, load(height, i), 0.0)
        dark = dark_fraction * total(summed) / max(usable, 1)
        for _ in range(2):
            line = splat(size, max(air * out[row], dark))
            for i in range(0, length, LANES):
                store(chosen, i, where_less(line, load(height, i), load(steepness, i), np.inf))
            tissue, count = chosen, _divide(chosen, length, np.inf)[0]
            if count < max(usable // 50, 32):
                tissue, count = steepness, usable
            if count == before:  # the same tissue gives the same answer
                break
            out[row], before = _median(tissue, length), count
            limit = splat(size, out[row] * slack)
            for i in range(0, length, LANES):
                store(chosen, i, where_less(limit, load(tissue, i), np.inf, load(size, i)))
            out[row] = _median(chosen, length)
            out[row] /= median_of_normal


def fused_white_noise(blocks: Tensor, constants: tuple[float, ...]) -> Tensor:
    """`wavelet.Haar.white_noise`, with that module's constants."""
    from torchdiff.kernels.simd import LANES

    given = as_array(blocks)
    out, numbers = np.empty(given.shape[1:3], given.dtype), np.array(constants, given.dtype)
    rows = given.reshape(len(given), out.size, -1)

    def task(begin: int, end: int) -> None:
        part = np.empty(len(rows) * LANES, rows.dtype)
        statistics = np.empty((6, rows.shape[2] + LANES), rows.dtype)
        noise_estimate(rows, numbers, part, statistics, out.ravel(), begin, end)

    run_in_chunks(task, out.size, 2 * rows.size)
    return torch.from_numpy(out)
