"""The white-noise estimate of `wavelet` as one Triton kernel, for the learned estimate's fallback.

The host cannot know whether an image needs the fallback without waiting for the device. So the
kernel is always launched, and its one program for each image ends at once if that needs none.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import is_finite, program_index
from torchdiff.measure.gpu_quantile import INFINITY, count_below, quantile_of

# The rows of the working memory. A block that is left out has an infinite steepness and size.
HEIGHT, STEEPNESS, SIZE, CHOSEN, LOW, HIGH = map(tl.constexpr, range(6))
ROWS = tl.constexpr(6)

_RUN = 512  # blocks at a time


@triton.jit
def _transform(
    blocks: tl.tensor,
    pitch: tl.tensor,
    work: tl.tensor,
    size: tl.tensor,
    CORNERS: tl.constexpr,
    SCALE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill all rows except CHOSEN. A block that is not finite gets an empty range."""
    corner, start = tl.arange(0, CORNERS)[:, None], size * 0
    first, second, third = corner % 2 * 2 - 1, corner // 2 % 2 * 2 - 1, corner // 4 * 2 - 1
    while start < size:
        at = start + tl.arange(0, BLOCK)
        exists = at < size
        values = tl.load(blocks + corner * pitch + at[None, :], exists[None, :], 0.0)
        mean = tl.sum(values, 0) / CORNERS
        finite = is_finite(mean)
        values = tl.where(finite[None, :], values, 0.0)
        low = tl.min(values, 0)
        above, steepness = values - low[None, :], tl.zeros((BLOCK,), tl.float32)
        if CORNERS > 2:  # with one axis the only slope is the coefficient itself
            steepness = tl.abs(tl.sum(above * first, 0)) + tl.abs(tl.sum(above * second, 0))
        if CORNERS > 4:
            steepness += tl.abs(tl.sum(above * third, 0))
        diagonal = tl.abs(tl.sum(above * (first * second * third), 0))
        tl.store(work + HEIGHT * size + at, mean, exists)
        tl.store(work + STEEPNESS * size + at, steepness, exists)
        tl.store(work + SIZE * size + at, diagonal * SCALE, exists)
        tl.store(work + LOW * size + at, tl.where(finite, low, INFINITY), exists)
        tl.store(work + HIGH * size + at, tl.where(finite, tl.max(values, 0), -INFINITY), exists)
        start += BLOCK
    tl.debug_barrier()


@triton.jit
def _leave_out_padding(
    work: tl.tensor, size: tl.tensor, RIM: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """As `wavelet._outside_padding`. It returns the darkest usable voxel's value."""
    lows, highs, flats = work + LOW * size, work + HIGH * size, work + CHOSEN * size
    endless = tl.full((BLOCK,), INFINITY, tl.float32)
    lowest, highest, highest_low, start = endless, -endless, -endless, size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        low = tl.load(lows + at, at < size, INFINITY)
        highest = tl.maximum(highest, tl.load(highs + at, at < size, -INFINITY))
        highest_low = tl.maximum(highest_low, tl.where(low < INFINITY, low, -INFINITY))
        lowest, start = tl.minimum(lowest, low), start + BLOCK
    least = tl.min(lowest)
    most = tl.where(tl.max(highest_low) == tl.max(highest), tl.max(highest), INFINITY)

    rim, start = tl.zeros((BLOCK,), tl.int32), size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        low, high = tl.load(lows + at, at < size, INFINITY), tl.load(highs + at, at < size, 0.0)
        within = (low > least) & (high < most)
        tl.store(flats + at, tl.where(within & (low == high) & (low > 0), low, INFINITY), at < size)
        rim, start = rim + ((low < high) & ~within).to(tl.int32), start + BLOCK
    fill = quantile_of(flats, size, 0.5, BLOCK)

    count, lowest, start = tl.zeros((BLOCK,), tl.int32), endless, size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        low, high = tl.load(lows + at, at < size, INFINITY), tl.load(highs + at, at < size, 0.0)
        is_measured = (low < high) | ((low == high) & (low > 0) & (low != fill))
        usable = (low > least) & (high < most) & is_measured
        left_out = (at < size) & ~usable
        tl.store(work + STEEPNESS * size + at, endless, left_out)
        tl.store(work + SIZE * size + at, endless, left_out)
        lowest = tl.minimum(lowest, tl.where(usable, low, INFINITY))
        count, start = count + usable.to(tl.int32), start + BLOCK
    tl.debug_barrier()
    return tl.where(tl.sum(count) * RIM >= tl.sum(rim), tl.min(lowest), INFINITY)


@triton.jit(do_not_specialize=["size"])
def wavelet_kernel(
    blocks: tl.tensor,
    skipped: tl.tensor,
    work: tl.tensor,
    out: tl.tensor,
    size: tl.tensor,
    CORNERS: tl.constexpr,
    SCALE: tl.constexpr,
    MEDIAN: tl.constexpr,
    AIR: tl.constexpr,
    SLACK: tl.constexpr,
    RIM: tl.constexpr,
    DARK: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """`blocks` is shaped (corners, images, size). An image that is skipped gets 0."""
    image = program_index(WIDE)
    if tl.load(skipped + image) != 0:
        tl.store(out + image, 0.0)
        return
    work += image * ROWS * size
    pitch = (image * 0 + tl.num_programs(0)) * size
    _transform(blocks + image * size, pitch, work, size, CORNERS, SCALE, BLOCK)
    darkest = _leave_out_padding(work, size, RIM, BLOCK)
    heights, slopes = work + HEIGHT * size, work + STEEPNESS * size
    sizes, chosen = work + SIZE * size, work + CHOSEN * size
    usable = count_below(sizes, size, INFINITY, BLOCK)
    sigma = quantile_of(sizes, size, 0.5, BLOCK) / MEDIAN

    sums, start = tl.zeros((BLOCK,), tl.float32), size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        counts = tl.load(sizes + at, at < size, INFINITY) < INFINITY
        sums += tl.where(counts, tl.load(heights + at, counts) - darkest, 0.0)
        start += BLOCK
    dark = DARK * (tl.sum(sums) / tl.maximum(usable, 1))

    for _ in range(2):
        line, start = tl.maximum(AIR * sigma, dark), size * 0
        while start < size:
            at = start + tl.arange(0, BLOCK)
            is_tissue = (at < size) & (tl.load(heights + at, at < size) - darkest > line)
            tl.store(chosen + at, tl.load(slopes + at, is_tissue, INFINITY), at < size)
            start += BLOCK
        tl.debug_barrier()
        too_few = count_below(chosen, size, INFINITY, BLOCK) < tl.maximum(usable // 50, 32)
        tissue = work + tl.where(too_few, STEEPNESS, CHOSEN) * size
        limit, start = quantile_of(tissue, size, 0.5, BLOCK) * SLACK, size * 0
        while start < size:
            at = start + tl.arange(0, BLOCK)
            is_flat = tl.load(tissue + at, at < size, INFINITY) <= limit
            tl.store(work + LOW * size + at, tl.load(sizes + at, is_flat, INFINITY), at < size)
            start += BLOCK
        sigma = quantile_of(work + LOW * size, size, 0.5, BLOCK) / MEDIAN
    tl.store(out + image, tl.where(darkest < INFINITY, sigma, 0.0))


def white_noise(blocks: Tensor, skipped: Tensor, constants: tuple[float, ...]) -> Tensor:
    """`wavelet.Haar.white_noise` with that module's constants, and 0 where `skipped` is true."""
    corners, size, out = len(blocks), blocks.shape[3:].numel(), blocks.new_empty(skipped.shape)
    work = blocks.new_empty(out.numel(), ROWS.value, size)
    arguments = (blocks.contiguous(), skipped.contiguous().view(torch.uint8), work, out, size)
    settings = dict(zip(("MEDIAN", "AIR", "SLACK", "RIM", "DARK"), constants, strict=True))
    settings |= {"CORNERS": corners, "SCALE": 1 / math.sqrt(corners), "BLOCK": _RUN}
    gpu.launch(wavelet_kernel, out.numel(), *arguments, **settings)
    return out
