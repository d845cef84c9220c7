"""A stage of the learned stencils as two Triton kernels: the fluxes, and then their sums.

The first writes each tap's flux to memory, so that the second needs no atomic addition, whose order
would change the result from run to run. Products are in full float32, never TF32.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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

FLUX_BLOCK, SUM_BLOCK = 32, 256


@triton.jit
def _tap(tap: tl.tensor, dilation: tl.tensor, SIDE: tl.constexpr, SEEN: tl.constexpr) -> Any:
    """A tap's offset along z, y and x.

    Stencils with a side of 5 are flat. If SEEN is 27, their last two taps lie in the neighbouring
    slices.
    """
    dz = (tap // (SIDE * SIDE) - SIDE // 2) * (SIDE == 3) * dilation
    dy, dx = (tap // SIDE % SIDE - SIDE // 2) * dilation, (tap % SIDE - SIDE // 2) * dilation
    if SIDE == 5 and SEEN > 25:
        dz = tl.where(tap < 25, dz, (tap - 25) * 2 - 1)
        dy, dx = tl.where(tap < 25, dy, 0), tl.where(tap < 25, dx, 0)
    return dz, dy, dx


@triton.jit
def product(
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
def _bias(matrix: tl.tensor, stride: tl.tensor, outputs: tl.tensor, ROWS: tl.constexpr) -> Any:
    row = tl.arange(0, ROWS)[:, None]
    return tl.load(matrix + row * stride, row < outputs, 0.0)


@triton.jit
def neighbours(
    valid: tl.tensor,
    place: tl.tensor,
    takes_part: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    SIDE: tl.constexpr,
    SEEN: tl.constexpr,
) -> Any:
    """Each tap's place in the sample, and whether both it and its voxel are valid."""
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    tap = tl.arange(0, WIDTH)[:, None]
    dz, dy, dx = _tap(tap.to(place.dtype), dilation, SIDE, SEEN)
    far = place + (dz * rows + dy) * columns + dx
    is_open = takes_part & (tap < SEEN) & lies_inside(z + dz, y + dy, x + dx, depth, rows, columns)
    return far, tl.load(valid + far, is_open, 0) != 0


@triton.jit
def pooled(
    memory: tl.tensor,
    valid: tl.tensor,
    place: tl.tensor,
    wanted: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    SIDE: tl.constexpr,
) -> Any:
    """The mean of the values at the pointers `memory` and POOL voxels away along each axis."""
    PLACES: tl.constexpr = 7 if SIDE == 3 else 5
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    total = tl.zeros(memory.shape, tl.float32)
    for index in range(PLACES):  # the voxel itself, and then both ways along x, y and z
        axis, step = (index + 1) // 2, tl.cast(index % 2 * 2 - 1, place.dtype) * POOL
        dz, dy, dx = step * (axis == 3), step * (axis == 2), step * (axis == 1)
        offset = (dz * rows + dy) * columns + dx
        there = lies_inside(z + dz, y + dy, x + dx, depth, rows, columns)
        there = tl.load(valid + place + offset, there, 0) != 0
        total += tl.load(memory + offset, there & wanted, 0.0)
    return total * (1.0 / PLACES)


@triton.jit
def hidden_units(
    encode: tl.tensor,
    sizes: tl.tensor,
    near: tl.tensor,
    COUNT: tl.constexpr,
    HIDDEN: tl.constexpr,
    MEMORY: tl.constexpr,
    HIDDEN_ROWS: tl.constexpr,
) -> Any:
    """From the responses' sizes and the pooled memory, which the first stage lacks."""
    hidden = product(encode, COUNT + MEMORY + 1, HIDDEN, COUNT, sizes, HIDDEN_ROWS)
    hidden += _bias(encode + COUNT + MEMORY, COUNT + MEMORY + 1, HIDDEN, HIDDEN_ROWS)
    if near is not None:
        hidden += product(encode + COUNT, COUNT + MEMORY + 1, HIDDEN, MEMORY, near, HIDDEN_ROWS)
    return tl.maximum(hidden, 0.0)


@triton.jit
def decoded(
    decode: tl.tensor,
    hidden: tl.tensor,
    HIDDEN: tl.constexpr,
    COUNT: tl.constexpr,
    ROWS: tl.constexpr,
) -> Any:
    """The outputs of the COUNT rows that begin at `decode`."""
    found = product(decode, HIDDEN + 1, COUNT, HIDDEN, hidden, ROWS)
    return found + _bias(decode + HIDDEN, HIDDEN + 1, COUNT, ROWS)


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
    """A quantity has a row for each tap, response, unit or memory, and a column for each voxel."""
    TAPS: tl.constexpr = 27 if SIDE == 3 else 25
    COUNT: tl.constexpr = TAPS - 1
    sample, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    tap, channel = tl.arange(0, WIDTH)[:, None], tl.arange(0, MEMORY_ROWS)[:, None]
    place, image, valid = place[None, :], image + sample * size, valid + sample * size
    own, memory_at = place < size, (sample * MEMORY + channel) * size + place
    takes_part, is_kept = tl.load(valid + place, own, 0) != 0, own & (channel < MEMORY)

    far, is_open = neighbours(valid, place, takes_part, depth, rows, columns, dilation, SIDE, SEEN)
    rises = tl.where(is_open, tl.load(image + far, is_open) - tl.load(image + place, own), 0.0)
    responses = product(analysis, SEEN, COUNT, SEEN, rises, WIDTH)

    unit = (
        tl.load(inverse + sample * size + place, own, 0.0) if IS_MAP else tl.load(inverse + sample)
    )
    sizes = tl.minimum(tl.abs(responses) * unit, LARGEST_FEATURE)
    near = None
    if memory is not None:
        near = pooled(memory + memory_at, valid, place, is_kept, depth, rows, columns, SIDE)
    encode += sample * encode_sample
    hidden = hidden_units(encode, sizes, near, COUNT, HIDDEN, MEMORY, HIDDEN_ROWS)
    found = decoded(decode + COUNT * (HIDDEN + 1), hidden, HIDDEN, MEMORY, MEMORY_ROWS)
    tl.store(new_memory + memory_at, found, is_kept)

    ratios = decoded(decode, hidden, HIDDEN, COUNT, WIDTH)
    conducted = responses / (1.0 + ratios * ratios)
    flux = product(synthesis + sample * synthesis_sample, COUNT, TAPS, COUNT, conducted, WIDTH)
    flux = tl.where(is_open, flux * (1.0 / TAPS), 0.0)
    tl.store(fluxes + (sample * TAPS + tap) * size + place, flux, own & (tap < TAPS))


@triton.jit
def net_inflow(
    fluxes: tl.tensor,
    size: tl.tensor,
    place: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    SIDE: tl.constexpr,
    TAPS: tl.constexpr,
) -> Any:
    """The sum of a voxel's own fluxes, less those of which it is the tap."""
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    own, inflow = place < size, tl.zeros(place.shape, tl.float32)
    for tap in range(TAPS):
        dz, dy, dx = _tap(tl.cast(tap, place.dtype), dilation, SIDE, TAPS)
        flux = fluxes + tap * size + place
        there = own & lies_inside(z - dz, y - dy, x - dx, depth, rows, columns)
        given = tl.load(flux - ((dz * rows + dy) * columns + dx), there, 0.0)
        inflow += tl.load(flux, own, 0.0) - given
    return inflow


@triton.jit(do_not_specialize=["dilation"])
def sum_kernel(
    image: tl.tensor,
    source: tl.tensor,
    fluxes: tl.tensor,
    fidelity_weight: tl.tensor,
    out: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    SIDE: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """The new image: the old one, the step back to the source, and the fluxes."""
    TAPS: tl.constexpr = 27 if SIDE == 3 else 25
    sample, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    at, own = sample * size + place, place < size
    fluxes += sample * TAPS * size
    inflow = net_inflow(fluxes, size, place, depth, rows, columns, dilation, SIDE, TAPS)
    u = tl.load(image + at, own)
    tl.store(out + at, u + tl.load(fidelity_weight) * (tl.load(source + at, own) - u) + inflow, own)


class Operands(NamedTuple):
    """What the kernels of both directions take for one stage."""

    inputs: tuple[Tensor | None, ...]
    """The image, its memory, the mask, 1 / sigma and the four matrices."""
    numbers: tuple[int, ...]
    """The three sizes, the dilation, and the strides between the samples' conditioned matrices."""
    constants: dict[str, int]

    @classmethod
    def of(
        cls,
        dilation: int,
        shapes: Sequence[torch.Size],
        u: Tensor,
        memory: Tensor | None,
        valid: Tensor,
        inverse: Tensor,
        matrices: Sequence[Tensor],
    ) -> "Operands":
        (count, seen), encode_shape, (outputs, _), synthesis_shape, _ = shapes
        hidden, channels, has_map = encode_shape[-2], outputs - count, is_map(inverse)
        unit = inverse.expand_as(u) if has_map else inverse
        inputs = (u, memory, valid.view(torch.uint8), unit, *matrices)
        strides = [math.prod(s[1:]) * (len(s) == 3) for s in (encode_shape, synthesis_shape)]
        constants = {
            "IS_MAP": has_map,
            "SIDE": equations.side_of(3 if count == 26 else 2),
            "SEEN": seen,
            "HIDDEN": hidden,
            "MEMORY": channels,
            "HIDDEN_ROWS": max(triton.next_power_of_2(hidden), 16),
            "MEMORY_ROWS": max(triton.next_power_of_2(channels), 16),
        }
        return cls(
            tuple(None if each is None else each.contiguous() for each in inputs),
            (*gpu.as_volume(u.shape[2:]), dilation, *strides),
            constants,
        )


def programs_for(u: Tensor, voxels: int) -> int:
    """Return how many programs cover the batch, if each takes this many voxels of one sample."""
    return len(u) * triton.cdiv(u.shape[2:].numel(), voxels)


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
    """The image and the memory after one stage, as `device._stage` gives them."""
    u, (*matrices, fidelity_weight) = u.contiguous(), flat
    inputs, numbers, constants = Operands.of(dilation, shapes, u, memory, valid, inverse, matrices)
    channels = (shapes[0][0] + 1, constants["MEMORY"], 1)
    fluxes, new_memory, out = (u.new_empty(len(u), each, *u.shape[2:]) for each in channels)
    arguments = (*inputs, fluxes, new_memory, *numbers)
    gpu.launch(flux_kernel, programs_for(u, FLUX_BLOCK), *arguments, **constants, BLOCK=FLUX_BLOCK)
    arguments = (u, x.contiguous(), fluxes, fidelity_weight, out, *numbers[:4])
    side = constants["SIDE"]
    gpu.launch(sum_kernel, programs_for(u, SUM_BLOCK), *arguments, SIDE=side, BLOCK=SUM_BLOCK)
    return [out, new_memory]
