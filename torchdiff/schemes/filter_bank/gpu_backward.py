"""The backward pass of `gpu.stage`, as three Triton kernels. `by_x` is the loss's gradient by x.

The first computes the stage again and goes back through it, voxel by voxel, to the gradients by the
differences and by the pooled memory. The other two gather those from the neighbours. A program adds
up its part of the matrices' gradients in registers, and one sum joins the parts. So no addition is
atomic, and every run gives the same result.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiff.kernels import gpu
from torchdiff.kernels.gpu import locate
from torchdiff.schemes.filter_bank.gpu import (
    FLUX_BLOCK,
    LARGEST_FEATURE,
    SUM_BLOCK,
    WIDTH,
    Operands,
    decoded,
    hidden_units,
    neighbours,
    net_inflow,
    pooled,
    product,
    programs_for,
)

# A program's part of the matrices' gradients is 17 kB, so each takes several blocks of voxels.
_LEAST_BLOCKS, _MOST_PROGRAMS = 8, 2048
_WARPS = 8  # with fewer, a thread's part of those sums does not fit in its registers
# One binary serves all their values, so its use of registers does not depend on the image's size.
_NUMBERS = ["depth", "rows", "columns", "dilation", "encode_sample", "synthesis_sample"]
_NUMBERS += ["blocks", "learns"]


@triton.jit
def _transposed(
    matrix: tl.tensor,
    stride: tl.tensor,
    outputs: tl.tensor,
    inputs: tl.tensor,
    by_outputs: tl.tensor,
    ROWS: tl.constexpr,
) -> Any:
    """matrix.T @ by_outputs: the gradient by the values of `product`."""
    column, row = tl.arange(0, ROWS)[:, None], tl.arange(0, by_outputs.shape[0])[None, :]
    weights = tl.load(matrix + row * stride + column, (row < outputs) & (column < inputs), 0.0)
    return tl.dot(weights, by_outputs, input_precision="ieee")


@triton.jit
def _add_outer(total: tl.tensor, by_outputs: tl.tensor, values: tl.tensor) -> Any:
    """total + by_outputs @ values.T: the gradient by the matrix of `product`."""
    return tl.dot(by_outputs, tl.trans(values), total, input_precision="ieee")


@triton.jit
def _store(
    matrix: tl.tensor, stride: tl.tensor, outputs: tl.tensor, inputs: tl.tensor, values: tl.tensor
) -> None:
    row, column = tl.arange(0, values.shape[0])[:, None], tl.arange(0, values.shape[1])[None, :]
    tl.store(matrix + row * stride + column, values, (row < outputs) & (column < inputs))


@triton.jit(do_not_specialize=_NUMBERS)
def flux_backward_kernel(
    image: tl.tensor,
    memory: tl.tensor,
    valid: tl.tensor,
    inverse: tl.tensor,
    analysis: tl.tensor,
    encode: tl.tensor,
    decode: tl.tensor,
    synthesis: tl.tensor,
    by_out: tl.tensor,
    by_new_memory: tl.tensor,
    by_rises: tl.tensor,
    by_near: tl.tensor,
    by_inverse: tl.tensor,
    by_matrices: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    encode_sample: tl.tensor,
    synthesis_sample: tl.tensor,
    blocks: tl.tensor,
    learns: tl.tensor,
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
    """Each program takes `blocks` blocks. If `learns`, it fills its own row of `by_matrices`.

    That flag is no compile-time constant, so each sum for a matrix lies in a branch of its own.
    Otherwise the assembler puts them all off to the loop's end, and spills their operands.
    """
    TAPS: tl.constexpr = 27 if SIDE == 3 else 25
    COUNT: tl.constexpr = TAPS - 1
    FEATURES: tl.constexpr = COUNT + MEMORY + 1
    program, size = tl.program_id(0), depth * rows * columns
    if WIDE:
        program = program.to(tl.int64)
        size = (program * 0 + depth) * rows * columns
    programs = tl.cdiv(size, blocks * BLOCK)
    sample, start = program // programs, program % programs * blocks * BLOCK
    stop = tl.minimum(start + blocks * BLOCK, size)
    tap, channel = tl.arange(0, WIDTH)[:, None], tl.arange(0, MEMORY_ROWS)[:, None]
    image, valid, by_out = image + sample * size, valid + sample * size, by_out + sample * size
    encode, synthesis = encode + sample * encode_sample, synthesis + sample * synthesis_sample

    by_analysis = tl.zeros((WIDTH, WIDTH), tl.float32)
    by_encode = tl.zeros((HIDDEN_ROWS, WIDTH), tl.float32)
    by_recall = tl.zeros((HIDDEN_ROWS, MEMORY_ROWS), tl.float32)  # the memory's columns of `encode`
    by_decode = tl.zeros((WIDTH, HIDDEN_ROWS), tl.float32)
    by_remember = tl.zeros((MEMORY_ROWS, HIDDEN_ROWS), tl.float32)  # its rows of `decode`
    by_synthesis = tl.zeros((WIDTH, WIDTH), tl.float32)
    by_encode_bias = tl.zeros((HIDDEN_ROWS,), tl.float32)
    by_decode_bias = tl.zeros((WIDTH,), tl.float32)
    by_remember_bias = tl.zeros((MEMORY_ROWS,), tl.float32)
    while start < stop:
        # `zero` keeps the compiler from computing every weight's address before the loop, and
        # holding them all in registers.
        zero = (start < 0).to(tl.int32)
        analysis, encode, decode = analysis + zero, encode + zero, decode + zero
        synthesis, remember = synthesis + zero, decode + COUNT * (HIDDEN + 1)
        place = start + tl.arange(0, BLOCK)[None, :]
        own, memory_at = place < size, (sample * MEMORY + channel) * size + place
        takes_part, is_kept = tl.load(valid + place, own, 0) != 0, own & (channel < MEMORY)

        # The stage again, as in `flux_kernel`.
        far, is_open = neighbours(
            valid, place, takes_part, depth, rows, columns, dilation, SIDE, SEEN
        )
        rises = tl.where(is_open, tl.load(image + far, is_open) - tl.load(image + place, own), 0.0)
        responses = product(analysis, SEEN, COUNT, SEEN, rises, WIDTH)
        at = sample * size + place
        unit = tl.load(inverse + at, own, 0.0) if IS_MAP else tl.load(inverse + sample)
        sizes = tl.minimum(tl.abs(responses) * unit, LARGEST_FEATURE)
        near = None
        if memory is not None:
            near = pooled(memory + memory_at, valid, place, is_kept, depth, rows, columns, SIDE)
        hidden = hidden_units(encode, sizes, near, COUNT, HIDDEN, MEMORY, HIDDEN_ROWS)
        ratios = decoded(decode, hidden, HIDDEN, COUNT, WIDTH)
        conductance = 1.0 / (1.0 + ratios * ratios)
        conducted = responses * conductance

        # A flux leaves the tap and enters the voxel.
        flows = is_open & (tap < TAPS)
        by_flux = tl.load(by_out + place, own) - tl.load(by_out + far, flows)
        by_flux = tl.where(flows, by_flux * (1.0 / TAPS), 0.0)
        if learns:
            by_synthesis = _add_outer(by_synthesis, by_flux, conducted)
        by_responses = _transposed(synthesis, COUNT, TAPS, COUNT, by_flux, WIDTH) * conductance
        by_ratios = by_responses * conducted * ratios * -2.0
        if learns:
            by_decode = _add_outer(by_decode, by_ratios, hidden)
            by_decode_bias += tl.sum(by_ratios, 1)
        by_kept = tl.load(by_new_memory + memory_at, is_kept, 0.0)
        if learns:
            by_remember = _add_outer(by_remember, by_kept, hidden)
            by_remember_bias += tl.sum(by_kept, 1)

        by_hidden = _transposed(decode, HIDDEN + 1, COUNT, HIDDEN, by_ratios, HIDDEN_ROWS)
        by_hidden += _transposed(remember, HIDDEN + 1, MEMORY, HIDDEN, by_kept, HIDDEN_ROWS)
        by_hidden = tl.where(hidden > 0, by_hidden, 0.0)
        if learns:
            by_encode = _add_outer(by_encode, by_hidden, sizes)
            by_encode_bias += tl.sum(by_hidden, 1)
        if memory is not None:
            found = _transposed(encode + COUNT, FEATURES, HIDDEN, MEMORY, by_hidden, MEMORY_ROWS)
            tl.store(by_near + memory_at, found, is_kept)
            if learns:
                by_recall = _add_outer(by_recall, by_hidden, near)

        by_sizes = _transposed(encode, FEATURES, HIDDEN, COUNT, by_hidden, WIDTH)
        by_sizes = tl.where((sizes < LARGEST_FEATURE) & (responses != 0), by_sizes, 0.0)
        tl.store(by_inverse + at, tl.sum(by_sizes * tl.abs(responses), 0)[None, :], own)
        by_responses += tl.where(responses < 0, -by_sizes, by_sizes) * unit
        if learns:
            by_analysis = _add_outer(by_analysis, by_responses, rises)
        found = tl.where(
            is_open, _transposed(analysis, SEEN, COUNT, SEEN, by_responses, WIDTH), 0.0
        )
        tl.store(by_rises + (sample * SEEN + tap) * size + place, found, own & (tap < SEEN))
        start += BLOCK

    if learns:
        DECODED: tl.constexpr = (COUNT + MEMORY) * (HIDDEN + 1)
        out = by_matrices + program * (COUNT * SEEN + HIDDEN * FEATURES + DECODED + TAPS * COUNT)
        _store(out, SEEN, COUNT, SEEN, by_analysis)
        out += COUNT * SEEN
        _store(out, FEATURES, HIDDEN, COUNT, by_encode)
        _store(out + COUNT, FEATURES, HIDDEN, MEMORY, by_recall)
        _store(out + COUNT + MEMORY, FEATURES, HIDDEN, 1, by_encode_bias[:, None])
        out += HIDDEN * FEATURES
        _store(out, HIDDEN + 1, COUNT, HIDDEN, by_decode)
        _store(out + HIDDEN, HIDDEN + 1, COUNT, 1, by_decode_bias[:, None])
        out += COUNT * (HIDDEN + 1)
        _store(out, HIDDEN + 1, MEMORY, HIDDEN, by_remember)
        _store(out + HIDDEN, HIDDEN + 1, MEMORY, 1, by_remember_bias[:, None])
        _store(out + MEMORY * (HIDDEN + 1), COUNT, TAPS, COUNT, by_synthesis)


@triton.jit(do_not_specialize=["dilation"])
def sum_backward_kernel(
    image: tl.tensor,
    source: tl.tensor,
    fidelity_weight: tl.tensor,
    by_out: tl.tensor,
    by_rises: tl.tensor,
    by_image: tl.tensor,
    by_source: tl.tensor,
    by_fidelity: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    dilation: tl.tensor,
    SIDE: tl.constexpr,
    SEEN: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """A voxel adds to each difference of which it is the tap, and is subtracted in its own."""
    sample, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    at, own = sample * size + place, place < size
    gradient, weight = tl.load(by_out + at, own, 0.0), tl.load(fidelity_weight)
    by_rises += sample * SEEN * size
    lost = net_inflow(by_rises, size, place, depth, rows, columns, dilation, SIDE, SEEN)
    tl.store(by_image + at, gradient - weight * gradient - lost, own)
    tl.store(by_source + at, weight * gradient, own)
    lag = tl.load(source + at, own, 0.0) - tl.load(image + at, own, 0.0)
    tl.store(by_fidelity + tl.program_id(0), tl.sum(gradient * lag))


@triton.jit
def pool_backward_kernel(
    by_near: tl.tensor,
    valid: tl.tensor,
    by_memory: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    SIDE: tl.constexpr,
    MEMORY: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """Among the valid voxels, pooling is its own transpose. No gradient comes from the others."""
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    at, own, valid = volume * size + place, place < size, valid + volume // MEMORY * size
    takes_part = tl.load(valid + place, own, 0) != 0
    found = pooled(by_near + at, valid, place, takes_part, depth, rows, columns, SIDE)
    tl.store(by_memory + at, found, own)


def stage_gradients(
    dilation: int,
    shapes: Sequence[torch.Size],
    values: Sequence[Any],
    incoming: Sequence[Tensor],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """The gradients by the arguments of `gpu.stage`, from those by its two results."""
    u, memory, x, valid, inverse, *matrices, fidelity_weight = values
    u, (by_out, by_new_memory) = u.contiguous(), (each.contiguous() for each in incoming)
    inputs, numbers, constants = Operands.of(dilation, shapes, u, memory, valid, inverse, matrices)
    side, seen = constants["SIDE"], constants["SEEN"]

    blocks = max(triton.cdiv(programs_for(u, FLUX_BLOCK), _MOST_PROGRAMS), _LEAST_BLOCKS)
    programs = programs_for(u, blocks * FLUX_BLOCK)
    lengths = [math.prod(shape[-2:]) for shape in shapes[:4]]
    learns = int(any(wanted[5:9]))
    parts = u.new_empty(programs if learns else 1, sum(lengths))
    by_rises, by_inverse = u.new_empty(len(u), seen, *u.shape[2:]), u.new_empty(u.shape)
    by_near = None if memory is None else memory.new_empty(memory.shape)
    tensors = (*inputs, by_out, by_new_memory, by_rises, by_near, by_inverse, parts)
    settings = constants | {"BLOCK": FLUX_BLOCK, "num_warps": _WARPS}
    gpu.launch(flux_backward_kernel, programs, *tensors, *numbers, blocks, learns, **settings)

    programs = programs_for(u, SUM_BLOCK)
    by_u, by_x, by_fidelity = u.new_empty(u.shape), u.new_empty(u.shape), u.new_empty(programs)
    tensors = (u, x.contiguous(), fidelity_weight, by_out, by_rises, by_u, by_x, by_fidelity)
    settings = {"SIDE": side, "SEEN": seen, "BLOCK": SUM_BLOCK}
    gpu.launch(sum_backward_kernel, programs, *tensors, *numbers[:4], **settings)
    del by_rises, tensors  # the largest array, freed before the next is made

    by_memory = None
    if by_near is not None:
        by_memory, channels = torch.empty_like(by_near), by_near.shape[1]
        tensors = (by_near, inputs[2], by_memory)
        settings = {"SIDE": side, "MEMORY": channels, "BLOCK": SUM_BLOCK}
        gpu.launch(pool_backward_kernel, programs * channels, *tensors, *numbers[:3], **settings)

    by_matrices: list[Tensor | None] = [None] * 4
    if learns:
        by_sample = parts.unflatten(0, (len(u), -1)).sum(1).split(lengths, 1)
        by_matrices = [
            part.flatten() if part.numel() == matrix.numel() else part.sum(0)
            for part, matrix in zip(by_sample, matrices, strict=True)
        ]
    by_level = by_inverse.sum_to_size(inverse.shape) if wanted[4] else None
    by_weight = by_fidelity.sum(0, keepdim=True) if wanted[9] else None
    return [by_u, by_memory, by_x, None, by_level, *by_matrices, by_weight]
