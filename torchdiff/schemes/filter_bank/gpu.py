"""A stage of the learned stencils as two Triton kernels: the fluxes, and then their sums.

The first writes each tap's flux to memory, so that the second needs no atomic addition, whose order
would change the result from run to run. Products are in full float32, never TF32.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.core.image import is_map
from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import lies_inside, locate
from torchdiff.schemes.filter_bank import equations

LARGEST_FEATURE = tl.constexpr(equations.LARGEST_FEATURE)
POOL = tl.constexpr(equations.POOL)
WIDTH = tl.constexpr(32)
"""Room for the taps, and for the responses, which are one fewer."""

_FLUX_BLOCK, _SUM_BLOCK = 32, 256


@triton.jit
def _tap(tap: tl.tensor, dilation: tl.tensor, SIDE: tl.constexpr) -> Any:
    """Its offset along z, y and x. Stencils with a side of 5 are flat."""
    dz = (tap // (SIDE * SIDE) - SIDE // 2) * (SIDE == 3)
    return (
        dz * dilation,
        (tap // SIDE % SIDE - SIDE // 2) * dilation,
        (tap % SIDE - SIDE // 2) * dilation,
    )


@triton.jit
def _product(
    matrix: tl.tensor,
    stride: tl.tensor,
    outputs: tl.tensor,
    inputs: tl.tensor,
    values: tl.tensor,
    ROWS: tl.constexpr,
) -> Any:
    """matrix @ values, where both are filled up with zeros."""
    row, column = tl.arange(0, ROWS)[:, None], tl.arange(0, values.shape[0])[None, :]
    weights = tl.load(matrix + row * stride + column, (row < outputs) & (column < inputs), 0.0)
    return tl.dot(weights, values, input_precision="ieee")


@triton.jit
def _column(matrix: tl.tensor, stride: tl.tensor, outputs: tl.tensor, ROWS: tl.constexpr) -> Any:
    row = tl.arange(0, ROWS)[:, None]
    return tl.load(matrix + row * stride, row < outputs, 0.0)


@triton.jit(do_not_specialize=["dilation"])
def flux_kernel(
    image: tl.tensor,
    memory: tl.tensor,
    valid: tl.tensor,
    inverse: tl.tensor,
    analysis: tl.tensor,
    encode: tl.tensor,
    decode: tl.tensor,
    synthesis: tl.tensor,
    fluxes: tl.tensor,
    new_memory: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    encode_sample: tl.tensor,
    synthesis_sample: tl.tensor,
    IS_MAP: tl.constexpr,
    SIDE: tl.constexpr,
    SEEN: tl.constexpr,
    HIDDEN: tl.constexpr,
    MEMORY: tl.constexpr,
    HIDDEN_ROWS: tl.constexpr,
    MEMORY_ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A quantity has a row for each tap, response, unit or memory, and a column for each voxel.

    The taps from TAPS up to SEEN lie in the neighbouring slices.
    """
    TAPS: tl.constexpr = 27 if SIDE == 3 else 25
    COUNT: tl.constexpr = TAPS - 1
    sample, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    place, tap, kept = (
        place[None, :],
        tl.arange(0, WIDTH)[:, None],
        tl.arange(0, MEMORY_ROWS)[:, None],
    )
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    at, own = sample * size + place, place < size
    memory_at = (sample * MEMORY + kept) * size + place
    takes_part = tl.load(valid + at, own, 0) != 0

    dz, dy, dx = _tap(tap.to(place.dtype), dilation, SIDE)
    if SEEN > TAPS:
        dz = tl.where(tap < TAPS, dz, (tap - TAPS) * 2 - 1)
        dy, dx = tl.where(tap < TAPS, dy, 0), tl.where(tap < TAPS, dx, 0)
    far = at + (dz * rows + dy) * columns + dx
    is_open = takes_part & (tap < SEEN) & lies_inside(z + dz, y + dy, x + dx, depth, rows, columns)
    is_open = tl.load(valid + far, is_open, 0) != 0
    rises = tl.where(is_open, tl.load(image + far, is_open) - tl.load(image + at, own), 0.0)
    responses = _product(analysis, SEEN, COUNT, SEEN, rises, WIDTH)

    unit = tl.load(inverse + at, own, 0.0) if IS_MAP else tl.load(inverse + sample)
    sizes = tl.minimum(tl.abs(responses) * unit, LARGEST_FEATURE)
    encode += sample * encode_sample
    hidden = _product(encode, COUNT + MEMORY + 1, HIDDEN, COUNT, sizes, HIDDEN_ROWS)
    hidden += _column(encode + COUNT + MEMORY, COUNT + MEMORY + 1, HIDDEN, HIDDEN_ROWS)
    if memory is not None:
        PLACES: tl.constexpr = 7 if SIDE == 3 else 5
        near = tl.zeros((MEMORY_ROWS, BLOCK), tl.float32)
        for index in range(PLACES):  # the voxel itself, and then both ways along x, y and z
            axis, step = (index + 1) // 2, tl.cast(index % 2 * 2 - 1, place.dtype) * POOL
            mz, my, mx = step * (axis == 3), step * (axis == 2), step * (axis == 1)
            offset = (mz * rows + my) * columns + mx
            there = own & lies_inside(z + mz, y + my, x + mx, depth, rows, columns)
            there = tl.load(valid + at + offset, there, 0) != 0
            near += tl.load(memory + memory_at + offset, there & (kept < MEMORY), 0.0)
        near = near * (1.0 / PLACES)
        hidden += _product(encode + COUNT, COUNT + MEMORY + 1, HIDDEN, MEMORY, near, HIDDEN_ROWS)
    hidden = tl.maximum(hidden, 0.0)

    rest = decode + COUNT * (HIDDEN + 1)
    found = _product(rest, HIDDEN + 1, MEMORY, HIDDEN, hidden, MEMORY_ROWS)
    found += _column(rest + HIDDEN, HIDDEN + 1, MEMORY, MEMORY_ROWS)
    tl.store(new_memory + memory_at, found, own & (kept < MEMORY))

    ratios = _product(decode, HIDDEN + 1, COUNT, HIDDEN, hidden, WIDTH)
    ratios += _column(decode + HIDDEN, HIDDEN + 1, COUNT, WIDTH)
    conducted = responses / (1.0 + ratios * ratios)
    flux = _product(synthesis + sample * synthesis_sample, COUNT, TAPS, COUNT, conducted, WIDTH)
    flux = tl.where(is_open, flux * (1.0 / TAPS), 0.0)
    tl.store(fluxes + (sample * TAPS + tap) * size + place, flux, own & (tap < TAPS))


@triton.jit(do_not_specialize=["dilation"])
def sum_kernel(
    image: tl.tensor,
    source: tl.tensor,
    fluxes: tl.tensor,
    pull: tl.tensor,
    out: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A voxel gains its own fluxes, and loses those of which it is the tap."""
    TAPS: tl.constexpr = 27 if SIDE == 3 else 25
    sample, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    at, own = sample * size + place, place < size
    inflow = tl.zeros((BLOCK,), tl.float32)
    for tap in range(TAPS):
        dz, dy, dx = _tap(tl.cast(tap, place.dtype), dilation, SIDE)
        flux = fluxes + (sample * TAPS + tap) * size + place
        there = own & lies_inside(z - dz, y - dy, x - dx, depth, rows, columns)
        given = tl.load(flux - ((dz * rows + dy) * columns + dx), there, 0.0)
        inflow += tl.load(flux, own, 0.0) - given
    u = tl.load(image + at, own)
    tl.store(out + at, u + tl.load(pull) * (tl.load(source + at, own) - u) + inflow, own)


def stage(
    dilation: int,
    shapes: Sequence[torch.Size],
    u: Tensor,
    memory: Tensor | None,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    *flat: Tensor,
) -> list[Tensor]:
    """As `device._stage`."""
    (count, seen), encode_shape, (outputs, _), synthesis_shape, _ = shapes
    hidden, channels, space = encode_shape[-2], outputs - count, u.shape[2:]
    u, has_map, taps = u.contiguous(), is_map(inverse), count + 1
    side = equations.side_of(3 if taps == 27 else 2)
    fluxes, new_memory, out = (u.new_empty(len(u), each, *space) for each in (taps, channels, 1))
    *matrices, pull = (part.contiguous() for part in flat)
    # Adapted matrices have one more axis, for the samples.
    strides = [math.prod(s[1:]) * (len(s) == 3) for s in (encode_shape, synthesis_shape)]
    sizes = gpu.as_volume(space)
    gpu.launch(
        flux_kernel,
        len(u) * triton.cdiv(space.numel(), _FLUX_BLOCK),
        u,
        memory,
        valid.contiguous().view(torch.uint8),
        (inverse.expand_as(u) if has_map else inverse).contiguous(),
        *matrices,
        fluxes,
        new_memory,
        *sizes,
        dilation,
        *strides,
        IS_MAP=has_map,
        SIDE=side,
        SEEN=seen,
        HIDDEN=hidden,
        MEMORY=channels,
        HIDDEN_ROWS=max(triton.next_power_of_2(hidden), 16),
        MEMORY_ROWS=max(triton.next_power_of_2(channels), 16),
        BLOCK=_FLUX_BLOCK,
    )
    programs, tensors = (
        len(u) * triton.cdiv(space.numel(), _SUM_BLOCK),
        (u, x.contiguous(), fluxes, pull, out),
    )
    gpu.launch(sum_kernel, programs, *tensors, *sizes, dilation, SIDE=side, BLOCK=_SUM_BLOCK)
    return [out, new_memory]
