"""One stage of the learned stencils, with its four matrix products in 16-bit integers.

Each voxel has two scales of its own: one for its differences, and one for its network's inputs. So
rounding errors are relative to the contrast around the voxel. Everything between the products is
float32.
"""

import math

from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import helper, inline
from torchdiff.kernels.integers import (
    BATCH,
    SEGMENTS,
    as_float,
    batch_at,
    gather,
    load_batch,
    prefetch,
    rectified_pair,
    rounded_pair,
    scatter,
    splat_batch,
    two_rows,
    where_present,
)
from torchdiff.kernels.simd import pointer, store, where_less
from torchdiff.schemes.filter_bank.equations import LARGEST_FEATURE
from torchdiff.schemes.filter_bank.int16.weights import (
    BIASES,
    FIDELITY,
    FLUX,
    GAIN,
    MEMORY,
    RATIO,
    RESPONSE,
    UPPER_HALF,
    Sizes,
)
from torchdiff.schemes.filter_bank.int16.window import (
    IMAGE,
    INVERSE,
    NEW_IMAGE,
    NEW_MEMORY,
    POOLED,
    PREFETCHED,
    SOURCE,
    TAPS,
    WRITTEN,
    Layout,
)

_NORM = 32000.0  # with its rounding errors, a vector of this norm stays below 2^15
# Limits on the sum of a voxel's squared differences, in sigmas. Above them it has no flux.
_LEAST_SQUARES, _MOST_SQUARES = 1e-30, 1e36


def work_size(sizes: Sizes) -> int:
    """Return the size of the working memory that `take_stage` needs, in values."""
    return BATCH * (2 * (sizes.taps + sizes.responses + sizes.channels) + sizes.hidden)


@helper
def take_stage(
    window: Pointer,
    layout: Layout,
    stage: Pointer,
    places: Pointer,
    starts: Pointer,
    segments: int,
    matrix: Pointer,
    constants: Pointer,
    sizes: Sizes,
    work: Pointer,
) -> None:
    """Run a stage on the segments of a plane that begin at `starts`, which fill whole batches.

    The new image lacks the fluxes from other voxels, which are summed apart from it.
    """
    taps, count, hidden, channels = sizes
    to_taps, to_inflow = pointer(places, TAPS), pointer(places, TAPS + taps)
    to_pooled = pointer(to_inflow, taps)
    to_prefetched, new_memory = pointer(to_pooled, layout.pooled), places[NEW_MEMORY]
    inputs, held = (count + channels) // 2 + 1, channels if stage[POOLED] else 0
    encode = pointer(matrix, count * taps // 2)
    decode = pointer(encode, hidden * inputs)
    synthesis = pointer(decode, (count + channels) * hidden // 2)
    biases, zero = pointer(constants, BIASES), splat_batch(work, 0.0)
    # The responses take the place of the differences, and each product's input that of the last
    # but one, so that all stays in the first-level cache.
    floats, memories = work, pointer(work, taps * BATCH)
    features = pointer(memories, channels * BATCH)
    pairs = pointer(features, inputs * BATCH)

    for first in range(0, segments, SEGMENTS):
        batch = batch_at(pointer(starts, first))
        own = gather(pointer(window, places[IMAGE]), batch)
        unit = gather(pointer(window, places[INVERSE]), batch)
        squares = zero + _LEAST_SQUARES
        for tap in range(taps):
            difference = gather(pointer(window, to_taps[tap]), batch) - own
            difference = where_present(difference, difference * unit)
            store(floats, tap * BATCH, difference)
            squares += difference * difference
        gain = constants[GAIN] * constants[GAIN]
        input_squares = min(squares * gain, count * LARGEST_FEATURE**2) + 1.0
        for k in range(held):
            channel, total = pointer(window, k * layout.pitch), zero
            for place in range(stage[POOLED]):
                total += gather(pointer(channel, to_pooled[place]), batch)
            store(memories, k * BATCH, total)
            input_squares += total * total
        step = math.sqrt(min(squares, _MOST_SQUARES)) * (1 / _NORM)
        input_step = math.sqrt(input_squares) * (1 / _NORM)
        input_scale = 1.0 / input_step
        _round(floats, taps, 1.0 / step, pairs)
        _round(memories, held, input_scale, pointer(features, (count // 2 + 1) * BATCH))
        store(features, count // 2 * BATCH, rounded_pair(input_scale, zero + 2.0))

        to_sigmas = step * constants[RESPONSE]
        largest, factor = LARGEST_FEATURE / to_sigmas, to_sigmas * input_scale
        for row in range(0, count, 2):
            a, b = two_rows(pointer(matrix, row * taps // 2), pairs, taps // 2)
            one, other = as_float(a), as_float(b)
            store(floats, row * BATCH, one)
            store(floats, (row + 1) * BATCH, other)
            pair = rounded_pair(min(abs(one), largest) * factor, min(abs(other), largest) * factor)
            store(features, row // 2 * BATCH, pair)

        following = batch_at(pointer(starts, min(first + SEGMENTS, segments - SEGMENTS)))
        fetched = 0
        for row in range(0, hidden, 2):
            while fetched * hidden < (row + 2) * stage[PREFETCHED]:
                prefetch(pointer(window, to_prefetched[fetched]), following)
                fetched += 1
            a, b = two_rows(pointer(encode, row * inputs), features, (count + held) // 2 + 1)
            store(pairs, row // 2 * BATCH, rectified_pair(a, b))

        factor = input_step * constants[RATIO]
        for row in range(0, count, 2):
            a, b = two_rows(pointer(decode, row * hidden // 2), pairs, hidden // 2)
            one, other = as_float(a) * factor + biases[row], as_float(b) * factor + biases[row + 1]
            one = load_batch(floats, row * BATCH) / (one * one + UPPER_HALF)
            other = load_batch(floats, (row + 1) * BATCH) / (other * other + UPPER_HALF)
            store(features, row // 2 * BATCH, rounded_pair(one, other))
        factor = input_step * constants[MEMORY]
        for k in range(0, stage[WRITTEN], 2):
            row, channel = count + k, pointer(window, new_memory + k * layout.pitch)
            a, b = two_rows(pointer(decode, row * hidden // 2), pairs, hidden // 2)
            one, other = as_float(a) * factor + biases[row], as_float(b) * factor + biases[row + 1]
            scatter(channel, batch, where_present(own, one))
            scatter(pointer(channel, layout.pitch), batch, where_present(own, other))

        # Backwards through the taps, each voxel gets its fluxes in the order of their sources,
        # wherever the batches begin. So the rounding does not depend on that.
        factor = where_present(own, step * constants[FLUX] / unit)
        factor, gained = where_less(squares, _MOST_SQUARES, factor, 0.0), zero
        for row in range(count - 2, -1, -2):
            a, b = two_rows(pointer(synthesis, row * count // 2), features, count // 2)
            one = gather(pointer(window, to_taps[row]), batch)
            other = gather(pointer(window, to_taps[row + 1]), batch)
            one = where_present(one, as_float(a) * factor)
            other = where_present(other, as_float(b) * factor)
            inflow = pointer(window, to_inflow[row + 1])
            scatter(inflow, batch, gather(inflow, batch) - other)
            inflow = pointer(window, to_inflow[row])
            scatter(inflow, batch, gather(inflow, batch) - one)
            gained += one + other
        gained += (gather(pointer(window, places[SOURCE]), batch) - own) * constants[FIDELITY]
        scatter(pointer(window, places[NEW_IMAGE]), batch, own + gained)


@inline
def _round(rows: Pointer, count: int, scale: Vector, pairs: Pointer) -> None:
    for row in range(0, count, 2):
        one, other = load_batch(rows, row * BATCH), load_batch(rows, (row + 1) * BATCH)
        store(pairs, row // 2 * BATCH, rounded_pair(one * scale, other * scale))
