"""The backward kernel of the learned stencils: `cpu_stage.filter_bank`, step by step in reverse.

`by_x` is the gradient of the loss by x.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.kernels.aliases import Array, Arrays, Pointer, Vector
from torchdiff.kernels.compiler import helper, inline, kernel
from torchdiff.kernels.planes import scratch
from torchdiff.kernels.simd import (
    FULL,
    LANES,
    add,
    load,
    load_full,
    pointer,
    present,
    splat,
    splat_full,
    store,
    where_less,
)
from torchdiff.schemes.filter_bank.cpu import Flat, packed, samples, stage_matrices
from torchdiff.schemes.filter_bank.cpu_stage import (
    ROWS,
    RUN,
    SPAN,
    is_absent,
    multiply,
    pool,
    respond,
    unit_at,
)
from torchdiff.schemes.filter_bank.equations import LARGEST_FEATURE, Sweep, Weights
from torchdiff.solvers.multigrid.grids import restrict

SCRATCH_ROWS = 10
COLUMNS = 3
"""The sums for a matrix are padded to a multiple of this many columns."""


@helper
def _add_outer(left: Pointer, right: Pointer, sums: Array) -> None:
    """sums += left @ right.T, lane by lane: `sums` is shaped (rows, columns, FULL)."""
    rows, columns, _ = sums.shape
    for row in range(0, rows, ROWS):
        for column in range(0, columns, COLUMNS):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat_full(left, 0.0)
            for i in range(0, RUN, FULL):
                own, at = pointer(left, row * RUN + i), pointer(right, column * RUN + i)
                x, y, z = load_full(at, 0), load_full(at, RUN), load_full(at, 2 * RUN)
                w = load_full(own, 0)
                a0, a1, a2 = a0 + w * x, a1 + w * y, a2 + w * z
                w = load_full(own, RUN)
                b0, b1, b2 = b0 + w * x, b1 + w * y, b2 + w * z
                w = load_full(own, 2 * RUN)
                c0, c1, c2 = c0 + w * x, c1 + w * y, c2 + w * z
                w = load_full(own, 3 * RUN)
                d0, d1, d2 = d0 + w * x, d1 + w * y, d2 + w * z
            corner, pitch = pointer(sums, (row * columns + column) * FULL), columns * FULL
            _add(corner, a0, a1, a2)
            _add(pointer(corner, pitch), b0, b1, b2)
            _add(pointer(corner, 2 * pitch), c0, c1, c2)
            _add(pointer(corner, 3 * pitch), d0, d1, d2)


@inline
def _add(out: Pointer, x: Vector, y: Vector, z: Vector) -> None:
    add(out, 0, x)
    add(out, FULL, y)
    add(out, 2 * FULL, z)


@helper
def _through_conductance(
    responses: Pointer, ratios: Pointer, by_conducted: Pointer, by_ratios: Pointer, count: int
) -> None:
    """The ratios become the conducted responses, and `by_conducted` the gradient by responses."""
    for i in range(0, count * RUN, LANES):
        ratio = load(ratios, i)
        conductance = 1.0 / (1.0 + ratio * ratio)
        conducted = load(responses, i) * conductance
        by_response = load(by_conducted, i) * conductance
        store(by_ratios, i, by_response * conducted * ratio * -2.0)
        store(by_conducted, i, by_response)
        store(ratios, i, conducted)


@helper
def _through_sizes(
    responses: Pointer,
    by_sizes: Pointer,
    inverse: Array,
    start: int,
    by_responses: Pointer,
    by_inverse: Array,
    count: int,
) -> None:
    for i in range(0, RUN, LANES):
        unit, by_unit = unit_at(inverse, start + i), splat(responses, 0.0)
        for at in range(i, count * RUN, RUN):
            response = load(responses, at)
            by_size = where_less(abs(response) * unit, LARGEST_FEATURE, load(by_sizes, at), 0.0)
            sign = where_less(response, 0.0, -1.0, where_less(-response, 0.0, 1.0, 0.0))
            add(by_responses, at, by_size * unit * sign)
            by_unit += by_size * abs(response)
        add(pointer(by_inverse, start), i, by_unit)


@helper
def _through_rises(u: Pointer, offsets: Array, by_rises: Pointer, by_u: Pointer) -> None:
    for i in range(0, RUN, LANES):
        v, lost = load(u, i), splat(u, 0.0)
        for tap in range(len(offsets)):
            rise = load(u, i + offsets[tap]) - v
            by_rise = present(load(by_rises, tap * RUN + i) + (rise - rise))
            store(by_rises, tap * RUN + i, by_rise)
            lost += by_rise
        add(by_u, i, -lost)
    for turn in range(len(offsets)):
        tap = 7 * turn % len(offsets)  # as in the forward kernel
        for i in range(0, RUN, LANES):
            add(by_u, i + offsets[tap], load(by_rises, tap * RUN + i))


@kernel
def filter_bank_gradient(
    inputs: Arrays,
    incoming: Arrays,
    outgoing: Arrays,
    matrices: Arrays,
    transposes: Arrays,
    count: int,
    offsets: Array,
    pooled: Array,
    next_pooled: Array,
    sums: Arrays,
    learning: bool,
    work: Array,
    begin: int,
    end: int,
) -> None:
    """Add to the `outgoing` gradients and, if `learning`, to the four matrices' `sums`.

    A gradient by memory is handed from stage to stage as that by the pooled memory, `near`. The
    next stage pooled it at `next_pooled`, which is empty after the last.
    """
    (image, inverse, memory), (by_out, by_next_near) = inputs, incoming
    by_image, by_inverse, by_near = outgoing
    pitch, channels, base = work.shape[1], len(memory), begin - SPAN
    rises, responses = pointer(work, 0), pointer(work, pitch)
    features, hidden = pointer(work, 2 * pitch), pointer(work, 3 * pitch)
    ratios, by_responses = pointer(work, 4 * pitch), pointer(work, 5 * pitch)
    first, second = pointer(work, 6 * pitch), pointer(work, 7 * pitch)
    totals, by_kept = pointer(work, 8 * pitch), pointer(work, 9 * pitch)
    for start in range(begin, end, RUN):
        u, by_result = pointer(image, start), pointer(by_out, start)
        if is_absent(u, RUN):
            continue
        if start >= base + SPAN:
            base = start
            pool(memory, pooled, base, min(SPAN, end - base), totals)
            pool(by_next_near, next_pooled, base, min(SPAN, end - base), by_kept)
        near, rows = pointer(totals, start - base), (rises, responses, features, hidden, ratios)
        respond(
            u, inverse, start, near, channels, count, offsets, matrices, rows, (0, LANES, 2 * LANES)
        )

        # `first` holds the gradient by the fluxes, and `second` that by all that is decoded.
        for i in range(0, RUN, LANES):
            v, here = load(u, i), load(by_result, i)
            for tap in range(count + 1):
                rise, there = load(u, i + offsets[tap]) - v, load(by_result, i + offsets[tap])
                store(first, tap * RUN + i, present(here - there + (rise - rise)))
            for k in range(channels):
                by_memory = present(load(by_kept, k * SPAN + start - base + i) + (v - v))
                store(second, (count + k) * RUN + i, by_memory * (1 / (len(next_pooled) + 1)))
        multiply(transposes[3], first, by_responses)
        _through_conductance(responses, ratios, by_responses, second, count)
        if learning:
            _add_outer(first, ratios, sums[3])
            _add_outer(second, hidden, sums[2])

        # Now `first` is by the hidden units, and `second` by the features.
        multiply(transposes[2], second, first)
        for i in range(0, len(transposes[1]) * RUN, LANES):
            store(first, i, where_less(-load(hidden, i), 0.0, load(first, i), 0.0))
        multiply(transposes[1], first, second)
        _through_sizes(responses, second, inverse, start, by_responses, by_inverse, count)
        for k in range(channels):
            row = pointer(by_near, k * by_near.shape[1] + start)
            for i in range(0, RUN, LANES):
                store(row, i, load(second, (count + k) * RUN + i))
        if learning:
            _add_outer(first, features, sums[1])
            _add_outer(by_responses, rises, sums[0])

        multiply(transposes[0], by_responses, first)
        _through_rises(u, offsets, first, pointer(by_image, start))


def pull_back(
    sweep: Sweep,
    values: Sequence[Any],
    incoming: Sequence[Tensor],
    wanted: Sequence[bool],
) -> list[Tensor | None]:
    """The `Adjoint` of `cpu.diffuse`, which it first runs again unless that kept its states."""
    x, valid, inverse, inherited, *stacks = values[: len(wanted)]
    kept = (state.numpy() for state in values[len(wanted) :])
    weights, dilations = Weights(*[stack.detach() for stack in stacks]), sweep.dilations
    flat, by_inherited = Flat(x.shape[2:], weights.rank, sweep), []
    by_x, by_inverse = x.new_zeros(x.shape), x.new_zeros(inverse.shape)
    by_weights = Weights(*map(torch.zeros_like, weights))
    for n, (one, inside, level, given) in enumerate(samples(x, valid, inverse, incoming[0])):
        source, level = flat.inputs(one, inside, level)
        if len(values) > len(wanted):
            states = [(next(kept), next(kept)) for _ in range(len(dilations) + 1)]
        else:
            start = None if inherited is None else inherited[n]
            states = [(u.copy(), m.copy()) for u, m in flat.states(source, level, start, weights)]
        by_u, by_near = flat.flattened(given, 0, inside), np.zeros_like(states.pop()[1])
        by_source, by_level, next_pooled = -by_u, np.zeros_like(by_u), flat.pooled[:0]
        if sweep.hands_on:
            flat.volume(by_near)[...] = incoming[1][n].numpy(force=True)
        for index in reversed(range(len(dilations))):
            (u, memory), stage, sums = states.pop(), weights.stage(index), by_weights.stage(index)
            fidelity_weight = float(stage.fidelity_weight)
            by_source += fidelity_weight * by_u
            sums.fidelity_weight.add_(torch.from_numpy(by_u * (source - u)).nansum())
            outgoing = (by_u * (1 - fidelity_weight), by_level, np.zeros_like(memory))
            forward = stage_matrices(stage)
            gradient = functools.partial(
                filter_bank_gradient,
                (u, level, memory),
                (by_u, by_near),
                outgoing,
                tuple(map(packed, forward)),
                _transposes(*forward),
                len(stage.analysis),
                flat.offsets[dilations[index]],
                flat.pooled,
                next_pooled,
            )
            band = functools.partial(_band, gradient, forward, any(wanted[4:8]))
            for parts in flat.in_bands(band, SCRATCH_ROWS, weights, u.dtype):
                for total, part in zip(sums, parts, strict=False):
                    total.add_(part)
            (by_u, _, by_near), next_pooled = outgoing, flat.pooled
        if inherited is not None:
            by_inherited.append(_through_inheritance(flat, by_near, inside))
        by_x[n, 0] = torch.from_numpy(flat.volume(by_source + by_u))
        by_inverse[n, 0] = torch.as_tensor(
            flat.volume(by_level) if len(level) > 1 else by_level.sum()
        )
    by_weights.synthesis.div_(weights.synthesis.shape[1])
    return [by_x, None, by_inverse, torch.cat(by_inherited) if by_inherited else None, *by_weights]


def _through_inheritance(flat: Flat, by_near: Array, inside: Array) -> Tensor:
    """From the gradient by the first stage's pooled memory to that by the coarse grid's."""
    by_memory, halved = by_near.copy(), flat.sweep.halved
    for offset in flat.pooled:
        by_memory[:, flat.start : flat.stop] += by_near[:, flat.start + offset : flat.stop + offset]
    by_voxels = torch.from_numpy(flat.volume(by_memory) * inside)[None]
    return restrict(by_voxels, halved) * (2 ** len(halved) / (len(flat.pooled) + 1))


def _transposes(analysis: Array, encode: Array, decode: Array, synthesis: Array) -> Arrays:
    """Return the transposed matrices, without the biases, through which no gradient flows."""
    return tuple(packed(m.T) for m in (analysis, encode[:, :-1], decode[:, :-1], synthesis))


def _band(
    gradient: Callable[..., None],
    like: list[Array],
    learning: bool,
    work: Array,
    begin: int,
    end: int,
) -> list[Tensor]:
    """Run the kernel on one band, and return that band's part of the gradient by each matrix."""
    sums = []
    for matrix in like:
        rows, columns = matrix.shape if learning else (0, 0)
        shape = (rows + -rows % ROWS, columns + -columns % COLUMNS, FULL)
        size = shape[0] * shape[1] * FULL
        sums.append(scratch(size, matrix.dtype, 0.0)[:size].reshape(shape))
    gradient(tuple(sums), learning, work, begin, end)
    pairs = zip(sums, like, strict=True) if learning else ()
    return [torch.from_numpy(lanes[: len(m), : m.shape[1]]).sum(2) for lanes, m in pairs]
