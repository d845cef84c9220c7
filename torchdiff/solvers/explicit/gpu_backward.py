"""The backward pass of `gpu.step_kernel`.

An arc adds -size * weight * g * sum(e * rise) to the loss, where e is the difference of the
incoming gradient along it. Both of its voxels visit it, so each takes half of any sum over arcs.
"""

import triton
import triton.language as tl

from torchdiff.kernels.gpu import locate
from torchdiff.solvers.explicit.gpu import (
    LARGEST_RATIO,
    SMALLEST_THRESHOLD,
    channels_of,
    neighbour,
    ratio_of,
    read,
)


@triton.jit
def step_backward_kernel(
    image: tl.tensor,
    seen: tl.tensor,
    source: tl.tensor,
    mask: tl.tensor,
    scale: tl.tensor,
    arcs: tl.tensor,
    coefficients: tl.tensor,
    incoming: tl.tensor,
    direct: tl.tensor,
    by_image: tl.tensor,
    by_seen: tl.tensor,
    by_source: tl.tensor,
    by_scale: tl.tensor,
    by_coefficients: tl.tensor,
    channels: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    mask_sample: tl.tensor,
    mask_channel: tl.tensor,
    scale_sample: tl.tensor,
    scale_channel: tl.tensor,
    edge_stop: tl.constexpr,
    ARCS: tl.constexpr,
    IS_MAP: tl.constexpr,
    GROUP: tl.constexpr,
    LEADING: tl.constexpr,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:
    """One step's backward pass. `direct`, if given, is added to the image's gradient.

    The last three outputs accumulate. `by_coefficients` has four values for each program.
    `by_scale` has one for each voxel of a map, and otherwise one for each channel's block.
    """
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    place = place[None, :]
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    lane, number, sample, channel = channels_of(volume, channels, GROUP, LANES)
    at, own = number * size + place, (lane < GROUP) & (place < size)
    mask_at = sample * mask_sample + channel * mask_channel + place
    u, valid = read(image, mask, at, mask_at, own)
    gradient = tl.load(incoming + at, own, 0.0)
    factor, step = tl.load(coefficients), tl.load(coefficients + (3 if edge_stop is None else 1))
    if edge_stop is not None:
        scale += sample * scale_sample + channel * scale_channel + place * IS_MAP
        level = tl.load(scale, own, 1.0)
        if seen is not None:
            blurred = tl.load(seen + at, own, 0.0)

    zeros = tl.zeros((LANES, BLOCK), u.dtype)
    inflow, carried, to_seen, to_level, to_factor = zeros, zeros, zeros, zeros, zeros
    for index in range(ARCS):
        arc = arcs + 5 * index
        offset, inside = neighbour(arc, z, y, x, depth, rows, columns)
        far, is_open = read(image, mask, at + offset, mask_at + offset, valid & inside)
        rise, weight = tl.where(is_open, far - u, 0.0), tl.load(arc + 3)
        e = tl.where(is_open, tl.load(incoming + at + offset, is_open, 0.0) - gradient, 0.0)
        if edge_stop is None:
            inflow += weight * rise
            carried += weight * e
        else:
            edge, middle, length = rise, level, tl.load(arc + 4)
            if seen is not None:
                edge = tl.load(seen + at + offset, is_open, 0.0) - blurred
            if IS_MAP:
                middle = (level + tl.load(scale + offset, is_open, 1.0)) * 0.5
            threshold, counts = middle * factor * length, is_open & (lane < LEADING)
            ratio, inverse = ratio_of(edge, threshold, counts)
            g, slope = edge_stop(tl.sum(ratio * ratio, 0)[None, :])
            inflow += weight * g * rise
            carried += weight * g * e
            by_r = -step * weight * slope * tl.sum(e * rise, 0)[None, :]
            is_free = counts & (tl.abs(ratio) < LARGEST_RATIO)
            half_by_edge = tl.where(is_free, by_r * ratio * inverse, 0.0)
            to_seen -= 2.0 * half_by_edge
            half = tl.where(threshold >= SMALLEST_THRESHOLD, -half_by_edge * ratio * length, 0.0)
            to_level += half * factor
            to_factor += tl.where(counts, half * middle, 0.0)

    result, taking = gradient + step * carried, tl.where(valid, gradient, 0.0)
    sums = by_coefficients + 4 * (volume * ((size + BLOCK - 1) // BLOCK) + tl.min(place) // BLOCK)
    _add(sums + (3 if edge_stop is None else 1), tl.sum(taking * inflow))
    if edge_stop is not None:
        _add(sums, tl.sum(to_factor))
        if seen is None:
            result += to_seen
        else:
            tl.store(by_seen + at, to_seen, own)
        if by_scale is not None:
            if IS_MAP:
                tl.store(by_scale + at, tl.load(by_scale + at, own) + to_level, own)
            else:
                slot = by_scale + number * ((size + BLOCK - 1) // BLOCK) + tl.min(place) // BLOCK
                held = tl.load(slot, lane < GROUP)
                tl.store(slot, held + tl.sum(to_level, 1)[:, None], lane < GROUP)
    if source is not None:
        fidelity_weight, lag = tl.load(coefficients + 2), tl.load(source + at, valid, 0.0) - u
        result -= fidelity_weight * taking
        _add(sums + 2, tl.sum(tl.where(valid, taking * lag, 0.0)))
        tl.store(by_source + at, tl.load(by_source + at, own) + fidelity_weight * taking, own)
    if direct is not None:
        result += tl.load(direct + at, own, 0.0)
    tl.store(by_image + at, result, own)


@triton.jit
def _add(slot: tl.tensor, value: tl.tensor) -> None:
    """Add to a slot without an atomic operation, since no other program writes to it."""
    tl.store(slot, tl.load(slot) + value)
