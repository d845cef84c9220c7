"""Triton kernels for the input of the learned noise estimate: `sampling` and `blocks.prepare`.

They move few bytes. Their purpose is to replace hundreds of small tensor operations.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import is_finite, program_index
from torchdiff.measure.gpu_quantile import quantile_of
from torchdiff.measure.noise import blocks
from torchdiff.measure.noise.blocks import Blocks, Limits

INFINITY = tl.constexpr(math.inf)
LEAST_INNER, TO_SIGMA = tl.constexpr(blocks.LEAST_INNER), tl.constexpr(math.sqrt(math.pi / 2))

# The rows of an image's statistics. LEVEL is infinite for a block that is not usable.
LEVEL, LOW, MEAN, COUNT, INNER, LOG_SIZE, ROUGH = map(tl.constexpr, range(7))
ROWS = tl.constexpr(7)

_PROBES, _PLACES, _BLOCKS, _RUN = 256, 128, 16, 1024  # how many a program takes at once


@triton.jit(do_not_specialize=["size", "probes", "two_paddings"])
def repeats_kernel(
    planes: tl.tensor,
    repeats: tl.tensor,
    size: tl.tensor,
    probes: tl.tensor,
    two_paddings: tl.tensor,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Each program compares one plane with the one before."""
    plane = program_index(WIDE)
    planes += plane * probes
    differing, start = tl.zeros((BLOCK,), tl.int32), probes * 0
    low, high = tl.full((BLOCK,), INFINITY, tl.float32), tl.full((BLOCK,), -INFINITY, tl.float32)
    while start < probes:
        at = start + tl.arange(0, BLOCK)
        exists = at < tl.where(plane % size > 0, probes, 0)  # an image's first plane repeats none
        before, after = tl.load(planes - probes + at, exists), tl.load(planes + at, exists)
        differing += (exists & (tl.abs(after - before) > 0)).to(tl.int32)
        counts = exists & is_finite(after + before)
        low = tl.minimum(low, tl.where(counts, after, INFINITY))
        high = tl.maximum(high, tl.where(counts, after, -INFINITY))
        start += BLOCK
    least, most = tl.min(low), tl.max(high)
    between, start = tl.zeros((BLOCK,), tl.int32), probes * 0
    while start < probes:
        at = start + tl.arange(0, BLOCK)
        after = tl.load(planes + at, at < probes, INFINITY)
        between += ((after > least) & (after < most)).to(tl.int32)
        start += BLOCK
    is_varied = (most > least) & ((two_paddings == 0) | (tl.sum(between) > 0))
    tl.store(repeats + plane, is_varied & (tl.sum(differing) == 0))


def repeats(planes: Tensor, two_paddings: bool) -> Tensor:
    """Return the result of `sampling._repeats`, by a kernel."""
    found = planes.new_empty(planes.shape[:3], dtype=torch.uint8)
    arguments = (planes.contiguous(), found, *planes.shape[2:], int(two_paddings))
    gpu.launch(repeats_kernel, found.numel(), *arguments, BLOCK=_PROBES)
    return found.view(torch.bool)


@triton.jit(do_not_specialize=["size", "count", "length"])
def runs_kernel(
    copies: tl.tensor,
    starts: tl.tensor,
    places: tl.tensor,
    size: tl.tensor,
    count: tl.tensor,
    length: tl.tensor,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """`copies` counts the repeats up to each plane. The plane's index less that is its rank."""
    programs, program = tl.cdiv(count * length, BLOCK), program_index(WIDE)
    image, at = program // programs, program % programs * BLOCK + tl.arange(0, BLOCK)
    copies, exists, half = copies + image * size, at < count * length, (length - 1) // 2
    middle = tl.load(starts + at // length, exists, 0) + half
    last = size - 1 - tl.load(copies + size - 1)
    first = tl.minimum(middle - tl.load(copies + middle) - half, last + 1 - length)
    wanted = tl.minimum(tl.maximum(first, 0) + at % length, last)
    low, high = wanted * 0, wanted * 0 + size - 1  # a bisection for the first plane of that rank
    while tl.max(high - low) > 0:
        plane = (low + high) // 2
        is_before = plane - tl.load(copies + plane) < wanted
        low, high = tl.where(is_before, plane + 1, low), tl.where(is_before, high, plane)
    tl.store(places + image * count * length + at, low, exists)


def runs(starts: Tensor, length: int, repeated: Tensor) -> Tensor:
    """Return the result of `sampling.runs`, by a kernel."""
    places = starts.new_empty(*repeated.shape[:2], len(starts) * length)
    programs = places.shape[:2].numel() * triton.cdiv(places.shape[2], _PLACES)
    arguments = (repeated.cumsum(2), starts, places, repeated.shape[2], len(starts), length)
    gpu.launch(runs_kernel, programs, *arguments, BLOCK=_PLACES)
    return places


@triton.jit(do_not_specialize=["size"])
def block_kernel(
    cells: tl.tensor,
    detail: tl.tensor,
    statistics: tl.tensor,
    size: tl.tensor,
    SPIKE: tl.constexpr,
    TIES: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Each block's own statistics, as `blocks._statistics` gives them. An image has `size`."""
    programs, program = tl.cdiv(size, BLOCK), program_index(WIDE)
    image, block = program // programs, program % programs * BLOCK + tl.arange(0, BLOCK)
    voxel, exists = tl.arange(0, 64)[None, :], block < size
    at = (image * size + block[:, None]) * 64 + voxel
    values = tl.load(cells + at, exists[:, None], INFINITY)
    before = tl.load(cells + at - 1, exists[:, None] & (voxel > 0), INFINITY)
    finite = is_finite(values)
    low = tl.min(tl.where(finite, values, INFINITY), 1)
    high = tl.max(tl.where(finite, values, -INFINITY), 1)
    inner = (values > low[:, None]) & (values < high[:, None])
    count, inner_count = tl.sum(finite.to(tl.float32), 1), tl.sum(inner.to(tl.float32), 1)
    usable = inner_count >= LEAST_INNER
    above = tl.where(finite & usable[:, None], values - low[:, None], 0.0)
    mean = tl.sum(above, 1) / tl.maximum(count, 1.0)
    centred = tl.where(finite, above - mean[:, None], 0.0)
    tl.store(detail + at, centred, exists[:, None])

    deviation = tl.sum(tl.abs(centred), 1) / tl.maximum(count, 1.0)
    usable = usable & (tl.max(tl.abs(centred), 1) < SPIKE * deviation)
    trimmed_mean = low + tl.sum(tl.where(inner, above, 0.0), 1) / tl.maximum(inner_count, 1.0)
    ties = tl.sum((finite & (values == before)).to(tl.float32), 1)
    out = statistics + image * ROWS * size + block
    tl.store(out + LEVEL * size, tl.where(usable, trimmed_mean, INFINITY), exists)
    tl.store(out + LOW * size, low, exists)
    tl.store(out + MEAN * size, mean, exists)
    tl.store(out + COUNT * size, count, exists)
    tl.store(out + INNER * size, inner_count, exists)
    tl.store(out + LOG_SIZE * size, tl.where(usable, tl.log(deviation * TO_SIGMA), 0.0), exists)
    tl.store(out + ROUGH * size, (ties < TIES).to(tl.float32), exists)


@triton.jit
def _relative(level: tl.tensor, darkest: tl.tensor, brightest: tl.tensor) -> tl.tensor:
    """A usable block's height, from 0 at the darkest level to 1 at the brightest."""
    height = tl.minimum(tl.maximum((level - darkest) / (brightest - darkest), 0.0), 1.0)
    return tl.where(level < INFINITY, tl.where(brightest > darkest, height, 1.0), 0.0)


@triton.jit(do_not_specialize=["size"])
def image_kernel(
    statistics: tl.tensor,
    facts: tl.tensor,
    results: tl.tensor,
    is_rough: tl.tensor,
    units: tl.tensor,
    size: tl.tensor,
    TAIL: tl.constexpr,
    AIR: tl.constexpr,
    TISSUE: tl.constexpr,
    LOG_FAINTEST: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """The rest of `blocks.prepare`. Each program goes over one image's blocks several times.

    A block's `results` are whether it is usable, its tissue, air, log size and height.
    """
    image, zeros = program_index(WIDE), tl.zeros((BLOCK,), tl.float32)
    statistics += image * ROWS * size
    levels = statistics + LEVEL * size
    darkest = quantile_of(levels, size, TAIL, BLOCK)
    brightest = quantile_of(levels, size, 1 - TAIL, BLOCK)

    sums, squares, start = zeros, zeros, size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        relative = _relative(tl.load(levels + at, at < size, INFINITY), darkest, brightest)
        sums, squares, start = sums + relative, squares + relative * relative, start + BLOCK
    typical = tl.maximum(tl.sum(squares) / tl.maximum(tl.sum(sums), 1e-6), 1e-6)

    # The tissue's weight and log size, over all blocks and over the rough ones.
    weights, logs, rough_weights, rough_logs, start = zeros, zeros, zeros, zeros, size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        relative = _relative(tl.load(levels + at, at < size, INFINITY), darkest, brightest)
        tissue = tl.minimum(tl.maximum((relative / typical - AIR) / (TISSUE - AIR), 0.0), 1.0)
        weighted = tissue * tl.load(statistics + LOG_SIZE * size + at, at < size, 0.0)
        rough = tl.load(statistics + ROUGH * size + at, at < size, 0.0)
        weights, rough_weights = weights + tissue, rough_weights + tissue * rough
        logs, rough_logs, start = logs + weighted, rough_logs + weighted * rough, start + BLOCK
    is_coarse = 2 * tl.sum(rough_weights) <= tl.sum(weights)
    weight = tl.sum(tl.where(is_coarse, weights, rough_weights))
    log_unit = tl.sum(tl.where(is_coarse, logs, rough_logs)) / tl.maximum(weight, 1e-6)
    tl.store(units + image, tl.exp(log_unit))

    start = size * 0
    while start < size:
        at = start + tl.arange(0, BLOCK)
        own, exists, block = statistics + at, at < size, image * size + at
        level = tl.load(own + LEVEL * size, exists, INFINITY)
        rough = tl.load(own + ROUGH * size, exists, 0.0)
        usable = (level < INFINITY) & (tl.where(is_coarse, 1.0, rough) > 0)
        log_size = tl.load(own + LOG_SIZE * size, exists & usable, 0.0)
        usable = usable & (log_size > log_unit + LOG_FAINTEST)
        tissue = (_relative(level, darkest, brightest) / typical - AIR) / (TISSUE - AIR)
        tissue = tl.where(usable, tl.minimum(tl.maximum(tissue, 0.0), 1.0), 0.0)
        count, low = tl.load(own + COUNT * size, exists), tl.load(own + LOW * size, exists)
        height = tl.load(own + MEAN * size, exists) + (low - darkest)
        clipped = count - tl.load(own + INNER * size, exists) - 2
        tl.store(facts + 3 * block, 0.35 + tissue, exists)
        tl.store(facts + 3 * block + 1, 1 - count / 64, exists)
        tl.store(facts + 3 * block + 2, clipped / 32, exists)
        tl.store(results + 5 * block, usable.to(tl.float32), exists)
        tl.store(results + 5 * block + 1, tissue, exists)
        tl.store(results + 5 * block + 2, usable.to(tl.float32) - tissue, exists)
        tl.store(results + 5 * block + 3, log_size, exists)
        tl.store(results + 5 * block + 4, tl.where(usable, height, 0.0), exists)
        tl.store(is_rough + block, rough > 0, exists)
        start += BLOCK


def prepare(cells: Tensor, limits: Limits) -> Blocks:
    """Return the result of `blocks.prepare`, by kernels."""
    cells, images, size = cells.contiguous(), len(cells), cells.shape[1:-1].numel()
    detail, statistics = torch.empty_like(cells), cells.new_empty(images, ROWS.value, size)
    constants = {"SPIKE": limits.spike, "TIES": limits.ties, "BLOCK": _BLOCKS}
    programs = images * triton.cdiv(size, _BLOCKS)
    gpu.launch(block_kernel, programs, cells, detail, statistics, size, **constants)

    facts, results = (cells.new_empty(*cells.shape[:-1], width) for width in (3, 5))
    rough = cells.new_empty(*cells.shape[:-1], 1, dtype=torch.uint8)
    unit = cells.new_empty(images, *[1] * (cells.ndim - 1))
    constants = {"TAIL": limits.tail, "AIR": limits.air, "TISSUE": limits.tissue}
    constants |= {"LOG_FAINTEST": math.log(limits.faintest), "BLOCK": _RUN}
    gpu.launch(image_kernel, images, statistics, facts, results, rough, unit, size, **constants)
    usable, tissue, air, log_size, height = results.split(1, -1)
    detail = detail.div_(unit).clamp_(-limits.largest, limits.largest)
    is_rough = rough.view(torch.bool)
    return Blocks(detail, facts, usable, tissue, is_rough, log_size, height, unit, air)
