"""`air.find_air` as three Triton kernels: each block's moments, its verdict, and the two masks."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import lies_inside, locate
from torchdiff.schemes.filter_bank import air

LEAST_BLOCKS, LARGEST = tl.constexpr(air.LEAST_BLOCKS), tl.constexpr(air.LARGEST)
MOMENTS = tl.constexpr(5)
"""Of a block: its valid fraction, mean, mean of 1 / sigma, and second and third moments."""

_BLOCKS, _VOXELS = 16, 256  # for each program


@triton.jit
def moments_kernel(
    image: tl.tensor,
    valid: tl.tensor,
    inverse: tl.tensor,
    moments: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    X: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A block has Z * Y * X = 64 voxels."""
    down, across = tl.cdiv(rows, Y), tl.cdiv(columns, X)
    volume, blocks, block = locate(tl.cdiv(depth, Z), down, across, BLOCK, WIDE)
    own, voxel = block[:, None], tl.arange(0, 64)[None, :]
    z = own // across // down * Z + voxel // (Y * X)
    y, x = own // across % down * Y + voxel // X % Y, own % across * X + voxel % X
    at = ((volume * depth + z) * rows + y) * columns + x
    counts = tl.load(valid + at, lies_inside(z, y, x, depth, rows, columns), 0) != 0
    values, units = tl.load(image + at, counts, 0.0), tl.load(inverse + at, counts, 0.0)

    fraction = tl.sum(counts.to(tl.float32), 1) / 64
    divisor = tl.maximum(fraction, 1e-3) * 64
    mean = tl.sum(values, 1) / divisor
    deviation = tl.minimum(tl.maximum((values - mean[:, None]) * units, -LARGEST), LARGEST)
    out, exists = moments + volume * MOMENTS * blocks + block, block < blocks
    tl.store(out, fraction, exists)
    tl.store(out + blocks, mean, exists)
    tl.store(out + 2 * blocks, tl.sum(units, 1) / divisor, exists)
    tl.store(out + 3 * blocks, tl.sum(deviation * deviation, 1) / 64, exists)
    tl.store(out + 4 * blocks, tl.sum(deviation * deviation * deviation, 1) / 64, exists)


@triton.jit
def verdict_kernel(
    moments: tl.tensor,
    limits: tl.tensor,
    is_air: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    X: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Whether a block is air, from itself and the blocks that touch it. The sizes count blocks."""
    volume, blocks, block = locate(depth, rows, columns, BLOCK, WIDE)
    own, other, exists = block[:, None], tl.arange(0, 32)[None, :], block < blocks
    dz, dy, dx = other // 9 - 1, other // 3 % 3 - 1, other % 3 - 1
    touches = (other < 27) & ((dz == 0) | (Z > 1)) & ((dy == 0) | (Y > 1)) & ((dx == 0) | (X > 1))
    z, y, x = own // columns // rows + dz, own // columns % rows + dy, own % columns + dx
    touches = touches & lies_inside(z, y, x, depth, rows, columns)
    moments += volume * MOMENTS * blocks
    around = moments + (z * rows + y) * columns + x
    fraction, mean = tl.load(around, touches, 0.0), tl.load(around + blocks, touches, 0.0)
    second = tl.load(around + 3 * blocks, touches, 0.0)
    third = tl.sum(tl.load(around + 4 * blocks, touches, 0.0), 1)

    count = tl.sum(fraction, 1)
    variance = tl.sum(second, 1) / tl.maximum(count, 1.0)
    loudest = tl.max(second / tl.maximum(fraction, 1e-3), 1)
    highest = tl.max(tl.where(fraction > 0, mean, -float("inf")), 1)
    lowest = tl.min(tl.where(fraction > 0, mean, float("inf")), 1)
    unit = tl.load(moments + 2 * blocks + block, exists, 0.0)
    is_quiet = (variance < tl.load(limits)) & (loudest < tl.load(limits + 1))
    is_level = (highest - lowest) * unit < tl.load(limits + 2)
    is_skewed = tl.abs(third) > tl.load(limits + 3) * count * variance * tl.sqrt(variance)
    is_known = (count > LEAST_BLOCKS) & (tl.load(moments + block, exists, 0.0) > 0)
    tl.store(is_air + volume * blocks + block, is_quiet & is_level & is_skewed & is_known, exists)


@triton.jit
def _block_at(voxel: tl.tensor, step: tl.tensor, size: tl.tensor, SIDE: tl.constexpr) -> Any:
    """Along one axis, the block that lies `step` voxels away, or the last one before the border."""
    return tl.minimum(tl.maximum(voxel + step * (SIDE > 1), 0), size - 1) // SIDE


@triton.jit
def masks_kernel(
    is_air: tl.tensor,
    valid: tl.tensor,
    deep: tl.tensor,
    seam: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    Z: tl.constexpr,
    Y: tl.constexpr,
    X: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """The valid voxels in blocks of air, and those within two voxels of such a block."""
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    at, own = volume * size + place, place < size
    down, across = tl.cdiv(rows, Y), tl.cdiv(columns, X)
    is_air += volume * tl.cdiv(depth, Z) * down * across
    counts = tl.load(valid + at, own, 0) != 0
    tl.store(
        deep + at, tl.load(is_air + (z // Z * down + y // Y) * across + x // X, counts, 0), own
    )
    near = tl.zeros((BLOCK,), tl.uint8)
    for corner in range(8):
        plane = _block_at(z, corner // 4 * 4 - 2, depth, Z)
        row = _block_at(y, corner // 2 % 2 * 4 - 2, rows, Y)
        column = _block_at(x, corner % 2 * 4 - 2, columns, X)
        near |= tl.load(is_air + (plane * down + row) * across + column, counts, 0)
    tl.store(seam + at, near, own)


def find_air(
    x: Tensor, valid: Tensor, inverse: Tensor, axes: Sequence[int], limits: Tensor
) -> air.Air:
    """As `air.find_air`, along two axes or three."""
    side, volumes = 2 ** air.PYRAMID_LEVELS[len(axes)], x.shape[:2].numel()
    sides = gpu.as_volume([side if axis in axes else 1 for axis in range(x.ndim - 2)])
    sizes, shape = gpu.as_volume(x.shape[2:]), dict(zip("ZYX", sides, strict=True))
    grid = torch.Size(map(triton.cdiv, sizes, sides))
    x, valid, inverse = (each.detach().expand_as(x).contiguous() for each in (x, valid, inverse))
    valid = valid.view(torch.uint8)

    moments, is_air = x.new_empty(volumes, MOMENTS.value, *grid), valid.new_empty(volumes, *grid)
    programs = volumes * triton.cdiv(grid.numel(), _BLOCKS)
    gpu.launch(moments_kernel, programs, x, valid, inverse, moments, *sizes, **shape, BLOCK=_BLOCKS)
    limits = limits.detach().to(x).contiguous()
    gpu.launch(verdict_kernel, programs, moments, limits, is_air, *grid, **shape, BLOCK=_BLOCKS)

    deep, seam = torch.empty_like(valid), torch.empty_like(valid)
    programs = volumes * triton.cdiv(x.shape[2:].numel(), _VOXELS)
    gpu.launch(masks_kernel, programs, is_air, valid, deep, seam, *sizes, **shape, BLOCK=_VOXELS)
    return air.Air(deep.view(torch.bool), seam.view(torch.bool))
