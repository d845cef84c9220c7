"""One explicit step as Triton kernels, forward and backward.

A program holds a block of voxels in all the channels that share a conductance. Each voxel visits
both ends of its arcs, so nothing is scattered, and the result does not depend on the launch order.

`arcs` has a row for each direction: dz, dy, dx, weight, length. `coefficients` holds the
threshold's factor, the time step, the data-fidelity weight and the blur. Without `edge_stop` the
step is linear, and its size is the blur. `seen` is the image in which edges are found, if that is
not `image` itself.
"""

from typing import Any

import triton
import triton.language as tl

from torchdiff.core import edge_stop as stops
from torchdiff.kernels.gpu import is_finite, lies_inside, locate

LARGEST_RATIO = tl.constexpr(stops.LARGEST_RATIO)
SMALLEST_THRESHOLD = tl.constexpr(stops.SMALLEST_THRESHOLD)


@triton.jit
def channels_of(
    volume: tl.tensor, channels: tl.tensor, GROUP: tl.constexpr, LANES: tl.constexpr
) -> Any:
    """A column with the program's channels, counted through the samples, and each one's place."""
    lane = tl.arange(0, LANES)[:, None]
    number = volume * GROUP + lane
    return lane, number, number // channels, number % channels


@triton.jit
def read(
    image: tl.tensor, mask: tl.tensor, at: tl.tensor, mask_at: tl.tensor, there: tl.tensor
) -> Any:
    """The values, and whether they take part."""
    values = tl.load(image + at, there, 0.0)
    valid = there & is_finite(values)
    if mask is not None:
        valid = valid & (tl.load(mask + mask_at, there, 0) != 0)
    return values, valid


@triton.jit
def neighbour(
    arc: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
) -> Any:
    """The flat offset along an arc, and where its other end lies in the volume."""
    dz, dy = tl.load(arc).to(z.dtype), tl.load(arc + 1).to(z.dtype)
    dx = tl.load(arc + 2).to(z.dtype)
    inside = lies_inside(z + dz, y + dy, x + dx, depth, rows, columns)
    return (dz * rows + dy) * columns + dx, inside


@triton.jit
def ratio_of(rise: tl.tensor, threshold: tl.tensor, counts: tl.tensor) -> Any:
    """The difference over the threshold, clamped as in `squared_ratio`, and 1 / threshold."""
    inverse = 1.0 / tl.maximum(threshold, SMALLEST_THRESHOLD)
    ratio = tl.minimum(tl.maximum(rise * inverse, -LARGEST_RATIO), LARGEST_RATIO)
    return tl.where(counts, ratio, 0.0), inverse


@triton.jit
def step_kernel(
    image: tl.tensor,
    seen: tl.tensor,
    source: tl.tensor,
    mask: tl.tensor,
    scale: tl.tensor,
    arcs: tl.tensor,
    coefficients: tl.tensor,
    out: tl.tensor,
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
    volume, size, place = locate(depth, rows, columns, BLOCK, WIDE)
    place = place[None, :]
    z, y, x = place // columns // rows, place // columns % rows, place % columns
    lane, number, sample, channel = channels_of(volume, channels, GROUP, LANES)
    at, own = number * size + place, (lane < GROUP) & (place < size)
    mask_at = sample * mask_sample + channel * mask_channel + place
    u, valid = read(image, mask, at, mask_at, own)
    if edge_stop is not None:
        scale += sample * scale_sample + channel * scale_channel + place * IS_MAP
        level = tl.load(scale, own, 1.0)
        if seen is not None:
            blurred = tl.load(seen + at, own, 0.0)

    inflow = tl.zeros((LANES, BLOCK), u.dtype)
    for index in range(ARCS):
        arc = arcs + 5 * index
        offset, inside = neighbour(arc, z, y, x, depth, rows, columns)
        far, is_open = read(image, mask, at + offset, mask_at + offset, valid & inside)
        rise, weight = tl.where(is_open, far - u, 0.0), tl.load(arc + 3)
        if edge_stop is None:
            inflow += weight * rise
        else:
            edge, middle = rise, level
            if seen is not None:
                edge = tl.load(seen + at + offset, is_open, 0.0) - blurred
            if IS_MAP:
                middle = (level + tl.load(scale + offset, is_open, 1.0)) * 0.5
            threshold = middle * tl.load(coefficients) * tl.load(arc + 4)
            ratio, _ = ratio_of(edge, threshold, is_open & (lane < LEADING))
            g, _ = edge_stop(tl.sum(ratio * ratio, 0)[None, :])
            inflow += weight * g * rise

    moved = u + tl.load(coefficients + (3 if edge_stop is None else 1)) * inflow
    if source is not None:
        moved += tl.load(coefficients + 2) * (tl.load(source + at, valid, 0.0) - u)
    tl.store(out + at, tl.where(valid, moved, u), own)
